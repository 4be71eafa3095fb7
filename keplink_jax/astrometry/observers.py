"""When and from where each detection was made."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.records import Frame, Records
from keplink_jax.astrometry.solar_system import earth_position
from keplink_jax.astrometry.stations import Station, earth_fixed_to_icrf
from keplink_jax.kernels.constants import DAY_S, EARTH_RADIUS, TWO_PI
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.runtime.groups import factorize

_HIGHEST_GROUND = 0.01  # Earth radii: above any mountain, and below any satellite


class Observers(NamedTuple):
    mjd_tt: Float[np.ndarray, "rows"]  # less the station's clock offset
    position: Float[np.ndarray, "rows 3"]  # heliocentric ICRF, au
    night: Int[np.ndarray, "rows"]  # runs from local noon to noon, under the MJD of its evening
    zenith: Float[np.ndarray, "rows 3"]  # away from the geocentre; NaN off the ground


def _given_if(records: Records, frame: Frame, otherwise: np.ndarray) -> np.ndarray:
    return np.where((records.frame == frame)[:, None], records.offset, otherwise)


def earth_fixed_places(
    records: Records, stations: Mapping[str, Station]
) -> Float[np.ndarray, "rows 3"]:
    """In au; zero for a spacecraft."""
    codes, which = factorize(records.station)
    listed = np.nan_to_num([stations.get(code, Station()).earth_fixed() for code in codes])[which]
    return _given_if(records, Frame.EARTH_FIXED, listed)


def is_on_ground(records: Records, fixed: Float[np.ndarray, "rows 3"]) -> Bool[np.ndarray, "rows"]:
    is_fixed = np.isin(records.frame, (Frame.STATION, Frame.EARTH_FIXED))
    return is_fixed & (length(fixed) > EARTH_RADIUS / 2)


def _night(mjd_utc: np.ndarray, longitude: np.ndarray) -> Int[np.ndarray, "rows"]:
    return np.floor(mjd_utc + longitude / TWO_PI - 0.5).astype(np.int64)


def nights_at(
    position: Float[np.ndarray, "rows 3"], mjd_tt: np.ndarray, mjd_utc: np.ndarray
) -> Int[np.ndarray, "rows"]:
    """Those of `place_observers`, from what it gave: a result needs no station file for them."""
    geocentric = position - earth_position(mjd_tt)
    axes = (np.tile(axis, (len(position), 1)) for axis in np.eye(3)[:2])
    x, y = (dot(earth_fixed_to_icrf(axis, mjd_utc), geocentric) for axis in axes)
    on_ground = np.abs(length(geocentric) / EARTH_RADIUS - 1) < _HIGHEST_GROUND
    return _night(mjd_utc, np.where(on_ground, np.arctan2(y, x), 0.0))


def place_observers(records: Records, stations: Mapping[str, Station]) -> Observers:
    codes, which = factorize(records.station)
    late = np.array([stations.get(code, Station()).clock_offset_s for code in codes])[which] / DAY_S
    mjd_utc, mjd_tt = records.mjd_utc - late, records.mjd_tt - late
    fixed = earth_fixed_places(records, stations)
    geocentric = _given_if(records, Frame.GEOCENTRIC, earth_fixed_to_icrf(fixed, mjd_utc))
    height = np.where(is_on_ground(records, fixed), length(fixed), np.nan)
    x, y, _ = fixed.T
    longitude = np.arctan2(y, x + 0.0)  # adding zero turns a geocentre's -0.0 into 0.0
    return Observers(
        mjd_tt=mjd_tt,
        position=_given_if(records, Frame.HELIOCENTRIC, earth_position(mjd_tt) + geocentric),
        night=_night(mjd_utc, longitude),
        zenith=np.divide(geocentric, height[:, None], dtype=np.float32),
    )
