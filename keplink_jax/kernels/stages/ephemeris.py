"""Where orbits are seen at given times, and how that depends on the orbit and the clock."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.prediction import predict, propagate
from keplink_jax.kernels.dynamics.state import Orbit, State
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Numbers
from keplink_jax.kernels.numerics.derivatives import linearize
from keplink_jax.kernels.numerics.vectors import Vec


class SkySlopes(NamedTuple):
    """The axis of length 2 holds right ascension and declination."""

    angles: Float[AnyArray, "lanes k 2"]  # rad
    by_state: Float[AnyArray, "lanes k 2 6"]
    by_time: Float[AnyArray, "lanes k 2"]  # rad/day


class Views(NamedTuple, Generic[Numbers]):
    """NaN from an impact on."""

    state: Numbers  # (..., 6) when the light arrives
    offset: Numbers  # (..., 3) au, from the observer to where the body is seen


def view_orbits(
    *,
    planets: Planets,
    orbit: Orbit,
    mjd_tt: Float[Array, "lanes k"],
    observer_position: Float[Array, "lanes k 3"],
) -> Views[Array]:
    states = propagate(orbit, mjd_tt, planets)
    offset = light_path(State.of(states), Vec.of(observer_position), Order.SECOND).offset
    return Views(states, jnp.stack(offset, axis=-1))


def sky_slopes(
    *,
    planets: Planets,
    orbit: Orbit,
    mjd_tt: Float[Array, "lanes k"],
    observer_position: Float[Array, "lanes k 3"],
    observer_velocity: Float[Array, "lanes k 3"],
) -> SkySlopes:
    def seen(unknowns: tuple[State, Lanes]) -> Array:
        state, late = unknowns
        observer = observer_position + observer_velocity * late[:, None, None]
        return predict(Orbit(state.stack(), orbit.epoch), mjd_tt + late[:, None], observer, planets)

    angles, slopes = linearize(seen, (State.of(orbit.state), jnp.zeros_like(orbit.epoch)))
    *by_state, by_time = slopes
    return SkySlopes(angles=angles, by_state=jnp.stack(by_state, axis=-1), by_time=by_time)
