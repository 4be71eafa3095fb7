"""Triplets from two pair orbits that say the same about the anchor that they share.

A pair orbit gives x, the anchor's three rates, 1 / rho and 1 / a, with a covariance G. Two agree if

    chi2 = (x2 - x1)' (G1 + G2)^-1 (x2 - x1) < AGREEMENT_CHI2,

and their weighted mean x1 + G1 (G1 + G2)^-1 (x2 - x1) then starts the triplet's own fit. The last
of the five follows from the others, so chi2 has four degrees of freedom; but only through a curved
relation, which a linear covariance follows badly. Holding it apart keeps what a long gap measures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels import thresholds
from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.state import VELOCITY
from keplink_jax.kernels.fits.arcs import ANCHOR
from keplink_jax.kernels.lists.buffers import Buffer, appended, empty, filter_rows, map_rows, places
from keplink_jax.kernels.lists.ordering import (
    ascending,
    best_in_groups,
    first_in_groups,
    group_starts,
    order_by,
)
from keplink_jax.kernels.lists.ranges import RUN, Entries, Runs, over_matches
from keplink_jax.kernels.lists.room import loops_are_fixed, room
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import every, take
from keplink_jax.kernels.numerics.matrices import Cholesky
from keplink_jax.kernels.numerics.sums import inner, total
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.capacities import LIGHT_LANES, scale_of
from keplink_jax.kernels.stages.seed_lists import Chance, Start, all_seed_odds, padded_members
from keplink_jax.kernels.stages.seeds import (
    EAST_RATE,
    FREE,
    INVERSE_AXIS,
    INVERSE_DISTANCE,
    NORTH_RATE,
    RADIAL_RATE,
    ConicFit,
)
from keplink_jax.kernels.stages.tracklet_rows import PackedRows, Tracklets, tracks_at

# What one tracklet leaves open. Its own two rates are measured, and so are alike in all its pairs.
_UNMEASURED = (RADIAL_RATE, INVERSE_DISTANCE, INVERSE_AXIS)
_PARTNER = 1  # its place among the members
_PLAUSIBLE_PER_ORBIT = 4  # joins that a fixed loop has room for


class Limits(NamedTuple):
    """For each anchor."""

    orbits: Int[Array, ""] | int  # the likeliest, that it compares
    triplets: Int[Array, ""] | int  # the best, that it proposes
    by_odds: Bool[Array, ""] | bool  # whether the pairs' own odds count towards that


class LikelyPair(NamedTuple):
    start: Start
    odds: Float[AnyArray, "n"]


class Agreed(NamedTuple):
    triplets: Buffer[Start]  # on three nights
    # Each anchor with its likeliest partner of its season, if that is likelier than chance.
    best_pairs: Buffer[LikelyPair]


class _Estimate(NamedTuple):
    """What a pair orbit says of its anchor."""

    anchor: Int[Array, "n"]
    partner: Int[Array, "n"]
    odds: Lanes  # that the two are one object
    x: Float[Array, "n 5"]
    covariance: Float[Array, "n 5 5"]


class _Join(NamedTuple):
    anchor: Int[Array, "n"]
    partners: Int[Array, "n 2"]
    cost: Lanes  # -2 log likelihood, roughly: a sharp agreement counts for more
    mean: Float[Array, "n 5"]


def _covariance(fit: ConicFit) -> Float[Array, "lanes 5 5"]:
    factor = stored(jnp.transpose(fit.free_factor, (2, 1, 0)))
    thickened = 1 + thresholds.CURVATURE_VARIANCE * jnp.eye(len(FREE))[..., None]
    covariance = total(column[:, None] * column for column in factor) * thickened
    # 1 / a = 2 / r - v^2 / mu is quadratic in the velocity, whose variance s^2 thus adds up to
    # 2 (s^2 / mu)^2 that the linear covariance misses.
    curvature = 2 * ((fit.factor[:, VELOCITY] ** 2).sum(axis=(1, 2)) / MU) ** 2
    perturbation = (thresholds.AXIS_SCATTER * fit.free[:, INVERSE_AXIS]) ** 2
    covariance = covariance.at[INVERSE_AXIS, INVERSE_AXIS].add(curvature + perturbation)
    return stored(covariance).transpose(2, 0, 1)


def _estimates(
    tracklets: Tracklets, pairs: Buffer[Start], fits: Buffer[ConicFit], most: Array | int
) -> Buffer[_Estimate]:
    """Each anchor's likeliest, by anchor."""
    anchor, partner = (stored(jnp.asarray(pairs.rows.members[:, k])) for k in (ANCHOR, _PARTNER))
    odds = all_seed_odds(
        pairs.rows.members, fits, Chance(tracklets.log_density, tracklets.magnitudes)
    )
    groups = len(tracklets.night)
    order = order_by(fits, anchor, groups, ascending(-odds), among=jnp.isfinite(odds))

    def estimate(row: Array) -> _Estimate:
        fit = take(fits.rows, row)
        own = take((anchor, partner, odds), row)
        return _Estimate(*own, x=jnp.asarray(fit.free), covariance=_covariance(fit))

    lanes = scale_of(pairs, capacities.SEEDS) * LIGHT_LANES
    return map_rows(estimate, first_in_groups(order, anchor, most, order.capacity), lanes)


def _start(packed: PackedRows, x: Float[Array, "n 5"], anchor: Array, *partners: Array) -> Start:
    track, rho = tracks_at(packed, anchor), 1 / x[:, INVERSE_DISTANCE]
    across = track.east * x[:, EAST_RATE] + track.north * x[:, NORTH_RATE]
    velocity = track.sight.q_dot + (across + track.sight.e * x[:, RADIAL_RATE]) * rho
    return Start(padded_members(anchor, *partners), rho, stored(velocity).stack())


def _join(one: _Estimate, other: _Estimate, by_odds: Array | bool) -> tuple[_Join, Mask]:
    def by_lane(array: Array) -> Array:
        return stored(jnp.moveaxis(array, 0, -1))

    own, summed = by_lane(one.covariance), by_lane(one.covariance + other.covariance)
    x, difference = by_lane(one.x), list(by_lane(other.x - one.x))
    pull = stored(Cholesky.of([list(row) for row in summed]).solve(difference))
    chi2, mean = inner(difference, pull), [x[k] + inner(own[k], pull) for k in FREE]
    cost = chi2 + total(jnp.log(summed[k, k]) for k in _UNMEASURED)
    joined = _Join(
        anchor=one.anchor,
        partners=jnp.stack([one.partner, other.partner], axis=1),
        cost=cost - 2 * by_odds * (one.odds + other.odds),
        mean=jnp.stack(stored(mean), axis=1),
    )
    return joined, (chi2 < thresholds.AGREEMENT_CHI2) & (mean[INVERSE_DISTANCE] > 0)


def _joins(tracklets: Tracklets, estimates: Buffer[_Estimate], limits: Limits) -> Buffer[_Join]:
    """Each anchor's best. Their number can be the square of its orbits', so they are culled."""
    rows, scale = estimates.rows, scale_of(estimates, capacities.SEEDS)
    lanes, place = scale * LIGHT_LANES, places(estimates.capacity)
    night, value, spread = jax.tree.map(
        lambda column: stored(jnp.pad(column, (0, RUN))),
        (
            take(tracklets.night, rows.partner),
            [rows.x[:, k] for k in _UNMEASURED],
            [thresholds.AGREEMENT_CHI2 * rows.covariance[:, k, k] for k in _UNMEASURED],
        ),
    )

    def plausible(runs: Runs) -> Mask:
        """Two must pass on each unknown alone to pass on all."""
        return (runs.read(night) != runs.own(night)) & every(
            (runs.read(x) - runs.own(x)) ** 2 < runs.read(s) + runs.own(s)
            for x, s in zip(value, spread, strict=True)
        )

    def culled(joins: Buffer[_Join]) -> Buffer[_Join]:
        group, groups, cost = joins.rows.anchor, len(tracklets.night), joins.rows.cost
        best = best_in_groups(joins, group=group, groups=groups, cost=cost, most=limits.triplets)
        return best.overflowed_if(best.size > estimates.capacity)

    def add(joins: Buffer[_Join], hit: Entries) -> Buffer[_Join]:
        joined, agrees = _join(take(rows, hit.at), take(rows, hit.which), limits.by_odds)
        joins = appended(joins, joined, agrees & hit.present)
        if loops_are_fixed():
            return joins
        return jax.lax.while_loop(
            lambda now: (now.size > now.capacity - lanes) & ~now.overflowed, culled, joins
        )

    example = _Join(rows.anchor, jnp.zeros((1, 2), jnp.int32), cost=rows.odds, mean=rows.x)
    none = empty(example, scale * capacities.MATCHES, estimates.overflowed)
    earlier = group_starts(estimates.of(place), rows.anchor)
    end = jnp.where(estimates.present, place, earlier)
    most = _PLAUSIBLE_PER_ORBIT * room(estimates.capacity)
    return culled(over_matches(earlier, end, lanes, plausible, add, none, most=most))


def _best_pairs(
    packed: PackedRows, tracklets: Tracklets, estimates: Buffer[_Estimate]
) -> Buffer[LikelyPair]:
    rows, scale = estimates.rows, scale_of(estimates, capacities.SEEDS)
    epoch = tracklets.motion.epoch
    in_season = (
        jnp.abs(take(epoch, rows.partner) - take(epoch, rows.anchor)) < thresholds.SEASON_DAYS
    )
    best = best_in_groups(
        estimates,
        group=rows.anchor,
        groups=len(epoch),
        cost=-rows.odds,
        most=1,
        among=in_season & (rows.odds + take(tracklets.season_odds, rows.anchor) > 0),
        capacity=scale * capacities.ANCHORS,
    )
    rows = best.rows
    return best.of(LikelyPair(_start(packed, rows.x, rows.anchor, rows.partner), rows.odds))


def join_pairs(
    *,
    packed: PackedRows,
    tracklets: Tracklets,
    pairs: Buffer[Start],
    fits: Buffer[ConicFit],
    limits: Limits,
    triplets: Buffer[Start],
) -> Agreed:
    """Adds to these `triplets`."""
    estimates = _estimates(tracklets, pairs, fits, limits.orbits)

    def start(join: _Join) -> tuple[Start, Mask]:
        return _start(packed, join.mean, join.anchor, *join.partners.T), jnp.bool(True)

    lanes = scale_of(pairs, capacities.SEEDS) * LIGHT_LANES
    return Agreed(
        triplets=filter_rows(start, _joins(tracklets, estimates, limits), lanes, triplets),
        best_pairs=_best_pairs(packed, tracklets, estimates),
    )
