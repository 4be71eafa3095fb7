"""The results of a search's stages so far: a NumPy archive with a JSON header, and no pickles.

Each array is named "stage/table.column". Tracklets are stored by their lasting ids, and a sweep
stores its own queue, so the format does not depend on the order of any table.
"""

import json
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.files import replacing
from keplink_jax.runtime.errors import InputError, Option, on_command_line
from keplink_jax.runtime.rows import Table

Saved = TypeVar("Saved", bound=Table)
VERSION = 4  # `resuming.py` upgrades the earlier ones
# Saves are this many seconds apart at least, and take at most this share of the run.
_LEAST_INTERVAL_S, _MOST_OVERHEAD = 2.0, 0.03
_DAMAGE = (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile)


def _prefix(stage: str, finished: bool) -> str:
    return f"{stage}/" if finished else f"{stage} unfinished/"


def _naming_tracklets(keys: Iterable[str]) -> list[str]:
    ends = ("members", "members.values", "anchor", "ends", "queue")
    return [key for key in keys if key.endswith(ends)]


class Checkpoint:
    """Without a path it keeps nothing. With `overwrite`, a file that does not apply is replaced."""

    def __init__(self, path: Path | None = None, *, overwrite: bool = False) -> None:
        self.path, self.overwrite = path, overwrite
        self.run: Mapping[str, object] = {}  # what must be the same for it to apply
        self.arrays: dict[str, np.ndarray] = {}
        self.was_resumed = False
        self._unsaved_counts: dict[str, int] | None = None
        # A sweep reports after every block, and its tables are large, so they wait until a save.
        self._keep_progress: Callable[[], None] | None = None
        self._due = 0.0

    def refusal(self, reason: str) -> InputError:
        remedy = "delete it" + f", or pass {Option.OVERWRITE}," * on_command_line()
        return InputError(f"{self.path}: the checkpoint {reason}; {remedy} to start again")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Within this, whatever is wrong with the file becomes an `InputError`."""
        try:
            yield
        except InputError:
            raise
        except _DAMAGE as error:
            raise self.refusal(f"is damaged ({error})") from None

    def get(
        self, stage: str, kind: type[Saved], tracklets: TrackletTable | None, finished: bool = True
    ) -> Saved | None:
        prefix = _prefix(stage, finished)
        if not (own := {key: self.arrays[key] for key in self.arrays if key.startswith(prefix)}):
            return None
        with self.reading():
            if tracklets is not None:
                own |= {key: tracklets.rows_with(own[key]) for key in _naming_tracklets(own)}
            return kind.from_arrays(own, prefix)

    def keep(
        self, stage: str, table: Table, tracklets: TrackletTable | None, finished: bool = True
    ) -> None:
        """In memory, and in place of the stage's earlier progress."""
        own, stale = table.to_arrays(_prefix(stage, finished)), _prefix(stage, False)
        if tracklets is not None:
            own |= {key: tracklets.id[own[key]] for key in _naming_tracklets(own)}
        others = {key: self.arrays[key] for key in self.arrays if not key.startswith(stale)}
        self.arrays = others | own

    def put(
        self,
        stage: str,
        table: Table,
        tracklets: TrackletTable | None,
        counts: Mapping[str, int],
        finished: bool = True,
    ) -> None:
        """The same, and in the file if a save is due."""
        if self.path is None:
            return
        keep = partial(self.keep, stage, table, tracklets, finished)
        self._keep_progress = None if finished else keep
        if finished:
            keep()
        if tracklets is not None:  # until there are some, the input may yet be refused
            self._unsaved_counts = dict(counts)
            if time.monotonic() >= self._due:
                self.flush()

    def flush(self) -> None:
        if self.path is None or self._unsaved_counts is None or jax.process_index() > 0:
            return
        counts, self._unsaved_counts, start = self._unsaved_counts, None, time.monotonic()
        if self._keep_progress:
            self._keep_progress()
        header = {"version": VERSION, "run": self.run, "counts": counts}
        with replacing(self.path) as file:
            np.savez(file, header=json.dumps(header), **self.arrays)  # type: ignore[arg-type]
        now = time.monotonic()
        self._due = now + max(_LEAST_INTERVAL_S, (now - start) / _MOST_OVERHEAD)
