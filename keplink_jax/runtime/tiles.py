"""Running a kernel over any number of lanes, in tiles of one shape, on every device there is."""

import os
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from threading import Lock
from typing import Generic, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from keplink_jax.kernels.numerics.arrays import AnyArray, Tree
from keplink_jax.runtime.cache import Kernel, traced_once

Result = TypeVar("Result")
_ACCELERATOR_SCALE = 32  # tiles are sized for a CPU's cache; an accelerator wants far more lanes
_MOST_CPU_WORKERS = 16  # they share one interpreter lock while they gather and send
_ACCELERATOR_WORKERS = 2  # one prepares a tile while the other waits for the device
_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("tiles")


@dataclass(frozen=True)
class Lookup:
    """table[index], fetched a tile at a time."""

    table: AnyArray
    index: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, lanes: np.ndarray) -> AnyArray:
        return self.table[self.index[lanes]]


def looked_up(tree: Tree, index: np.ndarray) -> Tree:
    """A `Lookup` in place of each array, to be given to a `Tiled` kernel."""
    return jax.tree.map(lambda leaf: Lookup(leaf, index), tree)


@cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("tiles",))


@cache
def _workers() -> ThreadPoolExecutor:
    if jax.device_count() > 1:  # every process must issue its tiles in the same order
        return ThreadPoolExecutor(1)
    if jax.default_backend() != "cpu":
        return ThreadPoolExecutor(_ACCELERATOR_WORKERS)
    # One tile does not keep a CPU's cores busy.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(min(cores or 1, _MOST_CPU_WORKERS))


def _place(tree: Tree, spec: PartitionSpec) -> Tree:
    def place(leaf: AnyArray) -> jax.Array:
        if isinstance(leaf, jax.Array):
            return leaf
        sharding = NamedSharding(_mesh(), spec)
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    return jax.tree.map(place, tree)


def on_every_device(tree: Tree) -> Tree:
    """For a table that all tiles read, so that it is sent only once."""
    if jax.device_count() == 1:
        return jax.device_put(tree)
    return _place(jax.tree.map(np.asarray, tree), _WHOLE)


class Tiled(Generic[Result]):
    """A kernel, called with keyword arguments. Its results come back as NumPy arrays.

    The arguments named in `common` go to every tile, and the `static` ones are fixed here. All
    others, and the results, have the lanes on their first axis. Each device gets whole tiles of
    the same size, so the results do not depend on how many devices there are.

    `lanes` is the size of a tile on a CPU: fewer for a costly kernel, whose padding wastes more.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        *,
        lanes: int,
        common: Collection[str] = (),
        static: Mapping[str, str | int] | None = None,
    ) -> None:
        self.kernel = Kernel(function, static or {})
        self._lanes, self._common = lanes, common
        self._compiled: dict[tuple[object, ...], Callable[..., Result]] = {}
        self._lock = Lock()

    @property
    def lanes(self) -> int:
        """In one tile."""
        return self._lanes * (1 if jax.default_backend() == "cpu" else _ACCELERATOR_SCALE)

    def _compile(self, example: dict[str, PyTree]) -> Callable[..., Result]:
        if jax.device_count() == 1:
            return traced_once(self.kernel, example)
        specs = {name: _WHOLE if name in self._common else _SPLIT for name in example}
        sharded = jax.shard_map(
            lambda given: self.kernel(**given),
            mesh=_mesh(),
            in_specs=(specs,),
            out_specs=_SPLIT,
            check_vma=False,
        )
        gathered = NamedSharding(_mesh(), _WHOLE) if jax.process_count() > 1 else None
        call = jax.jit(sharded, out_shardings=gathered)
        return lambda **given: call({name: _place(given[name], specs[name]) for name in given})

    def _run(self, arguments: dict[str, PyTree]) -> Result:
        key = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))
        with self._lock:  # the other workers wait, rather than compile the same thing
            if key not in self._compiled:
                call = self._compile(arguments)
                first = jax.device_get(call(**arguments))
                self._compiled[key] = call
                return first
        return jax.device_get(self._compiled[key](**arguments))

    def _per_lane(self, arguments: dict[str, PyTree]) -> dict[str, PyTree]:
        return {name: value for name, value in arguments.items() if name not in self._common}

    def _count(self, arguments: dict[str, PyTree]) -> int:
        return len(jax.tree.leaves(self._per_lane(arguments))[0])

    def padded(self, **arguments: PyTree) -> Result:
        """The results of whole tiles. The last is filled up with copies of the last lane."""
        common = jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, jax.Array) else np.asarray(leaf),
            {name: arguments[name] for name in self._common},
        )
        per_lane, count = self._per_lane(arguments), self._count(arguments)
        size = self.lanes * jax.device_count()

        def tile(start: int) -> Result:
            rows = np.minimum(np.arange(start, start + size), count - 1)
            return self._run(common | jax.tree.map(lambda leaf: leaf[rows], per_lane))

        tiles = _workers().map(tile, range(0, count, size))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *tiles)

    def __call__(self, **arguments: PyTree) -> Result:
        count = self._count(arguments)
        return jax.tree.map(lambda leaf: leaf[:count], self.padded(**arguments))
