"""Reading a table whose column names are fixed: a result, a list or a station file."""

from keplink_jax.astrometry.records import Ledger, Source
from keplink_jax.io.source import PARQUET, FilePath, load, source_name
from keplink_jax.io.tabular.arrow import read_parquet, table_of_arrow
from keplink_jax.io.tabular.delimited import find_header, read_delimited
from keplink_jax.io.tabular.input_table import InputTable, plain
from keplink_jax.io.tabular.versions import check_version
from keplink_jax.runtime.errors import InputError


def parse_table(name: str, data: bytes, *required: str) -> list[InputTable]:
    """The table in chunks. Call `ledger.stop_if_bad` on one of them once the cells are read."""
    if data.startswith(PARQUET):
        ledger = Ledger(sources=[Source(name, "", "row")])
        tables = [table_of_arrow(read_parquet(data, name), ledger)]
    elif header := find_header(data, lambda names: plain(required[0]) in names):
        tables = list(read_delimited(data, header, Ledger(sources=[Source(name, "")])))
    else:
        expected = ", ".join(required)
        raise InputError(f"{name}, line 1: expected a header with the columns {expected}")
    for table in tables:
        table.require(*required)
        check_version(table)
    return tables


def read_table(path: FilePath, *required: str) -> list[InputTable]:
    return parse_table(source_name(path), load(path).data, *required)
