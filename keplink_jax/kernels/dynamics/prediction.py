"""Where an orbit is, and where it is seen, in two-body or n-body dynamics."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float, PyTree

from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.dynamics.forces import Forces, perturbation, solar_pull
from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.planets import Planets, check_planets, covers, planet_positions
from keplink_jax.kernels.dynamics.propagation import flow
from keplink_jax.kernels.dynamics.state import (
    Orbit,
    State,
    checked_orbit,
    orbit_batch,
    with_stand_ins,
)
from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.derivatives import linearize
from keplink_jax.kernels.numerics.lanes import flatten_batch, unflatten_batch
from keplink_jax.kernels.numerics.shapes import as_array, common_batch
from keplink_jax.kernels.numerics.sums import inner
from keplink_jax.kernels.numerics.vectors import Vec


@jax.custom_jvp
def _nbody_states(
    orbit: Orbit, times: Float[Array, "k lanes"], planets: Planets
) -> Float[Array, "k lanes 6"]:
    return flow(State.of(orbit.state), jnp.asarray(orbit.epoch), times, Forces(planets)).stack()


@_nbody_states.defjvp
def _nbody_states_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    # A loop of unknown length has no reverse mode, so both modes go through the transition matrix.
    (orbit, times, planets), (orbit_change, times_change, _) = primals, tangents
    forces = Forces(planets)

    def rate(stacked: Array, time: Array) -> Array:
        state, bodies = State.of(stacked), planet_positions(planets, time)
        pull = solar_pull(state.r) + perturbation(forces, (), bodies, state)
        return jnp.nan_to_num(State(state.v, pull).stack())

    found, transition = linearize(
        lambda start: flow(start, orbit.epoch, times, forces).stack(), State.of(orbit.state)
    )
    at_epoch = orbit_change.state - rate(orbit.state, orbit.epoch) * orbit_change.epoch[:, None]
    carried = inner(jnp.nan_to_num(transition), at_epoch.T[..., None])
    return found, carried + rate(found, times) * times_change[..., None]


@jax.jit
def propagate(
    orbit: Orbit, mjd_tt: Float[ArrayLike, "... k"], planets: Planets | None = None
) -> Float[Array, "... k 6"]:
    """The states of an orbit at other times, on any conic.

    Args:
        orbit: With the batch shape (...).
        mjd_tt: (..., k) MJD in TT, in any order. One number counts as k = 1.
        planets: Makes the motion n-body. A time that lies outside this table, or beyond an impact
            on the Sun or a planet, gives NaN; the other times are not affected.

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
    check_planets(planets)
    if planets is None:
        start, epoch = State.of(orbit.state[..., None, :]), jnp.asarray(orbit.epoch[..., None])
        return flow(start, epoch, times, Forces()).states.stack()

    orbit = Orbit(jnp.broadcast_to(orbit.state, (*batch, 6)), jnp.broadcast_to(orbit.epoch, batch))
    # The step that ran off the table would spoil the times within it, so none is taken.
    covered = covers(planets, times)
    times = jnp.where(covered, times, orbit.epoch[..., None])
    states = _nbody_states(flatten_batch(orbit, batch), flatten_batch(times, batch).T, planets)
    return jnp.where(covered[..., None], unflatten_batch(states.swapaxes(0, 1), batch), jnp.nan)


def direction_angles(offset: Vec) -> tuple[Lanes, Lanes]:
    """Right ascension in [0, 2 pi), and declination."""
    x, y, z = offset
    return jnp.arctan2(y, x) % TWO_PI, jnp.arctan2(z, jnp.hypot(x, y))


@jax.jit
def predict(
    orbit: Orbit,
    mjd_tt: Float[ArrayLike, "... k"],
    observer_position: Float[ArrayLike, "... k 3"],
    planets: Planets | None = None,
) -> Float[Array, "... k 2"]:
    """Where an orbit is seen: astrometric, so with light time and without aberration.

    Args:
        orbit, mjd_tt, planets: As for `propagate`. The times are those at which the light arrives.
        observer_position: (..., k, 3) heliocentric ICRF at those times, au.

    Returns:
        (..., k, 2) ICRF right ascension and declination, rad; NaN where `propagate` gives NaN.

    >>> orbit = Orbit(jnp.array([1.0, 2.0, 0, -0.01, 0.005, 0]), 60000.0)
    >>> ra, dec = jnp.degrees(predict(orbit, 60000.0, jnp.array([1.0, 0, 0]))[0])
    >>> print(f"{ra:.4f} {dec:.4f}")
    89.9967 0.0000
    """
    states = propagate(orbit, mjd_tt, planets)
    observer = as_array("observer_position", observer_position, 3)
    common_batch({"orbit and mjd_tt": states.shape[:-1], "observer_position": observer.shape[:-1]})
    known = jnp.isfinite(states).all(axis=-1)
    path = light_path(State.of(with_stand_ins(states, known)), Vec.of(observer), Order.SECOND)
    return jnp.where(known[..., None], jnp.stack(direction_angles(path.offset), axis=-1), jnp.nan)
