"""Reading the MPC's 80-column records. Fields can touch, so they are cut by position."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from keplink_jax.astrometry.records import Frame, Ledger, Records
from keplink_jax.astrometry.stations import geodetic_to_earth_fixed
from keplink_jax.astrometry.timescales import calendar_to_mjd, utc_and_tt
from keplink_jax.io.observations import fixed_width as fixed
from keplink_jax.io.observations.designations import mpc_names, read_designation
from keplink_jax.io.observations.fixed_width import MINUS, PLUS, POINT, SPACE, ZERO, Field, Number
from keplink_jax.io.source import SNIFFED_BYTES, line_bounds
from keplink_jax.io.tabular.input_table import CHUNK_ROWS
from keplink_jax.kernels.constants import AU_KM

# The columns of a record, counted from 0.
_WIDTH = 80
_NAME, _KIND, _DATE, _STATION = slice(0, 12), 14, slice(15, 32), slice(77, 80)
_YEAR, _MONTH, _BEFORE_DAY, _DAY, _DAY_POINT = slice(15, 19), slice(20, 22), 22, slice(23, 32), 25
_RA, _DEC, _DEC_SIGN, _DEC_DIGITS = slice(32, 44), slice(44, 56), 44, slice(45, 56)
_MAGNITUDE, _BAND, _CATALOG = slice(65, 70), 70, 71
# Those of a second line, which repeats the name, date and station.
_REPEATED = np.r_[_NAME, _DATE, _STATION]
_UNIT, _XYZ = 32, (slice(34, 46), slice(46, 58), slice(58, 70))
_LONGITUDE_LATITUDE_HEIGHT = (slice(34, 44), slice(45, 55), slice(56, 61))

_RECORD = re.compile(rb"(?m)^.{15}\d{4}[ a-z]\d\d [ \d]\d\.\d.{17}[-+ ][ \d]\d")
_KEYWORD = re.compile(rb"(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)( |$)|#")
_SKIPPED = {"radar": b"RQ", "superseded": b"Xx", "natural-satellite offset": b"O"}
_SECOND_LINES, _RADAR_SECOND_LINES = b"svwt", b"rq"
_MODES = {
    **{"P": "PHO", " ": "UNK", "A": "UNK", "Z": "PHO", "B": "CMO"},
    **{"e": "ENC", "T": "MER", "M": "MIC", "E": "OCC"},
}
_BANDS = {chr(code): chr(code) for code in range(ord("!"), ord("~") + 1)}
CATALOGS = {
    **{"U": "Gaia1", "V": "Gaia2", "X": "Gaia3E", "W": "Gaia3", "Z": "ATLAS2", "L": "2MASS"},
    **{"1": "PS1_DR1", "2": "PS1_DR2", "r": "UCAC2", "u": "UCAC3", "q": "UCAC4", "Y": "UCAC5"},
    **{"t": "PPMXL", "o": "USNOB1", "c": "USNOA2", "S": "URAT1", "v": "NOMAD"},
}


class _Observers(NamedTuple):
    """What the second lines say, on the rows of the first."""

    frame: np.ndarray
    offset: np.ndarray
    paired: np.ndarray  # a line of a matching two
    good: np.ndarray  # a first line that lacks nothing


def is_obs80(data: bytes) -> bool:
    return _RECORD.search(data[:SNIFFED_BYTES]) is not None


def _looks_sound(lines: Field) -> np.ndarray:
    """A quick test, which nearly all records pass. The other lines are looked at one by one."""
    printable = ((lines >= SPACE) & (lines <= ord("~"))).all(axis=1)
    dated = fixed.is_digit(lines[:, _YEAR]).all(axis=1) & (lines[:, _DAY_POINT] == POINT)
    return printable & dated


def _is_record(text: bytes, *, number: int, may_be_title: bool, ledger: Ledger) -> bool:
    """If it is not, it is counted or refused, unless it is blank."""
    title = text and may_be_title and not re.search(rb"\d\d \d\d\.\d", text)
    if title or _KEYWORD.match(text):
        ledger.count("header lines")
    elif len(text) == _WIDTH and text.isascii() and text.decode().isprintable():
        return True
    elif text:
        cause = f"an 80-column record has 80 ASCII characters, and this has {len(text)} bytes"
        ledger.refuse(number, cause)
    return False


def read_obs80(data: bytes, ledger: Ledger) -> Iterator[Records]:
    starts, ends = line_bounds(data)
    codes = np.frombuffer(data, np.uint8)
    first_record = next(_RECORD.finditer(data)).start()

    def is_second_line(line: int) -> bool:
        at = starts[line] + _KIND
        return at < len(data) and data[at] in _SECOND_LINES + _RADAR_SECOND_LINES

    first = 0
    while first < len(starts):
        stop = min(first + CHUNK_ROWS, len(starts))
        while stop < len(starts) and is_second_line(stop):  # it stays with its first
            stop += 1
        begin, end, numbers = starts[first:stop], ends[first:stop], np.arange(first, stop) + 1
        block = np.append(codes[begin[0] : end[-1]], np.full(_WIDTH + 1, SPACE, np.uint8))
        lines = np.lib.stride_tricks.sliding_window_view(block, _WIDTH)[begin - begin[0]]
        usable = (end - begin == _WIDTH) & _looks_sound(lines)
        for row in np.flatnonzero(~usable):
            usable[row] = _is_record(
                data[begin[row] : end[row]].rstrip(),
                number=numbers[row],
                may_be_title=begin[row] < first_record,
                ledger=ledger,
            )
        yield _read_block(lines[usable], numbers[usable], ledger)
        first = stop


def _observer_offsets(lines: Field) -> tuple[np.ndarray, np.ndarray]:
    """The frame and the offset (au) that each second line gives."""
    roving = fixed.is_any(lines[:, _KIND], b"vw")
    in_km, in_au = lines[:, _UNIT] == ord("1"), lines[:, _UNIT] == ord("2")
    unit = np.select([in_km, in_au], [1 / AU_KM, 1.0], np.nan)
    in_space = np.stack([fixed.signed(lines[:, axis]) for axis in _XYZ], axis=-1) * unit[:, None]
    geodetic = (fixed.signed(lines[:, part]) for part in _LONGITUDE_LATITUDE_HEIGHT)
    offset = np.where(roving[:, None], geodetic_to_earth_fixed(*geodetic), in_space)
    return np.where(roving, Frame.EARTH_FIXED, Frame.GEOCENTRIC), offset


def _read_observers(lines: Field, numbers: np.ndarray, ledger: Ledger) -> _Observers:
    kind = lines[:, _KIND]
    second = fixed.is_any(kind, _SECOND_LINES)
    below = np.flatnonzero(second[1:]) + 1
    same_letter = kind[below - 1] == kind[below] - (ord("a") - ord("A"))
    repeats = (lines[below][:, _REPEATED] == lines[below - 1][:, _REPEATED]).all(axis=1)
    below = below[same_letter & repeats]
    paired = np.zeros(len(lines), bool)
    paired[below] = paired[below - 1] = True
    stray, lacking = second & ~paired, fixed.is_any(kind, b"SVW") & ~paired
    ledger.screen(stray, numbers, lambda _: "a second line that does not match the line above")
    ledger.screen(lacking, numbers, lambda _: "the observer's position line is missing")
    frame, offset = np.zeros(len(lines), np.int8), np.full((len(lines), 3), np.nan)
    frame[below - 1], offset[below - 1] = _observer_offsets(lines[below])
    return _Observers(frame=frame, offset=offset, paired=paired, good=~second & ~lacking)


def _right_ascension(field: Field, ledger: Ledger) -> Number:
    """In hours. Some writers floor one just below zero, so that "-1 47" is 23h 47m."""
    hours = fixed.sexagesimal(field)
    sign, digit, *_ = field.T
    floored = (sign == MINUS) & (digit != ZERO)
    # One "-0" shows another habit, in which the sign is that of the whole.
    if floored.any() and not (~floored & (sign == MINUS)).any():
        unsigned = np.where(np.arange(field.shape[1]) == 0, SPACE, field[floored])
        hours.value[floored] = (
            fixed.sexagesimal(unsigned).value + 24 - 2 * fixed.whole_part(unsigned)
        )
        ledger.count("negative hours of right ascension, read as 24 plus the hours", floored.sum())
    return hours


def _read_block(lines: Field, numbers: np.ndarray, ledger: Ledger) -> Records:
    for what, letters in _SKIPPED.items():
        ledger.count(f"{what} records skipped", fixed.is_any(lines[:, _KIND], letters).sum())
    wanted = ~fixed.is_any(lines[:, _KIND], _RADAR_SECOND_LINES + b"".join(_SKIPPED.values()))
    lines, numbers = lines[wanted], numbers[wanted]
    observers = _read_observers(lines, numbers, ledger)
    good = observers.good

    def check(value: np.ndarray, what: str, columns: slice) -> np.ndarray:
        def reason(row: int) -> str:
            text = bytes(lines[row, columns]).decode()
            return f"{text!r} in columns {columns.start + 1}-{columns.stop} is no {what}"

        return ledger.screen(good & ~np.isfinite(value), numbers, reason)

    date = (fixed.decimal(lines[:, part]).value for part in (_YEAR, _MONTH, _DAY))
    mjd = np.where(lines[:, _BEFORE_DAY] == SPACE, calendar_to_mjd(*date), np.nan)
    hours = _right_ascension(lines[:, _RA], ledger)
    degrees = fixed.sexagesimal(lines[:, _DEC_DIGITS])
    sign = lines[:, _DEC_SIGN]
    dec = degrees.value * np.select([sign == PLUS, sign == MINUS], [1, -1], np.nan)
    magnitude = fixed.signed(lines[:, _MAGNITUDE])
    good &= check(mjd, "date", _DATE)
    good &= check(hours.value, "right ascension", _RA)
    good &= check(dec, "declination", _DEC)
    good &= check(np.where(np.isnan(magnitude), 0, magnitude), "magnitude", _MAGNITUDE)

    kept = lines[good]
    fields, stations = fixed.texts(kept[:, _NAME]), fixed.texts(kept[:, _STATION])
    named = [read_designation(field) for field in fields.distinct]
    designation = np.array([own.designation for own in named], object)
    dates = utc_and_tt(mjd[good], "utc")
    # A first line's letter says where the observer is, and not how it measured.
    kind = np.where(observers.paired[good], ord("C"), kept[:, _KIND])
    return Records.of(
        numbers[good],
        ledger.current,
        name=np.array([own.tracklet for own in named], object)[fields.which],
        designation=designation[fields.which],
        mpc_name=mpc_names(designation)[fields.which],
        station=np.array([code.upper() for code in stations.distinct], object)[stations.which],
        mjd_utc=dates.utc,
        mjd_tt=dates.tt,
        ra_deg=15 * hours.value[good],
        dec_deg=dec[good],
        rounding=np.maximum(15 * hours.step, degrees.step)[good],
        magnitude=magnitude[good],
        band=fixed.looked_up(kept[:, _BAND], _BANDS, ""),
        mode=fixed.looked_up(kind, _MODES, "CCD"),
        catalog=fixed.looked_up(kept[:, _CATALOG], CATALOGS, ""),
        frame=observers.frame[good],
        offset=observers.offset[good],
    )
