"""Tables in the plain dump of a PostgreSQL database, such as a copy of the MPC's."""

import re
from collections.abc import Callable, Iterator

from keplink_jax.astrometry.records import Ledger
from keplink_jax.io.source import SNIFFED_BYTES, text_lines
from keplink_jax.io.tabular.input_table import CHUNK_ROWS, InputTable, plain, table_of_rows
from keplink_jax.runtime.errors import InputError

_COPY = r"COPY \S+ \((?P<names>.*)\) FROM stdin;"
_END = "\\."


def is_dump(data: bytes) -> bool:
    return re.search(f"(?m)^{_COPY}".encode(), data[:SNIFFED_BYTES]) is not None


def _copied(
    headers: list[str], header_line: int, lines: Iterator[tuple[int, str]], ledger: Ledger
) -> Iterator[InputTable]:
    rows: list[list[str]] = []
    numbers: list[int] = []
    for number, line in lines:
        row, is_end = line.rstrip("\n").replace("\\\\", "\\").split("\t"), line.strip() == _END
        if len(row) == len(headers) and not is_end:
            rows.append(row)
            numbers.append(number)
        elif line.strip() and not is_end:
            ledger.refuse(number, f"{len(row)} fields, but line {header_line} has {len(headers)}")
        if is_end or len(rows) == CHUNK_ROWS:
            yield table_of_rows(
                headers, rows, lines=numbers, header_line=header_line, ledger=ledger
            )
            rows, numbers = [], []
        if is_end:
            return
    raise InputError(
        f"{ledger.place(header_line)}: the dump is cut short; no {_END} ends this table"
    )


def read_dump(
    data: bytes, is_wanted: Callable[[list[str]], bool], ledger: Ledger
) -> Iterator[InputTable]:
    """The tables whose plain names are wanted."""
    lines = enumerate(text_lines(data), 1)
    for number, line in lines:
        if copy := re.match(_COPY, " ".join(line.split())):
            headers = [name.strip(' "') for name in copy["names"].split(",")]
            if is_wanted(list(map(plain, headers))):
                yield from _copied(headers, number, lines, ledger)
            else:
                ledger.count("other tables of the dump skipped")
