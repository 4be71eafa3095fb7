"""An orbit for tracklets known to be one object, with no first guess."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from keplink_jax.astrometry.sky import dot
from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.solutions import Status
from keplink_jax.rows import best_in_group, runs
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.orbit_fits import fit_groups
from keplink_jax.search.pairs import Edges, conic_edges
from keplink_jax.search.seeds import fit_members

PRIOR = 0.1  # weak enough for an interstellar object, and still of use to an arc that fixes nothing
_DISTANCES = np.geomspace(0.005, 80, 18)
_MOST_ANCHORS, _PARTNER_STEPS = 12, (1, 2, 4)
_WAVES = (2, 6, 24)  # seeds followed at once for each object
_LOOSE_CHI2 = 400.0
_WIDEST_SCATTER = 25.0  # chi-square per degree of freedom: comets are this much worse than their stated errors
_MOST_REJECTED, _FEW_REJECTED = 0.35, 0.12


@dataclass
class Attempt:
    """A seed, and the arc it has grown to."""

    owner: int
    anchor: int
    state: np.ndarray
    trial: tuple[int, ...]
    members: tuple[int, ...] = ()
    rejected: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    chi2: float = np.inf
    refused: set[int] = field(default_factory=set)
    one_by_one: bool = False

    @property
    def kept(self) -> int:
        return int((~self.rejected).sum())

    @property
    def cost(self) -> float:
        return self.chi2 - 30.0 * self.kept


def _straight_starts(catalog: Catalog, pairs: np.ndarray) -> Edges:
    """At each of a ladder of distances, the motion along the chord. Needs no rates, nor a bound orbit."""
    c = catalog
    (first, second), rho = np.repeat(pairs, len(_DISTANCES), axis=0).T, np.tile(_DISTANCES, len(pairs))[:, None]
    r1 = c.observer[first] + c.sight[first] * rho
    along = dot(c.observer[second], c.sight[second])
    level = np.sqrt(np.maximum(along**2 + dot(r1, r1) - dot(c.observer[second], c.observer[second]), 0)) - along
    r2 = c.observer[second] + c.sight[second] * np.where(rho > 1, level[:, None], rho)
    gap = (c.epoch[second] - c.epoch[first])[:, None]
    pull = -MU * r1 / dot(r1, r1)[:, None] ** 1.5
    velocity = (r2 - r1) / gap - 0.5 * gap * pull
    edges = Edges.of(first, second, np.hstack([0 * rho, rho, rho, velocity, velocity]))
    return edges[dot(pull, pull) * gap[:, 0] ** 4 < dot(r1, r1)]


def _seeds(catalog: Catalog, objects: Sequence[np.ndarray]) -> list[list[Attempt]]:
    """Two-body orbits through three nights of each object, or two if it has no more; the likeliest first."""
    c, triples, owners = catalog, [], []
    for index, members in enumerate(objects):
        visit = c.night[members] if c.nights(members) > 2 else np.arange(len(members))
        best = np.sort(members[best_in_group(visit, c.rate_sigma[members])])
        anchors = np.unique(np.linspace(0, len(best) - 2, _MOST_ANCHORS).round().astype(int))
        for k in anchors:
            for step in _PARTNER_STEPS:
                thirds = [j for j in (k + 2 * step, k - step) if 0 <= j < len(best)] or [k + step][
                    : 1 if step == 1 else 0
                ]
                for j in thirds if k + step < len(best) and c.epoch[best[k + step]] > c.epoch[best[k]] else ():
                    triples.append(best[[k, k + step, j]])
                    owners.append(index)
    if not triples:
        return [[] for _ in objects]
    members, owner = np.array(triples), np.array(owners)
    pairs, pair_of = np.unique(members[:, :2], axis=0, return_inverse=True)
    edges = Edges.concatenate([conic_edges(c, pairs, _LOOSE_CHI2).distinct(), _straight_starts(c, pairs)])
    starts_of: dict[tuple[int, ...], list[int]] = {}
    for row, ends in enumerate(edges.ends.tolist()):
        starts_of.setdefault(tuple(ends), []).append(row)
    lanes = [(t, e) for t, pair in enumerate(pairs[pair_of].tolist()) for e in starts_of.get(tuple(pair), ())]
    attempts: list[list[Attempt]] = [[] for _ in objects]
    if not lanes:
        return attempts
    triple, edge = np.array(lanes).T
    fit = fit_members(c, members[triple], edges.rho[edge, 0], edges.velocity[edge, 0], 14, 3 * PRIOR)

    # A good fit over a long arc is the surest start; among equals, take different triplets in turn.
    span = np.ptp(c.epoch[members[triple]], axis=1)
    usable = np.flatnonzero(fit.chi2 < _LOOSE_CHI2)
    usable = usable[np.lexsort((fit.distance[usable, 0], triple[usable]))]
    repeats = (np.diff(triple[usable]) == 0) & (np.abs(np.diff(np.log(fit.distance[usable, 0]))) < 0.02)
    usable = usable[best_in_group(np.cumsum(np.append(True, ~repeats))[: len(usable)], fit.chi2[usable])]
    usable = usable[best_in_group(triple[usable], fit.chi2[usable], 4)]
    rank = np.concatenate([np.arange(rows.stop - rows.start) for rows in runs(triple[usable])] or [usable])
    cost = 3 * np.log(fit.chi2[usable] + 8) - 0.5 * np.log(span[usable]) + rank
    for lane in usable[best_in_group(owner[triple[usable]], cost, sum(_WAVES))]:
        three, index = members[triple[lane]].tolist(), owner[triple[lane]]
        attempts[index].append(Attempt(index, three[0], fit.state[lane], tuple(sorted(set(three)))))
    return attempts


def _widen(catalog: Catalog, attempt: Attempt, everything: np.ndarray) -> tuple[int, ...]:
    """The next arc to try: at most three times as long, unless the nearest tracklet is farther than that."""
    left = np.setdiff1d(everything, [*attempt.members, *attempt.refused])
    if not len(left):
        return ()
    begins, ends = catalog.epoch[[attempt.members[0], attempt.members[-1]]]
    beyond = np.maximum(begins - catalog.epoch[left], catalog.epoch[left] - ends)
    new = [left[beyond.argmin()]] if attempt.one_by_one else left[beyond <= max(ends - begins, beyond.min())]
    return tuple(sorted([*attempt.members, *map(int, new)]))


def _follow(catalog: Catalog, attempts: list[Attempt], objects: Sequence[np.ndarray]) -> None:
    while attempts := [attempt for attempt in attempts if attempt.trial]:
        epoch, state = catalog.epoch[[a.anchor for a in attempts]], np.array([a.state for a in attempts])
        options: dict[str, Any] = {
            "rounds": (4, 8, 12, 16),
            "most_rejected": _MOST_REJECTED,
            "prior": PRIOR,
            "leniency": _WIDEST_SCATTER,
        }
        for which, seen, fits in fit_groups(
            catalog, catalog.observations, [a.trial for a in attempts], epoch, state, **options
        ):
            for lane, attempt in enumerate(attempts[k] for k in which):
                rejected, new = fits.rejected[lane, seen.used[lane]], set(attempt.trial) - set(attempt.members)
                limit = _WIDEST_SCATTER * max(2 * (~rejected).sum() - 6, 2)
                if fits.status[lane] == Status.OK and fits.chi2[lane] < limit and rejected.mean() <= _MOST_REJECTED:
                    attempt.members, attempt.rejected, attempt.one_by_one = attempt.trial, rejected, False
                    attempt.state, attempt.chi2 = fits.state[lane].copy(), fits.chi2[lane]
                elif len(new) > 1:
                    attempt.one_by_one = True
                else:
                    attempt.refused |= new
                alive = attempt.members and len(attempt.refused) <= 1 + len(attempt.members) // 8
                attempt.trial = _widen(catalog, attempt, objects[attempt.owner]) if alive else ()


def determine(catalog: Catalog, objects: Sequence[np.ndarray]) -> list[Attempt | str]:
    """For each object's tracklets (ascending catalog indices), the best orbit or the reason that there is none."""
    results: list[Attempt | str] = [_too_little(catalog, members) for members in objects]
    hopeful = [k for k, reason in enumerate(results) if not reason]
    chosen = [objects[k] for k in hopeful]
    seeds, totals = _seeds(catalog, chosen), [catalog.size[members].sum() for members in chosen]
    best: dict[int, Attempt] = {}
    for begin, count in zip(np.cumsum((0, *_WAVES[:-1])), _WAVES, strict=True):
        # Two or three tracklets fit many orbits, so all their seeds are compared.
        done = {
            k
            for k, a in best.items()
            if a.kept >= (1 - _FEW_REJECTED) * totals[k] and len(a.members) == len(chosen[k]) > 3
        }
        wave = [attempt for k, own in enumerate(seeds) if k not in done for attempt in own[begin : begin + count]]
        _follow(catalog, wave, chosen)
        for attempt in wave:
            if attempt.members and (attempt.owner not in best or attempt.cost < best[attempt.owner].cost - 1):
                best[attempt.owner] = attempt
    for k, index in enumerate(hopeful):
        if k not in best:
            results[index] = "no orbit fits even a few of the tracklets"
        elif best[k].kept < (1 - _MOST_REJECTED) * totals[k] or len(best[k].members) < min(4, len(chosen[k])):
            results[index] = (
                f"no orbit fits more than {best[k].kept} of the {totals[k]} observations; are they of one object?"
            )
        else:
            results[index] = best[k]
    return results


def _too_little(catalog: Catalog, members: np.ndarray) -> str:
    if catalog.size[members].sum() < 3:
        return "fewer than three observations"
    return "a single tracklet, which leaves the distance unknown" if len(members) < 2 else ""
