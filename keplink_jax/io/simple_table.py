"""Small tables with fixed column names: lists of tracklets, orbits, truth and station files."""

from os import PathLike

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
