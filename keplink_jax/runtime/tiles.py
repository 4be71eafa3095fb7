"""Running a kernel over any number of lanes from the host, in tiles of one shape."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from keplink_jax.kernels.numerics.arrays import AnyArray, Tree
from keplink_jax.runtime.devices import in_parallel, within_memory
from keplink_jax.runtime.lists import row_count
from keplink_jax.runtime.steps import Step, fetched

Result = TypeVar("Result")


@dataclass(frozen=True)
class _Lookup:
    table: AnyArray
    index: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, lanes: np.ndarray) -> AnyArray:
        return self.table[self.index[lanes]]


def looked_up(tree: Tree, index: np.ndarray) -> Tree:
    """These rows of each array, which a `Tiled` kernel gathers a tile at a time."""
    return jax.tree.map(lambda leaf: _Lookup(leaf, index), tree)


class Tiled(Generic[Result]):
    """A kernel, called with keyword arguments. Its results come back as NumPy arrays.

    The arguments named in `common` go to every tile, and the `static` ones are fixed here. All
    others, and the results, have the lanes on their first axis.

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
        self._lanes, self._common, self._static = lanes, common, dict(static or {})
        self._step = Step(function, static=self._static)

    def __call__(self, **arguments: PyTree) -> Result:
        common = self._static | {name: arguments.pop(name) for name in self._common}
        count = row_count(arguments)

        def at_scale(scale: int) -> list[Result]:
            def tile(start: int) -> Result:
                """The last is filled up with copies of the last lane."""
                rows = np.minimum(start + np.arange(scale * self._lanes), count - 1)
                own = jax.tree.map(lambda leaf: leaf[rows], arguments)
                return fetched(self._step(**common, **own))

            return in_parallel(tile, range(0, count, scale * self._lanes))

        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *within_memory(at_scale))
