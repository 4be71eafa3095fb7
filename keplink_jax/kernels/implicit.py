"""The one rule by which converged roots and fits are differentiated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.vectors import with_slope


def solve_dense(matrix: Array, vector: Array) -> Array:
    """Gauss-Jordan elimination with row pivoting for a small system; no LAPACK, so it runs on any device."""
    size = matrix.shape[-1]
    rows = jnp.arange(size)
    scale = 1 / jax.lax.stop_gradient(jnp.abs(matrix).max(axis=-1, keepdims=True))

    def eliminate(k: Array, table: Array) -> Array:
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(table[:, k]), -1.0))
        table = table[jnp.where(rows == k, pivot, jnp.where(rows == pivot, k, rows))]
        unit = table[k] / table[k, k]
        return jnp.where((rows == k)[:, None], unit, table - table[:, k, None] * unit)

    inverse = jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix * scale, jnp.diag(scale[:, 0])]))[:, size:]
    return inverse @ vector


def mask_inputs(valid: Array, data: Any) -> Any:
    """The same values, with no derivative where not `valid`: a masked lane's NaN then reaches no gradient."""

    def mask(leaf: Array) -> Array:
        return jnp.where(jnp.expand_dims(valid, range(valid.ndim, leaf.ndim)), leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(mask, data)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(
    equations: Callable[[Array, Any, Any], Array], root: Array, data: Any, fixed: Any, valid: Array
) -> Array:
    """`root`, with the derivative -(dPhi/dR)^-1 dPhi/dA that Phi = equations(root, data, fixed) = 0 implies.

    Only `data` is differentiated. An invalid root has derivative zero.
    """
    return root


@implicit_root.defjvp
def _implicit_root_jvp(
    equations: Callable[[Array, Any, Any], Array], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    root, data, fixed, valid = primals
    root = implicit_root(equations, root, data, fixed, valid)
    slope = jax.jacfwd(equations)(root, mask_inputs(valid, data), fixed)
    change = jax.jvp(lambda given: equations(root, mask_inputs(valid, given), fixed), (data,), (tangents[1],))[1]
    return root, jnp.where(valid, -solve_dense(slope, change), 0.0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_scalar_root(equation: Callable[[Array, Any], Array], root: Array, data: Any) -> Array:
    """The same rule where every element of `root` solves an equation of its own."""
    return root


@implicit_scalar_root.defjvp
def _implicit_scalar_root_jvp(equation: Callable[[Array, Any], Array], primals: Any, tangents: Any) -> Any:
    root, data = implicit_scalar_root(equation, *primals), primals[1]
    slope = with_slope(lambda at: equation(at, data), root)[1]
    return root, jax.jvp(partial(equation, root), (data,), (tangents[1],))[1] * (-1 / slope)
