"""How much memory there is, giving back what is freed, and tables that stay on the disk."""

import ctypes
import mmap
import os
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from weakref import WeakSet

import pyarrow as pa

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_STATUS = Path("/proc/self/status")
_maps: WeakSet[mmap.mmap] = WeakSet()


def _container_limits() -> Iterator[int]:
    """Of this process's control group and those above it, as Docker and Slurm set them."""
    for line in _OWN_GROUPS.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                with suppress(OSError, ValueError):  # it is not mounted, or says "max"
                    yield int((_GROUPS / controllers / group / name).read_text())


def machine_bytes() -> float:
    """What the machine or its container allows; infinite if the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError):
        limits += _container_limits()
    return min(limits)


def peak_bytes_so_far() -> int:
    """Of this process; zero if the system does not say."""
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", _STATUS.read_text()):
            return 1024 * int(found[1])
    return 0


def release_freed_memory() -> None:
    """Allocators keep what a large table's pieces and temporary columns took, for later use.

    The next large table cannot use those scattered pieces, and would come on top of them. What has
    been read of a table on the disk goes too.
    """
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)  # only glibc has it
    for mapped in list(_maps) if hasattr(mmap, "MADV_DONTNEED") else ():
        mapped.madvise(mmap.MADV_DONTNEED)


def kept_on_disk(chunks: Iterable[pa.Table], schema: pa.Schema, folder: Path | None) -> pa.Table:
    """One table that takes memory only where it is read. Its file has no name, and goes with it."""
    with tempfile.TemporaryFile(dir=folder) as file:
        with pa.ipc.new_stream(file, schema) as writer:
            for chunk in chunks:
                writer.write_table(chunk)
        file.flush()
        _maps.add(mapped := mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    return pa.ipc.open_stream(pa.py_buffer(mapped)).read_all()
