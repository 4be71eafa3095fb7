"""The prior: what is known of an object's distance and speed before any fit.

Short arcs leave these two free. This one broad prior steers every fit and weighs every linkage:

    log(rho / au) ~ Normal(LOG_DISTANCE_MEAN, LOG_DISTANCE_SIGMA)
    radial speed  ~ Normal(0, SPEED_SIGMA times the circular speed there)
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import Lanes, Numbers

# Centred on the main belt at 1.8 au; two sigma reach from 0.09 to 37 au.
LOG_DISTANCE_MEAN, LOG_DISTANCE_SIGMA = 0.6, 1.5
# In circular speeds. An orbit's radial speed reaches about e of them, so comets stay possible.
SPEED_SIGMA = 0.6
# In v^2 r / mu, which is 2 at escape: where a wall begins, and its slope in sigmas.
_ESCAPE_WALL, _ESCAPE_SLOPE = 1.8, 4.0


class PriorResiduals(NamedTuple):
    """In sigmas."""

    radial_speed: Lanes
    escape: Lanes


def speed_residuals(state: State) -> PriorResiduals:
    """Radial speeds are modest, and escape is rare."""
    excess = state.v.dot(state.v) * state.r.norm() / MU - _ESCAPE_WALL
    return PriorResiduals(
        radial_speed=state.r.dot(state.v) * jax.lax.rsqrt(MU * state.r.norm()) / SPEED_SIGMA,
        escape=_ESCAPE_SLOPE * jnp.maximum(excess, 0.0),
    )


def distance_residual(log_rho: Lanes) -> Lanes:
    """In sigmas."""
    return (log_rho - LOG_DISTANCE_MEAN) / LOG_DISTANCE_SIGMA


def distance_sigma(rho: Numbers) -> Numbers:
    """The prior's width in au, at a distance from the observer."""
    return LOG_DISTANCE_SIGMA * rho


def speed_sigma(solar_distance: Numbers) -> Numbers:
    """Its width in au/day, at a distance from the Sun."""
    return SPEED_SIGMA * solar_distance.__array_namespace__().sqrt(MU / solar_distance)
