"""An archive's detections: a Parquet file for each night of each addition, which never changes."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from keplink_jax.astrometry.records import Records, Source
from keplink_jax.astrometry.stations import Station, mpc_stations, users_stations
from keplink_jax.io.archive.database import AMONG, Database
from keplink_jax.io.files import replacing
from keplink_jax.io.tabular.arrow import read_parquet
from keplink_jax.io.tabular.write import write_chunks
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.groups import factorize, runs
from keplink_jax.runtime.rows import Rows

_FOLDER = "detections"
_OFFSET = ("offset_x", "offset_y", "offset_z")
_ROWS_IN_A_BATCH = 300_000  # of whole nights; forming their tracklets takes about a gigabyte


class Why(StrEnum):
    """A detection is set aside."""

    WITHDRAWN = "withdrawn"
    CORRECTED = "corrected"
    REPEATED = "repeated"  # a second copy from one exposure
    KNOWN = "known"


@dataclass
class Stored(Rows):
    """Detections, whose `source` is the number of a file in the archive."""

    id: Int[np.ndarray, "n"]
    night: Int[np.ndarray, "n"]  # of its tracklet
    records: Records

    def rows_with(self, ids: np.ndarray) -> Int[np.ndarray, "ids"]:
        """The first of each, all of which it must have."""
        order = np.argsort(self.id, kind="stable")
        return order[np.searchsorted(self.id, ids, sorter=order)]


def _as_arrow(stored: Stored) -> pa.Table:
    """Without the columns that no row has."""
    columns = {"id": pa.array(stored.id)}
    for name, column in stored.records.compacted().columns().items():
        if column.strides[0] == 0:
            continue
        if name == "offset":
            columns |= dict(zip(_OFFSET, map(pa.array, column.T), strict=True))
        elif name == "ready_covariance":
            columns[name] = pa.array([None if own is None else own.ravel() for own in column])
        else:
            columns[name] = pa.array(column)
    return pa.table(columns)


def _from_arrow(table: pa.Table) -> Stored:
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column.type == pa.string():
            distinct, which = factorize(column.fill_null("").combine_chunks())
            columns[name] = distinct[which]
        elif name == "ready_covariance":
            square = (own and np.reshape(own, (4, 4)) for own in column.to_pylist())
            columns[name] = np.fromiter(square, object)
        else:
            columns[name] = np.array(column.to_numpy())
    if _OFFSET[0] in columns:
        columns["offset"] = np.column_stack([columns.pop(name) for name in _OFFSET])
    ids, night = columns.pop("id"), columns.pop("night")
    return Stored(ids, night, Records.of(**{"line": ids, "source": 0} | columns).compacted())


class StoredNights:
    """The detections of an archive, as `addition` reads and adds to them."""

    def __init__(self, database: Database, addition: int) -> None:
        self._database, self._addition = database, addition
        self._folder = database.folder / _FOLDER
        own = {code: Station(*place) for code, place in database.setting("stations").items()}
        self.stations: Mapping[str, Station] = mpc_stations() | own

    def _path(self, night: int, addition: int) -> Path:
        return self._folder / f"{night}_{addition}.parquet"

    def remove_unfinished(self) -> None:
        """The files of this addition, from this try or from one that was killed."""
        for pattern in (f"*_{self._addition}.parquet", ".*.partial"):
            for path in self._folder.glob(pattern):
                path.unlink()

    def use_stations(self, stations: Mapping[str, Station]) -> None:
        """Those that a station file has changed or added are kept for later additions."""
        self.stations, own = stations, users_stations(stations)
        self._database.set("stations", {code: list(map(float, own[code])) for code in own})

    def enter_files(self, sources: Sequence[Source]) -> tuple[np.ndarray, list[str]]:
        """The number of each, and the names of those whose content was added before."""
        numbers, again, run = [], [], self._database.run
        for name, sha256, unit, _ in sources:
            query = "SELECT 1 FROM files WHERE sha256 = ? AND addition < ?"
            again += [name] * bool(run(query, sha256, self._addition).fetchone())
            entry = "INSERT INTO files VALUES (NULL, ?, ?, ?, ?)"
            numbers.append(run(entry, _as_text(name), sha256, unit, self._addition).lastrowid)
        return np.array(numbers, np.int32), again

    def with_sources(self, records: Records) -> tuple[Records, list[Source]]:
        """Numbered among their own files, so that an error can name a file and a line."""
        files, source = np.unique(records.source, return_inverse=True)
        query = f"SELECT name, sha256, unit FROM files WHERE file {AMONG} ORDER BY file"
        sources = [Source(*row) for row in self._database.run(query, files)]
        return replace(records, source=source.astype(np.int32)), sources

    def add(self, stored: Stored) -> None:
        stored = stored[np.argsort(stored.night, kind="stable")]
        for own in (stored[rows] for rows in runs(stored.night)):
            with replacing(self._path(night := int(own.night[0]), self._addition)) as file:
                write_chunks(file, [_as_arrow(own)], parquet=True)
            self._database.run(
                "INSERT INTO parts VALUES (?, ?, ?)", night, self._addition, len(own)
            )
            self._database.run("INSERT OR REPLACE INTO nights (night) VALUES (?)", night)
        if len(stored) and os.name == "posix":  # their names must be on the disk before the commit
            os.fsync(folder := os.open(self._folder, os.O_RDONLY))
            os.close(folder)

    def listed(self, unless_compared_with: str | None = None) -> Int[np.ndarray, "nights"]:
        """In order; all, or those that a catalogue has yet to see."""
        query = "SELECT night FROM nights WHERE catalogue IS NOT ? ORDER BY night"
        return np.asarray(self._database.integers(query, unless_compared_with)[0])

    def in_batches(self, nights: np.ndarray) -> Iterator[np.ndarray]:
        """Some of these at a time, so that their detections fit in memory."""
        query = f"SELECT night, sum(size) FROM parts WHERE night {AMONG} GROUP BY night ORDER BY 1"
        nights, size = self._database.integers(query, nights)
        return (nights[own] for own in runs((np.cumsum(size) - size) // _ROWS_IN_A_BATCH))

    def _read(self, night: int, addition: int) -> pa.Table:
        if not (path := self._path(night, addition)).exists():
            raise InputError(f"{path} is missing from the archive; restore it from a copy")
        table = read_parquet(path.read_bytes(), str(path))
        return table.append_column("night", pa.array(np.full(len(table), night)))

    def detections(
        self,
        nights: np.ndarray,
        *,
        only: np.ndarray | None = None,
        without: np.ndarray | None = None,
        with_set_aside: bool = False,
    ) -> Stored:
        """Of these nights, with `only` some ids or `without` some."""
        query = f"SELECT night, addition FROM parts WHERE night {AMONG} ORDER BY 1, 2 DESC"
        parts = self._database.integers(query, np.unique(nights)).T.tolist()
        unwanted = np.zeros(0, np.int64) if with_set_aside else self.aside(nights)
        unwanted = np.sort(unwanted if without is None else np.append(unwanted, without))
        only, tables, later = None if only is None else np.sort(only), [], np.zeros(0, np.int64)
        for k, (night, addition) in enumerate(parts):
            ids = (table := self._read(night, addition))["id"].to_numpy()
            # A correction that leaves a detection's time and place leaves its id too.
            later = later if k and parts[k - 1][0] == night else later[:0]
            kept = ~_is_among(ids, unwanted) & ~np.isin(ids, later)
            tables.append(table.filter(kept if only is None else kept & _is_among(ids, only)))
            later = np.append(later, ids)
        if not tables:
            return Stored(later, later, Records.of([], 0))
        return _from_arrow(pa.concat_tables(tables, promote_options="default"))

    def set_aside(self, stored: Stored, why: Why) -> None:
        same = {
            "why": np.full(len(stored), why.value),
            "addition": np.full(len(stored), self._addition),
        }
        self._database.insert("set_aside", {"night": stored.night, "id": stored.id} | same)

    def aside(self, nights: np.ndarray, *reasons: Why) -> Int[np.ndarray, "n"]:
        """The ids of what is set aside for these reasons, or for any."""
        query = f"SELECT id FROM set_aside WHERE night {AMONG} AND why {AMONG}"
        (ids,) = self._database.integers(query, np.unique(nights), np.array(reasons or list(Why)))
        return np.asarray(ids)

    def paired(self, nights: np.ndarray) -> Int[np.ndarray, "n"]:
        """The ids of their detections that are in a tracklet, given or likely."""
        found = self._database.run(f"SELECT paired FROM nights WHERE night {AMONG}", nights)
        return np.frombuffer(b"".join(ids for (ids,) in found), "<i8")

    def set_paired(self, stored: Stored) -> None:
        stored = stored[np.argsort(stored.night, kind="stable")]
        for own in runs(stored.night):
            ids, night = stored.id[own].astype("<i8").tobytes(), int(stored.night[own.start])
            self._database.run("UPDATE nights SET paired = ? WHERE night = ?", ids, night)

    def set_compared(self, nights: np.ndarray, catalogue: str) -> None:
        self._database.run(
            f"UPDATE nights SET catalogue = ? WHERE night {AMONG}", catalogue, nights
        )


def _as_text(name: str) -> str:
    """A file's name need not be valid Unicode, and SQLite's text must."""
    return name.encode(errors="backslashreplace").decode()


def _is_among(ids: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    if not len(ascending):
        return np.zeros(len(ids), bool)
    return np.asarray(ascending[np.searchsorted(ascending, ids) % len(ascending)] == ids)
