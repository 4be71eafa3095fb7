"""What a person should know of a table, though it went to a file or was printed in part."""

from collections import Counter
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

_MOST_NAMED = 10  # objects, or tracklets of one; the table has them all


def _first_few(lines: list[str], column: str) -> Iterator[str]:
    yield from lines[:_MOST_NAMED]
    if len(lines) > _MOST_NAMED:
        yield f"and so for {len(lines) - _MOST_NAMED:,} more; see the column {column}"


def fit_remarks(table: pa.Table) -> Iterator[str]:
    kinds = pc.if_else(pc.equal(table["converged"], 1), table["quality"], "without an orbit")
    yield ", ".join(f"{count:,} {kind}" for kind, count in Counter(kinds.to_pylist()).most_common())
    rows = table.drop_columns("range_orbits").to_pylist()
    left_out = [(row["object"], row["left_out"].split()) for row in rows if row["left_out"]]
    lines = [
        f"{name}: left out, since the orbit of the rest misses them: "
        + " ".join(tracklets[:_MOST_NAMED] + ["..."] * (len(tracklets) > _MOST_NAMED))
        for name, tracklets in left_out
    ]
    yield from _first_few(lines, "left_out")
    lines = [
        f"{row['object']}: the other orbit has a {row['second_a_au']:.3f}, e {row['second_e']:.3f}, "
        f"i {row['second_i_deg']:.2f}, and the probability {row['second_probability']:.2g}"
        for row in rows
        if row["second_a_au"] is not None
    ]
    yield from _first_few(lines, "second_a_au")
