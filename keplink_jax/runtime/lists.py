"""Sending rows to a device's list and fetching them, and sharing work out so that they fit."""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from keplink_jax.kernels.lists.buffers import Buffer, resized
from keplink_jax.kernels.numerics.arrays import Tree
from keplink_jax.runtime import devices
from keplink_jax.runtime.devices import in_parallel, within_memory, worker_count
from keplink_jax.runtime.processes import shared_out
from keplink_jax.runtime.steps import Step, fetched

Result = TypeVar("Result")
_RESIZE: Step = Step(resized, static=("capacity",))
# Each size that travels is one more small compilation. Beyond these there are four to the octave.
_SENDING_SIZES = (256, 2048, 16384)
_FILL = 0.9  # of a batch's capacity, since its items are dealt out blindly
_ROOMS = (1 / 16, 1 / 4, 1.0)  # of a list, for which fixed loops are compiled


class Overflow(Exception):
    """A list had too small a capacity. `in_batches` then asks for less."""


def row_count(rows: Tree) -> int:
    return len(jax.tree.leaves(rows)[0])


def sending_size(count: int) -> int:
    step = 1 << max(count.bit_length() - 3, 0)
    return next((size for size in _SENDING_SIZES if size >= count), -(-count // step) * step)


def padded(rows: Tree, size: int) -> Tree:
    """Filled up with zeros to so many rows. Integers become 32 bits."""

    def pad(leaf: np.ndarray) -> np.ndarray:
        whole = np.zeros((size, *leaf.shape[1:]), "i4" if leaf.dtype.kind == "i" else leaf.dtype)
        whole[: len(leaf)] = leaf
        return whole

    return jax.tree.map(pad, rows)


def send(rows: Tree, capacity: int) -> Buffer[Tree]:
    """A list on the device. Most of its padding is added there, where it costs no traffic."""
    if (count := row_count(rows)) > capacity:
        raise Overflow
    rows = padded(rows, size := min(sending_size(count), capacity))
    whole = rows if size == capacity else _RESIZE(rows=rows, capacity=capacity)
    return Buffer(whole, np.int32(count), np.False_)  # type: ignore[arg-type]


def size_of(buffer: Buffer[Tree]) -> int:
    size, overflowed = fetched((buffer.size, buffer.overflowed))
    if overflowed:
        raise Overflow
    return int(size)


def fetch(buffer: Buffer[Tree]) -> Tree:
    """Its rows, as NumPy arrays."""
    if not (size := size_of(buffer)):
        return jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape[1:]), leaf.dtype), buffer.rows)
    rows, capacity = buffer.rows, sending_size(size)
    head = fetched(_RESIZE(rows=rows, capacity=capacity) if capacity < buffer.capacity else rows)
    return jax.tree.map(lambda leaf: leaf[:size].copy(), head)


def _lists_in(tree: PyTree) -> list[Buffer]:
    found = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Buffer))
    return [node for node in found if isinstance(node, Buffer)]


class ListStep(Step[Result]):
    """A dear kernel, whose fixed loops get no more room than they need.

    It waits for the length of the list, or lists, that `sized_by` names, and takes the least room
    that holds it. If a result then overflows, it takes the next.
    """

    def __init__(
        self, function: Callable[..., Result], *, sized_by: str, **others: Collection[str]
    ) -> None:
        super().__init__(function, **others)  # type: ignore[arg-type]
        self._sized_by = sized_by

    def __call__(self, **arguments: PyTree) -> Result:
        if not devices.wants_fixed_loops():
            return super().__call__(**arguments)
        filled = max(size_of(own) / own.capacity for own in _lists_in(arguments[self._sized_by]))
        *smaller, whole = (room for room in _ROOMS if room >= filled)
        for room in smaller:
            result = self.in_room(room, dict(arguments), donate=False)  # they may be needed again
            if not any(fetched([own.overflowed for own in _lists_in(result)])):
                return result
        return self.in_room(whole, arguments)


@dataclass
class Unfetched(Generic[Tree]):
    """A list's length, and an array that is made of its rows only if someone looks at it."""

    buffer: Buffer[Tree]
    convert: Callable[[Tree], np.ndarray]

    def __post_init__(self) -> None:
        self._size = size_of(self.buffer)

    def __len__(self) -> int:
        return self._size

    def __array__(self, dtype: None = None, copy: bool | None = None) -> np.ndarray:
        return self.convert(fetch(self.buffer))

    def __reduce__(self) -> tuple[type, tuple[int]]:
        """Another process gets only the length."""
        return range, (self._size,)


def in_batches(
    work: Callable[[np.ndarray, int], Result],
    count: int,
    *,
    most: int,
    least: int = 1,
    load: np.ndarray | int = 0,
    capacity: int = 1,
) -> list[Result]:
    """`work` on the items numbered below `count`, given some of them and the device's scale.

    At scale 1 a batch has `most` items and a `load` of `capacity` at most, and `least` items are
    worth a worker of their own. A batch that overflows is done again in halves, and a single item
    with twice the capacity. So an item's result must not depend on the others in its batch.
    """
    loads = np.broadcast_to(load, count)

    # A closure that called itself would keep `work` and its tables until a garbage collection.
    def run(batch: np.ndarray, first_scale: int) -> list[Result]:
        results, waiting = [], [(batch, first_scale)]
        while waiting:
            items, scale = waiting.pop()
            fits = len(items) <= most * scale and loads[items].sum() <= capacity * scale
            if fits or len(items) == 1:
                with suppress(Overflow):
                    results.append(work(items, scale))
                    continue
            halves = [(items[1::2], scale), (items[::2], scale)]
            waiting += halves if len(items) > 1 else [(items, 2 * scale)]
        return results

    def deal(items: np.ndarray, scale: int) -> list[Result]:
        own = len(items)
        needed = max(own / most, loads[items].sum() / (_FILL * capacity)) / scale
        worthwhile = min(max(math.ceil(own / (least * scale)), math.ceil(needed)), own)
        batches = min(worker_count() * math.ceil(needed / worker_count()), worthwhile)
        parts = in_parallel(lambda k: run(items[k::batches], scale), range(batches))
        return [result for part in parts for result in part]

    return shared_out(lambda items: within_memory(partial(deal, items)), count)


def row_for_row(work: Callable[[np.ndarray, int], Tree], count: int, *, most: int) -> Tree:
    """The same where `work` gives a row for each item, of which there must be some."""
    parts = in_batches(lambda items, scale: (items, work(items, scale)), count, most=most)
    items, rows = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    order = np.argsort(items)
    return jax.tree.map(lambda leaf: leaf[order], rows)
