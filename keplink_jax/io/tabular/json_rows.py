"""Tables in JSON: a list of records, or JPL's `fields` and `data`. Rows are decoded one by one."""

import json
import re
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import islice

from keplink_jax.astrometry.records import Ledger
from keplink_jax.io.tabular.input_table import InputTable, table_of_rows
from keplink_jax.runtime.errors import InputError

CHUNK_ROWS = 50_000
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # keeps the digits
_SPACE = re.compile(r"\s*")


def _items(text: str, at: int) -> Generator[object, None, int]:
    """Of the list that opens at this place. Returns where it ends."""
    if text[(at := _after_space(text, at + 1)) : at + 1] == "]":
        return at + 1
    while True:
        item, at = _DECODER.raw_decode(text, at)
        yield item
        if (mark := text[(at := _after_space(text, at)) : at + 1]) == "]":
            return at + 1
        if mark != ",":
            raise json.JSONDecodeError("Expecting ',' or ']'", text, at)
        at = _after_space(text, at + 1)


def _after_space(text: str, at: int) -> int:
    return _SPACE.match(text, at).end()  # type: ignore[union-attr]


def _list_under(key: str, text: str, ledger: Ledger) -> Iterator[object]:
    if (found := re.search(rf'"{key}"\s*:\s*\[', text)) is None:
        raise InputError(f"{ledger.sources[ledger.current].name}: JSON without a list {key!r}")
    return _items(text, found.end() - 1)


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    text = value if isinstance(value, str) else ""
    return text if text.isascii() else text.encode(errors="replace").decode()  # a lone surrogate


def table_of_items(
    items: list[object], first: int, fields: list[str] | None, ledger: Ledger
) -> InputTable:
    headers = fields or list(
        dict.fromkeys(_cell(key) for own in items if isinstance(own, dict) for key in own)
    )
    rows, numbers = [], []
    for number, item in enumerate(items, first):
        if fields is None and isinstance(item, dict):
            item = [item.get(name) for name in headers]
        if isinstance(item, list) and len(item) == len(headers):
            rows.append(list(map(_cell, item)))
            numbers.append(number)
        else:
            ledger.refuse(number, f"not a record of the {len(headers)} fields")
    return table_of_rows(headers, rows, lines=numbers, header_line=0, ledger=ledger)


def top_items(text: str) -> Iterator[object]:
    """Of each document in turn, as JSON Lines has them: a list's items, or else the whole."""
    at = 0
    while (at := _after_space(text, at)) < len(text):
        if text[at] == "[":
            at = yield from _items(text, at)
        else:
            item, at = _DECODER.raw_decode(text, at)
            yield item


@contextmanager
def malformed_json(ledger: Ledger) -> Iterator[None]:
    """Within this, a fault of syntax is refused with its place."""
    try:
        yield
    except json.JSONDecodeError as error:
        name = ledger.sources[ledger.current].name
        raise InputError(
            f"{name}, line {error.lineno}, column {error.colno}: malformed JSON: {error.msg}"
        ) from None
    except RecursionError:
        raise InputError(f"{ledger.sources[ledger.current].name}: JSON nested too deeply") from None


def read_json(data: bytes, ledger: Ledger) -> Iterator[InputTable]:
    """In chunks. Rows are numbered from 1."""
    text, first = data.decode(errors="replace"), 1
    with malformed_json(ledger):
        items: Iterator[object]
        if text[start := _after_space(text, 0)] == "[":
            fields, items = None, _items(text, start)
        else:
            fields = list(map(_cell, _list_under("fields", text, ledger)))
            items = _list_under("data", text, ledger)
        while chunk := list(islice(items, CHUNK_ROWS)):
            yield table_of_items(chunk, first, fields, ledger)
            first += len(chunk)
