"""The populations of small bodies: which orbits they have, and how many there are of each size.

Ranging weighs a short arc's orbits by these, and the index orders its work by them. No fit and no
verdict on a linkage uses them: those take the much broader `prior.py`, so that an unusual orbit is
no fault. The figures are round ones, of the order that surveys have found.
"""

import math
from typing import NamedTuple

import numpy as np

from keplink_jax.kernels.constants import NEAR_EARTH_AU, TWO_PI
from keplink_jax.kernels.numerics.arrays import Numbers


class Sizes(NamedTuple):
    """The count for each magnitude of H: a power law with a knee."""

    at_knee: float
    knee: float
    bright_slope: float  # in powers of ten for each magnitude
    faint_slope: float

    def log_count(self, h: np.ndarray) -> np.ndarray:
        slope = np.where(h < self.knee, self.bright_slope, self.faint_slope)
        return np.asarray(math.log(self.at_knee) + math.log(10) * slope * (h - self.knee))


class Population(NamedTuple):
    """Normal in log a, and Rayleigh in eccentricity and inclination."""

    a: float  # au
    log_a_sigma: float
    e_sigma: float
    tilt_sigma: float  # rad
    sizes: Sizes
    # Its weight in the index's work. All but the main belt's are far above their share of the sky.
    attention: float
    perihelia: tuple[float, float] = (NEAR_EARTH_AU, math.inf)  # au; the index ignores these

    def log_density(self, log_a: Numbers, e_squared: Numbers, versine: Numbers) -> Numbers:
        """Of one body, per unit of log a, e^2 / 2 and the inclination's versine, 1 - cos i.

        By Delaunay's variables, that unit holds 4 pi^3 (mu a)^1.5 of position and velocity.
        """
        eccentric = self.e_sigma**2 * -math.expm1(-0.5 / self.e_sigma**2)
        tilted = self.tilt_sigma**2 * -math.expm1(-2 / self.tilt_sigma**2)
        log_volume = math.log(math.sqrt(TWO_PI) * self.log_a_sigma * eccentric * tilted)
        size = (log_a - math.log(self.a)) * (1 / self.log_a_sigma)
        shape = e_squared * (0.5 / self.e_sigma**2) + versine * (1 / self.tilt_sigma**2)
        return -0.5 * size * size - shape - log_volume


POPULATIONS = {
    "main belt": Population(2.7, 0.13, 0.12, 0.13, Sizes(2e5, 15.5, 0.45, 0.27), 0.45),
    "its fringes": Population(2.4, 0.25, 0.22, 0.3, Sizes(1e4, 15.5, 0.5, 0.33), 0.15),
    "near-Earth": Population(
        1.8, 0.35, 0.5, 0.25, Sizes(3e4, 22.0, 0.33, 0.5), 0.25, (0, NEAR_EARTH_AU)
    ),
    "Trojan": Population(5.2, 0.03, 0.07, 0.25, Sizes(150, 10.0, 0.9, 0.42), 0.05),
    "Centaur": Population(20.0, 0.5, 0.4, 0.35, Sizes(1e4, 12.0, 0.5, 0.4), 0.0),
    "distant": Population(43.0, 0.12, 0.12, 0.2, Sizes(5e4, 8.0, 0.7, 0.35), 0.03),
    "scattered": Population(70.0, 0.6, 0.45, 0.35, Sizes(5e4, 8.0, 0.7, 0.35), 0.02),
    # In the index these stand for every ellipse that no other population covers, Centaurs too.
    "comet": Population(20.0, 2.0, 1.0, 1.0, Sizes(300, 14.0, 0.4, 0.3), 0.1, (0, math.inf)),
}
# Interstellar bodies: their count in a cubic au, and their spread of speeds (35 km/s) in au/day.
INTERSTELLAR, INTERSTELLAR_SPEED = Sizes(0.1, 22.0, 0.4, 0.4), 0.02
