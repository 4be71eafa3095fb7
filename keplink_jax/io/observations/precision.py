"""The digits that a detection was given with, so that a writer claims no more and no fewer."""

from typing import NamedTuple

import numpy as np

from keplink_jax.astrometry.records import Records

# The last digit of an angle, in seconds of time or of arc; and of one that ends with its minutes.
_STEPS, MINUTE_STEPS = np.array([0.001, 0.01, 0.1, 0.6, 1.0, 6.0, 60.0]), (0.6, 6.0, 60.0)
_TIME_STEPS = 10 ** np.arange(6)  # microdays
_SLACK_ARCSEC = 0.02  # what a place loses in degrees with five decimals


class Precision(NamedTuple):
    """As ADES's precTime, precRA and precDec. Where none was given, the finest of 80 columns."""

    microdays: np.ndarray
    ra_s: np.ndarray
    dec_arcsec: np.ndarray


def _coarsest(arcsec: np.ndarray, steps: np.ndarray, unit: int, rounding: np.ndarray) -> np.ndarray:
    """The step, within the rounding, that each angle is a multiple of. `unit` is in arcsec."""
    steps_arcsec = unit * steps
    in_minutes = np.isclose(rounding[:, None], np.outer((1, 15), MINUTE_STEPS).ravel()).any(axis=1)
    off = np.abs((arcsec[:, None] + steps_arcsec / 2) % steps_arcsec - steps_arcsec / 2)
    fits = (off < _SLACK_ARCSEC) & (steps_arcsec <= rounding[:, None] * (1 + 1e-9))
    fits &= in_minutes[:, None] | ~np.isin(steps, MINUTE_STEPS)
    return steps[(fits * np.arange(len(steps))).max(axis=1)]


def precision_of(r: Records) -> Precision:
    microdays = np.rint(r.mjd_utc * 1e6).astype(np.int64)
    whole = (microdays[:, None] % _TIME_STEPS == 0).sum(axis=1) - 1
    return Precision(
        microdays=_TIME_STEPS[whole],
        ra_s=_coarsest(3600 * r.ra_deg, _STEPS, 15, r.rounding),
        dec_arcsec=_coarsest(3600 * r.dec_deg, _STEPS[1:], 1, r.rounding),
    )
