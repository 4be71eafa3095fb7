"""Choosing, gathering and regrouping the lanes of a pytree."""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from keplink_jax.kernels.numerics.arrays import AnyArray, Mask, Shape, Tree
from keplink_jax.kernels.numerics.fusion import CAN_BE_ONE_KERNEL, as_one_kernel, stored

Result = TypeVar("Result")
_ONE_KERNEL_GROUP_LANES = 64  # their arrays stay in a core's nearest cache
# XLA shares each loop among a CPU's threads, and a smaller group is done before one wakes.
_GROUP_LANES = 4096
_ACCELERATOR_GROUP_LANES = 1 << 16  # enough to fill one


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


def row_of(tree: Tree, index: int | Int[Array, ""]) -> Tree:
    """One index along the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def take(tree: Tree, index: Int[AnyArray, "taken"]) -> Tree:
    """The lanes at these indices, which must be in range."""
    return jax.tree.map(lambda leaf: stored(leaf.at[index].get(mode="promise_in_bounds")), tree)


def flatten_batch(tree: Tree, batch: Shape) -> Tree:
    """Leaves that begin with the axes `batch`, with one axis of lanes in their place."""
    return jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]), tree
    )


def unflatten_batch(tree: Tree, batch: Shape) -> Tree:
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), tree)


def in_groups(function: Callable[[Tree], Result], rows: Tree, *, calls_lapack: bool) -> Result:
    """A function of one group of rows after another, so that any number cost the same each.

    A group's size suits the device that the program is lowered for.
    """
    count, function = len(jax.tree.leaves(rows)[0]), jax.jit(function)  # traced once for each size
    if count <= _ONE_KERNEL_GROUP_LANES:
        return function(rows)
    on_cpu: Callable[[Tree], Result] = partial(_on_each_device, function, _GROUP_LANES)
    if CAN_BE_ONE_KERNEL and jax.device_count() == 1 and not calls_lapack:
        on_cpu = as_one_kernel(partial(_group_by_group, function, _ONE_KERNEL_GROUP_LANES))
    on_accelerator = partial(_on_each_device, function, _ACCELERATOR_GROUP_LANES)
    return jax.lax.platform_dependent(rows, cpu=on_cpu, default=on_accelerator)


def _on_each_device(function: Callable[[Tree], Result], size: int, rows: Tree) -> Result:
    count, devices = len(jax.tree.leaves(rows)[0]), jax.device_count()
    grouped = partial(_group_by_group, function, size)
    if count <= size or devices == 1 or count % devices:
        return grouped(rows)
    # The rows may be sharded, so each device goes through its own.
    shares = (devices, count // devices)
    return flatten_batch(jax.vmap(grouped)(unflatten_batch(rows, shares)), shares)


def _group_by_group(function: Callable[[Tree], Result], size: int, rows: Tree) -> Result:
    """The last group overlaps the one before it, which spares a padded copy of the input."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return function(rows)

    def group(first: Array | int) -> Tree:
        return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, size), rows)

    def step(number: Array, results: Result) -> Result:
        first = jnp.minimum(number * size, count - size)

        def write(whole: Array, part: Array) -> Array:
            begin = first * (part.size // size)
            return jax.lax.dynamic_update_slice_in_dim(whole, stored(part.ravel()), begin, 0)

        return jax.tree.map(write, results, function(group(first)))

    # Flat, or XLA would keep them transposed and turn them all round at the end, out of the cache.
    example = jax.eval_shape(function, group(0))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.size // size * count, leaf.dtype), example)
    flat = jax.lax.fori_loop(0, -(-count // size), step, blank)
    return jax.tree.map(lambda leaf, own: leaf.reshape(count, *own.shape[1:]), flat, example)
