"""Where an orbit is, and where it is seen, in two-body or n-body dynamics."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.own_force import Force, chosen_forces, jit_with_force
from keplink_jax.kernels.dynamics.planets import Perturbers, covers
from keplink_jax.kernels.dynamics.propagation import flow
from keplink_jax.kernels.dynamics.sensitivity import States, Times, integrated_states
from keplink_jax.kernels.dynamics.state import (
    Orbit,
    State,
    checked_orbit,
    orbit_batch,
    with_stand_ins,
)
from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.lanes import flatten_batch, unflatten_batch
from keplink_jax.kernels.numerics.shapes import as_array, common_batch
from keplink_jax.kernels.numerics.vectors import Vec


def within_table(
    planets: Perturbers | None, epoch: Lanes, times: Times, states_at: Callable[[Times], States]
) -> States:
    """NaN outside it. The step that ran off the table would spoil the times within it."""
    covered = covers(planets, times)
    states = states_at(jnp.where(covered, times, epoch[:, None]))
    return jnp.where(covered[..., None], states, jnp.nan)


@jit_with_force
def propagate(
    orbit: Orbit,
    mjd_tt: Float[ArrayLike, "... k"],
    planets: Perturbers | None = None,
    *,
    force: Force | None = None,
) -> Float[Array, "... k 6"]:
    """The states of an orbit at other times, on any conic.

    Args:
        orbit: With the batch shape (...).
        mjd_tt: (..., k) MJD in TT, in any order. One number counts as k = 1.
        planets: Makes the motion n-body. A time that lies outside this table, or beyond an impact
            on the Sun or a planet, gives NaN; the other times are not affected.
        force: A further acceleration, small beside the Sun's pull and smooth over weeks. It takes
            one MJD and one state of shape (6,), and gives (3,) in ICRF and au/day^2. Values that it
            closes over can be differentiated.

    Returns:
        (..., k, 6) heliocentric ICRF position (au) and velocity (au/day).

    >>> circle = Orbit(jnp.array([1.0, 0, 0, 0, 0.01720209895, 0]), 60000.0)
    >>> x, y, *_ = propagate(circle, 60000 + 365.2568983 / 4)[0]
    >>> print(f"{abs(x):.6f} {y:.6f}")
    0.000000 1.000000
    """
    orbit = checked_orbit("orbit", orbit)
    times = jnp.atleast_1d(as_array("mjd_tt", mjd_tt)).astype(float)
    batch = common_batch({"orbit": orbit_batch(orbit), "mjd_tt": times.shape[:-1]})
    chosen = chosen_forces(planets, force)
    if chosen.forces.is_two_body:
        start, epoch = State.of(orbit.state[..., None, :]), jnp.asarray(orbit.epoch[..., None])
        return flow(start, epoch, times, chosen.forces).states.stack()

    orbit = Orbit(jnp.broadcast_to(orbit.state, (*batch, 6)), jnp.broadcast_to(orbit.epoch, batch))
    times = jnp.broadcast_to(times, (*batch, times.shape[-1]))
    orbit, times = flatten_batch((orbit, times), batch)
    epoch = jnp.asarray(orbit.epoch)
    states = within_table(planets, epoch, times, lambda at: integrated_states(orbit, at, chosen))
    return unflatten_batch(states, batch)


def direction_angles(offset: Vec) -> tuple[Lanes, Lanes]:
    """Right ascension in [0, 2 pi), and declination."""
    x, y, z = offset
    return jnp.arctan2(y, x) % TWO_PI, jnp.arctan2(z, jnp.hypot(x, y))


@jit_with_force
def predict(
    orbit: Orbit,
    mjd_tt: Float[ArrayLike, "... k"],
    observer_position: Float[ArrayLike, "... k 3"],
    planets: Perturbers | None = None,
    *,
    force: Force | None = None,
) -> Float[Array, "... k 2"]:
    """Where an orbit is seen: astrometric, so with light time and without aberration.

    Args:
        orbit, mjd_tt, planets, force: As for `propagate`. The times are when the light arrives.
        observer_position: (..., k, 3) heliocentric ICRF at those times, au.

    Returns:
        (..., k, 2) ICRF right ascension and declination, rad; NaN where `propagate` gives NaN.

    >>> orbit = Orbit(jnp.array([1.0, 2.0, 0, -0.01, 0.005, 0]), 60000.0)
    >>> ra, dec = jnp.degrees(predict(orbit, 60000.0, jnp.array([1.0, 0, 0]))[0])
    >>> print(f"{ra:.4f} {dec:.4f}")
    89.9967 0.0000
    """
    states = propagate(orbit, mjd_tt, planets, force=force)
    observer = as_array("observer_position", observer_position, 3)
    common_batch({"orbit and mjd_tt": states.shape[:-1], "observer_position": observer.shape[:-1]})
    known = jnp.isfinite(states).all(axis=-1)
    path = light_path(State.of(with_stand_ins(states, known)), Vec.of(observer), Order.SECOND)
    return jnp.where(known[..., None], jnp.stack(direction_angles(path.offset), axis=-1), jnp.nan)
