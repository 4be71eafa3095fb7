"""Which tracklets could belong to an orbit. Three tests, each dearer than the last: the place, the
rate, and K4.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from keplink_jax.kernels import thresholds
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.numerics.lists import Held, appended, empty, mapped, places, sifted
from keplink_jax.kernels.numerics.ordering import best_in_groups
from keplink_jax.kernels.numerics.ranges import Entries, over_ranges
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages import rooms
from keplink_jax.kernels.stages.attribution import Forecast, UncertainOrbit, attribute, forecast
from keplink_jax.kernels.stages.motion import Motion
from keplink_jax.kernels.stages.seed_lists import Seed, Start, start_of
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
    blur: Float[AnyArray, "visits"]  # rad by which that may have misplaced it
    # days. A lone detection has no rate to carry it by, so a forecast must reach as far.
    uncarried: Float[AnyArray, "visits"]


class Outlook(NamedTuple):
    """An orbit, and the visits in which to look for it."""

    orbit: UncertainOrbit
    begin: Int[AnyArray, "n windows"]
    end: Int[AnyArray, "n windows"]


class Hit(NamedTuple):
    orbit: Int[AnyArray, "n"]  # its place in a list
    tracklet: Int[AnyArray, "n"]

    @classmethod
    def room_for(cls, scale: int, spilled: Array) -> "Held[Hit]":
        return empty(cls(places(1), places(1)), scale * rooms.PAIRS, spilled)


class Offer(NamedTuple):
    orbit: Int[AnyArray, "n"]
    tracklet: Int[AnyArray, "n"]
    odds: Float[AnyArray, "n"]  # that the tracklet is that orbit's rather than chance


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
    outlooks: Held[Outlook],
) -> Held[Hit]:
    """The tracklets that are about where an orbit is forecast, and move about as it does."""
    scale, (orbits, begin, end) = rooms.scale_of(outlooks, rooms.SEEDS), outlooks.rows

    def in_visits(hits: Held[Hit], asked: Entries) -> Held[Hit]:
        orbit, visit = stored(asked.which // WINDOWS), take(visits, asked.at)
        leader, wait = jnp.asarray(visit.leader), jnp.asarray(visit.wait)
        expected = stored(forecast(packed, take(orbits, orbit), leader))
        sigma = jnp.sqrt(expected.sky_variance)
        parallax = wait * (thresholds.OBSERVER_SWING / expected.distance)
        spread = thresholds.FORECAST_SIGMAS * (sigma + visit.blur)
        speed = jnp.sqrt(expected.rate_variance) * thresholds.FORECAST_SIGMAS + expected.speed
        radius = spread + parallax + speed * visit.uncarried + thresholds.LEAST_RADIUS
        from_leader = (expected.direction - take(tracklets.motion.sight, leader)).norm()
        # An orbit that could not be integrated is NaN, and passes neither.
        useful = (from_leader < visit.extent + radius) & (sigma < thresholds.WIDEST_FORECAST)
        circles = Circles(asked.at, expected.direction, radius, asked=asked.present & useful)

        def add(hits: Held[Hit], hit: Entries) -> Held[Hit]:
            own, own_wait, own_orbit = take((expected, wait, orbit), hit.which)
            seen, observer = take(tracklets.motion, hit.at), tracks_at(packed, hit.at).sight
            alike = _moves_alike(own, seen, observer.q_dot, own_wait)
            return appended(hits, Hit(own_orbit, hit.at), hit.present & alike)

        return over_circles(points, visits.groups, circles, add, hits)

    end, none = (
        jnp.where(outlooks.present[:, None], end, begin),
        Hit.room_for(scale, outlooks.spilled),
    )
    return over_ranges(jnp.ravel(begin), end.ravel(), scale * _FORECAST_LANES, in_visits, none)


def score_hits(
    *, packed: PackedRows, tracklets: Tracklets, orbits: UncertainOrbit, hits: Held[Hit]
) -> Held[Offer]:
    """The odds are a tracklet's density about the forecast, over that of tracklets like it."""

    def score(hit: Hit) -> tuple[Offer, Mask]:
        orbit, tracklet = map(jnp.asarray, hit)
        found = attribute(packed, take(orbits, orbit), tracklet)
        either_way = found.log_density + jnp.array([[0.0], [thresholds.BAD_DETECTION_ODDS]])
        best = jnp.maximum(*jnp.where(found.k4 < thresholds.ATTRIBUTION_K4, either_way, -jnp.inf))
        odds = best - take(tracklets.log_density, tracklet)
        return Offer(orbit, tracklet, odds), odds > thresholds.OFFER_ODDS

    scale = rooms.scale_of(hits, rooms.PAIRS)
    return sifted(score, hits, scale * _ATTRIBUTION_LANES, scale * rooms.OFFERS)


def with_fourths(
    *,
    packed: PackedRows,
    tracklets: Tracklets,
    triplets: Held[Seed],
    offers: Held[Offer],
    least_odds: Float[Array, ""],
    most: Int[Array, ""],
) -> Held[Start]:
    """Each triplet with each of its `most` likeliest offers of another night.

    Its own odds and the offer's must add up to more than `least_odds`.
    """
    orbit, tracklet, odds = map(jnp.asarray, offers.rows)
    members, own_odds = take((triplets.rows.members, triplets.rows.odds), orbit)
    nights = take(tracklets.night, jnp.asarray(members))
    new = (nights != take(tracklets.night, tracklet)[:, None]).all(axis=1)
    best = best_in_groups(
        offers,
        group=orbit,
        groups=triplets.room,
        cost=-odds,
        most=most,
        among=new & (own_odds + odds > least_odds),
        room=triplets.room,
    )

    def start(offer: Offer) -> Start:
        own = start_of(packed, take(triplets.rows, jnp.asarray(offer.orbit)))
        return own._replace(members=jnp.asarray(own.members).at[:, -1].set(offer.tracklet))

    return mapped(start, best, rooms.scale_of(triplets, rooms.SEEDS) * rooms.LIGHT_LANES)
