"""Orbits under every force, with their derivatives by the unknowns of a final fit."""

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.astrometry.solar_system import solar_drift
from keplink_jax.data.detections import DetectionTable
from keplink_jax.kernels.dynamics.planets import PrecisePlanets
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.stages.precise import WithSlopes, fitted_paths, optical_residuals
from keplink_jax.orbits.views import at_own_times
from keplink_jax.runtime.tiles import Tiled

_PATHS = Tiled(fitted_paths, lanes=4, common=("planets",))
_OPTICAL = Tiled(optical_residuals, lanes=1024)
_TIMES = 128  # in a lane. Each lane begins at the epoch, and some objects have 20,000 times.


def paths_of(
    planets: PrecisePlanets,
    orbits: Orbit,
    which: Int[np.ndarray, "n"],
    mjd_tt: Float[np.ndarray, "n"],
) -> WithSlopes[np.ndarray]:
    """The state at each time of the orbit `which`, whose own `state` holds all the unknowns."""
    found = at_own_times(_PATHS, planets, orbits, which, _TIMES, mjd_tt=mjd_tt)
    return WithSlopes(*map(np.asarray, found))


def sky_rows(
    path: WithSlopes[np.ndarray], seen: DetectionTable, rows: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "n 2 unknowns+1"]:
    """The derivatives of each detection's residuals, and then those, in rad."""
    observer = seen.observer_position[rows]
    distance = length(path.value[:, POSITION] - observer)
    observer = observer + solar_drift(seen.mjd_tt[rows], distance)
    sky = _OPTICAL(state=path.value, ra=seen.ra[rows], dec=seen.dec[rows], observer=observer)
    return np.concatenate([sky.slopes @ path.slopes, sky.value[..., None]], axis=-1)
