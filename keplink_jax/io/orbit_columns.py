"""How an orbit appears in a table: heliocentric, ecliptic J2000."""

from itertools import combinations_with_replacement

import numpy as np

from keplink_jax.kernels.kepler import ecliptic_state

ELEMENTS = ("a_au", "e", "i_deg", "node_deg", "peri_deg", "mean_anomaly_deg")
STATE = ("x_au", "y_au", "z_au", "vx_au_day", "vy_au_day", "vz_au_day")
_AXES = ("x", "y", "z", "vx", "vy", "vz")
COVARIANCE = {(j, k): f"cov_{_AXES[j]}_{_AXES[k]}" for j, k in combinations_with_replacement(range(6), 2)}
_UNITS = np.array([1, 1, *[180 / np.pi] * 4, 1])


def orbit_columns(epoch: np.ndarray, state: np.ndarray, elements: np.ndarray) -> dict[str, np.ndarray]:
    """`elements` are those of `to_elements`, then the perihelion distance."""
    shown = (elements * _UNITS).T
    return {
        "epoch_mjd_tt": epoch,
        **dict(zip(ELEMENTS, shown[:6], strict=True)),
        **dict(zip(STATE, ecliptic_state(state).T, strict=True)),
        "q_au": shown[6],
    }


def uncertainty_columns(factor: np.ndarray, element_slopes: np.ndarray) -> dict[str, np.ndarray]:
    sigma = np.linalg.norm(element_slopes @ factor, axis=-1) * _UNITS
    turned = ecliptic_state(factor.swapaxes(1, 2))
    covariance = turned.swapaxes(1, 2) @ turned
    return {
        **{f"sigma_{name}": sigma[:, k] for k, name in ((0, "a_au"), (1, "e"), (2, "i_deg"), (6, "q_au"))},
        **{name: covariance[:, j, k] for (j, k), name in COVARIANCE.items()},
    }
