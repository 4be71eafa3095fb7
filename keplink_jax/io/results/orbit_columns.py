"""How an orbit appears in a table: heliocentric, in the ecliptic of J2000."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.sample_orbits import SampleOrbits
from keplink_jax.kernels.dynamics.elements import ecliptic_state
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.stages.elements import Description

ELEMENTS = ("a_au", "e", "i_deg", "node_deg", "peri_deg", "mean_anomaly_deg")
ANGLE_SIGMAS = ("sigma_node_deg", "sigma_peri_deg", "sigma_mean_anomaly_deg")
OBSERVER = ("observer_x_au", "observer_y_au", "observer_z_au")  # of the residuals
STATE = ("x_au", "y_au", "z_au", "vx_au_day", "vy_au_day", "vz_au_day")
_AXES = ("x", "y", "z", "vx", "vy", "vz")
COVARIANCE = {
    f"cov_{_AXES[j]}_{_AXES[k]}": (j, k) for j, k in combinations_with_replacement(range(6), 2)
}
FORCES, _STRENGTHS = "forces", ("a1", "a2", "a3")
STRENGTH_COLUMNS = tuple(f"{name}_au_per_day2" for name in _STRENGTHS)
FORCE_COVARIANCE = {
    f"cov_{first}_{second}": (j, k)
    for k, second in enumerate(_STRENGTHS, len(_AXES))
    for j, first in enumerate((*_AXES, *_STRENGTHS)[:k])
}
RANGE_EPOCH, RANGE_ORBITS = "range_epoch_mjd_tt", "range_orbits"
# A position to 15 m and a velocity to 15 cm a day. 256 of these fit in a spreadsheet's cell.
_DRAW = " ".join(["%.3g", *["%.10f"] * 3, *["%.12f"] * 3])
_LEAST_WEIGHT = 1e-7


def orbit_columns(orbit: Orbit, described: Description) -> dict[str, np.ndarray]:
    a, e, *angles = map(np.asarray, described.elements)
    return {
        "epoch_mjd_tt": np.asarray(orbit.epoch),
        **dict(zip(ELEMENTS, (a, e, *np.degrees(angles)), strict=True)),
        **dict(zip(STATE, ecliptic_state(orbit.state).T, strict=True)),
        "q_au": np.asarray(described.perihelion_distance),
    }


def uncertainty_columns(
    factor: Float[np.ndarray, "n 6 any"], slopes: Description, *, angles: bool
) -> dict[str, np.ndarray]:
    """From F, where the state's covariance is F F', and the elements' derivatives in the state."""

    def sigma(slope: Float[AnyArray, "n 6"]) -> np.ndarray:
        return np.linalg.norm(np.einsum("ni,nij->nj", slope, factor), axis=-1)

    *_, node, perihelion, anomaly = slopes.elements
    others = zip(ANGLE_SIGMAS, (node, perihelion, anomaly), strict=True) if angles else ()
    return {
        "sigma_a_au": sigma(slopes.elements.a),
        "sigma_e": sigma(slopes.elements.e),
        "sigma_i_deg": np.degrees(sigma(slopes.elements.inclination)),
        "sigma_q_au": sigma(slopes.perihelion_distance),
        **covariance_columns(factor),
        **{name: np.degrees(sigma(slope)) for name, slope in others},
    }


def covariance_columns(factor: Float[np.ndarray, "n 6 any"]) -> dict[str, np.ndarray]:
    turned = ecliptic_state(factor.mT)
    covariance = turned.mT @ turned
    return {name: covariance[:, j, k] for name, (j, k) in COVARIANCE.items()}


def force_columns(
    strengths: Float[np.ndarray, "n 3"], factor: Float[np.ndarray, "n 9 any"]
) -> dict[str, np.ndarray]:
    """From A1 to A3, and the factor of the state and those. What was not fitted is NaN."""
    turned = np.concatenate([ecliptic_state(factor[:, :6].mT).mT, factor[:, 6:]], axis=1)
    turned[~turned.any(axis=2)] = np.nan
    covariance, sigma = turned @ turned.mT, np.linalg.norm(turned[:, 6:], axis=2)
    columns: dict[str, np.ndarray] = {}
    for name, value, error in zip(STRENGTH_COLUMNS, strengths.T, sigma.T, strict=True):
        columns |= {name: np.where(np.isnan(error), np.nan, value), f"sigma_{name}": error}
    return columns | {name: covariance[:, j, k] for name, (j, k) in FORCE_COVARIANCE.items()}


def range_columns(sampled: Sequence[SampleOrbits | None]) -> dict[str, np.ndarray]:
    """In one cell, each orbit's weight and then its state, all parted by spaces."""

    def cell(samples: SampleOrbits) -> str:
        kept = samples.weight > _LEAST_WEIGHT
        rows = np.column_stack([samples.weight, ecliptic_state(samples.states)])[kept]
        return " ".join([_DRAW] * len(rows)) % tuple(rows.ravel())

    return {
        RANGE_EPOCH: np.array([own.epoch if own else np.nan for own in sampled]),
        RANGE_ORBITS: np.array([cell(own) if own else "" for own in sampled], object),
    }
