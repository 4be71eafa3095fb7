"""Running a kernel that changes large arrays where they lie, on one device."""

from collections.abc import Callable
from typing import Generic

import jax
from jaxtyping import PyTree

from keplink_jax.kernels.numerics.arrays import Tree
from keplink_jax.runtime.cache import Kernel, traced_once


class InPlace(Generic[Tree]):
    """A kernel that returns a new value for its argument `held`. The old one is void after it."""

    def __init__(self, function: Callable[..., Tree]) -> None:
        self.kernel = Kernel(function, {})
        self._compiled: dict[tuple[object, ...], Callable[..., Tree]] = {}

    def __call__(self, **arguments: PyTree) -> Tree:
        key = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))
        if key not in self._compiled:
            self._compiled[key] = traced_once(self.kernel, arguments, donated=("held",))
        return self._compiled[key](**arguments)
