"""How an orbit appears in a table: heliocentric, in the ecliptic of J2000."""

from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Float

from keplink_jax.kernels.dynamics.elements import ecliptic_state
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.stages.elements import Description

ELEMENTS = ("a_au", "e", "i_deg", "node_deg", "peri_deg", "mean_anomaly_deg")
STATE = ("x_au", "y_au", "z_au", "vx_au_day", "vy_au_day", "vz_au_day")
_AXES = ("x", "y", "z", "vx", "vy", "vz")


def orbit_columns(orbit: Orbit, described: Description) -> dict[str, np.ndarray]:
    a, e, *angles = map(np.asarray, described.elements)
    return {
        "epoch_mjd_tt": np.asarray(orbit.epoch),
        **dict(zip(ELEMENTS, (a, e, *np.degrees(angles)), strict=True)),
        **dict(zip(STATE, ecliptic_state(orbit.state).T, strict=True)),
        "q_au": np.asarray(described.perihelion_distance),
    }


def uncertainty_columns(
    factor: Float[np.ndarray, "n 6 6"], slopes: Description
) -> dict[str, np.ndarray]:
    """From F, where the state's covariance is F F', and the elements' derivatives in the state."""

    def sigma(slope: Float[AnyArray, "n 6"]) -> np.ndarray:
        return np.linalg.norm(np.einsum("ni,nij->nj", slope, factor), axis=-1)

    turned = ecliptic_state(factor.mT)
    covariance = turned.mT @ turned
    return {
        "sigma_a_au": sigma(slopes.elements.a),
        "sigma_e": sigma(slopes.elements.e),
        "sigma_i_deg": np.degrees(sigma(slopes.elements.inclination)),
        "sigma_q_au": sigma(slopes.perihelion_distance),
        **{
            f"cov_{_AXES[j]}_{_AXES[k]}": covariance[:, j, k]
            for j, k in combinations_with_replacement(range(len(_AXES)), 2)
        },
    }
