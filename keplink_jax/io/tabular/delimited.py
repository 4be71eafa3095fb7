"""CSV and its relatives, as programs and spreadsheets save them."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from keplink_jax.astrometry.records import Ledger
from keplink_jax.io.source import text_lines
from keplink_jax.io.tabular.input_table import CHUNK_ROWS, InputTable, plain, table_of_rows
from keplink_jax.runtime.errors import InputError

_DELIMITERS = ",;\t| "
_TITLE_LINES = 200  # within which the header must come
_SHORT_CELL = 20  # characters; too few to hide a row of detections


class Header(NamedTuple):
    line: int
    delimiter: str


def find_header(data: bytes, is_header: Callable[[list[str]], bool]) -> Header | None:
    """The first line whose plain names `is_header` accepts; a comment only if there is no other."""
    commented = None
    for number, line in enumerate(islice(text_lines(data), _TITLE_LINES), 1):
        for delimiter in _DELIMITERS:
            if delimiter == " " and re.search("[,;|\t]", line):
                continue
            if is_header(
                [plain(name) for name in line.split(delimiter if delimiter != " " else None)]
            ):
                if not line.startswith("#"):
                    return Header(number, delimiter)
                commented = Header(number, delimiter)
                break
    return commented


def read_delimited(data: bytes, header: Header, ledger: Ledger) -> Iterator[InputTable]:
    header_line, delimiter = header
    lines = islice(text_lines(data), header_line - 1, None)
    reader = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines,
        delimiter=delimiter,
        skipinitialspace=True,
    )
    rows: list[list[str]] = []
    numbers: list[int] = []

    def flush() -> InputTable:
        table = table_of_rows(headers, rows, lines=numbers, header_line=header_line, ledger=ledger)
        # No quantity here is grouped in thousands unless it also has a point.
        table.decimal_comma = True
        rows.clear()
        numbers.clear()
        return table

    number = header_line
    try:
        headers = next(reader)
        while headers and not headers[-1].strip():
            headers.pop()
        if delimiter == " " and headers[0] == "#":
            headers.pop(0)
        while True:
            number = header_line + reader.line_num
            if (row := next(reader, None)) is None:
                break
            if any(
                "\n" in cell and cell.count(delimiter) >= len(headers) - 1
                for cell in row
                if len(cell) > _SHORT_CELL
            ):
                raise csv.Error("a quote opens here and swallows the rows below")
            if not "".join(row).strip() or row[: len(headers)] == headers:
                continue
            if len(row) >= len(headers) and not "".join(row[len(headers) :]).strip():
                rows.append(row)
                numbers.append(number)
            elif row[0].startswith("#"):
                ledger.count("comment lines")
            else:
                expected = f"the header on line {header_line} has {len(headers)}"
                ledger.refuse(number, f"{len(row)} fields, but {expected}")
            if len(rows) == CHUNK_ROWS:
                yield flush()
    except csv.Error as error:
        raise InputError(f"{ledger.place(number)}: {error}") from None
    yield flush()
