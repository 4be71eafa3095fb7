"""Derivatives of an integrated orbit, in both modes.

The integrator's loop has no fixed length, and so no reverse mode. Both modes therefore go through
its Jacobian, which `jax.jacfwd` takes in the few numbers that vary: the state, the epoch and the
parameters of a force.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from keplink_jax.kernels.dynamics.forces import (
    Surroundings,
    other_asteroids,
    perturbation,
    solar_pull,
)
from keplink_jax.kernels.dynamics.own_force import ChosenForces
from keplink_jax.kernels.dynamics.propagation import flow
from keplink_jax.kernels.dynamics.state import STATE_SIZE, Orbit, State, with_stand_ins
from keplink_jax.kernels.numerics.arrays import AnyArray, Tree

Times = Float[Array, "lanes k"]
States = Float[Array, "lanes k 6"]


def varies(change: AnyArray | SymbolicZero) -> bool:
    return not isinstance(change, SymbolicZero)


def plain_states(orbit: Orbit, times: Times, chosen: ChosenForces) -> States:
    """NaN where they are not reached. They have forward derivatives in the state and parameters."""
    found = flow(State.of(orbit.state), jnp.asarray(orbit.epoch), times.T, *chosen)
    return found.stack().swapaxes(0, 1)


def _rates(orbit: Orbit, chosen: ChosenForces, states: States, times: Times) -> States:
    """The velocities and accelerations of states on this orbit; zero for those that are NaN."""
    known = jnp.isfinite(states).all(axis=-1)
    at = State.of(with_stand_ins(states, known).swapaxes(0, 1))
    others = other_asteroids(chosen.forces, State.of(orbit.state), jnp.asarray(orbit.epoch))
    around = Surroundings.at(chosen.forces, times.T)
    pull = solar_pull(at.r) + perturbation(*chosen, others, around, at)
    return jnp.where(known[..., None], jnp.nan_to_num(State(at.v, pull).stack().swapaxes(0, 1)), 0)


def smooth_states(orbit: Orbit, times: Times, chosen: ChosenForces) -> States:
    """The same with forward derivatives in the epoch and times, which shifts of zero carry."""
    if chosen.forces.is_two_body:
        return plain_states(orbit, times, chosen)

    def shifted(states: States, moving: Times, sign: int) -> States:
        days = moving - jax.lax.stop_gradient(moving)
        return states + sign * _rates(orbit, chosen, states, moving) * days[..., None]

    state, epoch = (jnp.asarray(part)[:, None] for part in orbit)
    start = orbit._replace(state=shifted(state, epoch, -1)[:, 0])
    return shifted(plain_states(start, jax.lax.stop_gradient(times), chosen), times, 1)


class Expansion(NamedTuple):
    """A function's results, which have the lanes first, and their derivatives along a last axis."""

    value: PyTree
    slopes: PyTree
    change: Float[Array, "lanes n"]  # of the numbers that vary; the state's come first

    def linear_part(self, change: Float[Array, "lanes n"]) -> PyTree:
        return jax.tree.map(lambda own: jnp.einsum("l...n,ln->l...", own, change), self.slopes)


def expansion(
    function: Callable[[Orbit, ChosenForces], Tree],
    point: tuple[Orbit, ChosenForces],
    changes: tuple[Orbit, ChosenForces],
) -> Expansion:
    """For a rule of `jax.custom_jvp` with symbolic zeros, given its primals and tangents."""
    (orbit, chosen), (orbit_change, chosen_change) = point, changes
    if any(map(varies, jax.tree.leaves(chosen_change.forces))):
        raise ValueError("there is no derivative by the table of planets")
    state_change, epoch_change = orbit_change
    own = [state_change if varies(state_change) else jnp.zeros_like(orbit.state)]
    own += [epoch_change[:, None]] if varies(epoch_change) else []
    varied = {k: change for k, change in enumerate(chosen_change.parameters) if varies(change)}
    shared, _ = ravel_pytree(varied)
    _, unravel = ravel_pytree({k: chosen.parameters[k] for k in varied})
    change = jnp.hstack([*own, jnp.broadcast_to(shared, (len(orbit.state), len(shared)))])

    def shifted(shift: Float[Array, "n"]) -> tuple[Tree, Tree]:
        epoch = orbit.epoch + shift[STATE_SIZE] if varies(epoch_change) else orbit.epoch
        by_place = unravel(shift[len(shift) - len(shared) :])
        parameters = [
            value + by_place[k] if k in varied else value
            for k, value in enumerate(chosen.parameters)
        ]
        moved = Orbit(orbit.state + shift[:STATE_SIZE], epoch)
        return (found := function(moved, chosen._replace(parameters=parameters))), found

    slopes, value = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(change.shape[1]))
    return Expansion(value, jax.tree.map(jnp.nan_to_num, slopes), change)


@jax.custom_jvp
def integrated_states(orbit: Orbit, times: Times, chosen: ChosenForces) -> States:
    """`plain_states`, with derivatives in everything but the table of planets."""
    return plain_states(orbit, times, chosen)


@partial(integrated_states.defjvp, symbolic_zeros=True)
def _integrated_states_jvp(primals: PyTree, tangents: PyTree) -> tuple[States, States]:
    (orbit, times, chosen), (orbit_change, times_change, chosen_change) = primals, tangents
    near = expansion(
        lambda start, forces: smooth_states(start, times, forces),
        (orbit, chosen),
        (orbit_change, chosen_change),
    )
    change = near.linear_part(near.change)
    if varies(times_change):
        change += _rates(orbit, chosen, near.value, times) * times_change[..., None]
    return near.value, change
