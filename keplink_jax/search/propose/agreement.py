"""Triplets from pair orbits that agree about their anchor, as in `stages/agreement.py`."""

from typing import NamedTuple

import numpy as np

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.agreement import Agreed, LikelyPair, Limits, join_pairs
from keplink_jax.kernels.stages.seed_lists import SLOTS, Start
from keplink_jax.orbits.pairs import PairOrbits
from keplink_jax.orbits.two_body import Starts, fit_on_device
from keplink_jax.runtime.groups import best_in_group, ranges, run_starts
from keplink_jax.runtime.lists import ListStep, Unfetched, fetch, in_batches
from keplink_jax.search.propose.seeds import NO_LIMIT, Seeds, fit_seeds, members_of, usual_gates
from keplink_jax.search.propose.short_arcs import ShortArcs
from keplink_jax.search.thresholds import ORBITS_PER_ANCHOR, PROPOSALS_PER_ANCHOR

_JOIN = ListStep(join_pairs, sized_by="pairs")
_AGREEING_SHARE = 0.02  # of the ways to take two orbits of an anchor; a guess, to size the batches


class Triplets(NamedTuple):
    proposed: Unfetched
    fitted: Seeds
    best_pairs: ShortArcs


def join_on_device(
    tracklets: TrackletTable,
    pairs: Buffer[Start],
    limits: Limits,
    triplets: Buffer[Start],
    slots: int = SLOTS,
    speed_scale: float = 1.0,
) -> Agreed:
    """Adds to these `triplets`."""
    return _JOIN(
        packed=tracklets.device_rows,
        tracklets=tracklets.device_columns,
        pairs=pairs,
        fits=fit_on_device(tracklets, pairs, iterations=1, slots=slots, speed_scale=speed_scale),
        limits=limits,
        triplets=triplets,
    )


def fetch_pairs(pairs: Buffer[LikelyPair]) -> ShortArcs:
    (members, rho, velocity), odds = fetch(pairs)
    return ShortArcs.of(members[:, :2], odds=odds, rho=rho, velocity=velocity)


def triplets_of(tracklets: TrackletTable, orbits: PairOrbits, speed_scale: float) -> list[Triplets]:
    """In batches of anchors, which are the orbits' first ends."""
    orbits = orbits[best_in_group(orbits.first, orbits.chi2, ORBITS_PER_ANCHOR)]
    starts = Starts(orbits.ends, orbits.first_rho, orbits.first_velocity)
    begin = run_starts(orbits.first)
    size = np.diff(begin, append=len(orbits))
    limits = Limits(orbits=NO_LIMIT, triplets=PROPOSALS_PER_ANCHOR, by_odds=False)

    def join(anchors: np.ndarray, scale: int) -> Triplets:
        pairs = starts[ranges(begin[anchors], size[anchors])].on_device(scale)
        none = pairs._replace(size=0 * pairs.size)
        proposed, best_pairs = join_on_device(
            tracklets, pairs, limits, triplets=none, speed_scale=speed_scale
        )
        density = tracklets.device_columns.log_density
        fitted = fit_seeds(tracklets, proposed, usual_gates(3), density, speed_scale=speed_scale)
        return Triplets(members_of(proposed), Seeds.fetched(fitted, 3), fetch_pairs(best_pairs))

    load = np.maximum(size, np.minimum(_AGREEING_SHARE * size**2 / 2, PROPOSALS_PER_ANCHOR))
    capacity = capacities.SEEDS
    return in_batches(join, len(begin), most=capacities.ANCHORS, load=load, capacity=capacity)
