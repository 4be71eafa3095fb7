"""Running a kernel over any number of lanes, in tiles of one shape, on every device there is."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from keplink_jax.search.cache import traced_once

_ACCELERATOR_SCALE = 32  # tiles are sized for a CPU's cache; an accelerator wants far more lanes


@dataclass(frozen=True)
class Lookup:
    """table[index], fetched a tile at a time."""

    table: Any
    index: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, lanes: np.ndarray) -> Any:
        return self.table[self.index[lanes]]


@cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("tiles",))


@cache
def _workers() -> ThreadPoolExecutor:
    # One tile does not keep a CPU's cores busy. Between hosts, every process must issue tiles in the same order.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ThreadPoolExecutor(1 if jax.device_count() > 1 else min(cores, 16) if jax.default_backend() == "cpu" else 2)


def _place(tree: Any, *axes: str) -> Any:
    sharding = NamedSharding(_mesh(), PartitionSpec(*axes))

    def place(leaf: Any) -> Any:
        return (
            leaf
            if isinstance(leaf, jax.Array)
            else jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)
        )

    return jax.tree.map(place, tree)


def on_every_device(tree: Any) -> Any:
    """For a table that all tiles read, so that it is sent only once."""
    return jax.device_put(tree) if jax.device_count() == 1 else _place(jax.tree.map(np.asarray, tree))


class Tiled:
    """function(*common, *lanes), whose lanes and results have a first axis. Results come back as NumPy arrays.

    Each device gets whole tiles of the same size, so the results do not depend on how many devices there are.
    """

    def __init__(self, function: Callable[..., Any], lanes: int, common: int = 0) -> None:
        self.function, self._lanes, self._common = function, lanes, common
        self._compiled: dict[Any, Callable[..., Any]] = {}
        self._lock = Lock()

    @property
    def lanes(self) -> int:
        return self._lanes * (1 if jax.default_backend() == "cpu" else _ACCELERATOR_SCALE)

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        if jax.device_count() == 1:
            return traced_once(self.function, self.function.__name__, arguments)
        whole, split = PartitionSpec(), PartitionSpec("tiles")
        specs = (whole,) * self._common + (split,) * (len(arguments) - self._common)
        sharded = jax.shard_map(self.function, mesh=_mesh(), in_specs=specs, out_specs=split, check_vma=False)
        call = jax.jit(sharded, out_shardings=NamedSharding(_mesh(), whole) if jax.process_count() > 1 else None)
        return lambda *given: call(*_place(given[: self._common]), *_place(given[self._common :], "tiles"))

    def _run(self, arguments: tuple[Any, ...]) -> Any:
        key = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))
        with self._lock:
            if key not in self._compiled:
                call = self._compile(arguments)
                first = jax.device_get(call(*arguments))
                self._compiled[key] = call
                return first
        return jax.device_get(self._compiled[key](*arguments))

    def padded(self, *arguments: Any) -> Any:
        """The results of whole tiles. The last is filled up with copies of the last lane."""
        common = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else np.asarray(x), arguments[: self._common])
        lanes = arguments[self._common :]
        count, size = len(jax.tree.leaves(lanes)[0]), self.lanes * jax.device_count()

        def tile(start: int) -> Any:
            rows = np.minimum(np.arange(start, start + size), count - 1)
            return self._run((*common, *jax.tree.map(lambda leaf: leaf[rows], lanes)))

        return jax.tree.map(lambda *parts: np.concatenate(parts), *_workers().map(tile, range(0, count, size)))

    def __call__(self, *arguments: Any) -> Any:
        count = len(jax.tree.leaves(arguments[self._common :])[0])
        return jax.tree.map(lambda leaf: leaf[:count], self.padded(*arguments))
