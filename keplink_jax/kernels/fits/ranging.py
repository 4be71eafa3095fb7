"""N-body fits to a short arc, in unknowns that can hold its distance and its radial speed.

The unknowns are those of Bernstein and Khushalani (2000). In a frame at the observer whose third
axis is the line of sight, they are the body's x, y, x', y' and z', each over its z, and 1 / z. What
is seen is nearly linear in them, so Gauss-Newton converges from afar, and at any distance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits.corrections import RESIDUAL, Controls, OrbitProblem
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.gauss_newton import Linearized
from keplink_jax.kernels.status import Status

# Among the unknowns: the four that any tracklet gives, and the two that it leaves open.
PLACE, RATE, MEASURED, OPEN = slice(0, 2), slice(2, 4), slice(0, 4), slice(4, 6)
RADIAL_RATE, INVERSE_RHO = 4, 5  # 1/day and 1/au
_LONGEST_STEP = 0.5  # the share by which a step may change the distance, anywhere along the arc
_TOLERANCE = 0.05  # squared sigmas of a last step, whose effect on chi-square is then linear


class ObserverFrame(NamedTuple):
    epoch: Float[AnyArray, "..."]  # MJD in TT
    origin: Float[AnyArray, "... 6"]  # a heliocentric state: the observer, moving with the Earth
    axes: Float[AnyArray, "... 3 3"]  # rows: east, north and outward


class RangePrior(NamedTuple):
    """A Gaussian prior on the two open unknowns. A narrow one fixes them."""

    centre: Float[AnyArray, "lanes 2"]
    sigma: Float[AnyArray, "lanes 2"]


class RangeFit(NamedTuple):
    unknowns: Float[AnyArray, "lanes 6"]
    # F, where their covariance is F F'. It is upper triangular, so its first columns give the
    # covariance of the first unknowns when the later ones are known.
    factor: Float[AnyArray, "lanes 6 6"]
    chi2: Float[AnyArray, "lanes k"]  # of each detection; NaN if the orbit hits something
    converged: Bool[AnyArray, "lanes"]


def state_in(frame: ObserverFrame, unknowns: Float[AnyArray, "... 6"]) -> Float[AnyArray, "... 6"]:
    """Heliocentric, in NumPy or JAX as given."""
    xp, across = unknowns.__array_namespace__(), frame.axes[..., :2, :]
    position = (unknowns[..., PLACE, None] * across).sum(axis=-2) + frame.axes[..., 2, :]
    velocity = (unknowns[..., RATE.start : INVERSE_RHO, None] * frame.axes).sum(axis=-2)
    scaled = xp.concat([position, velocity], axis=-1)
    return frame.origin + scaled / unknowns[..., INVERSE_RHO, None]


@dataclass(frozen=True)
class _RangingProblem(OrbitProblem):
    frame: ObserverFrame
    range_prior: RangePrior

    def state(self, unknowns: list[Lanes]) -> State:
        return stored(State.of(state_in(self.frame, jnp.stack(unknowns, axis=-1))))

    def prior(self, unknowns: list[Lanes]) -> list[Lanes]:
        centre, sigma = self.range_prior
        return list((jnp.stack(unknowns[OPEN]) - centre.T) / sigma.T)

    def step_size(self, here: Linearized[list[Lanes]], step: list[Lanes]) -> Lanes:
        now, span = here.unknowns, jnp.abs(self.seen.mjd_tt - self.epoch[:, None]).max(axis=1)
        receding = jnp.abs(step[RADIAL_RATE]) * span / (1 + jnp.abs(now[RADIAL_RATE]) * span)
        return jnp.maximum(receding, jnp.abs(step[INVERSE_RHO]) / now[INVERSE_RHO]) / _LONGEST_STEP


def fit_ranges(
    *,
    planets: Planets,
    iterations: Int[Array, ""],
    frame: ObserverFrame,
    start: Float[Array, "lanes 6"],
    prior: RangePrior,
    seen: Detections,
) -> RangeFit:
    how = Controls(_TOLERANCE, leniency=0.0, prior_weight=1.0)
    problem = _RangingProblem(Forces(planets), how, frame.epoch, seen, frame, prior)
    fit = problem.fit(start, jnp.zeros_like(seen.used), iterations)
    converged = jnp.equal(fit.status, Status.OK)
    squares = (fit.system[..., RESIDUAL] ** 2).sum(axis=-1)
    chi2 = jnp.where((converged | fit.busy)[:, None], squares, jnp.nan)
    return RangeFit(fit.unknowns, fit.factor, chi2, converged)
