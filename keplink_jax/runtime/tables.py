"""Tables that go to every device once, and stay there."""

from collections.abc import Callable

import jax
import numpy as np

from keplink_jax.kernels.lists.buffers import overwritten
from keplink_jax.kernels.lists.ranges import RUN
from keplink_jax.kernels.numerics.arrays import Tree
from keplink_jax.runtime import traffic
from keplink_jax.runtime.devices import on_device, within_memory
from keplink_jax.runtime.lists import padded, row_count, sending_size
from keplink_jax.runtime.memory import release_freed_memory
from keplink_jax.runtime.steps import Copies, Step

_OVERWRITE: Step = Step(overwritten, donated=("table",))
# A kernel is compiled for the size of its tables, so there are few sizes. Beyond these they are
# multiples of the last: such a run takes far longer than its compiling, and needs the memory.
_CAPACITIES = (1 << 14, 1 << 17, 1 << 19)


def _on_each_device(make: Callable[[], Tree]) -> Tree:
    made = []
    for number in range(jax.local_device_count()):
        with on_device(number):
            made.append(within_memory(lambda _: jax.block_until_ready(make())))
    return made[0] if len(made) == 1 else jax.tree.map(lambda *own: Copies(list(own)), *made)


def on_every_device(tree: Tree) -> Tree:
    """The same arrays, for `Step` and `Tiled` to take."""
    on_host = [leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.Array)]
    size = sum(np.asarray(leaf).nbytes for leaf in on_host)
    traffic.count(bytes_moved=size * jax.local_device_count())
    return _on_each_device(lambda: jax.device_put(tree))


def table_capacity(rows: int) -> int:
    """With spare ones, so that a run can be read from the last."""
    needed = rows + RUN
    step = next((size for size in _CAPACITIES if size >= needed), _CAPACITIES[-1])
    return -(-needed // step) * step


def resident(rows: Tree, capacity: int | None = None) -> Tree:
    """Columns of one length, padded with zeros to a table's capacity. Integers become 32 bits."""
    size = capacity or table_capacity(row_count(rows))
    if size > _CAPACITIES[-1]:
        release_freed_memory()
    return on_every_device(padded(rows, size))


def with_rows(table: Tree, first: int, rows: Tree) -> Tree:
    """The old table is void. Zeros follow the rows, as far as `sending_size` says."""
    rows = padded(rows, sending_size(row_count(rows)))
    return _on_each_device(lambda: _OVERWRITE(table=table, first=np.int32(first), rows=rows))
