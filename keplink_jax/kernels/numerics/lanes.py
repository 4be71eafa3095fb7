"""Choosing, gathering and regrouping the lanes of a pytree."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from keplink_jax.kernels.numerics.arrays import Mask, Shape, Tree
from keplink_jax.kernels.numerics.fusion import stored

Result = TypeVar("Result")
_GROUP_LANES = 128  # their polynomials' coefficients fit in a processor's first cache


def every(conditions: Iterable[Mask]) -> Mask:
    return reduce(jnp.logical_and, conditions)


def select(condition: Mask, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over pytrees whose leaves have the lanes last."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def select_rows(condition: Mask, chosen: Tree, otherwise: Tree) -> Tree:
    """The same for leaves that have the lanes first."""

    def where(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, a.ndim)), a, b)

    return jax.tree.map(where, chosen, otherwise)


def row_of(tree: Tree, index: int) -> Tree:
    """One index along the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def take(tree: Tree, index: Int[Array, "taken"]) -> Tree:
    """The lanes at these indices, which must be in range."""
    return jax.tree.map(lambda leaf: stored(leaf.at[index].get(mode="promise_in_bounds")), tree)


def flatten_batch(tree: Tree, batch: Shape) -> Tree:
    """Leaves that begin with the axes `batch`, with one axis of lanes in their place."""
    return jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]), tree
    )


def unflatten_batch(tree: Tree, batch: Shape) -> Tree:
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), tree)


def in_groups(function: Callable[[Tree], Result], lanes: Tree) -> Result:
    """Apply a function to small groups of lanes. In its results the lanes move from last to first.

    All the slots of a group are then worked through while its data are in the processor's cache.
    """
    count = len(jax.tree.leaves(lanes)[0])
    if count <= _GROUP_LANES:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), stored(function(lanes)))

    def split(leaf: Array) -> Array:
        return jnp.pad(leaf, (0, -count % _GROUP_LANES)).reshape(-1, _GROUP_LANES)

    def join(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, -1, 1).reshape(-1, *leaf.shape[1:-1])[:count]

    return jax.tree.map(join, stored(jax.vmap(function)(jax.tree.map(split, lanes))))
