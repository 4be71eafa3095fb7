"""Tables out, as CSV or Parquet."""

import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike
from pyarrow import csv

from keplink_jax.io.files import replacing
from keplink_jax.io.tabular.input_table import FORMULA


def make_table(columns: Mapping[str, ArrayLike]) -> pa.Table:
    """Flags become 0 or 1, and NaN an empty cell."""

    def cells(column: ArrayLike) -> pa.Array:
        values = np.asarray(column)
        if values.dtype.kind in "OU":
            return pa.array(values, pa.string())
        return pa.array(
            values.astype(np.int64) if values.dtype == bool else values, from_pandas=True
        )

    return pa.table({name: cells(column) for name, column in columns.items()})


def _write_csv(file: IO[bytes], table: pa.Table, header: bool) -> None:
    needs_quotes = False
    for k, column in enumerate(table.columns):
        if pa.types.is_string(column.type):
            # An apostrophe keeps a spreadsheet from running a name; the readers take it off again.
            guarded = pc.replace_substring_regex(
                column, f"^({FORMULA.pattern})", r"'\1", max_replacements=1
            )
            if table.column_names[k] == "detection_id":  # other programs join on it
                guarded = pc.if_else(
                    pc.match_substring_regex(column, r"^-[0-9]+$"), column, guarded
                )
            table = table.set_column(k, table.column_names[k], guarded)
            needs_quotes |= bool(pc.any(pc.match_substring_regex(column, '[,"\r\n]')).as_py())
    if header:
        file.write((",".join(table.column_names) + "\n").encode())
    options = csv.WriteOptions(
        include_header=False, quoting_style="needed" if needs_quotes else "none"
    )
    for batch in filter(len, table.to_batches()):  # for an empty one, Arrow writes stray bytes
        csv.write_csv(batch, file, options)


def write_chunks(file: IO[bytes], chunks: Iterable[pa.Table], parquet: bool) -> None:
    """There must be at least one chunk, if only an empty one."""
    if not parquet:
        for k, chunk in enumerate(chunks):
            _write_csv(file, chunk, k == 0)
        return
    import pyarrow.parquet as pq

    remaining = iter(chunks)
    with pq.ParquetWriter(file, (first := next(remaining)).schema) as writer:
        writer.write_table(first)
        for chunk in remaining:
            writer.write_table(chunk)


def table_bytes(table: pa.Table, *, parquet: bool = False) -> bytes:
    buffer = io.BytesIO()
    write_chunks(buffer, [table], parquet)
    return buffer.getvalue()


def write_table(path: Path, chunks: Iterable[pa.Table]) -> None:
    """Parquet if the name ends in .parquet, else CSV."""
    with replacing(path) as file:
        write_chunks(file, chunks, path.suffix.lower() == ".parquet")
