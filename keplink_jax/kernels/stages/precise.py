"""What a final fit needs of an orbit: its path, and what each kind of observation makes of it."""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.non_gravitational import fitted_force
from keplink_jax.kernels.dynamics.own_force import ChosenForces
from keplink_jax.kernels.dynamics.planets import PrecisePlanets
from keplink_jax.kernels.dynamics.radar import RoundTrip, echo
from keplink_jax.kernels.dynamics.sensitivity import plain_states
from keplink_jax.kernels.dynamics.state import STATE_SIZE, Orbit, State
from keplink_jax.kernels.fits.corrections import sky_residuals
from keplink_jax.kernels.numerics.arrays import Lanes, Numbers
from keplink_jax.kernels.numerics.derivatives import linearize


class WithSlopes(NamedTuple, Generic[Numbers]):
    value: Numbers
    slopes: Numbers  # with one more axis, the last, over what it depends on


def _with_slopes_last(value: Array, slopes: Array) -> WithSlopes[Array]:
    return WithSlopes(value, jnp.moveaxis(slopes, 0, -1))


def fitted_paths(
    *, planets: PrecisePlanets, orbit: Orbit, mjd_tt: Float[Array, "lanes k"]
) -> WithSlopes[Array]:
    """The states, of orbits whose `state` holds all the unknowns; NaN from an impact on."""
    forces = Forces.of(planets, fitted_force)

    def states(unknowns: list[Lanes]) -> Array:
        start = Orbit(jnp.stack(unknowns[:STATE_SIZE], axis=-1), orbit.epoch)
        return plain_states(start, mjd_tt, ChosenForces(forces, unknowns[STATE_SIZE:]))

    return _with_slopes_last(*linearize(states, list(jnp.transpose(orbit.state))))


def optical_residuals(
    *, state: Float[Array, "lanes 6"], ra: Lanes, dec: Lanes, observer: Float[Array, "lanes 3"]
) -> WithSlopes[Array]:
    """Observed minus computed, to the east and north, by the state when the light arrives."""
    seen = Detections(0 * ra, ra[:, None], dec[:, None], observer[:, None], sigma=0 * ra)

    def residuals(at: State) -> Array:
        return sky_residuals(jax.tree.map(lambda part: part[None], at), seen)[:, 0]

    return _with_slopes_last(*linearize(residuals, State.of(state)))


def radar_echoes(*, state: Float[Array, "lanes 6"], trip: RoundTrip) -> WithSlopes[Array]:
    """The delay in days and its rate, by the state at about the bounce."""
    return _with_slopes_last(*linearize(lambda at: echo(at, trip), State.of(state)))
