"""Heliocentric accelerations of a massless body, in au/day^2."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from keplink_jax.kernels.constants import (
    ASTEROID_MASSES,
    AU_KM,
    EARTH,
    EARTH_J2,
    EARTH_RADIUS,
    J2000_MJD,
    LIGHT_SPEED,
    MU,
    PLANET_MU,
    POLE_DRIFT,
)
from keplink_jax.kernels.dynamics.planets import (
    Asteroids,
    Perturbers,
    Planets,
    PrecisePlanets,
    planet_positions,
)
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.derivatives import with_slope
from keplink_jax.kernels.numerics.lanes import row_of
from keplink_jax.kernels.numerics.sums import total
from keplink_jax.kernels.numerics.vectors import Vec

# A small acceleration, from the time, the state and its parameters.
OtherForce: TypeAlias = Callable[[Lanes, State, Sequence[Array]], Vec]

_ASTEROID_MU = MU * np.array(list(ASTEROID_MASSES.values()))
_ASTEROID_SIZE = 100 / AU_KM  # within this its pull grows no further, and so stays finite
# au and au/day. A body so near an asteroid, and so slow beside it, is that asteroid under whatever
# name. Others pass at ten times the speed, and one in a million is so near at a given date.
SAME_BODY = _SAME_PLACE, _SAME_VELOCITY = 0.02, 2e-4
_PASSED = slice(EARTH - 1, EARTH + 1)  # Venus and the Earth
_VELOCITY_BASE_DAYS = 0.01  # over which the perturbers' velocities are taken


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Forces:
    """What moves a body besides the Sun's Newtonian pull. By default nothing does."""

    planets: Planets | None = None  # their pull, and the Sun's relativistic term
    asteroids: Asteroids | None = None  # their pull, and the other terms of `PrecisePlanets`
    # Its parameters follow the state in a fit.
    other: OtherForce | None = field(default=None, metadata={"static": True})
    # The integrator gives up after so many, and its loop can then be fixed.
    most_steps: int | None = field(default=None, metadata={"static": True})

    @classmethod
    def of(cls, table: Perturbers | None, other: OtherForce | None = None) -> "Forces":
        if isinstance(table, PrecisePlanets):
            return cls(table.planets, table.asteroids, other)
        return cls(table, other=other)

    @property
    def is_two_body(self) -> bool:
        return self.planets is None and self.other is None


class Surroundings(NamedTuple):
    """Where the perturbers are. Each component is shaped (bodies, *lanes)."""

    time: Lanes
    planets: Vec | None
    asteroids: Vec | None = None
    velocities: Vec | None = None  # of the planets

    @classmethod
    def at(cls, forces: Forces, time: Lanes) -> "Surroundings":
        if forces.planets is None or forces.asteroids is None:
            return cls(time, forces.planets and planet_positions(forces.planets, time))
        places, velocities = with_slope(partial(planet_positions, forces.planets), time)
        return cls(time, places, planet_positions(forces.asteroids, time), velocities)


def gaps_and_speeds(table: Planets | Asteroids, state: State, time: Lanes) -> tuple[Array, Array]:
    """Of a body from each of the table's, shaped (bodies, lanes)."""
    ends = planet_positions(table, time + np.array([[0.0], [_VELOCITY_BASE_DAYS]]))
    here, soon = (Vec._make(part[:, end] for part in ends) for end in range(2))
    return (here - state.r).norm(), ((soon - here) * (1 / _VELOCITY_BASE_DAYS) - state.v).norm()


def other_asteroids(forces: Forces, start: State, epoch: Lanes) -> Bool[Array, "16 lanes"] | None:
    """False for the one that a body is itself."""
    if forces.asteroids is None:
        return None
    gap, speed = gaps_and_speeds(forces.asteroids, *jax.lax.stop_gradient((start, epoch)))
    return (gap > _SAME_PLACE) | (speed > _SAME_VELOCITY)


def _inverse_cube(r: Vec, softening: float = 0.0) -> Lanes:
    inverse = jax.lax.rsqrt(r.dot(r) + softening**2 if softening else r.dot(r))
    return inverse * inverse * inverse


def solar_pull(r: Vec) -> Vec:
    return r * (-MU * _inverse_cube(r))


def planetary_pull(r: Vec, bodies: Vec, which: slice = slice(None)) -> Vec:
    """Their pull on the body, less their pull on the Sun."""
    bodies = Vec._make(part[which] for part in bodies)
    offset, mass = bodies - r, np.reshape(PLANET_MU[which], (-1,) + (1,) * r.x.ndim)
    each = offset * (_inverse_cube(offset) * mass) - bodies * (_inverse_cube(bodies) * mass)
    return Vec._make(map(total, each))


def _asteroids_pull(r: Vec, bodies: Vec, others: Bool[Array, "16 lanes"]) -> Vec:
    """Likewise, on lanes shaped (k, lanes). No asteroid pulls on itself, but each on the Sun."""
    offset, mass = bodies - r, _ASTEROID_MU[:, None, None]
    direct = offset * (_inverse_cube(offset, _ASTEROID_SIZE) * (mass * others[:, None]))
    return Vec._make(part.sum(axis=0) for part in direct - bodies * (_inverse_cube(bodies) * mass))


def _oblateness(geocentric: Vec, time: Lanes) -> Vec:
    """The Earth's J2, about its pole of the date."""
    tilt = POLE_DRIFT * (time - J2000_MJD)
    pole, square = Vec(tilt, jnp.zeros_like(tilt), 1 - tilt**2 / 2), geocentric.dot(geocentric)
    height = geocentric.dot(pole)
    strength = 1.5 * EARTH_J2 * PLANET_MU[EARTH] * EARTH_RADIUS**2 * _inverse_cube(geocentric)
    return (geocentric * (5 * height**2 / square - 1) - pole * (2 * height)) * (strength / square)


def _relativity(state: State) -> Vec:
    """The Sun's Schwarzschild term."""
    r, v = state
    direction = r * (4 * MU * jax.lax.rsqrt(r.dot(r)) - v.dot(v)) + v * (4 * r.dot(v))
    return direction * (MU / LIGHT_SPEED**2 * _inverse_cube(r))


def _planets_relativity(state: State, planets: State) -> Vec:
    """The terms of Einstein, Infeld and Hoffmann for Venus and the Earth, which radar targets pass.

    One pass at 0.015 au moves a body by a kilometre in the next few years.
    """
    (r, v), (at, moving) = state, jax.tree.map(lambda part: part[_PASSED], planets)
    offset, falling = at - r, solar_pull(at)
    square, potential = offset.dot(offset), MU * (4 / r.norm() + 1 / at.norm())
    inward = v.dot(v) + 2 * moving.dot(moving) - 4 * v.dot(moving) - potential
    inward += offset.dot(falling) / 2 - 1.5 * offset.dot(moving) ** 2 / square
    each = (
        offset * inward - (v - moving) * offset.dot(v * 4 - moving * 3) + falling * (3.5 * square)
    )
    strength = np.reshape(PLANET_MU[_PASSED], (-1, 1, 1)) / LIGHT_SPEED**2 * _inverse_cube(offset)
    return Vec._make(map(total, each * strength))


def perturbation(
    forces: Forces,
    parameters: Sequence[Array],
    others: Bool[Array, "16 lanes"] | None,
    around: Surroundings,
    state: State,
) -> Vec:
    """Every force but the Sun's Newtonian pull. `others` is from `other_asteroids`."""
    parts = []
    if around.planets is not None:
        parts += [planetary_pull(state.r, around.planets), _relativity(state)]
        if around.asteroids and around.velocities and others is not None:
            parts.append(_planets_relativity(state, State(around.planets, around.velocities)))
            parts.append(_asteroids_pull(state.r, around.asteroids, others))
            parts.append(_oblateness(state.r - row_of(around.planets, EARTH), around.time))
    if forces.other is not None:
        parts.append(forces.other(around.time, state, parameters))
    return sum(parts[1:], start=parts[0])
