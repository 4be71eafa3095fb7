"""What the two fits to a pair of tracks share: `conic.py` for any gap, and `chord.py` for short.

A tracklet's position is far better known than its rate, so both lines of sight are held fixed, and
the four rates are fitted.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.dynamics.light_time import light_time
from keplink_jax.kernels.fits.track import Track
from keplink_jax.kernels.numerics.arrays import Lanes, Tree
from keplink_jax.kernels.numerics.derivatives import linearize
from keplink_jax.kernels.numerics.fusion import stored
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


class Residuals(NamedTuple):
    fitted: list[Lanes]  # sigmas
    watched: Lanes | None = None  # not fitted, but wanted with its variance


class Descent(NamedTuple, Generic[Tree]):
    unknowns: Tree
    chi2: Lanes
    watched: Lanes
    watched_variance: Lanes


def _normal_matrix(columns: list[list[Lanes]]) -> list[list[Lanes]]:
    return [
        [inner(a, b) + (_DAMPING if a is b else 0) for b in columns[: i + 1]]
        for i, a in enumerate(columns)
    ]


def descend(
    residuals: Callable[[Tree, Array], Residuals],
    start: Tree,
    *,
    steps: int,
    constrain: Callable[[Tree], Tree] = lambda unknowns: unknowns,
) -> Descent[Tree]:
    """Damped Gauss-Newton on residuals(unknowns, step number). Returns the best point met."""
    structure = jax.tree.structure(start)
    worst = jnp.full_like(jax.tree.leaves(start)[0], jnp.inf)

    def step(number: Array, carried: tuple[Tree, Descent[Tree]]) -> tuple[Tree, Descent[Tree]]:
        now, best = carried
        value, slopes = linearize(lambda at: residuals(at, number), now)
        slopes, unknowns = stored(slopes), jax.tree.leaves(now)
        columns = [[slope[k] for slope in slopes.fitted] for k in range(len(unknowns))]
        normal = Cholesky.of(_normal_matrix(columns))
        change = normal.solve([inner(column, value.fitted) for column in columns])
        shrink = jax.lax.rsqrt(jnp.maximum(1.0, inner(change, change) / _LONGEST_STEP**2))
        moved = [x - shrink * dx for x, dx in zip(unknowns, change, strict=True)]

        here = best._replace(unknowns=now, chi2=inner(value.fitted, value.fitted))
        if value.watched is not None and slopes.watched is not None:
            variance = normal.mahalanobis(list(slopes.watched))
            here = here._replace(watched=value.watched, watched_variance=variance)
        following = constrain(jax.tree.unflatten(structure, moved))
        return following, select(here.chi2 < best.chi2, here, best)

    blank = Descent(unknowns=start, chi2=worst, watched=worst, watched_variance=worst)
    _, best = jax.lax.fori_loop(0, steps, step, (start, blank))
    return best
