"""The prior: what is known of an object's distance and speed before any fit.

Short arcs leave these two free. This one broad prior steers every fit and weighs every linkage:

    log(rho / au) ~ Normal(LOG_DISTANCE_MEAN, LOG_DISTANCE_SIGMA)
    radial speed  ~ Normal(0, SPEED_SIGMA times the circular speed there)

Interstellar objects get the same prior with a `speed_scale`, which multiplies all its speeds.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import Lanes, Numbers, Scalar

# Centred on the main belt at 1.8 au; two sigma reach from 0.09 to 37 au.
LOG_DISTANCE_MEAN, LOG_DISTANCE_SIGMA = 0.6, 1.5
# In circular speeds. An orbit's radial speed reaches about e of them, so comets stay possible.
SPEED_SIGMA = 0.6
# In v^2 r / mu, which is 2 at escape: where a wall begins, and its slope in sigmas.
_ESCAPE_WALL, _ESCAPE_SLOPE = 1.8, 4.0
# The wall then begins at 115 km/s at 3 au, and at 63 km/s at 10 au. Few stars pass the Sun faster.
INTERSTELLAR_SPEED_SCALE = 5.0


class PriorResiduals(NamedTuple):
    """In sigmas."""

    radial_speed: Lanes
    escape: Lanes


def speed_residuals(state: State, speed_scale: Scalar = 1.0) -> PriorResiduals:
    """Radial speeds are modest, and escape is rare."""
    r, v = state.r, state.v * (1 / speed_scale)
    excess = v.dot(v) * r.norm() / MU - _ESCAPE_WALL
    return PriorResiduals(
        radial_speed=r.dot(v) * jax.lax.rsqrt(MU * r.norm()) / SPEED_SIGMA,
        escape=_ESCAPE_SLOPE * jnp.maximum(excess, 0.0),
    )


def radial_speed_residual(state: State) -> Lanes:
    """For an orbit of either kind. Beyond the speed of escape it has the interstellar width."""
    sigmas, escape = speed_residuals(state).radial_speed, math.sqrt(2) / SPEED_SIGMA
    bound = jnp.clip(sigmas, -escape, escape)
    return bound + (sigmas - bound) / INTERSTELLAR_SPEED_SCALE


def distance_residual(log_rho: Lanes) -> Lanes:
    """In sigmas."""
    return (log_rho - LOG_DISTANCE_MEAN) / LOG_DISTANCE_SIGMA


def distance_sigma(rho: Numbers) -> Numbers:
    """The prior's width in au, at a distance from the observer."""
    return LOG_DISTANCE_SIGMA * rho


def speed_sigma(solar_distance: Numbers) -> Numbers:
    """Its width in au/day, at a distance from the Sun."""
    return SPEED_SIGMA * solar_distance.__array_namespace__().sqrt(MU / solar_distance)
