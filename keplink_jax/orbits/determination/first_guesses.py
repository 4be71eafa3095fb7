"""First guesses for tracklets known to be one object: conics through three of its nights."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.fits.arcs import ANCHOR
from keplink_jax.kernels.numerics.sphere import dot
from keplink_jax.kernels.stages.pairs import PairFits
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.pairs import PairOrbits, conic_orbits
from keplink_jax.orbits.two_body import Starts, fit_two_body
from keplink_jax.runtime.groups import best_in_group, rank_in_group, spread_evenly

_TRIAL_DISTANCES = np.geomspace(
    thresholds.NEAREST_GUESS_AU, thresholds.FARTHEST_GUESS_AU, thresholds.GUESS_DISTANCES
)
_ITERATIONS = 14  # a start on the grid may be far from the fit
_PAIR = slice(0, 2)  # of a triplet: the anchor and its partner, which give the starts


class Guess(NamedTuple):
    members: tuple[int, ...]  # ascending
    anchor: int
    state: Float[np.ndarray, "6"]  # at the anchor's epoch


def best_of_each_night(tracklets: TrackletTable, members: np.ndarray) -> np.ndarray:
    """Each night's most precise tracklet, unless the object has only two nights."""
    night = tracklets.night[members]
    visit = night if len(set(night)) > 2 else np.arange(len(members))
    return np.sort(members[best_in_group(visit, tracklets.rate_sigma[members])])


def _triplets(tracklets: TrackletTable, members: np.ndarray) -> Iterator[np.ndarray]:
    """An anchor, a later partner and a third, spread along the arc at several spacings.

    If there is no third, the partner stands in for it.
    """
    best = best_of_each_night(tracklets, members)
    for anchor in spread_evenly(len(best) - 1, thresholds.MOST_ANCHORS):
        for step in thresholds.PARTNER_STEPS:
            partner = anchor + step
            if partner >= len(best):
                continue
            if tracklets.epoch[best[partner]] <= tracklets.epoch[best[anchor]]:
                continue
            thirds = [k for k in (partner + step, anchor - step) if 0 <= k < len(best)]
            if not thirds and step == 1:
                thirds = [partner]
            yield from (best[[anchor, partner, third]] for third in thirds)


def _straight_starts(tracklets: TrackletTable, pairs: Int[np.ndarray, "n 2"]) -> PairOrbits:
    """At each trial distance, the motion along the chord. Needs no rates, nor a bound orbit."""
    ends = np.repeat(pairs, len(_TRIAL_DISTANCES), axis=0)
    rho = np.tile(_TRIAL_DISTANCES, len(pairs))[:, None]
    first, second = ends.T
    r1 = tracklets.observer[first] + tracklets.sight[first] * rho
    # Beyond 1 au the object keeps its distance from the Sun, and within it that from the observer.
    observer, sight = tracklets.observer[second], tracklets.sight[second]
    along = dot(observer, sight)
    level = np.sqrt(np.maximum(along**2 + dot(r1, r1) - dot(observer, observer), 0)) - along
    r2 = observer + sight * np.where(rho > 1, level[:, None], rho)

    gap = tracklets.epoch[second] - tracklets.epoch[first]
    pull = -MU * r1 / dot(r1, r1)[:, None] ** 1.5
    velocity = (r2 - r1) / gap[:, None] - 0.5 * gap[:, None] * pull
    fits = PairFits(np.zeros(len(ends)), np.tile(rho, 2), np.stack([velocity] * 2, axis=1))
    under_a_radian = dot(pull, pull) * gap**4 < dot(r1, r1)
    return PairOrbits.of(ends, fits)[under_a_radian]


def _starts(
    tracklets: TrackletTable, triplets: Int[np.ndarray, "n 3"]
) -> tuple[Starts, np.ndarray]:
    """Every orbit of each triplet's pair, from Link2 and the grid; and the triplet of each."""
    pairs = np.unique(triplets[:, _PAIR], axis=0)
    from_link2 = conic_orbits(tracklets, pairs, gate=thresholds.GUESS_CHI2)
    orbits = PairOrbits.concatenate([from_link2, _straight_starts(tracklets, pairs)])
    rows_of_pair = defaultdict(list)
    for row, ends in enumerate(orbits.ends.tolist()):
        rows_of_pair[tuple(ends)].append(row)
    own_rows = [rows_of_pair[tuple(pair)] for pair in triplets[:, _PAIR].tolist()]
    triplet = np.repeat(np.arange(len(triplets)), [len(rows) for rows in own_rows])
    orbits = orbits[np.concatenate(own_rows).astype(np.int64)]
    return Starts(triplets[triplet], orbits.first_rho, orbits.first_velocity), triplet


def different_fits(group: np.ndarray, log_distance: np.ndarray, chi2: np.ndarray) -> np.ndarray:
    """The rows of each group's best few fits at different distances, by group and chi-square."""
    rows = np.lexsort((log_distance, group))
    apart = np.diff(log_distance[rows], prepend=-np.inf) > thresholds.SAME_GUESS
    orbit = np.cumsum(apart | (np.diff(group[rows], prepend=-1) != 0))
    rows = rows[best_in_group(orbit, chi2[rows])]
    return rows[best_in_group(group[rows], chi2[rows], thresholds.GUESSES_PER_TRIPLET)]


def first_guesses(tracklets: TrackletTable, objects: Sequence[np.ndarray]) -> list[list[Guess]]:
    """For each object's tracklets, the likeliest first."""
    guesses: list[list[Guess]] = [[] for _ in objects]
    own_triplets = [list(_triplets(tracklets, members)) for members in objects]
    owner = np.repeat(np.arange(len(objects)), [len(own) for own in own_triplets])
    if not len(owner):
        return guesses
    starts, triplet = _starts(tracklets, np.array([row for own in own_triplets for row in own]))
    if not len(starts):
        return guesses
    fit = fit_two_body(
        tracklets, starts, iterations=_ITERATIONS, prior_weight=thresholds.GUESS_PRIOR_WEIGHT
    )

    # A good fit over a long arc is the surest start; among equals, take the triplets in turn.
    lanes, chi2 = np.flatnonzero(fit.chi2 < thresholds.GUESS_CHI2), np.asarray(fit.chi2)
    lanes = lanes[different_fits(triplet[lanes], np.log(fit.distance[lanes, ANCHOR]), chi2[lanes])]
    place_in_triplet = rank_in_group(triplet[lanes])
    span = np.ptp(tracklets.epoch[starts.members[lanes]], axis=1)
    misfit = thresholds.RANK_CHI2_WEIGHT * np.log(fit.chi2[lanes] + thresholds.RANK_CHI2_FLOOR)
    cost = misfit - thresholds.RANK_SPAN_WEIGHT * np.log(span) + place_in_triplet
    for lane in lanes[best_in_group(owner[triplet[lanes]], cost, sum(thresholds.WAVES))]:
        members = tuple(np.unique(starts.members[lane]).tolist())
        guess = Guess(members, anchor=int(starts.anchor[lane]), state=np.asarray(fit.state[lane]))
        guesses[owner[triplet[lane]]].append(guess)
    return guesses
