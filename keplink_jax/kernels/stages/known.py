"""Catalogued orbits: their states and errors, where to look for them, and how they then look."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels import thresholds
from keplink_jax.kernels.dynamics.elements import Conic, state_on
from keplink_jax.kernels.dynamics.kepler import kepler_flow
from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.nbody import integrate
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.prediction import propagate
from keplink_jax.kernels.dynamics.state import POSITION, Orbit, State
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask, Numbers
from keplink_jax.kernels.numerics.derivatives import linearize, linearize_with_extra
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.numerics.lists import Held, mapped, places, sifted
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages import rooms
from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.kernels.stages.ephemeris import Views
from keplink_jax.kernels.stages.n_body import Stops
from keplink_jax.kernels.stages.offers import WINDOWS, Outlook

_INTEGRATED_LANES = 64  # in a tile


class KnownOrbit(NamedTuple):
    state: Float[AnyArray, "n 6"]
    epoch: Float[AnyArray, "n"]
    factor: Float[AnyArray, "n 6 6"]  # F, where its covariance is F F'


class Watch(NamedTuple):
    """The stops to which orbits are carried, each with its tracklet's epoch and observer."""

    stops: Stops
    mjd_tt: Float[AnyArray, "k"]
    observer: Float[AnyArray, "k 3"]


def conic_states(*, conic: Conic, days: Lanes) -> Float[Array, "lanes 6"]:
    return state_on(conic, days).stack()


def _transition(state: State, days: Lanes) -> Float[Array, "lanes 6 6"]:
    """On a conic."""
    _, slopes = stored(linearize(lambda at: kepler_flow(at, days), stored(state)))
    return stored(jnp.moveaxis(slopes.stack(), 0, -1))


def blurred_factors(
    *, state: Float[Array, "lanes 6"], since: Lanes, blur: Lanes
) -> Float[Array, "lanes 6 6"]:
    """Of states that were wrong by the share `blur`, in any direction, so many days before."""
    then = stored(kepler_flow(State.of(state), -since))
    sigma = jnp.repeat(jnp.stack([then.r.norm(), then.v.norm()], axis=-1), 3, axis=-1)
    return _transition(then, since) * (blur[:, None] * sigma)[:, None]


def known_outlooks(*, planets: Planets, watch: Watch, orbits: Held[KnownOrbit]) -> Held[Outlook]:
    """Each orbit at each of the k stops in turn. Its errors take the cheaper way, on a conic."""
    slots = len(watch.mjd_tt)
    scale = rooms.scale_of(orbits, rooms.SEEDS // slots)

    def carry(orbit: KnownOrbit) -> Float[Array, "lanes k 6"]:
        times = jnp.broadcast_to(watch.mjd_tt[:, None], (slots, len(orbit.epoch)))
        found = integrate(stored(State.of(orbit.state)), jnp.asarray(orbit.epoch), times, planets)
        states = stored(found.states).stack()
        return jnp.where(found.reached[..., None], states, jnp.nan).swapaxes(0, 1)

    states = mapped(carry, orbits, scale * _INTEGRATED_LANES).rows

    def at_stop(number: Array) -> tuple[Outlook, Mask]:
        which, slot = jnp.divmod(number, slots)
        orbit, (stop, time, observer) = take(orbits.rows, which), take(watch, slot)
        state = stored(states[which, slot])
        transition = _transition(State.of(orbit.state), jnp.asarray(time - orbit.epoch))
        spread = stored((transition[..., None] * orbit.factor[:, None]).sum(axis=2))
        on_sky = jnp.sqrt(
            (spread[:, POSITION] ** 2).sum(axis=(1, 2))
            / ((state[:, POSITION] - observer) ** 2).sum(axis=1)
        )
        spread *= jnp.minimum(1, thresholds.WIDEST_KNOWN / on_sky)[:, None, None]
        begin, end = stop.begin, jnp.where(on_sky < thresholds.LOST_KNOWN, stop.end, stop.begin)
        begin, end = (jnp.pad(x[:, None], ((0, 0), (0, WINDOWS - 1))) for x in (begin, end))
        return Outlook(UncertainOrbit(stop.tracklet, state, spread), begin, end), jnp.bool(True)

    everyone = Held(places(orbits.room * slots), orbits.size * slots, orbits.spilled)
    return sifted(at_stop, everyone, scale * rooms.LIGHT_LANES, scale * rooms.SEEDS)


class Sighted(NamedTuple, Generic[Numbers]):
    """An orbit as a tracklet would show it. The four numbers are its place (rad) and its rate
    (rad/day), along the tracklet's east and north.
    """

    computed: Numbers  # (..., 4)
    slopes: Numbers  # (..., 4, 6), in the state at the epoch
    state: Numbers  # (..., 6)
    offset: Numbers  # (..., 3) from the observer, au


def sight_orbits(
    *,
    planets: Planets,
    orbit: Orbit,
    mjd_tt: Float[Array, "lanes k"],
    observer: Float[Array, "lanes k 6"],
    across: Float[Array, "lanes k 2 3"],
) -> Sighted[Array]:
    own, axes = State.of(observer), [Vec.of(across[..., k, :]) for k in range(2)]

    def seen(start: State) -> tuple[Array, Views[Array]]:
        states = stored(propagate(Orbit(start.stack(), orbit.epoch), mjd_tt, planets))
        offset = light_path(body := State.of(states), own.r, Order.SECOND).offset
        sight, motion = (part * (1 / offset.norm()) for part in (offset, body.v - own.v))
        rate = motion - sight * motion.dot(sight)
        computed = [part.dot(axis) for part in (sight, rate) for axis in axes]
        return jnp.stack(stored(computed), axis=-1), Views(states, jnp.stack(offset, axis=-1))

    computed, slopes, views = linearize_with_extra(seen, State.of(orbit.state))
    return Sighted(computed, jnp.moveaxis(stored(slopes), 0, -1), views.state, views.offset)


def orbit_integrals(*, state: Float[Array, "lanes 6"]) -> Float[Array, "lanes 7"]:
    """The pole, the Laplace-Lenz vector and the log of the angular momentum: for any conic."""
    momentum = (own := State.of(state)).angular_momentum()
    size = momentum.norm()
    return jnp.stack([*(momentum * (1 / size)), *own.laplace_lenz(), jnp.log(size)], axis=-1)


def integral_slopes(*, state: Float[Array, "lanes 6"]) -> Float[Array, "lanes 7 6"]:
    _, slopes = linearize(lambda own: orbit_integrals(state=own.stack()), State.of(state))
    return jnp.moveaxis(slopes, 0, -1)
