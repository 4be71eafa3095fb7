"""Which lines of a text are 80-column records. The others are repaired, counted or refused."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from keplink_jax.astrometry.records import Ledger
from keplink_jax.io.observations import fixed_width as fixed
from keplink_jax.io.observations.fixed_width import POINT, SPACE, Field
from keplink_jax.io.observations.obs80_repair import (
    DATE,
    LIKE_A_RECORD,
    WIDTH,
    Unreadable,
    repaired,
    unspoiled,
)
from keplink_jax.io.source import SNIFFED_BYTES, line_bounds
from keplink_jax.io.tabular.input_table import CHUNK_ROWS

# Columns, counted from 0.
KIND, YEAR, DEC_SIGN, _DAY_POINT, _AFTER_HOURS = 14, slice(15, 19), 44, 25, 34
SECOND_LINES, RADAR_SECOND_LINES = b"svwt", b"rq"
_WITHOUT_POSITION = SECOND_LINES + RADAR_SECOND_LINES + b"RQO"

_RECORD = re.compile(rb"(?m)^.{15}\d{4}[ a-z]\d\d [ \d]\d\.\d.{17}[-+ ][ \d]\d")
_RADAR_RECORD = re.compile(rb"(?m)^.{14}R\d{4} \d\d \d\d\.\d{6}.{48}\r?$")
_DAMAGED_RECORD = re.compile(rf"{DATE.pattern}\s*\d\d\s+\d\d\s+\d\d[.,]\d+\s*[-+]?\s?\d\d?\s+\d\d")
_DATE_IN_PROSE = re.compile(rf"{DATE.pattern}(?=\W*$|\W+[A-Za-z])")
_SNIFFED_LINES = 500  # for a damaged record: room for a mail's headers
_KEYWORD = re.compile(r"\s*((COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)(\s|$)|#)")
# After such a line, any text may follow until the next record.
_CLOSING = re.compile(
    r"(?i)\s*([-=_*`~]{2,}|</|\[/code|end\W*$|sent from|on .* wrote:|from:|"
    r"(best|kind|regards|cheers|thanks|thank you|clear skies|sincerely|yours)\b)"
)
_MOST_PIECES = 5  # lines, into which mail may have wrapped a record


class Lines(NamedTuple):
    records: Field
    numbers: np.ndarray


class _Line(NamedTuple):
    number: int
    text: str


def is_obs80(data: bytes) -> bool:
    return any(own.search(data[:SNIFFED_BYTES]) for own in (_RECORD, _RADAR_RECORD))


def is_damaged_obs80(data: bytes) -> bool:
    lines = data[:SNIFFED_BYTES].decode(errors="ignore").split("\n")[:_SNIFFED_LINES]
    return _DAMAGED_RECORD.search("\n".join(map(unspoiled, lines))) is not None


def _looks_sound(lines: Field) -> np.ndarray:
    """A quick test, which nearly all records pass. The other lines are looked at one by one."""
    printable = ((lines >= SPACE) & (lines <= ord("~"))).all(axis=1)
    dated = fixed.is_digit(lines[:, YEAR]).all(axis=1) & (lines[:, _DAY_POINT] == POINT)
    placed = (lines[:, _AFTER_HOURS] == SPACE) & fixed.is_any(lines[:, DEC_SIGN], b"+-")
    unquoted = (lines[:, 0] != ord(">")) & (lines[:, -1] != SPACE)
    return printable & dated & unquoted & (placed | fixed.is_any(lines[:, KIND], _WITHOUT_POSITION))


def _parted(text: str) -> list[str]:
    """Records that were run together, as a database keeps the two lines of one."""
    dates = [found.start() for found in DATE.finditer(text)]
    cuts = []
    for before, date in pairwise(dates):
        # The cut is after a station: in its columns, or else the last word of that form.
        words = re.finditer(r"(?<=[^.\d])[0-9A-Z]\w\d(?=\s+\S)", text[before:date])
        is_intact = date - before >= WIDTH
        cuts.append(
            before + (WIDTH - YEAR.start if is_intact else max([0, *(w.end() for w in words)]))
        )
    return [text[begin:end].rstrip() for begin, end in pairwise([0, *cuts, len(text)])]


def _joined(pieces: list[str]) -> str:
    """Mail wraps with an equals sign, at a fixed column, or at a space."""
    if all(piece.endswith("=") for piece in pieces[:-1]):
        return unspoiled("".join([*(piece[:-1] for piece in pieces[:-1]), pieces[-1]]))
    bare = [unspoiled(piece) for piece in pieces]
    return ("" if sum(map(len, bare)) == WIDTH else " ").join(bare)


def _mended(pieces: list[str]) -> tuple[list[str], int]:
    """The records that begin on the first of these lines, and how many lines they take."""
    for count in range(2, len(pieces) + 1):
        if not pieces[count - 1].strip() or DATE.search(unspoiled(pieces[count - 1])):
            break
        if pieces[count - 1].endswith("="):
            continue
        with suppress(Unreadable):
            return [repaired(_joined(pieces[:count]), remark_allowed=False)], count
    return [repaired(own) for own in _parted(unspoiled(pieces[0]))], 1


class _Mender:
    """Takes, in order, the lines that are not sound."""

    def __init__(self, ledger: Ledger, *, among_prose: bool) -> None:
        self._ledger, self._among_prose = ledger, among_prose
        self._outside, self._last = True, 0  # of the records; the number of the last line taken

    def records(self, lines: list[_Line]) -> Iterator[_Line]:
        at = 0
        while at < len(lines):
            number = lines[at].number
            self._outside &= number == self._last + 1
            following = enumerate(lines[at : at + _MOST_PIECES], number)
            found, taken = self._take([own.text for k, own in following if own.number == k], number)
            self._outside &= not found
            self._last, at = number + taken - 1, at + taken
            yield from (_Line(number, record) for record in found)

    def _take(self, pieces: list[str], number: int) -> tuple[list[str], int]:
        """As `_mended`. What is no record is counted or refused."""
        text, as_given = unspoiled(pieces[0]), pieces[0].rstrip()
        if not text:
            return [], 1
        if _KEYWORD.match(text) or self._is_prose(text):
            self._ledger.count("header lines")
            return [], 1
        try:
            found, taken = _mended(pieces)
        except Unreadable as cause:
            if len(as_given) == WIDTH and as_given.isascii() and as_given.isprintable():
                return [as_given], 1  # the reader will name the field
            self._ledger.refuse(number, f"no 80-column record ({len(text)} characters): {cause}")
            return [], 1
        self._ledger.count("80-column records repaired", len(found) * (found != [as_given]))
        return found, taken

    def _is_prose(self, text: str) -> bool:
        if LIKE_A_RECORD.search(_DATE_IN_PROSE.sub("", text) if self._among_prose else text):
            return False
        self._outside |= self._among_prose or _CLOSING.match(text) is not None
        return self._outside


def _merged(sound: Lines, mended: list[_Line]) -> Lines:
    if not mended:
        return sound
    more = np.frombuffer("".join(own.text for own in mended).encode(), np.uint8).reshape(-1, WIDTH)
    numbers = np.append(sound.numbers, [own.number for own in mended])
    order = np.argsort(numbers, kind="stable")
    return Lines(np.vstack([sound.records, more])[order], numbers[order])


def record_lines(data: bytes, ledger: Ledger, *, among_prose: bool = False) -> Iterator[Lines]:
    """In chunks. `among_prose` lets any text stand between the records, as on a web page."""
    starts, ends = line_bounds(data)
    codes, mender = np.frombuffer(data, np.uint8), _Mender(ledger, among_prose=among_prose)

    def text(line: int) -> str:
        return data[starts[line] : ends[line]].decode()

    def begins_record(line: int) -> bool:
        date = DATE.search(own := unspoiled(text(line)))
        second = tuple((SECOND_LINES + RADAR_SECOND_LINES).decode())
        return date is not None and not own[: date.start()].endswith(second)

    first = 0
    while first < len(starts):
        stop = min(first + CHUNK_ROWS, len(starts))
        while stop < len(starts) and not begins_record(stop):  # a record's lines stay together
            stop += 1
        begin, end, numbers = starts[first:stop], ends[first:stop], np.arange(first, stop) + 1
        block = np.append(codes[begin[0] : end[-1]], np.full(WIDTH + 1, SPACE, np.uint8))
        lines = np.lib.stride_tricks.sliding_window_view(block, WIDTH)[begin - begin[0]]
        sound = (end - begin == WIDTH) & _looks_sound(lines)
        others = [_Line(number, text(number - 1)) for number in numbers[~sound].tolist()]
        yield _merged(Lines(lines[sound], numbers[sound]), list(mender.records(others)))
        first = stop
