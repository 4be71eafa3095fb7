"""A body's position and velocity, and the integrals of Kepler's problem that they give."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Shape
from keplink_jax.kernels.numerics.shapes import as_array, common_batch
from keplink_jax.kernels.numerics.vectors import Vec

# The parts of a state that is stacked along its last axis.
POSITION, VELOCITY, STATE_SIZE = slice(0, 3), slice(3, 6), 6
_STAND_IN = np.array([3.0, 0, 0, 0, 0.01, 0])  # any ordinary orbit would do


class State(NamedTuple):
    r: Vec  # au
    v: Vec  # au/day

    @classmethod
    def of(cls, stacked: Float[AnyArray, "*lanes 6"]) -> "State":
        return cls(Vec.of(stacked[..., POSITION]), Vec.of(stacked[..., VELOCITY]))

    def stack(self) -> Float[Array, "*lanes 6"]:
        return jnp.stack(jnp.broadcast_arrays(*self.r, *self.v), axis=-1)

    def angular_momentum(self) -> Vec:
        return self.r.cross(self.v)

    def energy(self) -> Lanes:
        return 0.5 * self.v.dot(self.v) - MU / self.r.norm()

    def laplace_lenz(self) -> Vec:
        """It points to the perihelion, and its length is the eccentricity."""
        r, v = self
        return r * (v.dot(v) / MU - 1 / r.norm()) - v * (r.dot(v) / MU)


class Orbit(NamedTuple):
    """A state at an epoch. The two batch shapes broadcast.

    Attributes:
        state: (..., 6) heliocentric ICRF position (au) and velocity (au/day).
        epoch: (...) MJD in TT.

    >>> Orbit(jnp.array([1.0, 0, 0, 0, 0.0172, 0]), 60000.0).epoch
    60000.0
    """

    state: Float[AnyArray, "... 6"]
    epoch: Float[AnyArray, "..."]


def checked_orbit(name: str, orbit: Orbit) -> Orbit:
    """A public argument, as arrays of floats whose shapes fit."""
    if not isinstance(orbit, tuple | list) or len(orbit) != len(Orbit._fields):
        raise ValueError(f"{name} must be an Orbit: a state and its epoch")
    state, epoch = orbit
    state, epoch = as_array(f"{name}.state", state, 6), as_array(f"{name}.epoch", epoch)
    common_batch({f"{name}.state": state.shape[:-1], f"{name}.epoch": epoch.shape})
    return Orbit(state.astype(float), epoch.astype(float))


def orbit_batch(orbit: Orbit) -> Shape:
    return jnp.broadcast_shapes(orbit.state.shape[:-1], orbit.epoch.shape)


def with_stand_ins(
    state: Float[AnyArray, "... 6"], known: Bool[AnyArray, "..."]
) -> Float[Array, "... 6"]:
    """A harmless state wherever none is `known`, so that no NaN arises there, nor in a gradient."""
    return jnp.where(known[..., None], state, _STAND_IN)
