"""How many small bodies there are of each orbit and size: the prior of an arc's range of orbits.

The figures are round ones, of the order that surveys have found. They need only tell a common
orbit from a rare one; docs/figures.md says how well the results hold. The search orders its work
by another prior, which favours the rare.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.orbit_classes import NEAR_EARTH_AU
from keplink_jax.kernels.constants import MU, OBLIQUITY, TWO_PI
from keplink_jax.kernels.dynamics.photometry import dimming
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.numerics.sphere import dot, length

_USUAL_MAGNITUDE = 21.0  # in V, where none is given: near the limit of most surveys
_ECLIPTIC_POLE = np.array([0.0, -math.sin(OBLIQUITY), math.cos(OBLIQUITY)])
_WIDEST_AXIS = 1e5  # au; any wider orbit counts as unbound


class _Sizes(NamedTuple):
    """The count for each magnitude of H: a power law with a knee."""

    at_knee: float
    knee: float
    bright_slope: float  # in powers of ten for each magnitude
    faint_slope: float

    def log_count(self, h: np.ndarray) -> np.ndarray:
        slope = np.where(h < self.knee, self.bright_slope, self.faint_slope)
        return np.asarray(math.log(self.at_knee) + math.log(10) * slope * (h - self.knee))


class _Kind(NamedTuple):
    """Normal in log a, and Rayleigh in eccentricity and inclination."""

    sizes: _Sizes
    a: float  # au
    log_a_sigma: float
    e_sigma: float
    tilt_sigma: float  # rad
    perihelia: tuple[float, float] = (NEAR_EARTH_AU, math.inf)  # au

    @property
    def log_volume(self) -> float:
        eccentric = self.e_sigma**2 * -math.expm1(-0.5 / self.e_sigma**2)
        tilted = self.tilt_sigma**2 * -math.expm1(-2 / self.tilt_sigma**2)
        return math.log(math.sqrt(TWO_PI) * self.log_a_sigma * eccentric * tilted)


_KINDS = {
    "main belt": _Kind(_Sizes(2e5, 15.5, 0.45, 0.27), 2.7, 0.13, 0.12, 0.13),
    "its fringes": _Kind(_Sizes(1e4, 15.5, 0.5, 0.33), 2.4, 0.25, 0.22, 0.3),
    "near-Earth": _Kind(_Sizes(3e4, 22.0, 0.33, 0.5), 1.8, 0.35, 0.5, 0.25, (0, NEAR_EARTH_AU)),
    "Trojan": _Kind(_Sizes(150, 10.0, 0.9, 0.42), 5.2, 0.03, 0.07, 0.25),
    "Centaur": _Kind(_Sizes(1e4, 12.0, 0.5, 0.4), 20.0, 0.5, 0.4, 0.35),
    "distant": _Kind(_Sizes(5e4, 8.0, 0.7, 0.35), 43.0, 0.12, 0.12, 0.2),
    "scattered": _Kind(_Sizes(5e4, 8.0, 0.7, 0.35), 70.0, 0.6, 0.45, 0.35),
    "comet": _Kind(_Sizes(300, 14.0, 0.4, 0.3), 20.0, 2.0, 1.0, 1.0, (0, math.inf)),
}
# Interstellar bodies: their count in a cubic au, and their spread of speeds (35 km/s) in au/day.
_VISITORS, _VISITOR_SPEED = _Sizes(0.1, 22.0, 0.4, 0.4), 0.02


class Shape(NamedTuple):
    inverse_a: np.ndarray  # 1/au; negative if it is unbound
    e: np.ndarray
    cos_tilt: np.ndarray
    q: np.ndarray  # au


def shape_of(state: Float[np.ndarray, "... 6"]) -> Shape:
    """Of heliocentric ICRF states."""
    r, v = state[..., POSITION], state[..., VELOCITY]
    momentum, inverse_a = np.cross(r, v), 2 / length(r) - dot(v, v) / MU
    semilatus = dot(momentum, momentum) / MU
    e = np.sqrt(np.maximum(1 - inverse_a * semilatus, 0))
    return Shape(inverse_a, e, momentum @ _ECLIPTIC_POLE / length(momentum), semilatus / (1 + e))


def log_abundance(
    state: Float[np.ndarray, "... 6"], observer: Float[np.ndarray, "... 3"], magnitude: np.ndarray
) -> Float[np.ndarray, "..."]:
    """Of bodies that look so bright, for each magnitude and each unit of position and velocity.

    By Delaunay's variables, a volume of phase space is 4 pi^3 (mu a)^1.5 e sin(i) dlog(a) de di.
    """
    h = np.nan_to_num(magnitude, nan=_USUAL_MAGNITUDE) - dimming(state[..., POSITION], observer)
    shape = shape_of(state)
    log_a = -np.log(np.maximum(shape.inverse_a, 1 / _WIDEST_AXIS))
    per_volume = -1.5 * (log_a + math.log(MU)) - math.log(4 * math.pi**3)
    bound = np.zeros(h.shape)
    for kind in _KINDS.values():
        size, (nearest, farthest) = (log_a - math.log(kind.a)) / kind.log_a_sigma, kind.perihelia
        miss = (size**2 + (shape.e / kind.e_sigma) ** 2) / 2
        miss += (1 - shape.cos_tilt) / kind.tilt_sigma**2
        own = np.exp(kind.sizes.log_count(h) + per_volume - kind.log_volume - miss)
        bound += np.where((shape.q >= nearest) & (shape.q < farthest), own, 0.0)
    # Student's t of one degree, so that a good orbit of any speed can outweigh it.
    excess = np.maximum(-MU * shape.inverse_a, 0) / _VISITOR_SPEED**2
    visitors = np.exp(_VISITORS.log_count(h)) / (math.pi**2 * _VISITOR_SPEED**3 * (1 + excess) ** 2)
    return np.asarray(np.log(np.where(shape.inverse_a > 1 / _WIDEST_AXIS, bound, 0.0) + visitors))
