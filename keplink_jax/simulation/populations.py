"""Random orbits of four kinds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.kernels.constants import TWO_PI

START_MJD = 58_000  # the survey's first night, and the epoch of all its orbits
_NEAR_EARTH_PERIHELION = (0.7, 1.3)  # au; their eccentricity follows from this
# rad: Jupiter's mean longitude at the start, and the Trojans' scatter about 60 degrees from it.
_JUPITER_LONGITUDE, _LIBRATION = 3.63, 0.2


class ElementRanges(NamedTuple):
    a: tuple[float, float]  # au; uniform between these
    e: tuple[float, float]
    tilt_deg: float  # the scale of a Rayleigh distribution of inclinations


POPULATIONS = {
    "main-belt": ElementRanges(a=(2.1, 3.3), e=(0.0, 0.28), tilt_deg=8.0),
    "near-earth": ElementRanges(a=(1.0, 2.6), e=(0.0, 0.0), tilt_deg=12.0),
    "trojan": ElementRanges(a=(5.15, 5.27), e=(0.0, 0.15), tilt_deg=12.0),
    "distant": ElementRanges(a=(36.0, 50.0), e=(0.0, 0.2), tilt_deg=8.0),
}


def draw_elements(rng: np.random.Generator, names: Sequence[str]) -> Float[np.ndarray, "n 6"]:
    """One orbit from each of the named populations, as `from_elements` takes them."""
    kinds, name = [POPULATIONS[name] for name in names], np.array(names)
    a = rng.uniform(*np.transpose([kind.a for kind in kinds]))
    e = rng.uniform(*np.transpose([kind.e for kind in kinds]))
    nearest, farthest = _NEAR_EARTH_PERIHELION
    perihelion_distance = rng.uniform(nearest, np.minimum(farthest, a))
    e = np.where(name == "near-earth", np.abs(1 - perihelion_distance / a), e)
    node, perihelion, anomaly = rng.uniform(0, TWO_PI, (3, len(name)))
    swarm = rng.choice([-1, 1], len(name)) * np.pi / 3
    longitude = _JUPITER_LONGITUDE + swarm + rng.normal(0, _LIBRATION, len(name))
    anomaly = np.where(name == "trojan", longitude - node - perihelion, anomaly)
    inclination = np.radians(rng.rayleigh([kind.tilt_deg for kind in kinds]))
    return np.column_stack([a, e, inclination, node, perihelion, anomaly])
