"""Catalogued orbits: their states and errors, and where to look for them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels import thresholds
from keplink_jax.kernels.constants import ARCSEC, EARTH_RADIUS, TWO_PI
from keplink_jax.kernels.dynamics.elements import Conic, state_on
from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.kepler import kepler_flow
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.propagation import flow
from keplink_jax.kernels.dynamics.state import POSITION, State
from keplink_jax.kernels.lists.buffers import Buffer, map_rows
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask
from keplink_jax.kernels.numerics.derivatives import linearize
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.capacities import scale_of
from keplink_jax.kernels.stages.matches import ForecastEpochs, ForecastRequest, request_forecasts

_INTEGRATED_LANES = 64  # in a tile
_SEEN_PLACE, _SEEN_RATE = ARCSEC, 2 * ARCSEC  # rad, and a day: how well any orbit fits its own arc


class KnownOrbit(NamedTuple):
    state: Float[AnyArray, "n 6"]
    epoch: Float[AnyArray, "n"]
    factor: Float[AnyArray, "n 6 6"]  # F, where its covariance is F F'


def conic_states(*, conic: Conic, days: Lanes) -> Float[Array, "lanes 6"]:
    return state_on(conic, days).stack()


def conic_slopes(*, conic: Conic, days: Lanes) -> Float[Array, "lanes 6 6"]:
    """The derivatives of those by the conic's five numbers, and then by the days."""
    _, slopes = linearize(lambda at: state_on(*at).stack(), (conic, days))
    return jnp.moveaxis(slopes, 0, -1)


def _transition(state: State, days: Lanes) -> Float[Array, "lanes 6 6"]:
    """On a conic."""
    _, slopes = stored(linearize(lambda at: kepler_flow(at, days), stored(state)))
    return stored(jnp.moveaxis(slopes.stack(), 0, -1))


def assumed_factors(
    *, state: Float[Array, "lanes 6"], since: Lanes, relative_sigma: Lanes
) -> Float[Array, "lanes 6 6"]:
    """Of states that were wrong by this share, in any direction, so many days before."""
    then = stored(kepler_flow(State.of(state), -since))
    sigma = jnp.repeat(jnp.stack([then.r.norm(), then.v.norm()], axis=-1), 3, axis=-1)
    return _transition(then, since) * (relative_sigma[:, None] * sigma)[:, None]


def observed_factors(
    *, state: Float[Array, "lanes 6"], since: Lanes, relative_sigma: Lanes, earth: Array
) -> Float[Array, "lanes 6 6"]:
    """The same for an orbit too poor for that: it still had the place and the rate that were seen.

    The distance and its rate were wrong by the share. `earth` is its state at that time.
    """
    then, observer = stored(kepler_flow(State.of(state), -since)), State.of(earth)
    offset, motion = then.r - observer.r, then.v - observer.v
    sight = offset * (1 / (distance := offset.norm()))
    rate = (motion - sight * (receding := motion.dot(sight))) * (1 / distance)
    along = rate * (1 / rate.norm())
    parallax = relative_sigma * EARTH_RADIUS / distance
    place, turn = jnp.hypot(_SEEN_PLACE, parallax), jnp.hypot(_SEEN_RATE, TWO_PI * parallax)

    def wrong_by(sigmas: tuple[Lanes, ...]) -> Float[Array, "lanes 6"]:
        def aside(first: int, unit: Lanes) -> Vec:
            return (along * sigmas[first] + sight.cross(along) * sigmas[first + 1]) * unit

        own, far = sight + aside(0, place), distance * (1 + relative_sigma * sigmas[4])
        radial = receding + relative_sigma * then.v.norm() * sigmas[5]
        return State(own * far, own * radial + (rate + aside(2, turn)) * far).stack()

    _, slopes = linearize(wrong_by, (jnp.zeros_like(since),) * 6)
    return _transition(then, since) @ jnp.moveaxis(slopes, 0, -1)


def catalogue_requests(
    *,
    planets: Planets,
    epochs: ForecastEpochs,
    mjd_tt: Float[Array, "k"],
    observer: Float[Array, "k 3"],
    orbits: Buffer[KnownOrbit],
) -> Buffer[ForecastRequest]:
    """`mjd_tt` and `observer` are those of the epochs' tracklets.

    The errors follow a conic: with six derivatives the integrator takes three times as long.
    """
    scale = scale_of(orbits, capacities.SEEDS // len(mjd_tt))

    def integrate(orbit: KnownOrbit) -> Float[Array, "lanes k 6"]:
        times = jnp.broadcast_to(mjd_tt[:, None], (len(mjd_tt), len(orbit.epoch)))
        start = stored(State.of(orbit.state))
        found = flow(start, jnp.asarray(orbit.epoch), times, Forces(planets))
        return found._replace(states=stored(found.states)).stack().swapaxes(0, 1)

    states = map_rows(integrate, orbits, scale * _INTEGRATED_LANES).rows

    def at_epoch(which: Array, slot: Array) -> tuple[Array, Array, Mask]:
        orbit, (time, seen_from) = take(orbits.rows, which), take((mjd_tt, observer), slot)
        state = stored(states[which, slot])
        transition = _transition(State.of(orbit.state), jnp.asarray(time - orbit.epoch))
        spread = stored((transition[..., None] * orbit.factor[:, None]).sum(axis=2))
        variance = (spread[:, POSITION] ** 2).sum(axis=(1, 2))
        on_sky = jnp.sqrt(variance / ((state[:, POSITION] - seen_from) ** 2).sum(axis=1))
        spread *= jnp.minimum(1, thresholds.WIDEST_KNOWN / on_sky)[:, None, None]
        return state, spread, on_sky < thresholds.LOST_KNOWN

    return request_forecasts(at_epoch, orbits, epochs, scale)


def orbit_integrals(*, state: Float[Array, "lanes 6"]) -> Float[Array, "lanes 7"]:
    """The pole, the Laplace-Lenz vector and the log of the angular momentum: for any conic."""
    momentum = (own := State.of(state)).angular_momentum()
    size = momentum.norm()
    return jnp.stack([*(momentum * (1 / size)), *own.laplace_lenz(), jnp.log(size)], axis=-1)


def integral_slopes(*, state: Float[Array, "lanes 6"]) -> Float[Array, "lanes 7 6"]:
    _, slopes = linearize(lambda own: orbit_integrals(state=own.stack()), State.of(state))
    return jnp.moveaxis(slopes, 0, -1)
