"""This process's devices: the threads that feed them, and how much each takes at once."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from itertools import count
from typing import TypeVar

import jax

from keplink_jax.runtime import traffic
from keplink_jax.runtime.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_CPU_WORKERS = 16  # they share one interpreter lock while they send and fetch
# For each device: one's calls are queued while the other waits for its own.
_ACCELERATOR_WORKERS = 2
# A worker's largest call takes 1.3 GB at scale 1. Most take far less, and leave the tables room.
_BYTES_PER_SCALE = _ACCELERATOR_WORKERS * 1.4e9
_USUAL_SCALE, _LARGEST_SCALE = 4, 16  # the first is for a device that does not tell its memory

_this_thread = threading.local()


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def wants_fixed_loops() -> bool:
    """See `kernels/lists/room.py`."""
    return on_accelerator()


def scale_for(memory_bytes: float) -> int:
    """A power of two."""
    return 1 << max(int(memory_bytes / _BYTES_PER_SCALE).bit_length() - 1, 0)


@cache
def _usable_scales() -> set[int]:
    """Those that this process's devices can hold. One that runs out of memory is struck off."""
    largest = 1
    if on_accelerator():
        limits = [(own.memory_stats() or {}).get("bytes_limit") for own in jax.local_devices()]
        largest = min(scale_for(limit) if limit else _USUAL_SCALE for limit in limits)
    return {1 << power for power in range(min(largest, _LARGEST_SCALE).bit_length())}


def tile_scale() -> int:
    """How many times a CPU's lanes and rows go into one call. A CPU's are sized for its cache."""
    return max(_usable_scales().copy())


def within_memory(work: Callable[[int], Result]) -> Result:
    """`work` at the tiles' scale, which is halved whenever a device runs out of memory."""
    while True:
        scale = tile_scale()
        try:
            return work(scale)
        except (RuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if scale == 1:
                raise InputError(
                    f"the {jax.local_devices()[0].device_kind} device has too little memory for "
                    "this input, even with the smallest tiles; free some, or split the input"
                ) from None
            _usable_scales().discard(scale)


def device_number() -> int:
    """Among this process's, of the one that this thread feeds."""
    return getattr(_this_thread, "device", 0)


@contextmanager
def on_device(number: int) -> Iterator[None]:
    before, _this_thread.device = device_number(), number
    try:
        with jax.default_device(jax.local_devices()[number]):
            yield
    finally:
        _this_thread.device = before


@cache
def worker_count() -> int:
    if on_accelerator():
        return _ACCELERATOR_WORKERS * jax.local_device_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(cores or 1, _MOST_CPU_WORKERS), jax.local_device_count())


@cache
def _workers() -> ThreadPoolExecutor:
    numbers = count()

    def take_a_device() -> None:
        _this_thread.is_worker = True
        _this_thread.device = next(numbers) % jax.local_device_count()

    return ThreadPoolExecutor(worker_count(), initializer=take_a_device)


def _timed(function: Callable[[], Result]) -> Result:
    start = time.thread_time()
    try:
        return function()
    finally:
        traffic.count(worker_seconds=time.thread_time() - start)


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Each item goes to the next free worker, and so to that worker's device."""
    if getattr(_this_thread, "is_worker", False):
        return [function(item) for item in items]
    return list(_workers().map(_timed, (partial(function, item) for item in items)))
