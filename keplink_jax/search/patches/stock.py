"""Detections that wait on the disk, with the little of each in memory that choosing them takes."""

import pickle
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from weakref import finalize

import numpy as np
from jaxtyping import Bool, Int, UInt64

from keplink_jax.astrometry.records import Records
from keplink_jax.data.assembly import reassembled
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.grouping import DUPLICATES
from keplink_jax.data.identity import row_digests
from keplink_jax.io.tabular.input_table import CHUNK_ROWS
from keplink_jax.kernels.numerics.sphere import sky_basis
from keplink_jax.runtime.groups import Ragged
from keplink_jax.search.patches.sky import Items, Patch, seen_from_the_sun, turned_back, usual_reach
from keplink_jax.search.propose.memory import row_bytes
from keplink_jax.search.resuming import describe_contents

_COUNTED = re.compile(r"(?s)(?P<text>.*) \((?P<count>[\d,]+) detections?\)")
# In memory for each detection: 54 bytes, and what sorting them or writing their result adds.
STOCK_BYTES = 120


class StockWriter:
    """Takes tables one at a time. Its file has no name, and goes with the `Stock`."""

    def __init__(self, folder: Path | None) -> None:
        self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        finalize(self, self.file.close)
        self.columns: dict[str, list[np.ndarray]] = {}
        self.rows = 0
        self._warnings: Counter[str] = Counter()

    def add(self, table: DetectionTable) -> None:
        records, sight = table.keyed_records(), sky_basis(table.ra, table.dec).sight
        for start in range(0, len(table), CHUNK_ROWS):
            chunk = records[start : start + CHUNK_ROWS].compacted().columns()
            # A column that repeats one value would be written out in full.
            pickle.dump(
                {k: own[: None if own.strides[0] else 1] for k, own in chunk.items()}, self.file
            )
        columns = {
            "id": table.ids(),
            "direction": seen_from_the_sun(sight, table.observer_position).astype(np.float32),
            "time": table.mjd_tt,
            "head": (self.rows + table.first_row[table.tracklet]).astype(np.int32),
            "unnamed": table.records.unnamed,
            # A byte of each digest says what has changed; the files' own digests say whether.
            "contents": np.column_stack([own.astype(np.uint8) for own in table.contents()]),
            "load": row_bytes(table.records.unnamed, table.size[table.tracklet]).astype(np.float32),
        }
        for name, column in columns.items():
            self.columns.setdefault(name, []).append(column)
        self.rows += len(table)
        for found in filter(None, map(_COUNTED.fullmatch, table.warnings)):
            self._warnings[found["text"]] += int(found["count"].replace(",", ""))

    def warnings(self) -> tuple[str, ...]:
        """Those of all its tables, with their counts added up."""
        counts = self._warnings.items()
        return tuple(f"{text} ({count:,} detection{'s' * (count > 1)})" for text, count in counts)


class Stock:
    """`account` is any table that has the account of the whole reading."""

    def __init__(self, written: StockWriter, account: DetectionTable) -> None:
        def whole(name: str) -> np.ndarray:
            return np.concatenate(written.columns.pop(name))

        self._written = written
        self.id, first, copy_of = np.unique(whole("id"), return_index=True, return_inverse=True)
        digests = (row_digests(self.id, own) for own in whole("contents")[first].T)
        self.contents = describe_contents(digests)
        # Several rows may be of one detection: each id's first, and each row's id.
        self._first, self._which = first.astype(np.int32), copy_of.astype(np.int32)
        self.head = whole("head")  # the first row of its tracklet
        self.load, self.days, self.place = whole("load"), whole("time"), whole("direction")
        self.middle = (self.days.min() + self.days.max()) / 2  # MJD in TT
        self.days -= self.middle
        for start in range(0, len(self), CHUNK_ROWS):
            own = slice(start, start + CHUNK_ROWS)
            self.place[own] = turned_back(self.place[own], self.days[own])
        self._taken = np.zeros(len(self.id), bool)

        # Two tables may each have had a copy. `table` drops one.
        unnamed, rows = whole("unnamed"), np.arange(len(self), dtype=np.int32)
        copies = int((unnamed & (self._first[self._which] != rows)).sum())
        self.named, self.unnamed = int((~unnamed).sum()), int(unnamed.sum()) - copies
        self.tracklets = int((~unnamed & (self.head == rows)).sum())
        one = account.regrouped(Ragged.of([[0]]), account.names[:1].copy())
        notes = dict(Counter(account.notes) + Counter({DUPLICATES: copies}))
        self.account = replace(one, warnings=written.warnings(), notes=notes)

    @classmethod
    def of(cls, table: DetectionTable, folder: Path | None) -> "Stock":
        written = StockWriter(folder)
        written.add(table)
        return cls(written, table)

    def __len__(self) -> int:
        return len(self.head)

    @property
    def items(self) -> Items:
        return Items(self.place, usual_reach(self.days.astype(np.float32)), self.load)

    def rows_with(self, ids: UInt64[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
        return self._first[np.searchsorted(self.id, ids)]

    def ids_of(self, rows: Int[np.ndarray, "n"]) -> UInt64[np.ndarray, "n"]:
        return self.id[self._which[rows]]

    def take(self, rows: Int[np.ndarray, "n"]) -> None:
        """A linkage has them, and no later patch will."""
        self._taken[self._which[rows]] = True

    def is_taken(self, rows: np.ndarray | slice) -> Bool[np.ndarray, "n"]:
        return self._taken[self._which[rows]]

    def count_taken(self, groups: Ragged) -> Int[np.ndarray, "groups"]:
        return groups.count(self.is_taken(groups.values))

    def free_rows(self, wanted: Bool[np.ndarray, "rows"]) -> Int[np.ndarray, "n"]:
        """Of the tracklets that have a wanted detection, and none that is taken."""
        chosen = np.zeros(len(self), bool)
        chosen[self.head[wanted]] = True
        chosen[self.head[self.is_taken(slice(None))]] = False
        return np.flatnonzero(chosen[self.head])

    def rows_in(self, patch: Patch) -> Int[np.ndarray, "n"]:
        place, reach, _ = self.items
        return self.free_rows(patch.holds(place, reach))

    def _chunks(self) -> Iterator[Mapping[str, np.ndarray]]:
        file = self._written.file
        end, _ = file.seek(0, 2), file.seek(0)
        while file.tell() < end:
            yield pickle.load(file)

    def table(self, rows: Int[np.ndarray, "n"]) -> DetectionTable:
        """Of these rows, in ascending order. Tracklets keep their names."""
        parts, start = [], 0
        for columns in self._chunks():
            count = len(columns["line"])
            whole = {k: np.broadcast_to(own, (count, *own.shape[1:])) for k, own in columns.items()}
            begin, end = np.searchsorted(rows, [start, start + count])
            parts.append(Records(**whole)[rows[begin:end] - start])
            start += count
        return reassembled(self.account, Records.concatenate(parts).compacted())
