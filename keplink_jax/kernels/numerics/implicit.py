"""The one rule by which converged roots and fits are differentiated.

Where Phi(R; A) = 0 defines R as a function of the data A, dR = -(dPhi/dR)^-1 (dPhi/dA) dA. The
iteration that found R plays no part.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from keplink_jax.kernels.numerics.arrays import Lanes, Mask, Tree
from keplink_jax.kernels.numerics.derivatives import slope_of
from keplink_jax.kernels.numerics.lanes import select_rows
from keplink_jax.kernels.numerics.matrices import solve_dense


def mask_inputs(valid: Mask, data: Tree) -> Tree:
    """The same values with no derivative where not `valid`, so no NaN there reaches a gradient."""
    return select_rows(valid, data, jax.lax.stop_gradient(data))


def implicit_root(
    equations: Callable[..., Float[Array, "n"]],
    root: Float[Array, "n"],
    data: PyTree,
    *,
    valid: Bool[Array, ""],
) -> Float[Array, "n"]:
    """One lane's `root` of equations(root, data) = 0, with its derivative in `data`.

    A root that is not `valid` has the derivative zero.
    """
    return _implicit_root(equations, root, data, valid)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit_root(
    equations: Callable[..., Array], root: Array, data: PyTree, valid: Array
) -> Array:
    return root


@_implicit_root.defjvp
def _implicit_root_jvp(
    equations: Callable[..., Array], primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    (root, data, valid), (_, data_change, _) = primals, tangents
    root = _implicit_root(equations, root, data, valid)

    def at_root(given: PyTree) -> Array:
        return equations(root, mask_inputs(valid, given))

    slope = jax.jacfwd(equations)(root, mask_inputs(valid, data))
    _, change = jax.jvp(at_root, (data,), (data_change,))
    return root, jnp.where(valid, -solve_dense(slope, change), 0.0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_scalar_root(
    equation: Callable[[Lanes, Tree], Lanes], root: Lanes, data: Tree
) -> Lanes:
    """The same rule where every lane of `root` solves an equation of its own."""
    return root


@implicit_scalar_root.defjvp
def _implicit_scalar_root_jvp(
    equation: Callable[[Lanes, Tree], Lanes],
    primals: tuple[Lanes, Tree],
    tangents: tuple[Lanes, Tree],
) -> tuple[Lanes, Lanes]:
    (root, data), (_, data_change) = primals, tangents
    root = implicit_scalar_root(equation, root, data)
    slope = slope_of(lambda at: equation(at, data), root)
    _, change = jax.jvp(partial(equation, root), (data,), (data_change,))
    return root, change * (-1 / slope)
