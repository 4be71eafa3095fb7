"""What each patch leaves on the disk: its tables, and what the later steps need of it.

With a checkpoint these stay in a folder beside it, and a run that is resumed takes them up.
"""

import json
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.weights import ErrorTable
from keplink_jax.io.files import FileContent, write_together
from keplink_jax.io.tabular.arrow import read_parquet
from keplink_jax.io.tabular.write import write_chunks
from keplink_jax.kernels.dynamics.state import STATE_SIZE
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.groups import Ragged
from keplink_jax.runtime.rows import Rows, Table
from keplink_jax.search.checkpoint import Checkpoint

VERSION = 1
_HEADER = "part.json"  # written last: where it is, all is


@dataclass
class Leads(Rows):
    """Linkages, with their detections as rows of the stock."""

    rows: Ragged
    state: Float[np.ndarray, "n 6"]  # heliocentric ICRF
    epoch: Float[np.ndarray, "n"]

    @classmethod
    def none(cls) -> "Leads":
        return cls(Ragged.of([]), np.zeros((0, STATE_SIZE)), np.zeros(0))


@dataclass
class Drifting(Rows):
    """Tracklets that may be of objects too fast for a patch."""

    rows: Ragged  # of the stock, in order of time
    doubtful: Bool[np.ndarray, "n"]

    @classmethod
    def none(cls) -> "Drifting":
        return cls(Ragged.of([]), np.zeros(0, bool))


@dataclass
class PartFindings(Table):
    """The first four have a row for each linkage."""

    leads: Leads
    wanted: Bool[np.ndarray, "n"]  # it may be in the result
    believed: Bool[np.ndarray, "n"]  # and is confirmed or likely
    settled: Bool[np.ndarray, "n"]  # and whole: it takes its detections
    drifting: Drifting
    errors: ErrorTable  # that its search ended up assuming

    def rows_taken(self) -> Int[np.ndarray, "detections"]:
        return self.leads.rows[self.settled].values


def folder_of(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"{checkpoint.stem}_patches")


def remove_checkpoint(checkpoint: Path) -> None:
    checkpoint.unlink(missing_ok=True)
    shutil.rmtree(folder_of(checkpoint), ignore_errors=True)


class Parts:
    """Each has a name. `run` is what must be the same for those of an earlier start to apply."""

    def __init__(self, checkpoint: Checkpoint, run: Mapping[str, object], *, so_far: bool) -> None:
        self._run, self._overwrite = dict(run), checkpoint.overwrite
        self._kept = checkpoint.path and folder_of(checkpoint.path)
        self._guard = Checkpoint(self._kept)  # its messages name the folder
        self._folders: dict[str, Path] = {}
        try:
            for header in sorted(self._kept.glob(f"*/{_HEADER}")) if self._kept else ():
                self._check(header)
                self._folders[header.parent.name] = header.parent
        except InputError:
            if so_far or not checkpoint.overwrite:
                raise
            self._folders = {}
            if self._kept and jax.process_index() == 0:
                shutil.rmtree(self._kept)
        self.was_resumed = bool(self._folders)
        self._scratch = None if self._kept and jax.process_index() == 0 else TemporaryDirectory()

    def close(self) -> None:
        if self._scratch:
            self._scratch.cleanup()

    def _check(self, header: Path) -> None:
        with self._guard.reading():
            if (stored := json.loads(header.read_bytes()))["version"] != VERSION:
                raise InputError(f"{header}: version {stored['version']} needs a newer keplink")
            if changed := [key for key, now in self._run.items() if stored["run"].get(key) != now]:
                raise self._guard.refusal(f"is of a run with other {', '.join(changed)}")

    def __contains__(self, name: str) -> bool:
        return name in self._folders

    def checkpoint(self, name: str) -> Checkpoint:
        """For the search of a part that is not finished."""
        return Checkpoint(self._kept and self._kept / f"{name}.npz", overwrite=self._overwrite)

    def save(
        self, name: str, found: PartFindings, tables: Mapping[str, pa.Table], record: dict[str, Any]
    ) -> None:
        def contents() -> Iterator[tuple[str, FileContent]]:
            for kind, table in tables.items():
                yield f"{kind}.parquet", partial(write_chunks, chunks=[table], parquet=True)
            yield (
                "findings.npz",
                lambda file: np.savez(file, allow_pickle=False, **found.to_arrays()),
            )
            header = {"version": VERSION, "run": self._run, "record": record}
            yield _HEADER, json.dumps(header).encode()

        top = Path(self._scratch.name if self._scratch else self._kept or "")
        write_together(top / name, contents())
        (top / f"{name}.npz").unlink(missing_ok=True)
        self._folders[name] = top / name

    def findings(self, name: str) -> PartFindings:
        with self._guard.reading(), np.load(self._folders[name] / "findings.npz") as arrays:
            return PartFindings.from_arrays(dict(arrays))

    def record(self, name: str) -> dict[str, Any]:
        return dict(json.loads((self._folders[name] / _HEADER).read_bytes())["record"])

    def table(self, name: str, kind: str) -> pa.Table:
        path = self._folders[name] / f"{kind}.parquet"
        with self._guard.reading():
            return read_parquet(path.read_bytes(), str(path))
