"""Whether times or places were rounded by more than their errors allow, as float32 does."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from keplink_jax.astrometry.timescales import TT_MINUS_TAI
from keplink_jax.data.detections import DetectionTable
from keplink_jax.kernels.constants import DAY_S
from keplink_jax.kernels.numerics.sphere import length, sky_basis
from keplink_jax.runtime.groups import spread_evenly

# Days, the coarsest first. A float32 holds a Julian date to a quarter, and an MJD to 2^-8.
_FLOAT32_STEPS = (2.0**-2, 2.0**-7, 2.0**-8, 2.0**-9)
_TIME_STEPS = sorted((1, 0.1, 0.01, 1e-3, 1e-4, 1 / 24, 1 / 1440, *_FLOAT32_STEPS), reverse=True)
_PLACE_STEPS = (0.1, 0.01, 1e-3, 1e-4)  # degrees
_ON_GRID = 1 / 300  # of a step: room for the rounding of a value that was printed afterwards
_SAMPLE = 2000  # rows or tracklets
_FEWEST_VALUES = 10  # fewer may be round because a person chose them
_USUAL_RATE = np.radians(0.25)  # a day, for detections that show none: the main belt's
_TOO_MUCH = 1.5  # the error that rounding adds, in sigmas, from which true links begin to fail
_SHARE = 0.25  # of the tracklets, which it must harm
# Right errors bend one tracklet in twenty by so many sigmas. Thrice as many show a further cause.
_STRAIGHT, _BENT_SHARE = 3.0, 0.15


class Doubt(NamedTuple):
    """What is wrong with some input, and with how many of its detections."""

    text: str
    detections: int


class Motions(NamedTuple):
    """Of a sample of tracklets."""

    rate: np.ndarray  # rad/day; NaN where all is at one time
    sigma: np.ndarray  # rad
    bend: np.ndarray  # in sigmas, of the second detection from its neighbours' line; else NaN


def motions_of(detections: DetectionTable, tracklets: np.ndarray) -> Motions:
    tracklets = tracklets[spread_evenly(len(tracklets), _SAMPLE)]
    first, size = detections.first_row[tracklets], detections.size[tracklets]
    # The bend is that of the first three, where a path that really curves does so least.
    rows = first + np.minimum(np.array([0, 1, 2, size.max(initial=0)])[:, None], size - 1)
    start, second, third, end = sky_basis(detections.ra[rows], detections.dec[rows]).sight
    _, to_second, to_third, span = detections.mjd_tt[rows] - detections.mjd_tt[first]
    on_line = start + (third - start) * (to_second / np.where(to_third > 0, to_third, 1))[:, None]
    sigma = detections.sigma[first].max(axis=1)
    bend = np.where(size > 2, length(second - on_line) / sigma, np.nan)
    return Motions(length(end - start) / np.where(span > 0, span, np.nan), sigma, bend)


def _grid(values: np.ndarray, steps: tuple[float, ...] | list[float]) -> float:
    """The coarsest step that all are multiples of, or zero."""
    return next(
        (own for own in steps if np.abs(values / own - np.rint(values / own)).max() < _ON_GRID), 0.0
    )


def _time_step(mjd: np.ndarray) -> float:
    """A float32 that was printed with its fewest digits is off its grid, but prints so again."""
    printed = mjd.astype(np.float32).astype(str).astype(float)
    is_float32 = len(mjd) >= _FEWEST_VALUES and np.abs(printed - mjd).max() < 1e-8
    return max(_grid(mjd, _TIME_STEPS), is_float32 * float(np.spacing(np.float32(mjd.max()))))


def _sample(rows: Bool[np.ndarray, "n"]) -> np.ndarray:
    return np.flatnonzero(rows)[spread_evenly(rows.sum(), _SAMPLE)]


def coarse_times(detections: DetectionTable, rows: Bool[np.ndarray, "n"]) -> Doubt | None:
    """Among these rows. One that states its rmsTime has its rounding in its errors already."""
    if not (rows := rows & np.isnan(detections.records.rms_time)).any():
        return None
    r = detections.records[_sample(rows)]
    scales = [np.unique(own) for own in (r.mjd_utc, r.mjd_tt, r.mjd_tt - TT_MINUS_TAI / DAY_S)]
    if not (step := max(map(_time_step, scales))):
        return None
    rate, sigma, bend = motions_of(detections, np.flatnonzero(rows[detections.first_row]))
    harmed = np.nan_to_num(rate, nan=_USUAL_RATE) * step / np.sqrt(12) > _TOO_MUCH * sigma
    if (bend := bend[harmed & np.isfinite(bend)]).size:  # round times may also be exact
        is_shown = (bend > _STRAIGHT).mean() >= _BENT_SHARE
    else:
        at_one_time = np.isnan(rate).all() and detections.size[detections.tracklet[rows]].min() > 1
        times = len(scales[0])  # one exposure's falls on some grid now and then
        is_float32 = step in _FLOAT32_STEPS[1:] and times > 1
        is_shown = times >= _FEWEST_VALUES or is_float32 or at_one_time
    if not (is_shown and harmed.size and harmed.mean() >= _SHARE):
        return None
    how = ", as float32 rounds them" * (step in _FLOAT32_STEPS)
    return Doubt(
        f"the times are rounded to {step * DAY_S:,.0f} s{how}, which is too coarse for the motion, "
        "and most links will fail; give them as float64 or text, to a second or better",
        rows.sum(),
    )


def coarse_places(detections: DetectionTable, rows: Bool[np.ndarray, "n"]) -> Doubt | None:
    """Among these rows. A stated precision is in the weights already."""
    records = detections.records
    if not (rows := rows & np.isnan(records.rounding)).any():
        return None
    some = _sample(rows)
    ra, dec = np.unique(records.ra_deg[some]), np.unique(records.dec_deg[some])
    step = _grid(np.append(ra, dec), _PLACE_STEPS) * (min(len(ra), len(dec)) >= _FEWEST_VALUES)
    if np.radians(step) / np.sqrt(12) <= _TOO_MUCH * np.median(detections.sigma[some]):
        return None
    return Doubt(
        f"the positions are rounded to {3600 * step:.3g} arcsec, which is more than their errors; "
        "give them with six decimals, or state errors that cover it",
        rows.sum(),
    )
