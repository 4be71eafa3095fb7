"""Short arcs: a tracklet, or the nights of one apparition that are already joined.

The index pairs these rather than tracklets. An arc of two nights knows its rate far better than
either night does, and something of its distance, so it has fewer rivals.

A *sure* arc takes the place of its members. A *tentative* arc is too doubtful for that: it gets a
turn as an arc, and its members get their own as well. An arc's first member is its *head*.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.data.linkages import Linkages
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.state import VELOCITY
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.stages.index.queries import HEAD
from keplink_jax.kernels.thresholds import SEASON_DAYS, SHORT_GAP_DAYS
from keplink_jax.runtime.groups import Ragged, take_in_turn
from keplink_jax.runtime.rows import Rows
from keplink_jax.search.propose.seeds import Seeds, distance_at_anchor
from keplink_jax.search.thresholds import (
    ARC_ODDS,
    NEARBY_DAYS,
    RARE_SHARE,
    SHORT_ARC_DAYS,
    TENTATIVE_ODDS,
)

_SLOTS = range(3)


@dataclass
class ShortArcs(Rows):
    """The orbit is at the head, and void for a lone tracklet."""

    members: Int[np.ndarray, "n 3"]  # one that repeats the one before it is padding
    odds: Float[np.ndarray, "n"]  # that they are one object
    rho: Float[np.ndarray, "n"]  # au
    velocity: Float[np.ndarray, "n 3"]  # heliocentric, au/day

    @classmethod
    def of(
        cls, members: AnyArray, *, odds: AnyArray, rho: AnyArray, velocity: AnyArray
    ) -> "ShortArcs":
        padded = np.asarray(members[:, np.minimum(_SLOTS, members.shape[1] - 1)], np.int32)
        return cls(padded, *(np.asarray(column, np.float32) for column in (odds, rho, velocity)))

    @classmethod
    def lone(cls, tracklets: Int[np.ndarray, "n"]) -> "ShortArcs":
        void = np.zeros(len(tracklets))
        return cls.of(tracklets[:, None], odds=void, rho=void, velocity=np.zeros((len(void), 3)))

    @classmethod
    def none(cls) -> "ShortArcs":
        return cls.lone(np.zeros(0, int))

    @property
    def head(self) -> Int[np.ndarray, "n"]:
        return self.members[:, HEAD]

    @property
    def size(self) -> Int[np.ndarray, "n"]:
        return 1 + (np.diff(self.members, axis=1) != 0).sum(axis=1)

    @property
    def sure(self) -> Bool[np.ndarray, "n"]:
        return self.odds > ARC_ODDS * (self.size - 1)


def arcs_of_seeds(tracklets: TrackletTable, seeds: Seeds) -> ShortArcs:
    rho = distance_at_anchor(tracklets, seeds.anchor, seeds.state)
    return ShortArcs.of(seeds.members, odds=seeds.odds, rho=rho, velocity=seeds.state[:, VELOCITY])


def _of_linkages(tracklets: TrackletTable, linkages: Linkages) -> ShortArcs:
    """Each by its anchor and its two ends."""
    members, anchor = tracklets.stand_ins(linkages.members), tracklets.stand_in[linkages.anchor]
    others = members.where(members.values != anchor[members.owner])
    three = np.column_stack([anchor, others.values[others.first], others.values[others.last]])
    rho = distance_at_anchor(tracklets, linkages.anchor, linkages.state)
    return ShortArcs.of(three, odds=linkages.odds, rho=rho, velocity=linkages.state[:, VELOCITY])


def _claim(groups: Ragged, free: Bool[np.ndarray, "tracklets"]) -> Int[np.ndarray, "some"]:
    """The groups, taken in turn, whose members are all still free. Those are then no longer."""
    able = np.flatnonzero(groups.reduce(np.logical_and, free))
    claimed = able[take_in_turn(groups[able])]
    free[groups[claimed].values] = False
    return claimed


def _likeliest_apart(arcs: ShortArcs, free: Bool[np.ndarray, "tracklets"]) -> ShortArcs:
    """Best first, those that can claim all their members from `free`."""
    ranked = arcs[np.lexsort((*arcs.members.T, -arcs.odds))]  # whatever the batches
    distinct = np.diff(ranked.members, axis=1, prepend=-1) != 0
    return ranked[_claim(Ragged(ranked.members[distinct], ranked.size), free)]


def tentative_arcs(
    tracklets: TrackletTable, arcs: ShortArcs, free: Bool[np.ndarray, "tracklets"]
) -> ShortArcs:
    """Those within one season that are worth a turn, with no member twice and all of them free."""
    in_season = np.ptp(tracklets.epoch[arcs.members], axis=1) < SEASON_DAYS
    likely = arcs.odds + tracklets.season_odds[arcs.head] > TENTATIVE_ODDS
    return _likeliest_apart(arcs[in_season & likely], free.copy())


def worth_indexing(size: Int[np.ndarray, "n"], *, span_days: float) -> Bool[np.ndarray, "n"]:
    """Whether a survey is long enough for arcs of these sizes to gain by the index.

    A forecast has already followed three nights through their season. So within one, a new linkage
    has no arc of more than two nights.
    """
    return span_days > np.where(size < 3, SHORT_GAP_DAYS, NEARBY_DAYS)


def lone_turns(
    *, log_density: Float[np.ndarray, "n"], rate_sigma: Float[np.ndarray, "n"]
) -> Int[np.ndarray, "n"]:
    """The order of lone tracklets, of which in a large crowd only the first ask for partners.

    The rarest motions have the fewest rivals. Among the others, the sharpest rates have.
    """
    is_common = np.argsort(np.argsort(log_density, kind="stable")) >= RARE_SHARE * len(log_density)
    return np.lexsort((rate_sigma, is_common))


def queue_of_arcs(
    tracklets: TrackletTable,
    order: Int[np.ndarray, "n"],
    linkages: Linkages,
    triplets: Seeds,
    pairs: ShortArcs,
) -> ShortArcs:
    """Each tracklet of `order` in one sure arc or alone, and tentative arcs of the lone ones.

    Those of more nights come first, then the sure, and then as ordered. The lone ones come last.
    """
    free, place = np.zeros(len(tracklets), bool), np.zeros(len(tracklets), np.int64)
    free[order], place[order] = True, np.arange(len(order))
    is_short = linkages.members.span(tracklets.epoch) < SHORT_ARC_DAYS
    short = linkages[is_short & (linkages.weakest > ARC_ODDS)].best_first()
    parts = [_of_linkages(tracklets, short[_claim(tracklets.stand_ins(short.members), free)])]
    for arcs in (arcs_of_seeds(tracklets, triplets), pairs):
        parts.append(_likeliest_apart(arcs[arcs.sure], free))
    parts.append(tentative_arcs(tracklets, pairs, free))
    joined, lone = ShortArcs.concatenate(parts), np.flatnonzero(free)
    joined = joined[np.lexsort((place[joined.head], ~joined.sure, -joined.size))]
    turns = lone_turns(
        log_density=tracklets.log_density[lone], rate_sigma=tracklets.rate_sigma[lone]
    )
    queue = ShortArcs.concatenate([joined, ShortArcs.lone(lone[turns])])
    return queue[worth_indexing(queue.size, span_days=np.ptp(tracklets.epoch))]
