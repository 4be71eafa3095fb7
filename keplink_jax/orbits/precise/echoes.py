"""Which radar measurements an object has, and what an orbit makes of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.astrometry.earth_rotation import antenna_states
from keplink_jax.astrometry.radar import Radar
from keplink_jax.astrometry.solar_system import FIRST_MJD, LAST_MJD, earth_state, sun_state
from keplink_jax.astrometry.stations import Station
from keplink_jax.astrometry.timescales import tdb_minus_tt, utc_and_tt
from keplink_jax.kernels.constants import AU_KM, DAY_S
from keplink_jax.kernels.dynamics.light_time import light_time
from keplink_jax.kernels.dynamics.planets import PrecisePlanets
from keplink_jax.kernels.dynamics.radar import RoundTrip
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.stages.precise import WithSlopes, radar_echoes
from keplink_jax.orbits.precise.paths import paths_of
from keplink_jax.runtime.groups import group_numbers, rank_in_group
from keplink_jax.runtime.tiles import Tiled

_ECHOES = Tiled(radar_echoes, lanes=64)
# au: the radius of a body of H = 0 and an albedo of 0.14. Most are within half of what H gives.
_RADIUS_AT_H_ZERO, _RADIUS_DOUBT = 1776 / AU_KM, 0.5
REPEATED = "it is given twice"


def checked(radar: Radar, stations: Mapping[str, Station]) -> Radar:
    """With the faults that only the list of stations, or the other rows, can show."""
    fault = radar.fault.copy()
    for row in np.flatnonzero(fault == ""):
        for code in (radar.transmitter[row], radar.receiver[row]):
            if np.isnan(stations.get(code, Station()).longitude_deg):
                fault[row] = f"station {code!r} is unknown, or has no fixed place"
        if not FIRST_MJD < radar.mjd_utc[row] < LAST_MJD:
            fault[row] = "its date is outside the ephemeris"
    # Of one echo, the row that is referred to the centre of mass stays.
    rows = np.flatnonzero(fault == "")
    rows = rows[np.argsort(~radar.from_centre[rows], kind="stable")]
    keys = (radar.name, np.round(radar.mjd_utc * DAY_S), radar.receiver, radar.is_delay)
    same = group_numbers(*(np.unique_inverse(key[rows]).inverse_indices for key in keys))
    order = np.argsort(same, kind="stable")
    fault[rows[order][rank_in_group(same[order]) > 0]] = REPEATED
    return replace(radar, fault=fault)


def at_centre_of_mass(radar: Radar, h: float) -> Radar:
    """A delay from the surface is short by the body's size, which only its magnitude tells."""
    from_surface = radar.is_delay & ~radar.from_centre & (radar.fault == "")
    if np.isnan(h):
        unknown = "it is from the surface, and no magnitude gives the object's size"
        return replace(radar, fault=np.where(from_surface, unknown, radar.fault))
    short = np.where(from_surface, 2 * light_time(_RADIUS_AT_H_ZERO / 10 ** (h / 5)), 0.0)
    short /= np.nan_to_num(radar.one_unit, nan=1.0)
    sigma = np.hypot(radar.sigma, _RADIUS_DOUBT * short)
    return replace(radar, value=radar.value + short, sigma=sigma)


def radar_residuals(
    planets: PrecisePlanets,
    orbits: Orbit,
    which: Int[np.ndarray, "n"],
    radar: Radar,
    stations: Mapping[str, Station],
) -> WithSlopes[np.ndarray]:
    """Observed minus computed in each row's own unit, by the unknowns of the orbit `which`."""
    received = utc_and_tt(radar.mjd_utc, "utc").tt
    body = np.nan_to_num(paths_of(planets, orbits, which, received).value)
    leg = light_time(length((body - earth_state(received))[:, POSITION]))

    def antennas(codes: np.ndarray, mjd_tt: Float[np.ndarray, "n"]) -> np.ndarray:
        return antenna_states(np.array([stations[code].earth_fixed() for code in codes]), mjd_tt)

    receiver, transmitter = (
        antennas(radar.receiver, received),
        antennas(radar.transmitter, received - 2 * leg),
    )
    trip = RoundTrip(receiver, sun_state(bounce := received - leg), transmitter, leg)
    # The body's own motion keeps TDB, which is up to 50 m from where TT would put it.
    path = paths_of(planets, orbits, which, bounce + tdb_minus_tt(bounce))
    echo = _ECHOES(state=path.value, trip=trip)
    own = np.arange(len(radar)), np.where(radar.is_delay, 0, 1)
    slopes = np.einsum("ns,nsu->nu", echo.slopes[own], path.slopes)
    return WithSlopes(
        radar.value - echo.value[own] / radar.one_unit, -slopes / radar.one_unit[:, None]
    )
