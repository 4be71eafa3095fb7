"""What an error in a detection's time does to its place: it moves it along the path."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.data.detections import DetectionTable
from keplink_jax.kernels.constants import DAY_S
from keplink_jax.kernels.numerics.sphere import dot, sky_basis
from keplink_jax.runtime.groups import factorize

# s, where no rmsTime is stated: a time's rounding to five decimals of a day, and a clock that is
# off by the same all night. They are floors, so they matter only beyond a few degrees a day.
_LEAST_TIME_SIGMA, _LEAST_CLOCK_SIGMA = 0.3, 1.0
# A rate is taken over this share of a tracklet on either side, to follow a path that curves;
# but over the whole of it if that is less than so many seconds, where noise would pass for motion.
_BASE_SHARE, _SHORTEST_BASE_S = 1 / 8, 60.0


def _rates(
    detections: DetectionTable, before: Int[np.ndarray, "n"], after: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "n 2"]:
    """To the east and north, in rad/s, between two other rows."""
    axes = sky_basis(detections.ra, detections.dec)
    step = axes.sight[after] - axes.sight[before]
    seconds = (detections.mjd_tt[after] - detections.mjd_tt[before]) * DAY_S
    along = np.column_stack([dot(step, axes.east), dot(step, axes.north)])
    return along / np.where(seconds > 0, seconds, np.inf)[:, None]


def _sky_rates(detections: DetectionTable) -> Float[np.ndarray, "n 2"]:
    """A lone detection with an rmsTime takes its rate from its neighbours under the same name."""
    row = np.arange(len(detections))
    first, size = detections.first_row[detections.tracklet], detections.size[detections.tracklet]
    last, lag = first + size - 1, np.maximum(size * _BASE_SHARE, 1).astype(np.int64)
    before, after = np.maximum(row - lag, first), np.minimum(row + lag, last)
    brief = (detections.mjd_tt[after] - detections.mjd_tt[before]) * DAY_S < _SHORTEST_BASE_S
    before, after = np.where(brief, first, before), np.where(brief, last, after)

    records = detections.records
    if (lone := (size == 1) & (records.rms_time > 0) & (records.name != "")).any():
        name = factorize(records.name).which
        order = np.lexsort((detections.mjd_tt, name))
        for side, neighbour in (
            (before, np.maximum(row - 1, 0)),
            (after, np.minimum(row + 1, row[-1])),
        ):
            same = lone[order] & (name[order[neighbour]] == name[order])
            side[order[same]] = order[neighbour[same]]
    return _rates(detections, before, after)


def _widened(detections: DetectionTable, shift: Float[np.ndarray, "n 2"]) -> DetectionTable:
    """With one more error, of `shift` (rad) at one sigma."""
    sigma = np.hypot(detections.sigma, shift)
    own = detections.correlation * (detections.sigma / sigma).prod(axis=1)
    correlation = own + (shift / sigma).prod(axis=1)
    return replace(detections, sigma=sigma, correlation=correlation)


def with_timing_errors(detections: DetectionTable) -> DetectionTable:
    """With each stated rmsTime in the errors."""
    seconds = np.nan_to_num(detections.records.rms_time)
    if not seconds.any():
        return detections
    return _widened(detections, _sky_rates(detections) * seconds[:, None])


def with_timing_floors(detections: DetectionTable, *, where_stated: bool) -> DetectionTable:
    """A fast object is no better placed than an ordinary clock allows.

    `where_stated` applies this to rows that state the errors of their place as well.
    """
    records = detections.records
    applies = np.isnan(records.rms_time) & (where_stated | np.isnan(records.rms_ra))
    rates = _sky_rates(detections) * applies[:, None]
    speed = np.hypot(*rates.T)
    lacking = (_LEAST_TIME_SIGMA * speed) ** 2 - detections.sigma.min(axis=1) ** 2
    seconds = np.sqrt(np.maximum(lacking, 0)) / np.where(lacking > 0, speed, 1)
    shared_sigma = np.maximum(detections.shared_sigma, _LEAST_CLOCK_SIGMA * speed)
    return replace(_widened(detections, rates * seconds[:, None]), shared_sigma=shared_sigma)
