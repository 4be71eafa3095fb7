"""Catalogued orbits: their states and errors, and where to look for them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels import thresholds
from keplink_jax.kernels.dynamics.elements import Conic, state_on
from keplink_jax.kernels.dynamics.kepler import kepler_flow
from keplink_jax.kernels.dynamics.nbody import integrate
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.state import POSITION, State
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask
from keplink_jax.kernels.numerics.derivatives import linearize
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.numerics.lists import Held, mapped, places, sifted
from keplink_jax.kernels.stages import rooms
from keplink_jax.kernels.stages.attribution import UncertainOrbit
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
