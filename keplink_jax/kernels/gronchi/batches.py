"""Not in the paper: its formulas over batches, with masks for failure and implicit derivatives."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.gronchi.attributable import Attributable, batch_of, broadcast_attributable
from keplink_jax.kernels.gronchi.integrals import Sight, sight_of
from keplink_jax.kernels.gronchi.solutions import (
    Candidates,
    Root,
    Solutions,
    StackedSights,
    is_bound,
)
from keplink_jax.kernels.numerics.arrays import Mask, Tree
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.implicit import implicit_root, mask_inputs
from keplink_jax.kernels.numerics.lanes import (
    every,
    flatten_batch,
    in_groups,
    select_rows,
    unflatten_batch,
)
from keplink_jax.kernels.numerics.shapes import common_batch, stretched
from keplink_jax.kernels.status import Status


def solve_batch(
    given: Mapping[str, Attributable],
    polished: Callable[[Sequence[Sight]], tuple[Candidates, Mask]],
    phi: Callable[[Array, StackedSights], Array],
    *,
    calls_lapack: bool,
) -> Solutions:
    """Link2 or Link3 on attributables under their arguments' names.

    `polished` gives the candidates, and whether each has converged. `phi` gives their derivatives.
    """

    def solve(atts: list[Attributable]) -> Solutions:
        sights = stored([sight_of(att) for att in atts])
        found, converged = polished(sights)
        physical = found.roots.real & every(map(is_bound, sights, found.rho, found.rho_dot))
        physical, converged = stored((physical, converged))
        valid = physical & converged & ~found.degenerate
        finite = jnp.isfinite(sum(jax.tree.leaves(sights)))
        status = jnp.select(
            [~finite, found.degenerate, reduce(jnp.logical_or, physical & ~converged)],
            [Status.NOT_FINITE, Status.DEGENERATE, Status.NOT_CONVERGED],
            Status.OK,
        )
        rho, rho_dot = (
            stored(jnp.stack(stored([jnp.where(valid, part, 0.0) for part in parts]))).T
            for parts in (found.rho, found.rho_dot)
        )
        return Solutions(rho, rho_dot, valid=stored(valid).T, status=status.astype(jnp.int32))

    def with_derivative(unknowns: Array, sights: StackedSights, valid: Array) -> Array:
        return implicit_root(phi, unknowns, sights, valid=valid)

    batch = common_batch({name: batch_of(name, att) for name, att in given.items()})
    atts = flatten_batch([broadcast_attributable(att, batch) for att in given.values()], batch)
    found = in_groups(solve, jax.lax.stop_gradient(atts), calls_lapack=calls_lapack)
    unknowns, valid = Root(found.rho, found.rho_dot).stack(), found.valid
    sights = StackedSights.of(mask_inputs(valid.any(axis=1), atts))
    each_slot = jax.vmap(jax.vmap(with_derivative, (0, None, 0)))
    rho, rho_dot = map(jnp.asarray, Root.of(each_slot(unknowns, sights, valid)))
    return unflatten_batch(found._replace(rho=rho, rho_dot=rho_dot), batch)


def for_valid_slots(
    function: Callable[[Sequence[Attributable], Root], Tree],
    attributables: Sequence[Attributable],
    solutions: Solutions,
    *,
    weighted: bool = True,
) -> Tree:
    """`function` with every slot as a lane. Invalid slots give zeros, and have no derivatives."""
    if not isinstance(solutions, Solutions) or not jnp.ndim(solutions.valid):
        raise ValueError("solutions must be what link2 or link3 returned, with its axis of slots")
    slots, count = solutions.valid.shape, solutions.rho.shape[-1]
    if len(attributables) != count:
        raise ValueError(f"the solutions are for {count} attributables, not {len(attributables)}")
    for k, att in enumerate(attributables):
        name, batch = f"attributables[{k}]", slots[:-1]
        own = batch_of(name, att, weighted=weighted)
        if common_batch({name: own, "solutions": batch}) != batch:
            raise ValueError(f"{name} has the batch shape {own}, and solutions has {batch}")
    root = Root(
        rho=stretched("solutions.rho", solutions.rho, (*slots, count)),
        rho_dot=stretched("solutions.rho_dot", solutions.rho_dot, (*slots, count)),
    )
    atts = [broadcast_attributable(att[..., None], slots) for att in attributables]
    valid = solutions.valid.ravel()
    results = function(*mask_inputs(valid, flatten_batch((atts, root), slots)))
    zeros = jax.tree.map(jnp.zeros_like, results)
    return unflatten_batch(select_rows(valid, results, zeros), slots)
