"""Where an orbit is, and where it is seen, in two-body or n-body dynamics."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from keplink_jax.kernels.constants import LIGHT_SPEED, TWO_PI
from keplink_jax.kernels.kepler import Orbit, join_state, kepler_flow, split_state
from keplink_jax.kernels.nbody import Planets, acceleration, integrate, solar_pull
from keplink_jax.kernels.solutions import Status
from keplink_jax.kernels.vectors import Vec, inner, linearize


def flow(r: Vec, v: Vec, epoch: Array, times: Array, planets: Planets | None) -> tuple[Vec, Vec, Array]:
    """States at `times` (k, lanes) and a status per lane. The times are differentiated outside the integrator."""
    if planets is None:
        return *kepler_flow(r, v, times - epoch), jnp.zeros(epoch.shape, int)
    r, v, status = integrate(r, v, epoch, times, planets)
    shift = times - jax.lax.stop_gradient(times)
    return r + v * shift, v + solar_pull(r) * shift, status


def light_path(r: Vec, v: Vec, observer: Vec) -> Vec:
    """From the observer to where the body was when the light left it, given its state on the light's arrival."""
    offset, half_pull = r - observer, solar_pull(r) * 0.5
    distance = offset.norm()
    delay = distance / (LIGHT_SPEED + offset.dot(v) / distance)
    delay = (offset - (v - half_pull * delay) * delay).norm() / LIGHT_SPEED
    return offset - (v - half_pull * delay) * delay


def _integrated(state: Any, epoch: Array, times: Array, planets: Planets) -> Array:
    r, v, status = integrate(Vec(*state[:3]), Vec(*state[3:]), epoch, times, planets)
    return jnp.where((status == Status.OK)[:, None], join_state(r, v), jnp.nan)


@jax.custom_jvp
def _nbody_states(state: Array, epoch: Array, times: Array, planets: Planets) -> Array:
    return _integrated(state.T, epoch, times, planets)


@_nbody_states.defjvp
def _nbody_states_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A loop of unknown length has no reverse mode, so both modes go through the transition matrix.
    (state, epoch, times, planets), (d_state, d_epoch, d_times, _) = primals, tangents

    def rate(at: Array, time: Array) -> Array:
        r, v = split_state(at)
        return jnp.nan_to_num(join_state(v, acceleration(r, v, time, planets)))

    found, transition = linearize(lambda x: _integrated(x, epoch, times, planets), list(state.T))
    change = d_state - rate(state, epoch) * d_epoch[:, None]
    return found, inner(list(jnp.nan_to_num(transition)), list(change.T[..., None])) + rate(found, times) * d_times[
        ..., None
    ]


@jax.jit
def propagate(
    orbit: Orbit, mjd_tt: Float[ArrayLike, "... k"], planets: Planets | None = None
) -> Float[Array, "... k 6"]:
    """Heliocentric ICRF states at k times, on any conic.

    With `planets` the motion is n-body, and an orbit that hits a body or leaves the table gives NaN.

    >>> circle = Orbit(jnp.array([1.0, 0, 0, 0, 0.01720209895, 0]), 60000.0)
    >>> f"{propagate(circle, jnp.array([60000 + 365.2568983 / 4]))[0, 1]:.6f}"
    '1.000000'
    """
    state, epoch, times = (jnp.asarray(part, float) for part in (*orbit, jnp.atleast_1d(jnp.asarray(mjd_tt))))
    if planets is None:
        return join_state(*kepler_flow(*split_state(state[..., None, :]), times - epoch[..., None]))
    shape = jnp.broadcast_shapes(state.shape[:-1], epoch.shape, times.shape[:-1])
    state, epoch, times = (
        jnp.broadcast_to(part, shape + tail).reshape(math.prod(shape), *tail)
        for part, tail in ((state, (6,)), (epoch, ()), (times, times.shape[-1:]))
    )
    return _nbody_states(state, epoch, times.T, planets).swapaxes(0, 1).reshape(*shape, -1, 6)


@jax.jit
def predict(
    orbit: Orbit,
    mjd_tt: Float[ArrayLike, "... k"],
    observer_position: Float[ArrayLike, "... k 3"],
    planets: Planets | None = None,
) -> Float[Array, "... k 2"]:
    """Astrometric ICRF right ascension and declination (rad): with light time, without aberration."""
    path = light_path(*split_state(propagate(orbit, mjd_tt, planets)), Vec.of(jnp.asarray(observer_position)))
    return jnp.stack([jnp.arctan2(path.y, path.x) % TWO_PI, jnp.arctan2(path.z, jnp.hypot(path.x, path.y))], axis=-1)
