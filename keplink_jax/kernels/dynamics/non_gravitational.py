"""Sunlight and jets, in the form of Marsden, Sekanina and Yeomans (1973), as JPL uses it.

The acceleration is g(r) times A1 away from the Sun, A2 ahead at right angles to that, and A3 along
the orbit's pole. Each A is in au/day^2.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from keplink_jax.kernels.dynamics.kepler import kepler_flow
from keplink_jax.kernels.dynamics.state import STATE_SIZE, State
from keplink_jax.kernels.numerics.arrays import Lanes, Scalar
from keplink_jax.kernels.numerics.vectors import Vec


class Law(NamedTuple):
    """g(r) = scale (r / r0)^-m (1 + (r / r0)^n)^-k, at the distance of so many days before."""

    scale: Scalar
    r0: Scalar  # au
    m: Scalar
    n: Scalar
    k: Scalar
    delay_days: Scalar = 0.0

    def at(self, distance: Lanes) -> Lanes:
        x = jnp.log(distance / self.r0)
        return self.scale * jnp.exp(-self.m * x - self.k * jnp.log1p(jnp.exp(self.n * x)))


SUNLIGHT = Law(1.0, 1.0, 2.0, 0.0, 0.0)  # its pressure, and the Yarkovsky effect
WATER_ICE = Law(0.1112620426, 2.808, 2.15, 5.093, 4.6142)

# An orbit that is followed has its state, then A1 to A3, then its law.
STRENGTHS = slice(STATE_SIZE, STATE_SIZE + 3)
NO_FORCE = np.array([0.0, 0.0, 0.0, *SUNLIGHT])
# One that is fitted has its state, then A1 and A2 of sunlight, then A1 to A3 of water ice. Each
# choice of forces frees some of those, so one integration serves to compare them all.
UNKNOWNS = STATE_SIZE + 5
# From those to the state and A1 to A3, where only one of the two laws is at work.
AS_STRENGTHS = np.eye(STRENGTHS.stop)[
    :, [*range(STATE_SIZE + 2), *range(STATE_SIZE, STRENGTHS.stop)]
]


def _along_axes(state: State, radial: Lanes, transverse: Lanes, normal: Lanes) -> Vec:
    outward, pole = (own * jax.lax.rsqrt(own.dot(own)) for own in (state.r, state.r.cross(state.v)))
    return outward * radial + pole.cross(outward) * transverse + pole * normal


def given_force(_: Lanes, state: State, parameters: Sequence[Array]) -> Vec:
    """Of an orbit that is followed."""
    (a1, a2, a3), law = parameters[:3], Law(*parameters[3:])
    distance = jax.lax.cond(
        jnp.any(law.delay_days != 0),
        lambda: kepler_flow(state, -law.delay_days + jnp.zeros_like(state.r.x)).r.norm(),
        state.r.norm,
    )
    return _along_axes(state, a1, a2, a3) * law.at(distance)


def fitted_force(_: Lanes, state: State, parameters: Sequence[Array]) -> Vec:
    """Of an orbit that is fitted."""
    pressure, yarkovsky, a1, a2, a3 = parameters
    light, jets = 1 / state.r.dot(state.r), WATER_ICE.at(state.r.norm())
    return _along_axes(
        state, pressure * light + a1 * jets, yarkovsky * light + a2 * jets, a3 * jets
    )
