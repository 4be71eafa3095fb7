"""Whether two tracklets can be one object, by their motion on the sky alone.

These tests cost nanoseconds, where an orbit costs microseconds. They err on the generous side;
benchmarks/filters.py measures what they drop and lose. Given NumPy arrays they stay in NumPy.
"""

import math
from typing import NamedTuple

from keplink_jax.kernels.constants import EARTH_RADIUS, MU, TWO_PI
from keplink_jax.kernels.numerics.arrays import Lanes, Mask
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.thresholds import CHORD_MAX_TURN

_CURVED_GAP_DAYS = 120.0  # up to here the motion on the sky still says where an asteroid can be
_EARTH_RATE = 0.0172  # rad/day, and au/day
# rad/day. A main-belt asteroid moves this fast at opposition; a faster object is taken to be
# nearer than 1 au in proportion, up to this many times.
_ORDINARY_SPEED, _NEAREST_FACTOR = 0.004, 30.0
# 1 / au, and days. A near object can also move slowly, along the line of sight or abreast of the
# Earth. Its rates then hold the station's swing over its distance, which is sought down to 0.1 au.
# Over longer gaps that would let in three times as many pairs.
_MOST_NEARNESS, _LONGEST_SWING_DAYS = 10.0, 8.0
RATE_SIGMAS = 4  # of a measured rate; Gaussian noise goes farther once in 3,000 times
_TIDAL_SHARE = 0.6  # of the Earth's acceleration, that shows across the line of sight
_OWN_TURNING = 0.5  # rad that a path on the sky may turn for each rad that it covers
_TINY = 1e-30  # for an observer at the geocentre


class Motion(NamedTuple):
    """As in `TrackletTable`."""

    epoch: Lanes
    sight: Vec
    rate: Vec
    swing: Vec
    speed: Lanes
    rate_sigma: Lanes
    farthest: Lanes


class Tolerances(NamedTuple):
    """One tracklet's share of a pair's."""

    place: Lanes  # rad by which the pair may miss steady acceleration
    rate: Lanes  # rad/day by which its rate may change


def tolerances(own: Motion, gap: Lanes) -> Tolerances:
    """From noise, the diurnal parallax, and the turning of the observer's and the object's path."""
    nearness = (own.speed / _ORDINARY_SPEED).clip(1.0, _NEAREST_FACTOR)  # a generous 1 / distance
    jitter = RATE_SIGMAS * own.rate_sigma + TWO_PI * EARTH_RADIUS * nearness
    turning = _EARTH_RATE + _OWN_TURNING * own.speed
    acceleration = _EARTH_RATE**2 * _TIDAL_SHARE * nearness + turning * own.speed
    return Tolerances(
        place=0.5 * gap * jitter + acceleration * turning * gap**3 / 8,
        rate=jitter + 0.5 * acceleration * gap,
    )


def most_nearness(gap: Lanes) -> Lanes:
    """The largest 1 / distance for which the station's swing is allowed for."""
    return _MOST_NEARNESS * (abs(gap) < _LONGEST_SWING_DAYS)


def moves_smoothly(first: Motion, second: Motion) -> Mask:
    """The trapezoid rule: the step on the sky is the gap times the mean of the two rates.

    The station's swing is taken out of them first, for the distance that suits best.
    """
    gap = second.epoch - first.epoch
    step = second.sight - first.sight - (first.rate + second.rate) * (0.5 * gap)
    swing = (first.swing + second.swing) * (0.5 * gap)
    nearness = (step.dot(swing) / (swing.dot(swing) + _TINY)).clip(0.0, most_nearness(gap))
    miss = (step - swing * nearness).norm()
    one, other = tolerances(first, abs(gap)), tolerances(second, abs(gap))
    change = (second.rate - first.rate).norm() - nearness * (second.swing - first.swing).norm()
    return (miss < one.place + other.place) & (change < one.rate + other.rate)


def chord_applies(first: Motion, second: Motion) -> Mask:
    """Could both tracklets be far enough out to have covered only a small part of an orbit?"""
    xp, gap = first.epoch.__array_namespace__(), abs(second.epoch - first.epoch)
    # From the Sun, at most 1 au more than from the observer.
    outermost = xp.minimum(first.farthest, second.farthest) + 1
    innermost = xp.exp(xp.log(MU * gap**2 / CHORD_MAX_TURN**2) / 3)
    # The turn about the Sun, and the parallax of the Earth's orbit at both ends.
    widest = xp.minimum(CHORD_MAX_TURN + 2 / innermost, math.pi)
    reachable = first.sight.dot(second.sight) > xp.cos(widest)
    smooth = (gap > _CURVED_GAP_DAYS) | moves_smoothly(first, second)
    return (innermost < outermost) & reachable & smooth
