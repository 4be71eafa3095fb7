"""Giving freed memory back to the system."""

import ctypes
import sys

import pyarrow as pa


def release_freed_memory() -> None:
    """Allocators keep what a large table's pieces and temporary columns took, for later use.

    The next large table cannot use those scattered pieces, and would come on top of them.
    """
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)  # only glibc has it
