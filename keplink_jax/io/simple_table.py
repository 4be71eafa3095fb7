"""Small tables with fixed column names: lists of tracklets, orbits, truth and station files."""

from os import PathLike

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.records import Ledger, Source
from keplink_jax.errors import InputError
from keplink_jax.io.arrow import read_parquet, table_of_arrow
from keplink_jax.io.delimited import find_header, read_delimited
from keplink_jax.io.source import PARQUET, load, source_name
from keplink_jax.io.table import Table, plain
from keplink_jax.io.versions import check_version


def parse_table(name: str, data: bytes, *required: str) -> list[Table]:
    """The table in chunks. Call `ledger.stop_if_bad` on one of them once the cells are read."""
    if data.startswith(PARQUET):
        tables = [table_of_arrow(read_parquet(data, name), Ledger(sources=[Source(name, "", "row")]))]
    elif header := find_header(data, lambda names: plain(required[0]) in names):
        tables = list(read_delimited(data, *header, Ledger(sources=[Source(name, "")])))
    else:
        raise InputError(f"{name}, line 1: expected a header with the columns {', '.join(required)}")
    for table in tables:
        table.require(*required)
        check_version(table)
    return tables


def read_table(path: str | PathLike[str], *required: str) -> list[Table]:
    return parse_table(source_name(path), load(path)[0], *required)


def read_tracklet_list(path: str | PathLike[str], names: np.ndarray, size: int) -> np.ndarray:
    """The pairs or triplets that a file lists, as indices into `names`."""
    index, headers = {name: k for k, name in enumerate(names)}, [f"tracklet_{k + 1}" for k in range(size)]
    parts = []
    for table in read_table(path, *headers):
        found: list[np.ndarray] = []
        for column in table.require(*headers):
            own = np.array([index.get(name, -1) for name in table.text(column)], np.int64)
            table.refuse(
                own < 0, column, "which is no tracklet of the input; `keplink attributables` lists their names"
            )
            table.refuse(
                np.array([own == other for other in found]).any(axis=0) & (own >= 0), column, "twice in its row"
            )
            found.append(own)
        table.ledger.stop_if_bad()
        parts.append(np.column_stack(found))
    return np.concatenate(parts)


def read_truth(path: str | PathLike[str]) -> pa.Table:
    headers = ("tracklet", "object", "night")
    tables = read_table(path, *headers)
    columns = {name: np.concatenate([table.text(table.find(name)) for table in tables]) for name in headers}
    tables[-1].ledger.stop_if_bad()
    return pa.table({name: pa.array(cells, pa.string()) for name, cells in columns.items()})
