"""What an error in a detection's time does to its place: it moves it along the path."""

from dataclasses import replace
from typing import TypeAlias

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
_ROWS_AT_ONCE = 1 << 16  # bounds the memory

RowNumbers: TypeAlias = Int[np.ndarray, "n"]


def _rates(
    detections: DetectionTable, row: RowNumbers, before: RowNumbers, after: RowNumbers
) -> Float[np.ndarray, "n 2"]:
    """To the east and north, in rad/s, between two other rows."""
    axes, begin, end = (
        sky_basis(detections.ra[own], detections.dec[own]) for own in (row, before, after)
    )
    step = end.sight - begin.sight
    seconds = (detections.mjd_tt[after] - detections.mjd_tt[before]) * DAY_S
    along = np.column_stack([dot(step, axes.east), dot(step, axes.north)])
    return along / np.where(seconds > 0, seconds, np.inf)[:, None]


def _base_in_tracklet(detections: DetectionTable, row: RowNumbers) -> tuple[RowNumbers, RowNumbers]:
    """The rows between which each one's rate is taken."""
    first, size = (x[detections.tracklet[row]] for x in (detections.first_row, detections.size))
    last, lag = first + size - 1, np.maximum(size * _BASE_SHARE, 1).astype(np.int64)
    before, after = np.maximum(row - lag, first), np.minimum(row + lag, last)
    brief = (detections.mjd_tt[after] - detections.mjd_tt[before]) * DAY_S < _SHORTEST_BASE_S
    return np.where(brief, first, before), np.where(brief, last, after)


def _base_by_name(detections: DetectionTable, row: RowNumbers) -> tuple[RowNumbers, RowNumbers]:
    """The same, of their neighbours in time under the same name."""
    name = factorize(detections.records.name).which
    order = np.lexsort((detections.mjd_tt, name))
    place = np.argsort(order)[row]
    neighbours = (order[np.clip(place + step, 0, len(order) - 1)] for step in (-1, 1))
    before, after = (np.where(name[other] == name[row], other, row) for other in neighbours)
    return before, after


def _sky_rates(detections: DetectionTable) -> Float[np.ndarray, "n 2"]:
    """A lone detection has one only if it has an rmsTime and a name."""
    rates, records = np.empty((len(detections), 2)), detections.records
    for start in range(0, len(rates), _ROWS_AT_ONCE):
        row = np.arange(start, min(start + _ROWS_AT_ONCE, len(rates)))
        rates[row] = _rates(detections, row, *_base_in_tracklet(detections, row))
    lone = detections.first_row[detections.size == 1]
    if len(lone := lone[(records.rms_time[lone] > 0) & (records.name[lone] != "")]):
        rates[lone] = _rates(detections, lone, *_base_by_name(detections, lone))
    return rates


def _widened(
    detections: DetectionTable, row: RowNumbers, shift: Float[np.ndarray, "n 2"]
) -> DetectionTable:
    """These rows get one more error, of `shift` (rad) at one sigma."""
    sigma, correlation = detections.sigma.copy(), detections.correlation.copy()
    sigma[row] = wider = np.hypot(detections.sigma[row], shift)
    correlation[row] *= (detections.sigma[row] / wider).prod(axis=1)
    correlation[row] += (shift / wider).prod(axis=1)
    return replace(detections, sigma=sigma, correlation=correlation)


def with_timing_errors(detections: DetectionTable) -> DetectionTable:
    """With each stated rmsTime in the errors."""
    seconds = detections.records.rms_time
    if not len(row := np.flatnonzero(seconds > 0)):
        return detections
    return _widened(detections, row, _sky_rates(detections)[row] * seconds[row, None])


def with_timing_floors(detections: DetectionTable, *, where_stated: bool) -> DetectionTable:
    """A fast object is no better placed than an ordinary clock allows.

    `where_stated` applies this to rows that state the errors of their place as well.
    """
    records, rates = detections.records, _sky_rates(detections)
    applies = np.isnan(records.rms_time) & (where_stated | np.isnan(records.rms_ra))
    speed, own = np.hypot(*rates.T) * applies, np.minimum(*detections.sigma.T)
    fast = np.flatnonzero(_LEAST_TIME_SIGMA * speed > own)
    seconds = np.sqrt((_LEAST_TIME_SIGMA * speed[fast]) ** 2 - own[fast] ** 2) / speed[fast]
    shift = rates[fast] * seconds[:, None]
    shared_sigma = np.maximum(detections.shared_sigma, _LEAST_CLOCK_SIGMA * speed)
    return replace(_widened(detections, fast, shift), shared_sigma=shared_sigma)
