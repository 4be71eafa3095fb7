"""What a body orbits: the Sun, or a planet that holds it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from keplink_jax.astrometry.solar_system import states_around
from keplink_jax.kernels.constants import EARTH, MU, PLANET_MU
from keplink_jax.kernels.dynamics.state import POSITION, STATE_SIZE, VELOCITY, Orbit
from keplink_jax.kernels.numerics.sphere import dot, length

SUN = "Sun"
_STEP_DAYS = 0.25  # at 1 au. A chord over this is within 350 km and 0.1 m/s of the Earth's path.
_USUAL_MOON = 0.35  # Hill radii from its planet; the irregular moons' axes are 0.1 to 0.5
_MOST_SIGMAS = 3.0  # by which an orbit may miss being a moon's


class Planet(NamedTuple):
    name: str
    number: int  # its place in PLANET_MU
    axis_au: float
    is_giant: bool

    @property
    def mu(self) -> float:
        return PLANET_MU[self.number]

    @property
    def hill_radius(self) -> float:
        """In au. Beyond it the Sun's tide is stronger than the planet's pull."""
        return float(self.axis_au * np.cbrt(self.mu / (3 * MU)))

    def state(self, mjd_tt: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n 6"]:
        """Heliocentric, and interpolated, which is fast for millions."""
        before, after, share = states_around(self.number, mjd_tt, _STEP_DAYS * self.axis_au)
        return np.asarray(before + (after - before) * share)

    def holds(self, relative: Float[np.ndarray, "... 6"]) -> Bool[np.ndarray, "..."]:
        """Whether a state relative to it is within its Hill sphere, and too slow to escape."""
        distance, velocity = length(relative[..., POSITION]), relative[..., VELOCITY]
        is_slow = dot(velocity, velocity) * distance < 2 * self.mu
        return np.asarray(is_slow & (distance < self.hill_radius))


THE_EARTH = Planet("Earth", EARTH, axis_au=1.0, is_giant=False)
OUTER_PLANETS = (
    Planet("Mars", 4, axis_au=1.52, is_giant=False),
    Planet("Jupiter", 5, axis_au=5.20, is_giant=True),
    Planet("Saturn", 6, axis_au=9.54, is_giant=True),
    Planet("Uranus", 7, axis_au=19.2, is_giant=True),
    Planet("Neptune", 8, axis_au=30.1, is_giant=True),
)


def _allows_a_moon(
    planet: Planet, relative: Float[np.ndarray, "n 6"], factor: Float[np.ndarray, "n 6 6"]
) -> Bool[np.ndarray, "n"]:
    """Whether a prior about the planet's own state leads to a moon, within the orbit's errors."""
    distance = _USUAL_MOON * planet.hill_radius
    widths = np.repeat([distance, np.sqrt(planet.mu / distance)], 3) / np.sqrt(3)
    slopes, miss = factor / widths[:, None], (relative / widths)[..., None]
    sigmas = np.linalg.solve(slopes.mT @ slopes + np.eye(STATE_SIZE), slopes.mT @ miss)
    is_held = planet.holds(relative - (factor @ sigmas)[..., 0])
    return is_held & (np.linalg.norm(sigmas, axis=(1, 2)) < _MOST_SIGMAS)


def centres_of(orbits: Orbit, factor: Float[np.ndarray, "n 6 6"]) -> Shaped[np.ndarray, "n"]:
    """The name of each one's. F F' is its covariance, and may be zero.

    Asteroids pass the inner planets all the time. Next to a giant, and at about its speed, there is
    little but its moons, so a short arc that allows one is taken for one.
    """
    names = np.full(len(factor), SUN, object)
    reach = _MOST_SIGMAS * np.linalg.norm(factor[:, POSITION], axis=(1, 2))
    for planet in (THE_EARTH, *OUTER_PLANETS) if len(names) else ():
        relative = np.asarray(orbits.state) - planet.state(np.asarray(orbits.epoch))
        names[planet.holds(relative)] = planet.name
        if planet.is_giant:
            near = np.flatnonzero(length(relative[:, POSITION]) < planet.hill_radius + reach)
            names[near[_allows_a_moon(planet, relative[near], factor[near])]] = planet.name
    return names
