"""Parquet files, and tables already in memory."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.records import Ledger
from keplink_jax.astrometry.units import icrs_angles, is_coordinate, is_quantity, is_time, mjd_tt_of
from keplink_jax.io.source import MAX_LINES
from keplink_jax.io.tabular.input_table import CHUNK_ROWS, InputTable, plain
from keplink_jax.runtime.errors import InputError

if TYPE_CHECKING:
    import pyarrow.parquet as pq

_UNIT_SUFFIXES = ("deg", "rad", "arcsec", "mas", "hourangle")
_ANGLE_OR_ERROR = re.compile(
    r"rmstime|(rms|sigma)?(ra|dec|sigma)(j2000|star|lination|err|error|sigma)?"
    + f"({'|'.join(_UNIT_SUFFIXES)})?"
)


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
        columns = [own for name in names for own in _without_units(str(name), table[name])]
        return pa.table([_cells(column) for _, column in columns], [name for name, _ in columns])
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"table: {error}") from None


def _without_units(name: str, column: Any) -> list[tuple[str, Any]]:  # noqa: ANN401
    """The columns that one of astropy's stands for, with the unit or time scale in their names."""
    if is_coordinate(column):
        return list(zip(("ra_rad", "dec_rad"), icrs_angles(column), strict=True))
    if is_time(column):
        is_usual = column.scale in ("utc", "tai", "tt", "tdb")
        return [(f"mjd_{column.scale}", column.mjd) if is_usual else ("mjd_tt", mjd_tt_of(column))]
    unit, bare = str(getattr(column, "unit", None) or ""), plain(name)
    if not (unit and is_quantity(column) and _ANGLE_OR_ERROR.fullmatch(bare)):
        return [(name, column)]
    in_name = "s" if bare == "rmstime" else next(filter(bare.endswith, _UNIT_SUFFIXES), "")
    wanted = in_name or (unit if unit in _UNIT_SUFFIXES else "deg")
    if wanted != unit:
        column = np.ma.masked_array(column.to(wanted).value, np.ma.getmaskarray(column))
    return [(name if in_name else f"{name}_{wanted}", column)]


def _cells(column: Any) -> pa.Array:  # noqa: ANN401
    if not isinstance(column, np.ndarray):
        return (
            column
            if isinstance(column, pa.Array | pa.ChunkedArray)
            else pa.array(column, from_pandas=True)
        )
    values = np.asarray(column)
    values = values.astype(values.dtype.newbyteorder("="))
    return pa.array(values, mask=np.ma.getmaskarray(column) if np.ma.is_masked(column) else None)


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
