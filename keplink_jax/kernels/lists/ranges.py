"""Loops over many ranges of unequal length, in steps of one size."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from keplink_jax.kernels.lists.buffers import Buffer, over_chunks, places
from keplink_jax.kernels.lists.room import loops_are_fixed
from keplink_jax.kernels.numerics.arrays import AnyArray, Mask, Tree
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take

RUN = 16  # entries that are read together: in single precision, one line of a processor's cache
_RUNS_PER_MATCH = 2  # about so many are read for each entry that passes a test


class Entries(NamedTuple):
    which: Int[Array, "lanes"]  # of the ranges
    at: Int[Array, "lanes"]
    present: Bool[Array, "lanes"]


class Runs(NamedTuple):
    which: Int[Array, "runs"]  # of the ranges
    at: Int[Array, "runs"]  # where each begins
    present: Bool[Array, "runs run"]

    def read(self, table: Tree) -> Tree:
        """Shaped (runs, RUN). The table must go on for a run beyond the last range."""

        def read(column: Array) -> Array:
            return jax.vmap(lambda at: jax.lax.dynamic_slice_in_dim(column, at, RUN))(self.at)

        return stored(jax.tree.map(read, table))

    def own(self, table: Tree) -> Tree:
        """From a table with a row for each range; shaped (runs, 1)."""
        return jax.tree.map(lambda column: column[:, None], take(table, self.which))


def over_ranges(
    begin: Array,
    end: Array,
    lanes: int,
    update: Callable[[Buffer[Tree], Entries], Buffer[Tree]],
    start: Buffer[Tree],
    *,
    most: int,
) -> Buffer[Tree]:
    """Fold `update` over every number from each `begin` to its `end`, as `over_chunks` does."""
    size = stored(jnp.maximum(end - begin, 0).astype(jnp.int32))
    reached = stored(jnp.cumsum(size, dtype=jnp.int32))
    origin = stored(begin - (reached - size))

    def step(carried: Buffer[Tree], place: Array, present: Mask) -> Buffer[Tree]:
        which = jnp.searchsorted(reached, place, side="right", method="scan_unrolled")
        which = stored(jnp.minimum(which, len(reached) - 1))  # if all the ranges are empty
        return update(carried, Entries(which, stored(take(origin, which) + place), present))

    return over_chunks(reached[-1], lanes, step, start, most=most)


def over_runs(
    begin: Array,
    end: Array,
    runs: int,
    update: Callable[[Buffer[Tree], Runs], Buffer[Tree]],
    start: Buffer[Tree],
    *,
    most: int,
) -> Buffer[Tree]:
    """The same in whole runs, so many at a time."""

    def step(carried: Buffer[Tree], run: Entries) -> Buffer[Tree]:
        at = stored(take(begin, run.which) + RUN * run.at)
        left = stored(jnp.where(run.present, take(end, run.which) - at, 0).astype(jnp.int32))
        return update(carried, Runs(run.which, at, places(RUN) < left[:, None]))

    count = (end - begin + RUN - 1) // RUN
    return over_ranges(jnp.zeros_like(count), count, runs, step, start, most=most)


def _place_of_bit(bits: Array, rank: Array) -> Array:
    """Of the set bit that has `rank` others below it."""
    place, width = jnp.zeros_like(rank), RUN
    while width := width // 2:
        below = jax.lax.population_count(bits >> place & (1 << width) - 1)
        beyond = rank >= below
        place, rank = place + width * beyond, rank - below * beyond
    return place


def over_matches(
    begin: Array,
    end: Array,
    lanes: int,
    test: Callable[[Runs], Mask],
    update: Callable[[Buffer[Tree], Entries], Buffer[Tree]],
    start: Buffer[Tree],
    *,
    most: int,
) -> Buffer[Tree]:
    """The same over those that pass a cheap `test`, so that the others cost next to nothing.

    `lanes` and `most` count those that pass.
    """

    def step(carried: Buffer[Tree], runs: Runs) -> Buffer[Tree]:
        flags = stored((test(runs) & runs.present).astype(jnp.int32) << places(RUN))
        bits = stored(flags.sum(axis=1, dtype=jnp.int32))

        def locate(carried: Buffer[Tree], hit: Entries) -> Buffer[Tree]:
            which, at, own = take((runs.which, runs.at, bits), hit.which)
            at = stored(at + _place_of_bit(own, hit.at))
            return update(carried, Entries(which, at, hit.present))

        count = jax.lax.population_count(bits)
        return over_ranges(jnp.zeros_like(count), count, lanes, locate, carried, most=most)

    return over_runs(begin, end, _RUNS_PER_MATCH * lanes, step, start, most=_RUNS_PER_MATCH * most)


def first_above(column: AnyArray, begin: AnyArray, end: Array, value: Array) -> Array:
    """By bisection in ranges that are each sorted; `end` where no entry is above the value."""

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = stored((low + high) >> 1)
        onward = (take(column, middle) <= value) & (low < high)
        return jnp.where(onward, middle + 1, low), jnp.where(onward, high, middle)

    bounds = jnp.broadcast_to(begin, value.shape), jnp.broadcast_to(end, value.shape)
    if loops_are_fixed():
        return jax.lax.fori_loop(0, len(column).bit_length(), lambda _, now: halve(now), bounds)[0]
    low, _ = jax.lax.while_loop(lambda bounds: jnp.less(*bounds).any(), halve, bounds)
    return low
