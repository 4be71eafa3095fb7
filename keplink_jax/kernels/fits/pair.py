"""What the two fits to a pair of tracks share: `conic.py` for any gap, and `chord.py` for short.

A tracklet's position is far better known than its rate, so both lines of sight are held fixed, and
the four rates are fitted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from keplink_jax.kernels.dynamics.light_time import light_time
from keplink_jax.kernels.fits.track import Track
from keplink_jax.kernels.numerics.arrays import Lanes, Tree
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.gauss_newton import LeastSquares, Linearized, Update, gauss_newton
from keplink_jax.kernels.numerics.lanes import select
from keplink_jax.kernels.numerics.matrices import Cholesky
from keplink_jax.kernels.numerics.sums import inner
from keplink_jax.kernels.numerics.vectors import Vec

# All unknowns are logarithms or eccentricities, so one scale serves them. The damping is a prior
# of 0.5 on each step, which keeps the directions that the rates leave free from running away.
_DAMPING, _LONGEST_STEP = 4.0, 0.35


class PairOrbit(NamedTuple):
    """Distances (au) and heliocentric velocities (au/day) when the light left, at both ends."""

    rho1: Lanes
    rho2: Lanes
    v1: Vec
    v2: Vec


class TrackPair(NamedTuple):
    first: Track
    second: Track

    def positions(self, rho1: Lanes, rho2: Lanes) -> tuple[Vec, Vec]:
        return self.first.sight.position(rho1), self.second.sight.position(rho2)

    def flight_days(self, rho1: Lanes, rho2: Lanes) -> Lanes:
        return self.second.epoch - self.first.epoch - light_time(rho2 - rho1)

    def rate_residuals(self, orbit: PairOrbit) -> list[Lanes]:
        """Four, in sigmas."""
        first, second = self
        return [
            *first.rate_residuals((orbit.v1 - first.sight.q_dot) * (1 / orbit.rho1)),
            *second.rate_residuals((orbit.v2 - second.sight.q_dot) * (1 / orbit.rho2)),
        ]


class PairFit(NamedTuple, Generic[Tree]):
    """The best point that a fit met."""

    unknowns: Tree
    chi2: Lanes
    phase: Lanes  # as in `Flight`; only where the problem has one that it does not fit
    phase_variance: Lanes


@dataclass(frozen=True)
class PairProblem(LeastSquares[Tree, PairFit[Tree]]):
    # From the unknowns and the iteration's number: residuals in sigmas, and the phase or None.
    residuals: Callable[[Tree, Array], tuple[list[Lanes], Lanes | None]]
    bound: Callable[[Tree], Tree] = lambda unknowns: unknowns

    def model(self, unknowns: Tree, iteration: Array, _: PairFit[Tree]) -> tuple[PyTree, None]:
        return self.residuals(unknowns, iteration), None

    def solve(self, here: Linearized[Tree], _: PairFit[Tree]) -> Update:
        (values, _), (slopes, phase_slopes) = here.value, stored(here.slopes)
        columns = [list(column) for column in zip(*slopes, strict=True)]
        lower_triangle = [
            [inner(a, b) + (_DAMPING if a is b else 0) for b in columns[: i + 1]]
            for i, a in enumerate(columns)
        ]
        normal = Cholesky.of(lower_triangle)
        step = normal.solve([-inner(column, values) for column in columns])
        variance = None if phase_slopes is None else normal.mahalanobis(list(phase_slopes))
        return Update(step, jnp.sqrt(inner(step, step)) * (1 / _LONGEST_STEP), variance)

    def assess(self, here: Linearized[Tree], update: Update, fit: PairFit[Tree]) -> PairFit[Tree]:
        values, phase = here.value
        new = fit._replace(unknowns=here.unknowns, chi2=inner(values, values))
        if phase is not None:
            new = new._replace(phase=phase, phase_variance=update.working)
        return select(new.chi2 < fit.chi2, new, fit)

    def constrain(self, unknowns: Tree) -> Tree:
        return self.bound(unknowns)

    def fit(self, start: Tree, iterations: int) -> PairFit[Tree]:
        worst = jnp.full_like(jax.tree.leaves(start)[0], jnp.inf)
        return gauss_newton(self, start, PairFit(start, worst, worst, worst), iterations)
