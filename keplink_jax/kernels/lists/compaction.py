"""Gathering the lanes that pass a gate into a fixed space, so that only they cost further work."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from keplink_jax.kernels.lists.room import loops_are_fixed
from keplink_jax.kernels.numerics.arrays import Tree
from keplink_jax.kernels.numerics.fusion import stored

_MASK_ROWS = 8  # see `survivors`


class Survivors(NamedTuple):
    indices: Int[Array, "capacity"]  # into the flattened mask, padded with 0
    number: Int[Array, ""]  # of all that passed, which may be more than the capacity

    @property
    def present(self) -> Bool[Array, "capacity"]:
        return jnp.arange(len(self.indices)) < self.number

    @property
    def load(self) -> Array:
        """Above 1, some were left out."""
        return self.number / len(self.indices)


def survivors(mask: Bool[Array, "rows lanes"], capacity: int) -> Survivors:
    """The first `capacity` true elements, lane by lane."""
    flags = stored(mask).astype(jnp.int32)
    # A sum down the few rows vectorises, so the slow cumulative sum runs only once over the lanes.
    running = [flags[0]]
    for row in flags[1:]:
        running.append(running[-1] + row)
    in_lane = running[-1]
    before = jnp.cumsum(in_lane, dtype=jnp.int32) - in_lane
    place = stored(jnp.where(flags > 0, before + jnp.stack(running) - 1, capacity)).ravel()
    everyone = jnp.arange(flags.size, dtype=jnp.int32)
    index = jnp.zeros(capacity, jnp.int32).at[place].set(everyone, mode="drop")
    return Survivors(index, before[-1] + in_lane[-1])


def highest(
    keys: Int[Array, "lanes many"], most: Array | int, capacity: int, *, bits: int
) -> tuple[Int[Array, "lanes capacity"], Bool[Array, "lanes capacity"]]:
    """The places of each lane's highest positive keys, in no order, and which of those are filled.

    A bisection on the keys' `bits` finds the bar, so a tie at it leaves fewer than `most`.
    """

    def try_bit(bit: Array, bar: Array) -> Array:
        higher = bar | 1 << (bits - 1 - bit).astype(jnp.int32)
        above = stored((keys >= higher[:, None]).astype(jnp.int32)).sum(axis=1)
        return jnp.where(above > most, higher, bar)

    def listed(chosen: Bool[Array, "many"]) -> tuple[Array, Array]:
        kept = survivors(chosen.reshape(_MASK_ROWS, -1), capacity)
        return kept.indices, kept.present

    bar = jax.lax.fori_loop(0, bits, try_bit, jnp.zeros_like(keys[:, 0]))
    return jax.vmap(listed)(keys > bar[:, None])


def for_survivors(
    function: Callable[[Int[Array, "chunk"]], Tree], passed: Survivors, lanes: int
) -> Tree:
    """`function` of their indices, a chunk at a time and only as far as they go; void beyond."""
    if loops_are_fixed():
        return stored(function(passed.indices))
    capacity, function = len(passed.indices), jax.jit(function)

    def chunk(which: Array, results: Tree) -> Tree:
        start = which * lanes
        new = stored(function(jax.lax.dynamic_slice_in_dim(passed.indices, start, lanes)))
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            new,
        )

    example = jax.eval_shape(function, passed.indices[:lanes])
    blank = jax.tree.map(lambda leaf: jnp.zeros(capacity, leaf.dtype), example)
    chunks = (jnp.minimum(passed.number, capacity) + lanes - 1) // lanes
    return jax.lax.fori_loop(0, chunks, chunk, blank)
