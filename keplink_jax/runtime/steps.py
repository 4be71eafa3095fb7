"""Calling a kernel whose results stay on the device, and fetching what is wanted of them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from threading import Lock
from typing import Generic, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from keplink_jax.kernels.numerics.arrays import AnyArray, Tree
from keplink_jax.runtime import devices, traffic
from keplink_jax.runtime.compiling import Kernel, compile_kernel
from keplink_jax.runtime.devices import device_number, on_device
from keplink_jax.runtime.hardware import warn_of_idle_accelerator
from keplink_jax.runtime.messages import compiling

Result = TypeVar("Result")


@dataclass(frozen=True)
class Copies:
    """One array, on each of this process's devices. A step takes the one on its own."""

    arrays: list[jax.Array]


def _as_argument(leaf: Copies | AnyArray | float) -> AnyArray:
    if isinstance(leaf, Copies):
        return leaf.arrays[device_number()]
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


class Step(Generic[Result]):
    """A kernel, called with keyword arguments on this thread's device. The call does not wait.

    It is compiled for each value of the arguments named in `static`. Its results may take the
    memory of those named in `donated`, which are void after the call. Those named in `lengths` say
    how long a loop is, and are static where loops are fixed. With `stays_open` they never are.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        *,
        static: Collection[str] = (),
        donated: Collection[str] = (),
        lengths: Collection[str] = (),
        stays_open: bool = False,
    ) -> None:
        self._function, self._static, self._donated = function, static, donated
        self._lengths, self._stays_open = lengths, stays_open
        self._compiled: dict[tuple[object, ...], Callable[..., Result]] = {}
        self._lock = Lock()

    def __call__(self, **arguments: PyTree) -> Result:
        is_fixed = devices.wants_fixed_loops() and not self._stays_open
        return self.in_room(1.0 if is_fixed else None, arguments)

    def in_room(
        self, room: float | None, arguments: dict[str, PyTree], *, donate: bool = True
    ) -> Result:
        """The call, with loops as `with_room` makes them."""
        names = [*self._static, *(self._lengths if room else ())]
        static = {name: arguments.pop(name) for name in names}
        kernel = Kernel(self._function, static, self._donated if donate else (), room)
        leaves, structure = jax.tree.flatten(arguments)
        leaves = [_as_argument(leaf) for leaf in leaves]
        sent = sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray))
        traffic.count(calls=1, bytes_moved=sent)
        shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
        key = (device_number(), room, *static.values(), structure, *shapes)
        with on_device(device_number()):
            return self._run(key, kernel, jax.tree.unflatten(structure, leaves))

    def _run(self, key: tuple[object, ...], kernel: Kernel, arguments: dict[str, PyTree]) -> Result:
        if key not in self._compiled:
            with self._lock, compiling():  # the other workers wait, rather than compile it too
                if key not in self._compiled:
                    warn_of_idle_accelerator()
                    with traffic.waiting_for_host():
                        self._compiled[key] = compile_kernel(kernel, arguments)
        return self._compiled[key](**arguments)


def fetched(tree: Tree) -> Tree:
    """As NumPy arrays. This waits for them."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    traffic.count(bytes_moved=sum(leaf.nbytes for leaf in leaves))
    for leaf in leaves:
        leaf.copy_to_host_async()
    return jax.tree.map(np.asarray, tree)
