"""Whether two tracklets can be one object, by their motion on the sky alone.

These tests cost nanoseconds, where an orbit costs microseconds. They err on the generous side;
benchmarks/filters.py measures what they drop and lose.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from keplink_jax.kernels.constants import EARTH_RADIUS, MU, TWO_PI
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.kernels.thresholds import CHORD_MAX_TURN
from keplink_jax.tracklets.table import TrackletTable

SHORT_GAP_DAYS = 16.0  # a dark run; up to here a sky index finds a tracklet's partners
_CURVED_GAP_DAYS = 120.0  # up to here the motion on the sky still says where an asteroid can be
_EARTH_RATE = 0.0172  # rad/day, and au/day
# rad/day. A main-belt asteroid moves this fast at opposition; a faster object is taken to be
# nearer than 1 au in proportion, up to this many times.
_ORDINARY_SPEED, _NEAREST_FACTOR = 0.004, 30.0
_RATE_SIGMAS = 4  # of a measured rate; Gaussian noise goes farther once in 3,000 times
_TIDAL_SHARE = 0.6  # of the Earth's acceleration, that shows across the line of sight
_OWN_TURNING = 0.5  # rad that a path on the sky may turn for each rad that it covers


class Tolerances(NamedTuple):
    """One tracklet's share of a pair's."""

    place: np.ndarray  # rad by which the pair may miss steady acceleration
    rate: np.ndarray  # rad/day by which its rate may change


def tolerances(tracklets: TrackletTable, index: np.ndarray, gap: np.ndarray) -> Tolerances:
    """From noise, the diurnal parallax, and the turning of the observer's and the object's path."""
    speed = tracklets.speed[index]
    nearness = np.clip(speed / _ORDINARY_SPEED, 1.0, _NEAREST_FACTOR)  # a generous 1 / distance
    jitter = _RATE_SIGMAS * tracklets.rate_sigma[index] + TWO_PI * EARTH_RADIUS * nearness
    turning = _EARTH_RATE + _OWN_TURNING * speed
    acceleration = _EARTH_RATE**2 * _TIDAL_SHARE * nearness + turning * speed
    return Tolerances(
        place=0.5 * gap * jitter + acceleration * turning * gap**3 / 8,
        rate=jitter + 0.5 * acceleration * gap,
    )


def moves_smoothly(
    tracklets: TrackletTable, pairs: Int[np.ndarray, "n 2"]
) -> Bool[np.ndarray, "n"]:
    """The trapezoid rule: the step on the sky is the gap times the mean of the two rates."""
    first, second = pairs.T
    gap = tracklets.epoch[second] - tracklets.epoch[first]
    rate1, rate2 = tracklets.rate[first], tracklets.rate[second]
    step = tracklets.sight[second] - tracklets.sight[first]
    miss = length(step - 0.5 * gap[:, None] * (rate1 + rate2))
    one, other = (tolerances(tracklets, index, np.abs(gap)) for index in (first, second))
    return (miss < one.place + other.place) & (length(rate2 - rate1) < one.rate + other.rate)


def chord_applies(tracklets: TrackletTable, pairs: Int[np.ndarray, "n 2"]) -> Bool[np.ndarray, "n"]:
    """Could both tracklets be far enough out to have covered only a small part of an orbit?"""
    first, second = pairs.T
    gap = np.abs(tracklets.epoch[second] - tracklets.epoch[first])
    # From the Sun, at most 1 au more than from the observer.
    outermost = np.minimum(tracklets.farthest[first], tracklets.farthest[second]) + 1
    maybe = np.flatnonzero(MU * gap**2 < CHORD_MAX_TURN**2 * outermost**3)
    first, second, gap = first[maybe], second[maybe], gap[maybe]
    innermost = np.cbrt(MU * gap**2 / CHORD_MAX_TURN**2)
    # The turn about the Sun, and the parallax of the Earth's orbit at both ends.
    widest = np.minimum(CHORD_MAX_TURN + 2 / innermost, np.pi)
    reachable = dot(tracklets.sight[first], tracklets.sight[second]) > np.cos(widest)
    smooth = (gap > _CURVED_GAP_DAYS) | moves_smoothly(tracklets, pairs[maybe])
    applies = np.zeros(len(pairs), bool)
    applies[maybe] = reachable & smooth
    return applies
