"""A folder of files that save work, with a limit on its size. Any of them may be deleted."""

import os
import pickle
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from keplink_jax.runtime.errors import InputError

Result = TypeVar("Result")
_DEFAULT_LIMIT_MB = 1000  # all the tests together leave about a tenth of this
# Nothing else in the folder is ever deleted. The last are JAX's own, which earlier releases left.
_OWN_FILES = ("*.traced", "*.compiled", "jit_*-cache")


class Cache(NamedTuple):
    folder: Path
    limit_bytes: float

    @classmethod
    def from_environment(cls) -> "Cache":
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        limit = os.environ.get("KEPLINK_CACHE_MB") or str(_DEFAULT_LIMIT_MB)
        if not limit.replace(".", "", 1).isdecimal():
            raise InputError(f"KEPLINK_CACHE_MB must be a number of megabytes, not {limit!r}")
        folder = Path(os.environ.get("KEPLINK_CACHE") or Path(home, "keplink"))
        return cls(folder, float(limit) * 1e6)

    def read(self, name: str, load: Callable[..., Result] = lambda value: value) -> Result | None:
        """What `load` makes of the stored value, or None if the file is missing or damaged."""
        path = self.folder / name
        try:
            loaded = load(pickle.loads(path.read_bytes()))
        except Exception:  # a damaged pickle can raise anything
            return None
        with suppress(OSError):  # many disks do not note a reading by themselves
            os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
        return loaded

    def write(self, name: str, value: object) -> None:
        """Store the value whole or not at all. A folder that is read-only or full is no error."""
        draft = self.folder / f"{os.getpid()}-{threading.get_ident()}-{name}"
        with suppress(OSError):
            try:
                self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
                draft.write_bytes(pickle.dumps(value))
                draft.replace(self.folder / name)
            finally:
                draft.unlink(missing_ok=True)
            self._evict()

    def _evict(self) -> None:
        """Delete the files that were used longest ago, until the rest are within the limit."""
        files = []
        for path in (path for pattern in _OWN_FILES for path in self.folder.glob(pattern)):
            with suppress(FileNotFoundError):  # another process may be evicting too
                status = path.stat()
                files.append((max(status.st_atime_ns, status.st_mtime_ns), status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            if (total := total + size) > self.limit_bytes:
                path.unlink(missing_ok=True)
