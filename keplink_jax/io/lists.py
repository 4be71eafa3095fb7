"""Files that refer to things by name: pairs to solve, chosen linkages, and a survey's truth."""

import re

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from keplink_jax.astrometry.records import Ledger, Source
from keplink_jax.io.source import PARQUET, FilePath, load, source_name, text_lines
from keplink_jax.io.tabular.delimited import find_header
from keplink_jax.io.tabular.input_table import InputTable, table_of_rows
from keplink_jax.io.tabular.read import parse_table, read_table
from keplink_jax.runtime.errors import InputError

TRUTH_COLUMNS = ("tracklet", "object", "night")
DETECTION_TRUTH_COLUMNS = ("detection_id", "object", "night")
_UNKNOWN = "which is no tracklet of the input; `keplink attributables` lists their names"


def read_tracklet_list(
    path: FilePath, names: np.ndarray, size: int
) -> Int[np.ndarray, "rows size"]:
    """The pairs or triplets that a file lists, as indices into `names`."""
    index = {name: k for k, name in enumerate(names)}
    headers, parts = [f"tracklet_{k + 1}" for k in range(size)], []
    for table in read_table(path, *headers):
        found: list[np.ndarray] = []
        for column in table.require(*headers):
            own = np.array([index.get(name, -1) for name in table.text(column)], np.int64)
            table.refuse(own < 0, column, _UNKNOWN)
            repeated = np.array([own == other for other in found]).any(axis=0)
            table.refuse(repeated & (own >= 0), column, "twice in its row")
            found.append(own)
        table.ledger.stop_if_bad()
        parts.append(np.column_stack(found))
    return np.concatenate(parts)


def read_truth(path: FilePath) -> pa.Table:
    """Of tracklets; or of detections, if it has their keys and no tracklets."""
    tables = read_table(path, "object", "night")
    raw = tables[0].find("tracklet") is None and tables[0].find("detection_id") is not None
    names = DETECTION_TRUTH_COLUMNS if raw else TRUTH_COLUMNS
    columns = {
        name: np.concatenate([table.text(*table.require(name)) for table in tables])
        for name in names
    }
    tables[-1].ledger.stop_if_bad()
    return pa.table({name: pa.array(cells, pa.string()) for name, cells in columns.items()})


def read_linkage_list(path: FilePath, members: pa.Table | None) -> list[str]:
    """The linkages that a file names: in a column `linkage`, or else as its only words.

    Every run numbers its linkages alike. So where a list has a tracklet of each, as the report's
    does, it is held to these `members`.
    """
    name, data = source_name(path), load(path).data
    if data.startswith(PARQUET) or find_header(data, lambda names: "linkage" in names):
        tables = parse_table(name, data, "linkage")
    else:
        found = [
            ([word], number)
            for number, line in enumerate(text_lines(data), 1)
            for word in re.findall(r"[^\s,;\"']+", line.partition("#")[0])
        ]
        rows, lines = [row for row, _ in found], [number for _, number in found]
        ledger = Ledger(sources=[Source(name, "")])
        tables = [table_of_rows(["linkage"], rows, lines=lines, header_line=0, ledger=ledger)]
    listed = [own for table in tables for own in _listed_linkages(table, members)]
    if not listed:
        raise InputError(f"{name}: the list names no linkage")
    return list(dict.fromkeys(listed))


def _listed_linkages(table: InputTable, members: pa.Table | None) -> np.ndarray:
    (column,) = table.require("linkage")
    names = table.text(column)
    if members is not None:
        pairs = set(zip(*members.select(["linkage", "tracklet"]).to_pydict().values(), strict=True))
        known = {linkage for linkage, _ in pairs}
        table.refuse(
            np.array([own not in known for own in names], bool), column, "not in the result"
        )
        if (check := table.find("tracklet")) is not None:
            foreign = [own not in pairs for own in zip(names, table.text(check), strict=True)]
            table.refuse(
                np.array(foreign, bool), check, "not in that linkage; is the list of another run?"
            )
    table.ledger.stop_if_bad()
    return names
