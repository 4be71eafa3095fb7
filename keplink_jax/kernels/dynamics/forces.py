"""Heliocentric accelerations of a massless body, in au/day^2."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np

from keplink_jax.kernels.constants import LIGHT_SPEED, MU, PLANET_MU
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.sums import total
from keplink_jax.kernels.numerics.vectors import Vec


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Forces:
    """What moves a body besides the Sun's Newtonian pull. By default nothing does."""

    planets: Planets | None = None  # their pull, and the Sun's relativistic term
    # One more small acceleration, from the state and the parameters that follow it in a fit.
    other: Callable[[State, Sequence[Lanes]], Vec] | None = field(
        default=None, metadata={"static": True}
    )
    # The integrator gives up after so many, and its loop can then be fixed.
    most_steps: int | None = field(default=None, metadata={"static": True})


def _inverse_cube(r: Vec) -> Lanes:
    inverse = jax.lax.rsqrt(r.dot(r))
    return inverse * inverse * inverse


def solar_pull(r: Vec) -> Vec:
    return r * (-MU * _inverse_cube(r))


def planetary_pull(r: Vec, bodies: Vec, which: slice = slice(None)) -> Vec:
    """Their pull on the body, less their pull on the Sun."""
    bodies = Vec._make(part[which] for part in bodies)
    offset, mass = bodies - r, np.reshape(PLANET_MU[which], (-1,) + (1,) * r.x.ndim)
    each = offset * (_inverse_cube(offset) * mass) - bodies * (_inverse_cube(bodies) * mass)
    return Vec._make(map(total, each))


def _relativity(state: State) -> Vec:
    """The Sun's Schwarzschild term."""
    r, v = state
    direction = r * (4 * MU * jax.lax.rsqrt(r.dot(r)) - v.dot(v)) + v * (4 * r.dot(v))
    return direction * (MU / LIGHT_SPEED**2 * _inverse_cube(r))


def perturbation(forces: Forces, parameters: Sequence[Lanes], bodies: Vec, state: State) -> Vec:
    """Every force but the Sun's Newtonian pull. `bodies` is from `planet_positions`."""
    gravity = planetary_pull(state.r, bodies) + _relativity(state)
    return gravity if forces.other is None else gravity + forces.other(state, parameters)
