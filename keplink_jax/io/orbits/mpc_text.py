"""The MPC's catalogues in columns of fixed width: MPCORB with its extracts, and the comets."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from keplink_jax.astrometry.records import Ledger
from keplink_jax.astrometry.timescales import calendar_to_mjd, historical_to_mjd
from keplink_jax.io.observations import fixed_width as fixed
from keplink_jax.io.observations.designations import (
    designation_in,
    is_comet,
    read_designation,
    unpacked,
)
from keplink_jax.io.observations.fixed_width import SPACE, ZERO, Field
from keplink_jax.io.orbits.published import Published, uncertainty_codes
from keplink_jax.io.source import SNIFFED_BYTES, line_bounds
from keplink_jax.io.tabular.input_table import CHUNK_ROWS
from keplink_jax.kernels.constants import MU

_WIDTH = 202  # of the longest line; the columns below count from 0
_ASTEROID = {
    **{"mean_anomaly": slice(26, 35), "perihelion": slice(37, 46), "node": slice(48, 57)},
    **{"inclination": slice(59, 68), "e": slice(70, 79)},
}
# An axis of 1,000 au or more runs over into the column before it.
_MOTION, _AXIS, _WIDE_AXIS = slice(80, 91), slice(92, 103), slice(91, 103)
_GAUSS_DEG = np.degrees(np.sqrt(MU))  # the mean motion at 1 au, a day
_WIDEST_AXIS_AU, _MOST_DISAGREEMENT = 999.0, 0.01
_LETTERS = {chr(code): chr(code) for code in range(ord("0"), ord("z") + 1)}
_PACKED, _H, _EPOCH = slice(0, 7), slice(8, 13), slice(20, 25)
_U, _APPARITIONS = 105, slice(123, 126)
_ARC_DAYS, _ARC_UNIT, _LAST_SEEN = slice(127, 131), 132, slice(194, 202)
_COMET = {
    **{"q": slice(30, 39), "e": slice(41, 49), "perihelion": slice(51, 59)},
    **{"node": slice(61, 69), "inclination": slice(71, 79)},
}
_COMET_NAME, _COMET_EPOCH, _COMET_SPELT = slice(0, 12), slice(81, 89), slice(102, 158)
_PERIHELION_DATE = (slice(14, 18), slice(19, 21), slice(22, 29))
_ANGLES = ("mean_anomaly", "perihelion", "node", "inclination")


class _Block:
    """Lines of one file. A field that cannot be read refuses its line, and clears it in `good`."""

    def __init__(self, lines: Field, numbers: np.ndarray, ledger: Ledger) -> None:
        self.lines, self.numbers, self.ledger = lines, numbers, ledger
        self.good = np.ones(len(lines), bool)
        fields = lines[:, : _AXIS.stop]
        plain = np.asarray(((fields >= SPACE) & (fields <= ord("~"))).all(axis=1))
        self.good &= ledger.screen(
            ~plain, numbers, lambda _: "a tab, or a letter that is not ASCII"
        )
        lines[~plain] = SPACE

    def checked(self, value: np.ndarray, what: str, columns: slice) -> np.ndarray:
        def reason(row: int) -> str:
            text = bytes(self.lines[row, columns]).decode(errors="replace")
            return f"{text!r} in columns {columns.start + 1}-{columns.stop} is no {what}"

        self.good &= self.ledger.screen(self.good & ~np.isfinite(value), self.numbers, reason)
        return value

    def optional(self, columns: slice) -> np.ndarray:
        return np.nan_to_num(
            fixed.signed(self.lines[:, columns]), nan=np.nan, posinf=np.nan, neginf=np.nan
        )

    def compact_date(self, columns: slice) -> np.ndarray:
        """YYYYMMDD; NaN if it is blank."""
        date = self.optional(columns)
        return calendar_to_mjd(date // 10_000, date // 100 % 100, date % 100)

    def elements(self, layout: dict[str, slice]) -> dict[str, np.ndarray]:
        """With their rounding. A digit beside a field shows a line that has slipped."""
        found, steps = {}, []
        for name, columns in layout.items():
            value, step = fixed.decimal(self.lines[:, columns])
            whole = (self.lines[:, columns.stop] == SPACE) & (
                self.lines[:, columns.stop - 1] != SPACE
            )
            found[name] = self.checked(
                np.where(whole, value, np.nan), name.replace("_", " "), columns
            )
            steps.append(np.radians(step) if name in _ANGLES else step)
        return found | {"rounding": np.max(steps, axis=0)}


def _base_62(codes: np.ndarray) -> np.ndarray:
    return np.where(codes < ord("A"), codes - float(ZERO), codes - float(ord("A")) + 10)


def _axes(block: _Block) -> tuple[np.ndarray, np.ndarray]:
    """With their rounding. The mean motion stands in for one that is blank or has no room."""
    lines, (motion, motion_step) = block.lines, fixed.decimal(block.lines[:, _MOTION])
    motion = np.where(np.isfinite(motion) & (motion > 0), motion, np.nan)
    by_motion, doubt = (_GAUSS_DEG / motion) ** (2 / 3), motion_step / motion
    a, step = fixed.decimal(lines[:, _WIDE_AXIS])
    is_placed = (lines[:, _AXIS.stop - 1] != SPACE) & (lines[:, _AXIS.stop] == SPACE)
    is_absent = fixed.is_any(lines[:, _WIDE_AXIS], b" *").all(axis=1)
    disagrees = np.abs(a / by_motion - 1) > _MOST_DISAGREEMENT + doubt
    overflows = (by_motion > _WIDEST_AXIS_AU) & (disagrees | ~is_placed | np.isinf(a))
    is_given = ~(is_absent | overflows)
    block.ledger.count("orbits whose a is taken from the mean motion", (~is_given).sum())
    odd = disagrees & is_given & is_placed & np.isfinite(a)
    block.ledger.count("orbits whose mean motion is not that of their a, read by a", odd.sum())
    block.checked(np.select([~is_given, is_placed], [0.0, a], np.nan), "a", _AXIS)
    return np.where(is_given, a, by_motion), np.where(is_given, step, doubt)


def _asteroids(block: _Block) -> Published:
    lines = block.lines
    century, decade, year, month, day = _base_62(lines[:, _EPOCH]).T
    epoch = calendar_to_mjd(100 * century + 10 * decade + year, month, day)
    elements = block.elements(_ASTEROID)
    a, step = _axes(block)
    names = fixed.texts(lines[:, _PACKED])
    block.checked(np.where((lines[:, _PACKED] == SPACE).all(axis=1), np.nan, 0), "name", _PACKED)
    return Published.of(
        block.numbers,
        name=np.array([unpacked(name.strip()) for name in names.distinct], object)[names.which],
        epoch=block.checked(epoch, "packed date", _EPOCH),
        h=block.optional(_H),
        u=uncertainty_codes(fixed.looked_up(lines[:, _U], _LETTERS, "")),
        arc_days=np.where(lines[:, _ARC_UNIT] == ord("d"), block.optional(_ARC_DAYS), np.nan),
        apparitions=block.optional(_APPARITIONS),
        last_seen=block.compact_date(_LAST_SEEN),
        a=a,
        **elements | {"rounding": np.fmax(elements["rounding"], step)},
    )


def _comet_name(line: bytes) -> str:
    """An old comet's designation may be known only by the name that is spelt out."""
    field, spelt = line[_COMET_NAME].decode(), line[_COMET_SPELT].decode(errors="replace")
    options = (read_designation(field).designation, designation_in(spelt.strip()))
    return next(filter(is_comet, options), options[0] or field.strip())


def _comets(block: _Block) -> Published:
    date = historical_to_mjd(*(block.optional(part) for part in _PERIHELION_DATE))
    whole = slice(_PERIHELION_DATE[0].start, _PERIHELION_DATE[-1].stop)
    return Published.of(
        block.numbers,
        name=np.array([_comet_name(bytes(line)) for line in block.lines], object),
        epoch=block.compact_date(_COMET_EPOCH),
        perihelion_date=block.checked(date, "date of perihelion", whole),
        **block.elements(_COMET),
    )


class _Format(NamedTuple):
    first_line: re.Pattern[bytes]
    read: Callable[[_Block], Published]


_FORMATS = (
    _Format(
        re.compile(rb"(?m)^\S.{19}[I-L]\d\d[1-9A-C][1-9A-V] [ \d]{3}\.\d.{39}\d\.\d"), _asteroids
    ),
    _Format(
        re.compile(rb"(?m)^[ \d]{4}[CPDXIA].{9}[-\d ]{3}\d \d\d [ \d]\d\.\d.{15}\d\.\d"), _comets
    ),
)


def is_mpc_text(data: bytes) -> bool:
    return any(own.first_line.search(data[:SNIFFED_BYTES]) for own in _FORMATS)


def read_mpc_text(data: bytes, ledger: Ledger) -> Iterator[Published]:
    """Whatever comes before a line of dashes, above the first orbit, is a header."""
    head = data[:SNIFFED_BYTES]
    first, read = next(
        (found.start(), own.read) for own in _FORMATS if (found := own.first_line.search(head))
    )
    header = max((rule.end() for rule in re.finditer(rb"(?m)^-{20}", head[:first])), default=0)
    (starts, ends), codes = line_bounds(data), np.frombuffer(data, np.uint8)
    ledger.count("header lines", skipped := np.count_nonzero(starts < header))
    for start in range(skipped, len(starts), CHUNK_ROWS):
        begin, end = starts[start : start + CHUNK_ROWS], ends[start : start + CHUNK_ROWS]
        text = np.append(codes[begin[0] : end[-1]], np.full(_WIDTH + 1, SPACE, np.uint8))
        lines = np.lib.stride_tricks.sliding_window_view(text, _WIDTH)[begin - begin[0]]
        lines[np.arange(_WIDTH) >= (end - begin)[:, None]] = SPACE
        filled = np.flatnonzero((lines != SPACE).any(axis=1))
        block = _Block(lines[filled], start + 1 + filled, ledger)
        yield read(block)[block.good]
