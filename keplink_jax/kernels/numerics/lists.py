"""Lists whose length only the device knows. Work on one costs as much as it holds, not its room."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int, PyTree

from keplink_jax.kernels.numerics.arrays import Mask, Tree
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import select_rows, take

Result = TypeVar("Result")


class Held(NamedTuple, Generic[Tree]):
    """A record of arrays, of which the first `size` rows count."""

    rows: Tree
    size: Int[Array, ""]
    # Some rows found no room, here or in a list that this came from. The driver then asks for less.
    spilled: Bool[Array, ""]

    @property
    def room(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    @property
    def present(self) -> Bool[Array, "room"]:
        return places(self.room) < self.size

    def of(self, rows: Result) -> "Held[Result]":
        """Other columns for the same rows."""
        return Held(rows, self.size, self.spilled)


def places(count: int) -> Int[Array, "count"]:
    return jnp.arange(count, dtype=jnp.int32)


def empty(example: Tree, room: int, spilled: Array | bool = False) -> Held[Tree]:
    """For rows like those of `example`."""
    rows = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape[1:]), leaf.dtype), example)
    return Held(rows, jnp.zeros((), jnp.int32), jnp.asarray(spilled, bool))


def appended(held: Held[Tree], rows: Tree, keep: Mask) -> Held[Tree]:
    """Only the rows' numbers are scattered: XLA cannot compile several scatters with one index."""
    keep, width = stored(keep), min(len(keep), held.room)
    reached = held.size + jnp.cumsum(keep, dtype=jnp.int32)
    first = jnp.minimum(held.size, held.room - width)
    place = stored(jnp.where(keep, reached - 1 - first, width))
    source = stored(jnp.zeros(width, jnp.int32).at[place].set(places(len(keep)), mode="drop"))
    is_new = places(width) >= held.size - first

    def extend(whole: Array, part: Array) -> Array:
        old = jax.lax.dynamic_slice_in_dim(whole, first, width)
        window = stored(select_rows(is_new, part.astype(whole.dtype), old))
        return jax.lax.dynamic_update_slice_in_dim(whole, window, first, 0)

    longer = jax.tree.map(extend, held.rows, take(stored(rows), source))
    spilled = held.spilled | (reached[-1] > held.room)
    return Held(longer, jnp.minimum(reached[-1], held.room), spilled)


def over_chunks(
    size: Array, lanes: int, update: Callable[[Tree, Array, Mask], Tree], start: Tree
) -> Tree:
    """Fold `update` over the numbers below `size`, with which of each chunk are present.

    The last chunk is filled up with copies, so its spare lanes take no longer than a real one.
    """

    def step(chunk: Array, carried: Tree) -> Tree:
        place = chunk * lanes + places(lanes)
        return update(carried, stored(jnp.minimum(place, size - 1)), place < size)

    return jax.lax.fori_loop(jnp.int32(0), (size + lanes - 1) // lanes, step, start)


def _usable(held: Held[Tree]) -> Array:
    """Nothing is spent on a list that will be thrown away."""
    return jnp.where(held.spilled, 0, held.size)


def _shapes(function: Callable[[Tree], PyTree], held: Held[Tree], lanes: int) -> PyTree:
    return jax.eval_shape(function, jax.tree.map(lambda leaf: leaf[:lanes], held.rows))


def mapped(function: Callable[[Tree], Result], held: Held[Tree], lanes: int) -> Held[Result]:
    """Row for row, so many at a time. They must divide the room."""
    function = jax.jit(function)  # so that it is traced once
    example = _shapes(function, held, lanes)

    def update(results: Result, place: Array, _: Mask) -> Result:
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, place[0], 0),
            results,
            stored(function(take(held.rows, place))),
        )

    return held.of(over_chunks(_usable(held), lanes, update, empty(example, held.room).rows))


def sifted(
    function: Callable[[Tree], tuple[Result, Mask]],
    held: Held[Tree],
    lanes: int,
    into: Held[Result] | int,
) -> Held[Result]:
    """What `function` makes of the rows and says to keep. `into` is a list, or a new one's room."""
    function = jax.jit(function)
    example, _ = _shapes(function, held, lanes)
    start = empty(example, into) if isinstance(into, int) else into

    def update(results: Held[Result], place: Array, present: Mask) -> Held[Result]:
        rows, keep = function(take(held.rows, place))
        return appended(results, rows, keep & present)

    start = start._replace(spilled=start.spilled | held.spilled)
    return over_chunks(_usable(held), lanes, update, start)


def numbered(held: Held[Tree]) -> Held[Array]:
    """Each row's place."""
    return held.of(places(held.room))


def resized(*, rows: Tree, room: int) -> Tree:
    """Cut short, or filled up with zeros."""

    def resize(leaf: Array) -> Array:
        spare = max(room - len(leaf), 0)
        return jnp.pad(leaf[:room], [(0, spare)] + [(0, 0)] * (leaf.ndim - 1))

    return jax.tree.map(resize, rows)


def overwritten(*, table: Tree, first: Int[Array, ""], rows: Tree) -> Tree:
    return jax.tree.map(
        lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, first, 0), table, rows
    )
