"""The one least-squares loop. Every fit, from a pair's conic to an n-body orbit, plugs into it.

The loop linearises the residuals with `jax.jacfwd`, shortens a step that goes too far, and repeats.
A `LeastSquares` problem says what the residuals are, how to solve for the step, and what to keep.
"""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int, PyTree

from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.derivatives import linearize_with_extra

Unknowns = TypeVar("Unknowns")  # a pytree with one array of lanes for each unknown
Fit = TypeVar("Fit")


class Linearized(NamedTuple, Generic[Unknowns]):
    unknowns: Unknowns
    value: PyTree
    slopes: PyTree  # like `value`, with a new first axis over the unknowns
    extra: PyTree


class Update(NamedTuple):
    step: list[Lanes]  # to be added to each unknown
    size: Lanes  # beyond 1 the linear model is no guide, and the step is shortened to that
    working: PyTree  # whatever else `assess` needs of the solution


class LeastSquares(ABC, Generic[Unknowns, Fit]):
    @abstractmethod
    def model(self, unknowns: Unknowns, iteration: Array, fit: Fit) -> tuple[PyTree, PyTree]:
        """The values to be differentiated, and any others."""

    @abstractmethod
    def solve(self, here: Linearized[Unknowns], fit: Fit) -> Update: ...

    @abstractmethod
    def assess(self, here: Linearized[Unknowns], update: Update, fit: Fit) -> Fit:
        """The fit after this iteration, given the shortened step."""

    def constrain(self, unknowns: Unknowns) -> Unknowns:
        return unknowns

    def unfinished(self, fit: Fit) -> Bool[Array, ""] | bool:
        return True


def gauss_newton(
    problem: LeastSquares[Unknowns, Fit], start: Unknowns, blank: Fit, most: Int[Array, ""] | int
) -> Fit:
    """Iterate at `most` so many times. `blank` is the fit before the first."""

    def iterate(carried: tuple[Array, Unknowns, Fit]) -> tuple[Array, Unknowns, Fit]:
        count, unknowns, fit = carried
        linear = linearize_with_extra(lambda at: problem.model(at, count, fit), unknowns)
        update = problem.solve(here := Linearized(unknowns, *linear), fit)
        shrink = 1 / jnp.maximum(1.0, update.size)
        step, (leaves, structure) = [shrink * dx for dx in update.step], jax.tree.flatten(unknowns)
        moved = jax.tree.unflatten(structure, [x + dx for x, dx in zip(leaves, step, strict=True)])
        fit = problem.assess(here, update._replace(step=step), fit)
        return count + 1, problem.constrain(moved), fit

    def goes_on(carried: tuple[Array, Unknowns, Fit]) -> Array:
        count, _, fit = carried
        return count < most if (busy := problem.unfinished(fit)) is True else (count < most) & busy

    first, is_once = (jnp.int32(0), start, blank), isinstance(most, int) and most == 1
    *_, fit = iterate(first) if is_once else jax.lax.while_loop(goes_on, iterate, first)
    return fit
