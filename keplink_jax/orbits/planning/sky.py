"""One station's night: when it is dark, and how faint a telescope sees in each direction."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.circumstances import Viewpoints, circumstances, viewpoints_of
from keplink_jax.astrometry.solar_system import moon_position
from keplink_jax.astrometry.stations import Station
from keplink_jax.io.orbits.requests import at_times, fixed_station
from keplink_jax.kernels.numerics.sphere import angle_between
from keplink_jax.orbits.views import TIMES
from keplink_jax.runtime.errors import InputError, Option

# The Sun's altitude at the end of nautical twilight, and of astronomical.
_DARK_DEG, FULLY_DARK_DEG = -12.0, -18.0
_EXTINCTION = 0.17  # mag for each airmass, in V
_DARK_SKY = 21.6  # mag per square arcsec, at the zenith
# The same by the Sun's altitude, after Patat and others (2006) as far as -15 degrees.
_TWILIGHT = {FULLY_DARK_DEG: _DARK_SKY, -15.0: 21.3, -13.5: 20.6, _DARK_DEG: 19.7}
_LEAST_MOON_DEG = 10.0  # closer, light scattered in the telescope outshines the sky's


@dataclass(frozen=True)
class Telescope:
    limit_mag: float = math.inf  # in V, at the zenith on a dark night
    field_arcmin: float = 30.0  # the side of a square
    min_altitude_deg: float = 30.0

    def __post_init__(self) -> None:
        for holds, rule in (
            (self.limit_mag > 0, f"{Option.LIMIT} must be a positive magnitude"),
            (self.field_arcmin > 0, f"{Option.FIELD} must be a positive number of arcmin"),
            (0 <= self.min_altitude_deg < 90, f"{Option.MIN_ALTITUDE} must be from 0 to 90"),
        ):
            if not holds:
                raise InputError(rule)


def _airmass(altitude_deg: np.ndarray) -> np.ndarray:
    """Of the sky's glow, and near enough of extinction above 15 degrees."""
    return np.asarray((1 - 0.96 * np.cos(np.radians(np.maximum(altitude_deg, 0))) ** 2) ** -0.5)


def _nanolamberts(mag: np.ndarray | float) -> np.ndarray:
    """From mag per square arcsec."""
    return np.asarray(34.08 * np.exp(20.7233 - 0.92104 * mag))


def _transmitted(airmass: np.ndarray) -> np.ndarray:
    return np.asarray(10 ** (-0.4 * _EXTINCTION * airmass))


class ObservingNight(NamedTuple):
    """Some times, evenly spread from dusk to dawn. Angles are in degrees."""

    station: str
    evening: int  # MJD
    mjd_utc: Float[np.ndarray, "times"]
    viewpoints: Viewpoints
    sun_altitude: Float[np.ndarray, "times"]
    moon: Float[np.ndarray, "times 3"]  # from the observer
    moon_altitude: Float[np.ndarray, "times"]
    moon_lit: Float[np.ndarray, "times"]  # 0 to 1

    @classmethod
    def of(cls, station: str, evening: int, stations: Mapping[str, Station]) -> "ObservingNight":
        station = fixed_station(station, stations)
        longitude = (stations[station].longitude_deg + 180) % 360 - 180
        minutes = evening + 0.5 - longitude / 360 + np.arange(1440) / 1440
        sun = cls._at(station, evening, minutes, stations).sun_altitude
        if np.isnan(sun).any():
            raise InputError(f"station {station} is not on the ground, and so has no night")
        if not len(dark := minutes[sun < _DARK_DEG]):
            raise InputError(
                f"at {station} the Sun stays above {_DARK_DEG:g} degrees on that night"
            )
        return cls._at(station, evening, np.linspace(dark[0], dark[-1], TIMES), stations)

    @classmethod
    def _at(
        cls, station: str, evening: int, mjd_utc: np.ndarray, stations: Mapping[str, Station]
    ) -> "ObservingNight":
        viewpoints = viewpoints_of(at_times(station, mjd_utc), stations)
        moon = moon_position(viewpoints.mjd_tt) - viewpoints.position
        seen = circumstances(viewpoints, moon)
        sun, altitude, lit = (
            seen[own] for own in ("sun_altitude_deg", "altitude_deg", "moon_illumination")
        )
        return cls(station, evening, mjd_utc, viewpoints, sun, moon, altitude, lit)

    def altitude(self, offset: Float[np.ndarray, "n times 3"]) -> Float[np.ndarray, "n times"]:
        return np.asarray(90 - np.degrees(angle_between(offset, self.viewpoints.horizon[:, 2])))

    def depth_lost(self, offset: Float[np.ndarray, "n times 3"]) -> Float[np.ndarray, "n times"]:
        """In mag, against the zenith of a dark night, for a telescope that the sky's glow limits.

        Moonlight is by Krisciunas and Schaefer (1991).
        """
        airmass, apart = _airmass(self.altitude(offset)), angle_between(offset, self.moon)
        phase = np.degrees(np.arccos(2 * self.moon_lit - 1))
        moon = 10 ** (-0.4 * (3.84 + 0.026 * phase + 4e-9 * phase**4)) * (self.moon_altitude > 0)
        moon = moon * _transmitted(_airmass(self.moon_altitude))
        scattering = 10**5.36 * (1.06 + np.cos(apart) ** 2) + 10 ** (6.15 - np.degrees(apart) / 40)
        moonlight = scattering * moon * (1 - _transmitted(airmass))
        zenith = np.interp(self.sun_altitude, list(_TWILIGHT), list(_TWILIGHT.values()))
        glow = _nanolamberts(zenith) * airmass * _transmitted(airmass - 1) + moonlight
        lost = _EXTINCTION * (airmass - 1) + 1.25 * np.log10(glow / _nanolamberts(_DARK_SKY))
        is_dazzled = (np.degrees(apart) < _LEAST_MOON_DEG) & (self.moon_altitude > 0)
        return np.where(is_dazzled, np.inf, lost)
