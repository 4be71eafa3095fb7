"""What each patch leaves on the disk: its tables, and what the later steps need of it.

With a checkpoint these stay in a folder beside it, and a run that is resumed takes them up.
"""

import json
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
from keplink_jax.io.results.members import members_of, with_evidence
from keplink_jax.io.tabular.arrow import read_parquet
from keplink_jax.io.tabular.write import write_chunks
from keplink_jax.kernels.dynamics.state import STATE_SIZE
from keplink_jax.runtime.groups import Ragged
from keplink_jax.runtime.rows import Rows, Table
from keplink_jax.search.checkpoint import Checkpoint
from keplink_jax.search.patches.stock import Stock

_FINDINGS = "findings.npz"
_RECORD = "record.json"  # written last, so a part that has it is complete
_NAMING_DETECTIONS = ("leads.rows.values", "drifting.rows.values")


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


class SavedParts:
    """Each is named after its detections, so that a part of other ones is never taken for it.

    They are `kept` in that folder, or else in a temporary one. Like a checkpoint they store ids.
    """

    def __init__(self, stock: Stock, kept: Path | None, *, overwrite: bool) -> None:
        self._stock, self._kept, self._overwrite = stock, kept, overwrite
        self._reading = Checkpoint(kept).reading
        found = kept.glob(f"*/{_RECORD}") if kept else ()
        self._folders = {record.parent.name: record.parent for record in found}
        self._scratch = None if kept and jax.process_index() == 0 else TemporaryDirectory()

    def close(self) -> None:
        if self._scratch:
            self._scratch.cleanup()

    def name(self, step: str, rows: Int[np.ndarray, "n"]) -> str:
        return f"{step}_{np.unique(self._stock.ids_of(rows)).sum():016x}"

    def __contains__(self, name: str) -> bool:
        return name in self._folders

    def checkpoint(self, name: str) -> Checkpoint:
        """For the search of a part that is not finished."""
        return Checkpoint(self._kept and self._kept / f"{name}.npz", overwrite=self._overwrite)

    def save(
        self, name: str, found: PartFindings, tables: Mapping[str, pa.Table], record: dict[str, Any]
    ) -> None:
        arrays = found.to_arrays()
        arrays |= {key: self._stock.ids_of(arrays[key]) for key in _NAMING_DETECTIONS}

        def contents() -> Iterator[tuple[str, FileContent]]:
            for kind, table in tables.items():
                yield f"{kind}.parquet", partial(write_chunks, chunks=[table], parquet=True)
            yield _FINDINGS, lambda file: np.savez(file, allow_pickle=False, **arrays)
            yield _RECORD, json.dumps(record).encode()

        top = Path(self._scratch.name if self._scratch else self._kept or "")
        write_together(top / name, contents())
        (top / f"{name}.npz").unlink(missing_ok=True)
        self._folders[name] = top / name

    def findings(self, name: str) -> PartFindings:
        with self._reading(), np.load(self._folders[name] / _FINDINGS) as archive:
            arrays = dict(archive)
            arrays |= {key: self._stock.rows_with(arrays[key]) for key in _NAMING_DETECTIONS}
            return PartFindings.from_arrays(arrays)

    def record(self, name: str) -> dict[str, Any]:
        with self._reading():
            return dict(json.loads((self._folders[name] / _RECORD).read_bytes()))

    def table(self, name: str, kind: str) -> pa.Table:
        path = self._folders[name] / f"{kind}.parquet"
        with self._reading():
            table = read_parquet(path.read_bytes(), str(path))
        # An earlier release saved no evidence.
        if kind == "members" and "weakest" not in table.column_names:
            return members_of(self.table(name, "residuals"))
        return with_evidence(table) if kind == "residuals" else table
