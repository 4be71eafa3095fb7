"""What an observer needs besides a place: the horizon, the Sun and the Moon."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import erfa
import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.observers import earth_fixed_places, is_on_ground, place_observers
from keplink_jax.astrometry.records import Records
from keplink_jax.astrometry.solar_system import moon_position
from keplink_jax.astrometry.stations import WGS84, Station, earth_fixed_to_icrf
from keplink_jax.kernels.constants import DAY_S, TWO_PI
from keplink_jax.kernels.numerics.sphere import angle_between, dot, sky_basis

_VELOCITY_BASE_DAYS = 30 / DAY_S  # either side; the Earth's turning is straight to 1e-6 over this


class Viewpoints(NamedTuple):
    """Heliocentric ICRF, in au and days."""

    mjd_tt: Float[np.ndarray, "n"]
    position: Float[np.ndarray, "n 3"]
    velocity: Float[np.ndarray, "n 3"]
    horizon: Float[np.ndarray, "n 3 3"]  # east, north and up; NaN off the ground


def _horizons(records: Records, stations: Mapping[str, Station]) -> Float[np.ndarray, "n 3 3"]:
    fixed = earth_fixed_places(records, stations)
    grounded = is_on_ground(records, fixed)
    longitude, latitude, _ = erfa.gc2gd(WGS84, fixed * erfa.DAU)
    axes = [earth_fixed_to_icrf(axis, records.mjd_utc) for axis in sky_basis(longitude, latitude)]
    return np.where(grounded[:, None, None], np.stack(axes, axis=1), np.nan)


def viewpoints_of(records: Records, stations: Mapping[str, Station]) -> Viewpoints:
    """The times are true ones, so no station's clock offset applies."""
    places = {code: stations.get(code, Station()) for code in set(records.station)}
    places = {code: own._replace(clock_offset_s=0.0) for code, own in places.items()}

    def position(later: float) -> np.ndarray:
        then = replace(records, mjd_utc=records.mjd_utc + later, mjd_tt=records.mjd_tt + later)
        return place_observers(then, places).position

    step = position(_VELOCITY_BASE_DAYS) - position(-_VELOCITY_BASE_DAYS)
    velocity = step / (2 * _VELOCITY_BASE_DAYS)
    return Viewpoints(records.mjd_tt, position(0.0), velocity, _horizons(records, places))


def circumstances(requests: Viewpoints, offset: Float[np.ndarray, "n 3"]) -> dict[str, np.ndarray]:
    """Of a body at this offset from each observer. Altitudes are without refraction."""
    east, north, up = requests.horizon.swapaxes(0, 1)
    sun, moon = -requests.position, moon_position(requests.mjd_tt) - requests.position
    angles = {
        "elongation_deg": angle_between(offset, sun),
        "phase_deg": angle_between(offset, offset - sun),
        "altitude_deg": np.pi / 2 - angle_between(offset, up),
        "azimuth_deg": np.arctan2(dot(offset, east), dot(offset, north)) % TWO_PI,
        "sun_altitude_deg": np.pi / 2 - angle_between(sun, up),
        "moon_separation_deg": angle_between(offset, moon),
        "moon_altitude_deg": np.pi / 2 - angle_between(moon, up),
    }
    lit = (1 + np.cos(angle_between(moon, moon - sun))) / 2
    columns = {name: np.degrees(angle) for name, angle in angles.items()}
    return {name: np.round(own, 3) for name, own in (columns | {"moon_illumination": lit}).items()}
