"""Every solution for given pairs or triplets of tracklets, with the verdict on each."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from keplink_jax.kernels import listing
from keplink_jax.kernels.constants import LIGHT_SPEED
from keplink_jax.kernels.refinement import ACCEPT_CHI2, NEAREST, refine_pairs
from keplink_jax.kernels.solutions import Status
from keplink_jax.rows import Rows, best_in_group
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.pair_filters import SHORT_GAP, chord_applies
from keplink_jax.search.pairs import chord_edges
from keplink_jax.search.seeds import fit_members
from keplink_jax.search.tiles import Lookup, Tiled

_SOLVERS = {"bracket": Tiled(listing.roots_by_bracket, 512), "eig": Tiled(listing.roots_by_eig, 64)}
_PAPER_TEST, _REFINE_PAIRS = Tiled(listing.paper_test, 128), Tiled(refine_pairs, 256)
_PAIR_START_CHI2 = 100.0


@dataclass
class SolutionRows(Rows):
    group: np.ndarray  # which pair or triplet
    origin: np.ndarray  # "root", "near root", "distance scan" or "pair"
    rho: np.ndarray
    rho_dot: np.ndarray
    compatibility: np.ndarray
    chi2: np.ndarray
    accepted: np.ndarray
    refined_rho: np.ndarray
    state: np.ndarray
    epoch: np.ndarray

    @classmethod
    def refined(cls, group: np.ndarray, origin: str, chi2: Any, rho: Any, state: Any, epoch: Any) -> "SolutionRows":
        chi2 = np.where(np.isfinite(chi2), chi2, np.inf)
        accepted = (chi2 < ACCEPT_CHI2[rho.shape[1]]) & (rho > NEAREST).all(axis=1)
        unknown = np.full(rho.shape, np.nan), np.full(len(rho), np.nan)
        return cls(group, np.full(len(rho), origin, object), rho.copy(), *unknown, chi2, accepted, rho, state, epoch)

    @classmethod
    def none(cls, size: int) -> "SolutionRows":
        return cls.refined(np.zeros(0, np.int64), "", np.zeros(0), np.zeros((0, size)), np.zeros((0, 6)), np.zeros(0))


def _lookups(catalog: Catalog, members: np.ndarray) -> list[Any]:
    return [jax.tree.map(lambda leaf, index=index: Lookup(leaf, index), catalog.attributables) for index in members.T]


def _three_arc(catalog: Catalog, members: np.ndarray, anchor: np.ndarray, rho: Any, velocity: Any) -> tuple[Any, ...]:
    """From a distance and velocity at member number `anchor` of each triplet."""
    lanes, order = np.arange(len(members))[:, None], (anchor[:, None] + np.arange(3)) % 3
    fit = fit_members(catalog, members[lanes, order], rho, velocity, 10, prior=0.5)
    return (
        fit.chi2,
        fit.distance[lanes, np.argsort(order, axis=1)],
        fit.state,
        catalog.epoch[members[lanes[:, 0], anchor]],
    )


def _from_roots(catalog: Catalog, members: np.ndarray, method: str) -> tuple[SolutionRows, np.ndarray]:
    size = members.shape[1]
    found = _SOLVERS[method](*_lookups(catalog, members))
    if method != "eig" and len(again := np.flatnonzero(found[3] == Status.NOT_CONVERGED)):
        for whole, part in zip(found, _SOLVERS["eig"](*_lookups(catalog, members[again])), strict=True):
            whole[again] = part
    group, slot = np.nonzero(found[1] | found[2])
    if not len(group):
        return SolutionRows.none(size), found[3]
    root, valid = found[0][group, slot], np.flatnonzero(found[1][group, slot])
    if size == 2:
        chi2, _, rho, orbit = _REFINE_PAIRS(_lookups(catalog, members[group]), root)
        rows = SolutionRows.refined(group, "near root", chi2, rho, *orbit)
    else:
        middle = members[group, 1]
        velocity = catalog.attributables.observer_velocity[middle] + catalog.sight[middle] * root[:, 4:5]
        velocity += catalog.rate[middle] * root[:, 1:2]
        fitted = _three_arc(catalog, members[group], np.ones_like(group), root[:, 1], velocity)
        rows = SolutionRows.refined(group, "near root", *fitted)
    if len(valid):
        rows.compatibility[valid], state, epoch = _PAPER_TEST(_lookups(catalog, members[group[valid]]), root[valid])
        rows.origin[valid], rows.rho[valid], rows.rho_dot[valid] = "root", root[valid, :size], root[valid, size:]
        refused = ~rows.accepted[valid]
        rows.state[valid[refused]], rows.epoch[valid[refused]] = state[refused], epoch[refused]
    return rows, found[3]


def _from_scan(catalog: Catalog, pairs: np.ndarray) -> SolutionRows:
    gap = np.abs(np.diff(catalog.epoch[pairs])[:, 0])
    asked = np.flatnonzero((gap > 0) & ((gap <= SHORT_GAP) | chord_applies(catalog, *pairs.T)))
    edges, pair = chord_edges(catalog, pairs[asked], _PAIR_START_CHI2)
    first, rho = edges.ends[:, 0], edges.rho[:, :1]
    state = np.hstack([catalog.observer[first] + catalog.sight[first] * rho, edges.velocity[:, 0]])
    epoch = catalog.epoch[first] - rho[:, 0] / LIGHT_SPEED
    return SolutionRows.refined(asked[pair], "distance scan", edges.chi2.astype(float), edges.rho, state, epoch)


def _from_pairs(catalog: Catalog, triplets: np.ndarray, method: str) -> SolutionRows:
    """Noise, or three nearly coplanar lines of sight, can leave Link3 with no root near the orbit."""
    pairs = np.stack([triplets, np.roll(triplets, -1, axis=1)], axis=-1).reshape(-1, 2)
    starts = SolutionRows.concatenate([_from_roots(catalog, pairs, method)[0], _from_scan(catalog, pairs)])
    starts = starts[starts.accepted]
    if not len(starts):
        return SolutionRows.none(3)
    group, anchor = np.divmod(starts.group, 3)
    fitted = _three_arc(catalog, triplets[group], anchor, starts.refined_rho[:, 0], starts.state[:, 3:])
    return SolutionRows.refined(group, "pair", *fitted)


def list_solutions(catalog: Catalog, members: np.ndarray, method: str) -> tuple[SolutionRows, np.ndarray]:
    """Rows sorted by group and chi-square, and each group's status.

    Every valid root has a row. So has the best accepted orbit from other starting points, if no root leads to one.
    """
    rows, status = _from_roots(catalog, members, method)
    is_root = rows.origin == "root"
    open_groups = np.setdiff1d(
        np.flatnonzero(catalog.has_rate[members].all(axis=1)), rows.group[is_root & rows.accepted]
    )
    others = [rows[~is_root & np.isin(rows.group, open_groups)]]
    if len(open_groups):
        some = members[open_groups]
        others.append(_from_scan(catalog, some) if members.shape[1] == 2 else _from_pairs(catalog, some, method))
        others[-1].group = open_groups[others[-1].group]
    extra = SolutionRows.concatenate(others)
    extra = extra[extra.accepted]
    rows = SolutionRows.concatenate([rows[is_root], extra[best_in_group(extra.group, extra.chi2)]])
    return rows[np.lexsort((rows.chi2, rows.group))], status
