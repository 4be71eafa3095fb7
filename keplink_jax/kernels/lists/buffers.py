"""Lists whose length only the device knows. Work on one goes by its size, not its capacity."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int, PyTree

from keplink_jax.kernels.lists.room import loops_are_fixed, room
from keplink_jax.kernels.numerics.arrays import Mask, Tree
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import select_rows, take

Result = TypeVar("Result")


class Buffer(NamedTuple, Generic[Tree]):
    """A record of arrays, of which the first `size` rows count."""

    rows: Tree
    size: Int[Array, ""]
    # Some rows did not fit, here or in a list that this came from. The driver then asks for less.
    overflowed: Bool[Array, ""]

    @staticmethod
    def whole(column: Array) -> "Buffer[Array]":
        return Buffer(column, jnp.int32(len(column)), jnp.bool(False))

    @property
    def capacity(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    @property
    def present(self) -> Bool[Array, "capacity"]:
        return places(self.capacity) < self.size

    def of(self, rows: Result) -> "Buffer[Result]":
        """Other columns for the same rows."""
        return Buffer(rows, self.size, self.overflowed)

    def overflowed_if(self, condition: Array) -> "Buffer[Tree]":
        return self._replace(overflowed=self.overflowed | condition)


def places(count: int) -> Int[Array, "count"]:
    return jnp.arange(count, dtype=jnp.int32)


def empty(example: Tree, capacity: int, overflowed: Array | bool = False) -> Buffer[Tree]:
    """For rows like those of `example`."""
    rows = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape[1:]), leaf.dtype), example)
    return Buffer(rows, jnp.zeros((), jnp.int32), jnp.asarray(overflowed, bool))


def appended(buffer: Buffer[Tree], rows: Tree, keep: Mask) -> Buffer[Tree]:
    """Only the rows' numbers are scattered: XLA cannot compile several scatters with one index."""
    keep, width = stored(keep), min(len(keep), buffer.capacity)
    reached = buffer.size + jnp.cumsum(keep, dtype=jnp.int32)
    first = jnp.minimum(buffer.size, buffer.capacity - width)
    place = stored(jnp.where(keep, reached - 1 - first, width))
    source = stored(jnp.zeros(width, jnp.int32).at[place].set(places(len(keep)), mode="drop"))
    is_new = places(width) >= buffer.size - first

    def extend(whole: Array, part: Array) -> Array:
        old = jax.lax.dynamic_slice_in_dim(whole, first, width)
        window = stored(select_rows(is_new, part.astype(whole.dtype), old))
        return jax.lax.dynamic_update_slice_in_dim(whole, window, first, 0)

    longer = jax.tree.map(extend, buffer.rows, take(stored(rows), source))
    overflowed = buffer.overflowed | (reached[-1] > buffer.capacity)
    return Buffer(longer, jnp.minimum(reached[-1], buffer.capacity), overflowed)


def over_chunks(
    size: Array,
    lanes: int,
    update: Callable[[Buffer[Tree], Array, Mask], Buffer[Tree]],
    start: Buffer[Tree],
    *,
    most: int,
) -> Buffer[Tree]:
    """Fold `update` over the numbers below `size`, with which of each chunk are present.

    The last chunk is filled up with copies, so its spare lanes take no longer than a real one.
    A fixed loop has one chunk, of `most` lanes.
    """
    if loops_are_fixed():
        place = jnp.clip(size - 1, 0, places(most))
        return update(start, stored(place), places(most) < size).overflowed_if(size > most)

    def step(chunk: Array, carried: Buffer[Tree]) -> Buffer[Tree]:
        place = chunk * lanes + places(lanes)
        return update(carried, stored(jnp.minimum(place, size - 1)), place < size)

    return jax.lax.fori_loop(jnp.int32(0), (size + lanes - 1) // lanes, step, start)


def _usable(buffer: Buffer[Tree]) -> Array:
    """Nothing is spent on a list that will be thrown away."""
    return jnp.where(buffer.overflowed, 0, buffer.size)


def _shapes(function: Callable[[Tree], PyTree], buffer: Buffer[Tree], lanes: int) -> PyTree:
    lanes = room(buffer.capacity) if loops_are_fixed() else lanes
    return jax.eval_shape(function, jax.tree.map(lambda leaf: leaf[:lanes], buffer.rows))


def map_rows(
    function: Callable[[Tree], Result], buffer: Buffer[Tree], lanes: int
) -> Buffer[Result]:
    """Row for row, so many at a time. They must divide the capacity."""
    function = jax.jit(function)  # so that it is traced once
    example = _shapes(function, buffer, lanes)

    def update(results: Buffer[Result], place: Array, _: Mask) -> Buffer[Result]:
        rows = stored(function(take(buffer.rows, place)))
        return results.of(overwritten(table=results.rows, first=place[0], rows=rows))

    blank = buffer.of(empty(example, buffer.capacity).rows)
    return over_chunks(_usable(buffer), lanes, update, blank, most=room(buffer.capacity))


def filter_rows(
    function: Callable[[Tree], tuple[Result, Mask]],
    buffer: Buffer[Tree],
    lanes: int,
    into: Buffer[Result] | int,
) -> Buffer[Result]:
    """What `function` makes of the rows and says to keep. `into` is a list, or a capacity."""
    function = jax.jit(function)
    example, _ = _shapes(function, buffer, lanes)
    start = empty(example, into) if isinstance(into, int) else into

    def update(results: Buffer[Result], place: Array, present: Mask) -> Buffer[Result]:
        rows, keep = function(take(buffer.rows, place))
        return appended(results, rows, keep & present)

    start = start.overflowed_if(buffer.overflowed)
    return over_chunks(_usable(buffer), lanes, update, start, most=room(buffer.capacity))


def numbered(buffer: Buffer[Tree]) -> Buffer[Array]:
    """Each row's place."""
    return buffer.of(places(buffer.capacity))


def resized(*, rows: Tree, capacity: int) -> Tree:
    """Cut short, or filled up with zeros."""

    def resize(leaf: Array) -> Array:
        spare = max(capacity - len(leaf), 0)
        return jnp.pad(leaf[:capacity], [(0, spare)] + [(0, 0)] * (leaf.ndim - 1))

    return jax.tree.map(resize, rows)


def overwritten(*, table: Tree, first: Int[Array, ""], rows: Tree) -> Tree:
    return jax.tree.map(
        lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, first, 0), table, rows
    )
