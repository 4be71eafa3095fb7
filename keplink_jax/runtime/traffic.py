"""What the host does for its devices: calls, bytes and its own CPU time."""

import operator
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock
from typing import NamedTuple


class Traffic(NamedTuple):
    calls: int
    bytes_moved: int  # to a device or from one, padding included
    # CPU time of the Python threads, and of loading kernels. XLA runs those on threads of its own.
    host_seconds: float
    cpu_seconds: float  # of the whole process


_totals: defaultdict[str, float] = defaultdict(int)  # of this process, since it began
_lock = Lock()


def count(*, calls: int = 0, bytes_moved: int = 0, worker_seconds: float = 0.0) -> None:
    with _lock:
        _totals["calls"] += calls
        _totals["bytes_moved"] += bytes_moved
        _totals["host_seconds"] += worker_seconds


@contextmanager
def waiting_for_host() -> Iterator[None]:
    """Around work that XLA does on a thread of its own, and that is no kernel's."""
    start, own = time.perf_counter(), time.thread_time()
    yield
    count(worker_seconds=time.perf_counter() - start - (time.thread_time() - own))


def traffic_so_far() -> Traffic:
    """Of the workers, and of the thread that asks."""
    return Traffic(
        calls=int(_totals["calls"]),
        bytes_moved=int(_totals["bytes_moved"]),
        host_seconds=_totals["host_seconds"] + time.thread_time(),
        cpu_seconds=time.process_time(),
    )


def describe_traffic(since: Traffic) -> dict[str, float]:
    """As run.json has it."""
    calls, moved, host, cpu = map(operator.sub, traffic_so_far(), since)
    return {
        "calls": calls,
        "bytes_moved": moved,
        "host_share": round(min(host / cpu, 1.0), 3) if cpu else 1.0,
        "host_seconds": round(host, 2),
    }
