"""Where orbits are seen at given times, and how that depends on the orbit."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.non_gravitational import given_force
from keplink_jax.kernels.dynamics.own_force import ChosenForces
from keplink_jax.kernels.dynamics.planets import Perturbers, Planets
from keplink_jax.kernels.dynamics.prediction import within_table
from keplink_jax.kernels.dynamics.sensitivity import plain_states
from keplink_jax.kernels.dynamics.state import POSITION, STATE_SIZE, Orbit, State
from keplink_jax.kernels.numerics.arrays import Numbers
from keplink_jax.kernels.numerics.derivatives import linearize_with_extra
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.vectors import Vec


class Views(NamedTuple, Generic[Numbers]):
    """NaN from an impact on."""

    state: Numbers  # (..., 6) when the light arrives
    offset: Numbers  # (..., 3) au, from the observer to where the body is seen


def view_orbits(
    *,
    planets: Perturbers | None,
    orbit: Orbit,
    mjd_tt: Float[Array, "lanes k"],
    observer_position: Float[Array, "lanes k 3"],
) -> Views[Array]:
    """The orbit's state may be followed by the parameters of `given_force`."""
    start = Orbit(orbit.state[:, :STATE_SIZE], epoch := jnp.asarray(orbit.epoch))
    parameters = list(jnp.transpose(orbit.state[:, STATE_SIZE:]))
    chosen = ChosenForces(Forces.of(planets, given_force if parameters else None), parameters)
    states = within_table(planets, epoch, mjd_tt, lambda at: plain_states(start, at, chosen))
    offset = light_path(State.of(states), Vec.of(observer_position), Order.SECOND).offset
    return Views(states, jnp.stack(offset, axis=-1))


class SkyMotion(NamedTuple, Generic[Numbers]):
    """An orbit as a tracklet would show it. The four numbers are its place (rad) and its rate
    (rad/day), along the tracklet's east and north.
    """

    computed: Numbers  # (..., 4)
    slopes: Numbers  # (..., 4, 6), in the state at the epoch
    state: Numbers  # (..., 6)
    offset: Numbers  # (..., 3) from the observer, au


def sky_motions(
    *,
    planets: Planets,
    orbit: Orbit,
    mjd_tt: Float[Array, "lanes k"],
    observer: Float[Array, "lanes k 6"],
    across: Float[Array, "lanes k 2 3"],
) -> SkyMotion[Array]:
    axes = [Vec.of(across[..., k, :]) for k in range(2)]

    def seen(start: State) -> tuple[Array, Views[Array]]:
        moved, place = Orbit(start.stack(), orbit.epoch), observer[..., POSITION]
        views = view_orbits(planets=planets, orbit=moved, mjd_tt=mjd_tt, observer_position=place)
        views = stored(views)
        offset, velocity = Vec.of(views.offset), State.of(views.state).v - State.of(observer).v
        sight, motion = (part * (1 / offset.norm()) for part in (offset, velocity))
        rate = motion - sight * motion.dot(sight)
        computed = [part.dot(axis) for part in (sight, rate) for axis in axes]
        return jnp.stack(stored(computed), axis=-1), views

    computed, slopes, views = linearize_with_extra(seen, State.of(orbit.state))
    return SkyMotion(computed, jnp.moveaxis(stored(slopes), 0, -1), views.state, views.offset)
