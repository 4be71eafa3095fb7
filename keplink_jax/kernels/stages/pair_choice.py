"""Listing the pairs of a sweep that tries them all.

`turn` is each tracklet's place in the queue, or -1. An anchor gets only those whose turn is later.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from keplink_jax.kernels.lists.buffers import Buffer, appended
from keplink_jax.kernels.lists.ranges import Entries, Runs, over_matches, over_ranges
from keplink_jax.kernels.lists.room import room
from keplink_jax.kernels.numerics.arrays import AnyArray, Mask
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.capacities import LIGHT_LANES, scale_of
from keplink_jax.kernels.stages.motion import (
    RATE_SIGMAS,
    chord_applies,
    most_nearness,
    moves_smoothly,
    tolerances,
)
from keplink_jax.kernels.stages.pair_lists import Pairs
from keplink_jax.kernels.stages.sky import Circles, SkyGroups, SkyPoints, over_circles
from keplink_jax.kernels.stages.tracklet_rows import Tracklets
from keplink_jax.kernels.thresholds import INDEX_REACH, OBSERVER_SWING


class Anchors(NamedTuple):
    """Each with two ranges, of nights or of tracklets: one before it, and one after."""

    tracklet: Int[AnyArray, "n"]
    begin: Int[AnyArray, "n 2"]
    end: Int[AnyArray, "n 2"]


class Nights(NamedTuple):
    groups: SkyGroups
    moment: Float[AnyArray, "nights"]  # to which its tracklets are carried
    length: Float[AnyArray, "nights"]  # days from the first of them to the last


class Rates(NamedTuple):
    """Of the points of a sky index, in rad/day and single precision."""

    rate: Vec
    sigma: Float[AnyArray, "points"]


def _ranges(anchors: Buffer[Anchors]) -> tuple[Array, Array, Array]:
    """Each one's anchor, beginning and end."""
    tracklet, begin, end = anchors.rows
    end = jnp.where(anchors.present[:, None], end, begin)
    return jnp.repeat(tracklet, 2), jnp.ravel(begin), end.ravel()


def smooth_pairs(
    *,
    tracklets: Tracklets,
    points: SkyPoints,
    rates: Rates,
    nights: Nights,
    turn: Int[Array, "tracklets"],
    anchors: Buffer[Anchors],
    longest: Float[Array, ""],
) -> Buffer[Pairs]:
    """Over short gaps. An anchor is carried to each night's moment by its own rate."""
    scale, (owner, begin, end) = scale_of(anchors, capacities.ANCHORS), _ranges(anchors)

    def in_nights(pairs: Buffer[Pairs], night: Entries) -> Buffer[Pairs]:
        anchor = take(owner, night.which)
        own, own_turn = take((tracklets.motion, turn), anchor)
        moment, length = take((nights.moment, nights.length), night.at)
        gap = moment - own.epoch
        allowed = tolerances(own, jnp.abs(gap) + length)
        nearness = most_nearness(jnp.maximum(jnp.abs(gap) - length, 0))
        swing = own.swing * (nearness / 2)  # from where the circle reaches both none and all of it
        radius = INDEX_REACH * allowed.place + jnp.abs(gap) * (allowed.rate + swing.norm())
        centre = own.sight + (own.rate + swing) * gap
        circles = Circles(night.at, centre, radius, asked=night.present)

        # A rough `moves_smoothly`, which spares most of a dense field the exact one.
        slack = nearness * (own.swing.norm() + OBSERVER_SWING / 2) / 2
        reach = INDEX_REACH * allowed.place + length * allowed.rate + jnp.abs(gap) * slack
        rough = stored(
            jax.tree.map(jnp.float32, (own.sight + own.rate * (gap / 2), gap / 2, reach))
        )

        def meets_halfway(runs: Runs) -> Mask:
            (halfway, wait, reach), other = runs.own(rough), runs.read(rates)
            aside = runs.read(points.place) - other.rate * wait - halfway
            return aside.dot(aside) <= (reach + RATE_SIGMAS * other.sigma * jnp.abs(wait)) ** 2

        def add(pairs: Buffer[Pairs], hit: Entries) -> Buffer[Pairs]:
            first, second = take(own, hit.which), take(tracklets.motion, hit.at)
            keep = hit.present & (take(turn, hit.at) > take(own_turn, hit.which))
            keep &= (jnp.abs(second.epoch - first.epoch) <= longest) & moves_smoothly(first, second)
            ends, never = jnp.stack([take(anchor, hit.which), hit.at], 1), jnp.zeros_like(keep)
            return appended(pairs, Pairs(ends, double=never, single=never, scan=~never), keep)

        return over_circles(
            points,
            nights.groups,
            circles,
            add,
            pairs,
            also=meets_halfway,
            most=room(pairs.capacity),
        )

    none = Pairs.empty_list(scale, anchors.overflowed)
    return over_ranges(
        begin, end, 2 * scale * LIGHT_LANES, in_nights, none, most=room(none.capacity)
    )


def long_pairs(
    *,
    tracklets: Tracklets,
    turn: Int[Array, "tracklets"],
    anchors: Buffer[Anchors],
) -> Buffer[Pairs]:
    """Over longer gaps: every pair."""
    scale, (owner, begin, end) = scale_of(anchors, capacities.ANCHORS), _ranges(anchors)
    own_turn = take(turn, owner)

    def waits(runs: Runs) -> Mask:
        return runs.read(turn) > runs.own(own_turn)

    def add(pairs: Buffer[Pairs], hit: Entries) -> Buffer[Pairs]:
        anchor, keep = take(owner, hit.which), hit.present
        scan = chord_applies(take(tracklets.motion, anchor), take(tracklets.motion, hit.at))
        ends = jnp.stack([anchor, hit.at], axis=1)
        return appended(pairs, Pairs(ends, double=keep, single=~keep, scan=scan), keep)

    none = Pairs.empty_list(scale, anchors.overflowed)
    return over_matches(
        begin, end, 2 * scale * LIGHT_LANES, waits, add, none, most=room(none.capacity)
    )
