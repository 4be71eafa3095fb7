"""The size and shape of orbits, and their usual classes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.kernels.constants import MU, NEAR_EARTH_AU, OBLIQUITY
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.numerics.sphere import dot, length

UNBOUND_SIGMAS = 3.0  # by which an orbit must be unbound to be called so
_ECLIPTIC_POLE = np.array([0.0, -np.sin(OBLIQUITY), np.cos(OBLIQUITY)])
# au: the Earth's perihelion and aphelion, the aphelion of Mars, and the axis of Neptune.
_EARTH_NEAREST, _EARTH_FARTHEST, _MARS_FARTHEST, _NEPTUNE = 0.983, 1.017, 1.666, 30.1


class OrbitShape(NamedTuple):
    inverse_a: np.ndarray  # 1/au; negative if it is unbound
    e: np.ndarray
    cos_tilt: np.ndarray
    q: np.ndarray  # au


def shape_of(state: Float[np.ndarray, "... 6"]) -> OrbitShape:
    """Of heliocentric ICRF states."""
    r, v = state[..., POSITION], state[..., VELOCITY]
    momentum, inverse_a = np.cross(r, v), 2 / length(r) - dot(v, v) / MU
    semilatus = dot(momentum, momentum) / MU
    e = np.sqrt(np.maximum(1 - inverse_a * semilatus, 0))
    cos_tilt = momentum @ _ECLIPTIC_POLE / length(momentum)
    return OrbitShape(inverse_a, e, cos_tilt, semilatus / (1 + e))


def orbit_classes(a_au: np.ndarray, e: np.ndarray, i_deg: np.ndarray) -> np.ndarray:
    """The first that applies. Resonances are judged by the axis alone."""
    q = a_au * (1 - e)
    classes = {
        "unbound": e >= 1,
        "Atira": a_au * (1 + e) < _EARTH_NEAREST,
        "Aten": a_au < 1,
        "Apollo": q < _EARTH_FARTHEST,
        "Amor": q < NEAR_EARTH_AU,
        "Mars-crosser": (q < _MARS_FARTHEST) & (a_au < 3.2),
        "Hungaria": (a_au < 2) & (e < 0.18) & (i_deg > 16) & (i_deg < 34),
        "main belt": (a_au < 3.7) & (q >= _MARS_FARTHEST),
        "Hilda": (a_au > 3.7) & (a_au < 4.2) & (e < 0.35) & (i_deg < 20),
        "Trojan": (a_au > 5.05) & (a_au < 5.4) & (e < 0.3),
        "Centaur": (a_au > 5.5) & (a_au < _NEPTUNE),
        "trans-Neptunian": a_au >= _NEPTUNE,
    }
    return np.select(list(classes.values()), list(classes), "other").astype(object)
