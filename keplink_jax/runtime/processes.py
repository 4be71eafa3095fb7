"""Several processes under `jax.distributed`: each one's share, their exchange, and their stop."""

import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from keplink_jax.runtime import traffic
from keplink_jax.runtime.errors import InputError

Result = TypeVar("Result")
_FEWEST_BYTES = 1 << 12  # messages are padded to a power of two, since each size is compiled
_stop_asked = threading.Event()
_is_sharing = ContextVar("is_sharing", default=False)


def join_processes(coordinator: str | None, processes: int | None, number: int | None) -> None:
    """What is not given comes from the scheduler."""
    # That service takes SIGTERM for itself, and nothing would stop or save.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator, processes, number, coordinator_bind_address=coordinator
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"cannot join the other processes: {error}") from None
    check_in()  # the first exchange makes the connections, and would not wait long for a late one


def _from_everyone(own: np.ndarray) -> np.ndarray:
    everyone = np.asarray(multihost_utils.process_allgather(own))
    traffic.count(calls=1, bytes_moved=own.nbytes + everyone.nbytes)
    return everyone


def exchange(value: Result) -> list[Result]:
    """Every process's value, in order. All must call this at the same point of their work."""
    message = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = _from_everyone(np.array(len(message))).tolist()
    capacity = max(_FEWEST_BYTES, 1 << (max(sizes) - 1).bit_length())
    messages = _from_everyone(np.pad(message, (0, capacity - len(message))))
    return [pickle.loads(own[:size].tobytes()) for own, size in zip(messages, sizes, strict=True)]


@contextmanager
def sharing() -> Iterator[None]:
    """Within this all processes take the same steps, and share out the batches of each.

    So every choice is made on all the results, and does not depend on how many processes there are.
    """
    before = _is_sharing.set(jax.process_count() > 1)
    try:
        yield
    finally:
        _is_sharing.reset(before)


def shared_out(work: Callable[[np.ndarray], list[Result]], count: int) -> list[Result]:
    """`work` on the items numbered below `count`. While `sharing`, each process does some.

    They are dealt out in turn, so that neighbours in a queue, which cost alike, are spread evenly.
    """
    if not (_is_sharing.get() and count):
        return work(np.arange(count))
    own = work(np.arange(jax.process_index(), count, jax.process_count()))
    counts, shares = zip(*exchange((count, own)), strict=True)
    if len(set(counts)) > 1:
        raise InputError("the processes disagree; give all the same input, options and hardware")
    return [result for share in shares for result in share]


def check_in() -> None:
    """If any process was asked to stop, all of them stop here."""
    if jax.process_count() > 1 and _from_everyone(np.array(int(_stop_asked.is_set()))).any():
        _stop_asked.clear()
        raise KeyboardInterrupt


@contextmanager
def stopping_together() -> Iterator[None]:
    """Within this a signal waits for the next `check_in`, or the others would wait for ever."""
    if jax.process_count() == 1 or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {
        number: signal.signal(number, lambda *_: _stop_asked.set())
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
