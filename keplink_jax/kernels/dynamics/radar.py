"""A radar echo's delay and Doppler shift.

Each leg's light time is solved about the barycentre, with the Sun's relativistic delay. The air and
the rates of the stations' clocks are left out: together they are below 0.1 microseconds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.light_time import light_time
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes
from keplink_jax.kernels.numerics.derivatives import with_slope
from keplink_jax.kernels.numerics.vectors import Vec

_SHAPIRO_DAYS = 2 * MU * light_time(1.0) ** 3
_ITERATIONS = 3  # each gains a factor of c / v


class RoundTrip(NamedTuple):
    """Barycentric ICRF states. The bounce and the transmission need only be near the true ones."""

    receiver: Float[AnyArray, "lanes 6"]  # when the echo arrives
    sun: Float[AnyArray, "lanes 6"]  # one `leg` before that
    transmitter: Float[AnyArray, "lanes 6"]  # two legs before
    leg: Float[AnyArray, "lanes"]  # days


def _after(state: State, days: Lanes) -> Vec:
    return state.r + state.v * days


def _flight(one: Vec, other: Vec, sun: Vec) -> Lanes:
    """Of light between two places, in days."""
    way, round_the_sun = (one - other).norm(), (one - sun).norm() + (other - sun).norm()
    return light_time(way) + _SHAPIRO_DAYS * jnp.log((round_the_sun + way) / (round_the_sun - way))


def echo(heliocentric: State, trip: RoundTrip) -> Float[Array, "lanes 2"]:
    """The delay in days, and its rate: the Doppler shift over the frequency, but for its sign."""
    receiver, sun, transmitter = map(State.of, trip[:3])
    body, leg = State(heliocentric.r + sun.r, heliocentric.v + sun.v), jnp.asarray(trip.leg)

    def delay(later: Lanes) -> Lanes:
        down = up = leg
        for _ in range(_ITERATIONS):
            bounce = _after(body, later + leg - down)
            down = _flight(bounce, _after(receiver, later), sun.r)
            up = _flight(bounce, _after(transmitter, later + 2 * leg - down - up), sun.r)
        return down + up

    return jnp.stack(with_slope(delay, jnp.zeros_like(leg)), axis=-1)
