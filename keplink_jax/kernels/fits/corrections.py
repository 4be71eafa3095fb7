"""Differential corrections: Gauss-Newton from a first guess to the least-squares orbit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.prediction import flow
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY, Orbit, State
from keplink_jax.kernels.fits.outliers import judge_outliers
from keplink_jax.kernels.fits.prior import radial_speed
from keplink_jax.kernels.fits.whitening import Columns, whiten
from keplink_jax.kernels.gronchi.integrals import sky_axes
from keplink_jax.kernels.numerics.arrays import AnyArray, Scalar
from keplink_jax.kernels.numerics.derivatives import linearize_with_extra
from keplink_jax.kernels.numerics.lanes import select_rows
from keplink_jax.kernels.numerics.matrices import solve_least_squares
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.status import Status
from keplink_jax.kernels.thresholds import JUDGE_OUTLIERS_WITHIN

# The columns of a linear system [J | r].
SLOPES, RESIDUAL, SYSTEM_COLUMNS = slice(0, 6), 6, 7
# Of the distance from the observer, and of the circular speed: beyond that no fit is linear.
_LONGEST_STEP = 0.3


class Controls(NamedTuple):
    iterations: Int[Array, ""] | int
    tolerance: Scalar  # a lane has converged once its squared step, in sigmas, is below this
    leniency: Scalar  # as for `judge_outliers`; 0 leaves the outliers as they were given
    # In inverse circular speeds. Holds the radial speed near zero, for arcs too short to fix it.
    prior_weight: Scalar


class Correction(NamedTuple):
    """Where the iteration stands."""

    state: Float[AnyArray, "lanes 6"]
    rejected: Bool[AnyArray, "lanes k"]
    chi2: Float[AnyArray, "lanes"]
    status: Int[AnyArray, "lanes"]
    factor: Float[AnyArray, "lanes 6 6"]  # F, where the state's covariance is F F'
    residuals: Float[AnyArray, "lanes k 2"]  # observed minus computed, rad
    system: Float[AnyArray, "lanes k 2 7"]  # whitened, and zero for outliers
    path: Float[AnyArray, "lanes k 6"]  # the states at the detections
    transition: Float[AnyArray, "lanes k 6 6"]  # their derivatives in the state


class Computed(NamedTuple):
    residuals: Float[Array, "lanes k 2"]
    radial_speed: Float[Array, "lanes"]
    path: Float[Array, "lanes k 6"]  # NaN unless the status is OK


def compute(
    state: State, epoch: AnyArray, seen: Detections, planets: Planets | None
) -> tuple[Computed, Int[Array, "lanes"]]:
    """What a state predicts, and the status of its integration."""
    found = flow(state, jnp.asarray(epoch), times=jnp.transpose(seen.mjd_tt), planets=planets)
    observer = Vec._make(jnp.transpose(seen.observer_position))
    offset = light_path(found.states, observer, Order.SECOND).offset
    axes = sky_axes(jnp.transpose(seen.ra), jnp.transpose(seen.dec))
    # Stereographic, so that the far side of the sky is far.
    scale = -2 / (offset.norm() + offset.dot(axes.outward))
    residuals = [(offset.dot(axis) * scale).T for axis in (axes.east, axes.north)]
    path = jnp.where((found.status == Status.OK)[:, None], found.states.stack(), jnp.nan)
    computed = Computed(
        residuals=jnp.stack(residuals, axis=-1),
        radial_speed=radial_speed(state),
        path=path.swapaxes(0, 1),
    )
    return computed, found.status


def linear_system(slopes: Array, residual: Array) -> Array:
    return jnp.concatenate([slopes, residual[..., None]], axis=-1)


def _limited(
    step: Float[Array, "lanes 6"], state: AnyArray, path: Array, seen: Detections
) -> Float[Array, "lanes 6"]:
    def length(vectors: AnyArray) -> Array:
        return jnp.linalg.norm(vectors, axis=-1)

    reach = length(path[..., POSITION] - seen.observer_position).max(axis=1)
    circular = jnp.sqrt(MU / length(state[:, POSITION]))
    size = jnp.maximum(length(step[:, POSITION]) / reach, length(step[:, VELOCITY]) / circular)
    return jnp.nan_to_num(step / jnp.maximum(1.0, size / _LONGEST_STEP)[:, None])


def _improve(
    now: Correction, *, epoch: AnyArray, seen: Detections, planets: Planets | None, how: Controls
) -> Correction:
    value, slopes, status = linearize_with_extra(
        lambda state: compute(state, epoch, seen, planets), State.of(now.state)
    )
    slopes = Computed._make(jnp.moveaxis(leaf, 0, -1) for leaf in slopes)
    rejected, raw = jnp.asarray(now.rejected), linear_system(slopes.residuals, value.residuals)
    white = whiten(raw, seen, ~rejected & seen.used)
    prior_row = linear_system(slopes.radial_speed, value.radial_speed) * how.prior_weight
    rows = white.independent.reshape(len(epoch), -1, SYSTEM_COLUMNS)
    solved = solve_least_squares(jnp.concatenate([rows, prior_row[:, None]], axis=1))

    def after_step(system: Columns) -> Float[Array, "lanes k 2"]:
        return jnp.einsum("bkcm,bm->bkc", system[..., SLOPES], solved.step) + system[..., RESIDUAL]

    white_residuals = after_step(white.independent)
    chi2 = (white_residuals**2).sum(axis=(1, 2))
    # A step is measured in the sigmas that the residuals show, where those are the larger.
    scatter = jnp.maximum(1.0, chi2 / (2 * seen.used.sum(axis=1)))
    due = (solved.gain < JUDGE_OUTLIERS_WITHIN * scatter) & (how.leniency > 0)
    judged = judge_outliers(after_step(white.deviation), seen, rejected, leniency=how.leniency)
    outliers = jnp.where(due[:, None], judged, rejected)
    settled = (solved.gain < how.tolerance * scatter) & (outliers == rejected).all(axis=1)
    return Correction(
        state=now.state + _limited(solved.step, state=now.state, path=value.path, seen=seen),
        rejected=outliers,
        chi2=chi2,
        status=jnp.select(
            [status != Status.OK, ~jnp.isfinite(solved.gain), settled],
            [status, Status.NOT_FINITE, Status.OK],
            Status.NOT_CONVERGED,
        ),
        factor=solved.factor,
        residuals=value.residuals + jnp.einsum("bkcm,bm->bkc", slopes.residuals, solved.step),
        system=white.independent.at[..., RESIDUAL].set(white_residuals),
        path=value.path,
        transition=slopes.path,
    )


def unfitted(guess: Orbit, outliers: Bool[AnyArray, "lanes k"]) -> Correction:
    lanes, k = outliers.shape
    return Correction(
        state=guess.state,
        rejected=outliers,
        chi2=jnp.full(lanes, jnp.inf),
        status=jnp.full(lanes, int(Status.NOT_CONVERGED), int),
        factor=jnp.zeros((lanes, 6, 6)),
        residuals=jnp.zeros((lanes, k, 2)),
        system=jnp.zeros((lanes, k, 2, SYSTEM_COLUMNS)),
        path=jnp.zeros((lanes, k, 6)),
        transition=jnp.zeros((lanes, k, 6, 6)),
    )


def correct_tile(
    *,
    planets: Planets | None,
    how: Controls,
    guess: Orbit,
    outliers: Bool[AnyArray, "lanes k"],
    seen: Detections,
) -> Correction:
    """Iterate until each lane's step is small and its outliers stay put."""

    def iterate(carried: tuple[Array, Correction]) -> tuple[Array, Correction]:
        count, now = carried
        new = _improve(now, epoch=guess.epoch, seen=seen, planets=planets, how=how)
        return count + 1, select_rows(jnp.equal(now.status, Status.NOT_CONVERGED), new, now)

    def unfinished(carried: tuple[Array, Correction]) -> Array:
        count, now = carried
        return (count < how.iterations) & (now.status == Status.NOT_CONVERGED).any()

    start = unfitted(guess, outliers)
    _, end = jax.lax.while_loop(unfinished, iterate, (jnp.zeros((), int), start))
    return end
