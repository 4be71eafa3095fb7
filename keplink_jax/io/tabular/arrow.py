"""Parquet files, and tables already in memory."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.records import Ledger
from keplink_jax.io.source import MAX_LINES
from keplink_jax.io.tabular.input_table import CHUNK_ROWS, InputTable
from keplink_jax.runtime.errors import InputError

if TYPE_CHECKING:
    import pyarrow.parquet as pq

_UNIT_SUFFIXES = {"deg", "rad", "arcsec", "mas", "hourangle"}


class TableLike(Protocol):
    """Columns by name: Arrow, pandas, astropy, a NumPy record array, or a mapping of arrays.

    Those libraries share no type for a column, and most of them are not installed.
    """

    def __getitem__(self, name: str, /) -> Any: ...  # noqa: ANN401


@contextmanager
def _opened(data: bytes, name: str) -> Iterator["pq.ParquetFile"]:
    import pyarrow.parquet as pq  # slow to import, and most runs never need it

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        if file.metadata.num_rows > MAX_LINES:
            raise InputError(f"{name}: more than the limit of {MAX_LINES:,} rows; split the file")
        yield file
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{name}: not a readable Parquet file: {error}") from None


def read_parquet(data: bytes, name: str) -> pa.Table:
    with _opened(data, name) as file:
        return file.read()


def parquet_chunks(data: bytes, name: str) -> Iterator[pa.Table]:
    """There is always one."""
    with _opened(data, name) as file:
        if not file.metadata.num_rows:
            yield file.read()
        yield from map(pa.table, file.iter_batches(CHUNK_ROWS))


def to_arrow(table: TableLike) -> pa.Table:
    if isinstance(table, pa.Table | pa.RecordBatch):
        return pa.table(table)
    names = list(table) if isinstance(table, Mapping) else getattr(table, "colnames", None)
    if names is None:
        names = (
            table.dtype.names if isinstance(table, np.ndarray) else getattr(table, "columns", None)
        )
    if names is None:
        kind = type(table).__name__
        raise InputError(f"cannot read observations from a {kind}; give a path or a table")
    try:
        columns = [_column(table, name) for name in names]
        return pa.table([cells for _, cells in columns], [name for name, _ in columns])
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"table: {error}") from None


def _column(table: TableLike, key: str) -> tuple[str, pa.Array]:
    """Its cells, and its name with any unit or time scale that it knows of."""
    name, column = str(key), table[key]
    if hasattr(column, "scale") and hasattr(column, "mjd"):  # an astropy Time knows its own scale
        # Converting it would have astropy look for new leap seconds on the network.
        return f"mjd_{column.scale}", pa.array(np.asarray(column.mjd))
    unit = str(getattr(column, "unit", None) or "")
    if (
        unit
        and name.lower().startswith(("ra", "dec", "rms", "sigma"))
        and not name.lower().endswith(unit)
    ):
        name = f"{name}_{unit if unit in _UNIT_SUFFIXES else 'in_' + unit}"
    if not isinstance(column, np.ndarray):
        return name, column if isinstance(column, pa.Array | pa.ChunkedArray) else pa.array(
            column, from_pandas=True
        )
    values = np.asarray(column)
    values = values.astype(values.dtype.newbyteorder("="))
    return name, pa.array(
        values, mask=np.ma.getmaskarray(column) if np.ma.is_masked(column) else None
    )


def arrow_digest(table: pa.Table) -> str:
    digest = hashlib.sha256()
    sink = SimpleNamespace(write=digest.update, closed=False)  # which spares a copy of the table
    with pa.ipc.new_stream(pa.PythonFile(sink, "w"), table.schema) as writer:
        writer.write_table(table)
    return digest.hexdigest()


def table_of_arrow(table: pa.Table, ledger: Ledger) -> InputTable:
    cells = [column.combine_chunks() for column in table.columns]
    cells = [
        array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
        for array in cells
    ]
    return InputTable(
        headers=table.column_names,
        cells=cells,
        line=np.arange(1, len(table) + 1),
        header_line=0,
        ledger=ledger,
    )
