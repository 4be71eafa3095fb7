"""The derivatives of a least-squares orbit, of its covariance, and of its residuals.

The orbit is where chi-square has no slope, and moves so that this stays true. The iteration that
found it plays no part. The covariance depends on the transition matrix, so one integration with
second derivatives gives a model of the states near the solution, and the rest is plain algebra.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.light_time import Order, shifted
from keplink_jax.kernels.dynamics.own_force import ChosenForces
from keplink_jax.kernels.dynamics.sensitivity import States, expansion, smooth_states, varies
from keplink_jax.kernels.dynamics.state import STATE_SIZE, Orbit, State
from keplink_jax.kernels.fits.corrections import RESIDUAL, SLOPES, sky_residuals
from keplink_jax.kernels.fits.whitening import whiten
from keplink_jax.kernels.numerics.implicit import mask_inputs
from keplink_jax.kernels.numerics.lanes import select_rows
from keplink_jax.kernels.numerics.matrices import solve_dense, solve_least_squares


class Solved(NamedTuple):
    state: Float[Array, "lanes 6"]
    covariance: Float[Array, "lanes 6 6"]
    residuals: Float[Array, "lanes k 2"]
    chi2: Float[Array, "lanes"]


class Settled(NamedTuple):
    """What a derivative leaves as it is."""

    kept: Bool[Array, "lanes k"]
    converged: Bool[Array, "lanes"]  # the others have the derivative zero


class _Transitions(NamedTuple):
    states: States
    transition: Float[Array, "lanes k 6 6"]


class _Linearization(NamedTuple):
    gradient: Float[Array, "lanes 6"]  # of half the chi-square
    covariance: Float[Array, "lanes 6 6"]
    residuals: Float[Array, "lanes k 2"]
    chi2: Float[Array, "lanes"]


def _path(times: Array, orbit: Orbit, chosen: ChosenForces) -> _Transitions:
    def moved(shift: Array) -> tuple[States, States]:
        states = smooth_states(orbit._replace(state=orbit.state + shift), times, chosen)
        return states, states

    transition, states = jax.jacfwd(moved, has_aux=True)(jnp.zeros(STATE_SIZE))
    return _Transitions(states, transition)


def _linearization(
    path: _Transitions, times: Array, seen: Detections, kept: Array
) -> _Linearization:
    """The path is at these `times`, from which those of the detections may vary."""

    def residuals(shift: Array) -> tuple[Array, Array]:
        states = State.of((path.states + path.transition @ shift).swapaxes(0, 1))
        found = sky_residuals(
            shifted(states, jnp.transpose(seen.mjd_tt - times), Order.FIRST), seen
        )
        return found, found

    slopes, raw = jax.jacfwd(residuals, has_aux=True)(jnp.zeros(STATE_SIZE))
    white = whiten(jnp.concatenate([slopes, raw[..., None]], axis=-1), seen, kept).independent
    rows = white.reshape(len(white), -1, STATE_SIZE + 1)
    factor = solve_least_squares(rows).factor
    gradient = jnp.einsum("lrn,lr->ln", rows[..., SLOPES], rows[..., RESIDUAL])
    return _Linearization(gradient, factor @ factor.mT, raw, (rows[..., RESIDUAL] ** 2).sum(axis=1))


@jax.custom_jvp
def with_derivatives(
    estimate: Solved, settled: Settled, epoch: Array, seen: Detections, chosen: ChosenForces
) -> Solved:
    """The estimate, as a function of the epoch, the detections and the force's parameters."""
    return estimate


@partial(with_derivatives.defjvp, symbolic_zeros=True)
def _with_derivatives_jvp(primals: PyTree, tangents: PyTree) -> tuple[Solved, Solved]:
    _, (kept, converged), epoch, seen, chosen = primals
    unmoved, _, epoch_change, seen_change, chosen_change = tangents
    estimate = with_derivatives(*primals)
    near = expansion(
        partial(_path, seen.mjd_tt),
        (Orbit(estimate.state, epoch), chosen),
        (Orbit(unmoved.state, epoch_change), chosen_change),
    )
    changes = {name: own for name, own in seen_change._asdict().items() if varies(own)}
    measured, no_change = (
        {name: getattr(seen, name) for name in changes},
        jnp.zeros(near.change.shape),
    )

    def model(change: Array, given: dict[str, Array]) -> _Linearization:
        change, given = mask_inputs(converged, (change, given))
        path = jax.tree.map(jnp.add, near.value, near.linear_part(change))
        return _linearization(path, seen.mjd_tt, seen._replace(**given), kept)

    def gradient_after(step: Float[Array, "6"]) -> Array:
        return model(no_change.at[:, :STATE_SIZE].set(step), measured).gradient

    hessian = jax.jacfwd(gradient_after)(jnp.zeros(STATE_SIZE))
    _, change_by = jax.linearize(model, no_change, measured)
    given = near.change.at[:, :STATE_SIZE].set(0.0)
    step = -jax.vmap(solve_dense)(hessian, change_by(given, changes).gradient)
    _, *others = change_by(given.at[:, :STATE_SIZE].set(step), changes)
    change = Solved(step, *others)
    return estimate, select_rows(converged, change, jax.tree.map(jnp.zeros_like, estimate))
