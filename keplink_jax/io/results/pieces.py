"""A result in pieces, so that writing a large one takes little memory."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.runtime.memory import release_freed_memory

LINKAGES_AT_ONCE = 10_000  # with their detections they take some 100 MB as Python's objects
_ROWS_AT_ONCE = 100_000


def slices(table: pa.Table, rows: int = 0) -> Iterator[pa.Table]:
    """There is always one."""
    rows = rows or _ROWS_AT_ONCE
    for start in range(0, max(len(table), 1), rows):
        yield table.slice(start, rows)
        if len(table) > rows:
            release_freed_memory()


def with_their_residuals(
    linkages: pa.Table, residuals: pa.Table, columns: Sequence[str]
) -> Iterator[tuple[pa.Table, pa.Table]]:
    """Some linkages at a time. An earlier release's residuals may lack some of the `columns`."""
    residuals = residuals.select([name for name in columns if name in residuals.column_names])
    for own in slices(linkages, LINKAGES_AT_ONCE):
        yield own, residuals.filter(pc.is_in(residuals["linkage"], own["linkage"].combine_chunks()))
