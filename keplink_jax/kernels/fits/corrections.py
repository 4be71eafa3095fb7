"""Differential corrections: from a first guess to the least-squares orbit of some detections.

The unknowns are the six of a state, followed by any number of parameters of the forces.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.propagation import flow
from keplink_jax.kernels.dynamics.state import POSITION, STATE_SIZE, VELOCITY, State
from keplink_jax.kernels.fits.outliers import judge_outliers
from keplink_jax.kernels.fits.prior import radial_speed_residual
from keplink_jax.kernels.fits.whitening import Columns, whiten
from keplink_jax.kernels.gronchi.integrals import sky_axes
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask, Scalar
from keplink_jax.kernels.numerics.gauss_newton import LeastSquares, Linearized, Update, gauss_newton
from keplink_jax.kernels.numerics.lanes import select_rows
from keplink_jax.kernels.numerics.matrices import solve_least_squares
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.status import Status
from keplink_jax.kernels.thresholds import JUDGE_OUTLIERS_WITHIN

SLOPES, RESIDUAL = slice(0, -1), -1  # the columns of a linear system [J | r]
# Of the distance from the observer, and of the circular speed: beyond that no fit is linear.
_LONGEST_STEP = 0.3


class Controls(NamedTuple):
    tolerance: Scalar  # a lane has converged once its squared step, in sigmas, is below this
    leniency: Scalar  # as for `judge_outliers`; 0 leaves the outliers as they were given
    prior_weight: Scalar  # of the prior on the radial speed, for arcs too short to fix that


class Correction(NamedTuple):
    """Where the iteration stands, for k detections and n unknowns."""

    unknowns: Float[AnyArray, "lanes n"]
    rejected: Bool[AnyArray, "lanes k"]
    chi2: Float[AnyArray, "lanes"]
    status: Int[AnyArray, "lanes"]
    factor: Float[AnyArray, "lanes n n"]  # F, where the unknowns' covariance is F F'
    residuals: Float[AnyArray, "lanes k 2"]  # observed minus computed, rad
    system: Float[AnyArray, "lanes k 2 n+1"]  # whitened, and zero for outliers
    path: Float[AnyArray, "lanes k 6"]  # the states at the detections; NaN after a fault
    transition: Float[AnyArray, "lanes k 6 n"]  # their derivatives in the unknowns

    @classmethod
    def blank(cls, guess: AnyArray, outliers: Bool[AnyArray, "lanes k"]) -> "Correction":
        (lanes, k), n = outliers.shape, guess.shape[-1]
        return cls(
            unknowns=guess,
            rejected=outliers,
            chi2=jnp.full(lanes, jnp.inf),
            status=jnp.full(lanes, int(Status.NOT_CONVERGED), int),
            factor=jnp.zeros((lanes, n, n)),
            residuals=jnp.zeros((lanes, k, 2)),
            system=jnp.zeros((lanes, k, 2, n + 1)),
            path=jnp.zeros((lanes, k, STATE_SIZE)),
            transition=jnp.zeros((lanes, k, STATE_SIZE, n)),
        )

    @property
    def busy(self) -> Mask:
        return jnp.equal(self.status, Status.NOT_CONVERGED)


class Computed(NamedTuple):
    residuals: Float[Array, "lanes k 2"]
    prior: Float[Array, "lanes rows"]  # in sigmas
    path: Float[Array, "lanes k 6"]


def sky_residuals(states: State, seen: Detections) -> Float[Array, "lanes k 2"]:
    """Observed minus computed, to the east and north, for states shaped (k, lanes)."""
    observer = Vec._make(jnp.transpose(seen.observer_position))
    offset = light_path(states, observer, Order.SECOND).offset
    axes = sky_axes(jnp.transpose(seen.ra), jnp.transpose(seen.dec))
    scale = -2 / (offset.norm() + offset.dot(axes.outward))  # stereographic: the far side is far
    return jnp.stack([(offset.dot(axis) * scale).T for axis in (axes.east, axes.north)], axis=-1)


def _linear_system(slopes: Array, residual: Array) -> Array:
    return jnp.concatenate([jnp.moveaxis(slopes, 0, -1), residual[..., None]], axis=-1)


@dataclass(frozen=True)
class OrbitProblem(LeastSquares[list[Lanes], Correction]):
    """With a heliocentric state as the unknowns. `ranging.py` fits in other ones."""

    forces: Forces
    how: Controls
    epoch: Float[AnyArray, "lanes"]
    seen: Detections

    def state(self, unknowns: list[Lanes]) -> State:
        return State(Vec._make(unknowns[POSITION]), Vec._make(unknowns[VELOCITY]))

    def prior(self, unknowns: list[Lanes]) -> list[Lanes]:
        return [self.how.prior_weight * radial_speed_residual(self.state(unknowns))]

    def step_size(self, here: Linearized[list[Lanes]], step: list[Lanes]) -> Lanes:
        offset = here.value.path[..., POSITION] - self.seen.observer_position
        change = self.state(step)
        reach = jnp.linalg.norm(offset, axis=-1).max(axis=1)
        circular = jnp.sqrt(MU / self.state(here.unknowns).r.norm())
        return jnp.maximum(change.r.norm() / reach, change.v.norm() / circular) / _LONGEST_STEP

    def model(self, unknowns: list[Lanes], _: Array, fit: Correction) -> tuple[Computed, Array]:
        # A lane that is done gets no times to reach, since a tile waits for its slowest.
        epoch = jnp.asarray(self.epoch)
        times = jnp.where(fit.busy, jnp.transpose(self.seen.mjd_tt), epoch)
        found = flow(self.state(unknowns), epoch, times, self.forces, unknowns[STATE_SIZE:])
        path = jnp.where((found.status == Status.OK)[:, None], found.states.stack(), jnp.nan)
        prior = jnp.stack(self.prior(unknowns), axis=-1)
        computed = Computed(sky_residuals(found.states, self.seen), prior, path.swapaxes(0, 1))
        return computed, found.status

    def solve(self, here: Linearized[list[Lanes]], fit: Correction) -> Update:
        raw = _linear_system(here.slopes.residuals, here.value.residuals)
        white = whiten(raw, self.seen, ~jnp.asarray(fit.rejected) & self.seen.used)
        rows = white.independent.reshape(len(raw), -1, raw.shape[-1])
        prior = _linear_system(here.slopes.prior, here.value.prior)
        solved = solve_least_squares(jnp.concatenate([rows, prior], axis=1))
        step = list(jnp.nan_to_num(solved.step).T)
        return Update(step, jnp.nan_to_num(self.step_size(here, step)), (raw, white, solved))

    def assess(self, here: Linearized[list[Lanes]], update: Update, fit: Correction) -> Correction:
        seen, how, rejected = self.seen, self.how, jnp.asarray(fit.rejected)
        (raw, white, solved), step = update.working, jnp.stack(update.step, axis=-1)

        def after_step(system: Columns) -> Float[Array, "lanes k 2"]:
            return jnp.einsum("bkcm,bm->bkc", system[..., SLOPES], step) + system[..., RESIDUAL]

        white_residuals = after_step(white.independent)
        chi2 = (white_residuals**2).sum(axis=(1, 2))
        # A step is measured in the sigmas that the residuals show, where those are the larger.
        scatter = jnp.maximum(1.0, chi2 / (2 * seen.used.sum(axis=1)))
        due = (solved.gain < JUDGE_OUTLIERS_WITHIN * scatter) & (how.leniency > 0)
        judged = judge_outliers(after_step(white.deviation), seen, rejected, leniency=how.leniency)
        outliers = jnp.where(due[:, None], judged, rejected)
        small = (solved.gain < how.tolerance * scatter) & (update.size < 1)
        converged = small & (outliers == rejected).all(axis=1)
        improved = Correction(
            unknowns=jnp.stack(here.unknowns, axis=-1) + step,
            rejected=outliers,
            chi2=chi2,
            status=jnp.select(
                [here.extra != Status.OK, ~jnp.isfinite(solved.gain), converged],
                [here.extra, Status.NOT_FINITE, Status.OK],
                Status.NOT_CONVERGED,
            ),
            factor=solved.factor,
            residuals=after_step(raw),
            system=white.independent.at[..., RESIDUAL].set(white_residuals),
            path=here.value.path,
            transition=jnp.moveaxis(here.slopes.path, 0, -1),
        )
        return select_rows(fit.busy, improved, fit)

    def unfinished(self, fit: Correction) -> Array:
        return fit.busy.any()

    def fit(
        self,
        guess: Float[AnyArray, "lanes n"],
        outliers: Bool[AnyArray, "lanes k"],
        iterations: Int[Array, ""] | int,
    ) -> Correction:
        """Iterate until each lane's step is small and its outliers stay put."""
        start = jax.lax.stop_gradient(jnp.asarray(guess))
        return gauss_newton(self, list(start.T), Correction.blank(start, outliers), iterations)
