"""Which tracklets could belong to an orbit. Three tests, each dearer than the last: the place, the
rate, and K4.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from keplink_jax.kernels import thresholds
from keplink_jax.kernels.lists.buffers import Buffer, appended, empty, filter_rows, map_rows, places
from keplink_jax.kernels.lists.ordering import best_in_groups
from keplink_jax.kernels.lists.ranges import Entries, over_ranges
from keplink_jax.kernels.lists.room import room
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.attribution import Forecast, UncertainOrbit, attribute, forecast
from keplink_jax.kernels.stages.capacities import LIGHT_LANES, scale_of
from keplink_jax.kernels.stages.motion import Motion
from keplink_jax.kernels.stages.seed_lists import Seed
from keplink_jax.kernels.stages.sky import Circles, SkyGroups, SkyPoints, over_circles
from keplink_jax.kernels.stages.tracklet_rows import PackedRows, Tracklets, tracks_at

WINDOWS = 3  # ranges of visits for each orbit: one about each night of a triplet
_FORECAST_LANES, _ATTRIBUTION_LANES = 1024, 512  # in a tile


class VisitTable(NamedTuple):
    """A visit is one station on one night. Its tracklets are carried to the epoch of its middle
    one, the leader, so that one forecast serves them all.
    """

    groups: SkyGroups
    leader: Int[AnyArray, "visits"]
    extent: Float[AnyArray, "visits"]  # rad from the leader
    wait: Float[AnyArray, "visits"]  # days over which a tracklet was carried, at most
    misplacement: Float[AnyArray, "visits"]  # rad by which that may have misplaced it
    # days. A lone detection has no rate to carry it by, so a forecast must reach as far.
    uncarried: Float[AnyArray, "visits"]


class ForecastRequest(NamedTuple):
    """An orbit, and the visits in which to look for it."""

    orbit: UncertainOrbit
    begin: Int[AnyArray, "n windows"]
    end: Int[AnyArray, "n windows"]


class ForecastEpochs(NamedTuple):
    """Tracklets to whose epochs orbits are integrated, each with the visits that lie about it."""

    tracklet: Int[AnyArray, "k"]
    begin: Int[AnyArray, "k"]
    end: Int[AnyArray, "k"]


class Hit(NamedTuple):
    orbit: Int[AnyArray, "n"]  # its place in a list
    tracklet: Int[AnyArray, "n"]

    @classmethod
    def empty_list(cls, scale: int, overflowed: Array) -> "Buffer[Hit]":
        return empty(cls(places(1), places(1)), scale * capacities.PAIRS, overflowed)


class Match(NamedTuple):
    orbit: Int[AnyArray, "n"]
    tracklet: Int[AnyArray, "n"]
    odds: Float[AnyArray, "n"]  # that the tracklet is that orbit's rather than chance


def request_forecasts(
    at_epoch: Callable[[Array, Array], tuple[Array, Array, Mask]],
    orbits: Buffer,
    epochs: ForecastEpochs,
    scale: int,
) -> Buffer[ForecastRequest]:
    """A request for each orbit at each of the k epochs in turn.

    `at_epoch` takes both their places, and gives the state, its factor, and whether to look at all.
    """
    slots = len(epochs.tracklet)

    def request(number: Array) -> tuple[ForecastRequest, Mask]:
        orbit, slot = jnp.divmod(number, slots)
        (state, factor, sought), (tracklet, begin, end) = at_epoch(orbit, slot), take(epochs, slot)
        window = (begin, jnp.where(sought, end, begin))
        windows = (jnp.pad(edge[:, None], ((0, 0), (0, WINDOWS - 1))) for edge in window)
        return ForecastRequest(UncertainOrbit(tracklet, state, factor), *windows), jnp.bool(True)

    everyone = Buffer(places(orbits.capacity * slots), orbits.size * slots, orbits.overflowed)
    return filter_rows(request, everyone, scale * LIGHT_LANES, scale * capacities.SEEDS)


def _moves_alike(expected: Forecast, seen: Motion, observer_velocity: Vec, wait: Lanes) -> Mask:
    motion = (expected.velocity - observer_velocity) * (1 / expected.distance)
    miss = (motion - seen.sight * motion.dot(seen.sight) - seen.rate).norm()
    # The forecast is for another moment, and perhaps another place, than the tracklet's own.
    # Over the angle between them its rate may turn by as much.
    angle = jnp.sqrt(expected.sky_variance) + wait * (thresholds.FRAME_TURNING + seen.speed)
    slack = angle * (motion.norm() + thresholds.ORDINARY_SPEED / expected.distance)
    noise = thresholds.BAD_DETECTION_FACTOR * seen.rate_sigma
    return miss < thresholds.FORECAST_SIGMAS * (jnp.sqrt(expected.rate_variance) + noise + slack)


def forecast_hits(
    *,
    packed: PackedRows,
    tracklets: Tracklets,
    points: SkyPoints,
    visits: VisitTable,
    requests: Buffer[ForecastRequest],
) -> Buffer[Hit]:
    """The tracklets that are about where an orbit is forecast, and move about as it does."""
    scale, (orbits, begin, end) = scale_of(requests, capacities.SEEDS), requests.rows

    def in_visits(hits: Buffer[Hit], asked: Entries) -> Buffer[Hit]:
        orbit, visit = stored(asked.which // WINDOWS), take(visits, asked.at)
        leader, wait = jnp.asarray(visit.leader), jnp.asarray(visit.wait)
        expected = stored(forecast(packed, take(orbits, orbit), leader))
        sigma = jnp.sqrt(expected.sky_variance)
        parallax = wait * (thresholds.OBSERVER_SWING / expected.distance)
        spread = thresholds.FORECAST_SIGMAS * (sigma + visit.misplacement)
        speed = jnp.sqrt(expected.rate_variance) * thresholds.FORECAST_SIGMAS + expected.speed
        radius = spread + parallax + speed * visit.uncarried + thresholds.LEAST_RADIUS
        from_leader = (expected.direction - take(tracklets.motion.sight, leader)).norm()
        # An orbit that could not be integrated is NaN, and passes neither.
        useful = (from_leader < visit.extent + radius) & (sigma < thresholds.WIDEST_FORECAST)
        circles = Circles(asked.at, expected.direction, radius, asked=asked.present & useful)

        def add(hits: Buffer[Hit], hit: Entries) -> Buffer[Hit]:
            own, own_wait, own_orbit = take((expected, wait, orbit), hit.which)
            seen, observer = take(tracklets.motion, hit.at), tracks_at(packed, hit.at).sight
            alike = _moves_alike(own, seen, observer.q_dot, own_wait)
            return appended(hits, Hit(own_orbit, hit.at), hit.present & alike)

        return over_circles(points, visits.groups, circles, add, hits, most=room(hits.capacity))

    end = jnp.where(requests.present[:, None], end, begin)
    none = Hit.empty_list(scale, requests.overflowed)
    lanes, most = scale * _FORECAST_LANES, room(scale * capacities.FORECASTS)
    return over_ranges(jnp.ravel(begin), end.ravel(), lanes, in_visits, none, most=most)


def score_hits(
    *, packed: PackedRows, tracklets: Tracklets, orbits: UncertainOrbit, hits: Buffer[Hit]
) -> Buffer[Match]:
    """The odds are a tracklet's density about the forecast, over that of tracklets like it."""

    def score(hit: Hit) -> tuple[Match, Mask]:
        orbit, tracklet = map(jnp.asarray, hit)
        found = attribute(packed, take(orbits, orbit), tracklet)
        either_way = found.log_density + jnp.array([[0.0], [thresholds.BAD_DETECTION_ODDS]])
        best = jnp.maximum(*jnp.where(found.k4 < thresholds.ATTRIBUTION_K4, either_way, -jnp.inf))
        odds = best - take(tracklets.log_density, tracklet)
        return Match(orbit, tracklet, odds), odds > thresholds.LEAST_MATCH_ODDS

    scale = scale_of(hits, capacities.PAIRS)
    return filter_rows(score, hits, scale * _ATTRIBUTION_LANES, scale * capacities.MATCHES)


def with_fourths(
    *,
    tracklets: Tracklets,
    triplets: Buffer[Seed],
    matches: Buffer[Match],
    least_odds: Float[Array, ""],
    most: Int[Array, ""],
) -> Buffer[Seed]:
    """Each triplet with each of its `most` likeliest matches of another night.

    Its own odds and the match's must add up to more than `least_odds`. The orbit stays the
    triplet's.
    """
    orbit, tracklet, odds = map(jnp.asarray, matches.rows)
    members, own_odds = take((triplets.rows.members, triplets.rows.odds), orbit)
    nights = take(tracklets.night, jnp.asarray(members))
    new = (nights != take(tracklets.night, tracklet)[:, None]).all(axis=1)
    best = best_in_groups(
        matches,
        group=orbit,
        groups=triplets.capacity,
        cost=-odds,
        most=most,
        among=new & (own_odds + odds > least_odds),
        capacity=triplets.capacity,
    )

    def extend(match: Match) -> Seed:
        members, odds, orbit = take(triplets.rows, jnp.asarray(match.orbit))
        return Seed(jnp.asarray(members).at[:, -1].set(match.tracklet), odds + match.odds, orbit)

    return map_rows(extend, best, scale_of(triplets, capacities.SEEDS) * LIGHT_LANES)
