"""Stations to a few metres, as radar needs them, by the IERS's measures of the Earth's rotation."""

from functools import cache
from pathlib import Path

import erfa
import numpy as np
from astropy_iers_data import IERS_A_FILE
from jaxtyping import Float

from keplink_jax.astrometry.solar_system import earth_state, sun_state
from keplink_jax.astrometry.timescales import MJD_ZERO, utc_and_tt
from keplink_jax.kernels.constants import ARCSEC, DAY_S, EARTH_SPIN

_COLUMNS = (slice(7, 15), slice(18, 27), slice(37, 46), slice(58, 68))  # MJD, pole, UT1 - UTC


@cache
def _rotation_table() -> Float[np.ndarray, "4 days"]:
    """From 1973 to a year beyond the package's release: TT, the pole in rad, and UT1 - TT."""
    lines = [own for own in Path(IERS_A_FILE).read_text().splitlines() if own[_COLUMNS[-1]].strip()]
    utc, x, y, ahead = np.array([[line[own] for line in lines] for own in _COLUMNS], float)
    tt = utc_and_tt(utc, "utc").tt  # which has no leap seconds to interpolate across
    return np.array([tt, x * ARCSEC, y * ARCSEC, utc - tt + ahead / DAY_S])


def antenna_states(
    fixed: Float[np.ndarray, "n 3"], mjd_tt: Float[np.ndarray, "n"]
) -> Float[np.ndarray, "n 6"]:
    """Barycentric ICRF, of places on the Earth in au. Outside the table UT1 is taken as UTC."""
    dates, *measured = _rotation_table()
    x, y, lag = (np.interp(mjd_tt, dates, own, np.nan, np.nan) for own in measured)
    ut1 = np.where(np.isnan(lag), utc_and_tt(mjd_tt, "tt").utc, mjd_tt + lag)
    to_earth = erfa.c2t00b(MJD_ZERO, mjd_tt, MJD_ZERO, ut1, np.nan_to_num(x), np.nan_to_num(y))
    position = np.einsum("nji,nj->ni", to_earth, fixed)
    velocity = EARTH_SPIN * np.cross(erfa.c2i00b(MJD_ZERO, mjd_tt)[:, 2], position)
    return np.hstack([position, velocity]) + earth_state(mjd_tt) + sun_state(mjd_tt)
