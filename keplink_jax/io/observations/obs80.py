"""Reading the MPC's 80-column records. Fields can touch, so they are cut by position."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keplink_jax.astrometry.records import Frame, Ledger, Records
from keplink_jax.astrometry.stations import geodetic_to_earth_fixed
from keplink_jax.astrometry.timescales import calendar_to_mjd, utc_and_tt
from keplink_jax.io.observations import fixed_width as fixed
from keplink_jax.io.observations.designations import mpc_names, read_designation
from keplink_jax.io.observations.fixed_width import MINUS, PLUS, SPACE, ZERO, Field, Number
from keplink_jax.io.observations.obs80_codes import CATALOGS, MODES
from keplink_jax.io.observations.obs80_lines import (
    DEC_SIGN,
    KIND,
    RADAR_SECOND_LINES,
    SECOND_LINES,
    YEAR,
    record_lines,
)
from keplink_jax.io.radar import echoes_of_obs80
from keplink_jax.io.tabular.input_table import InputTable
from keplink_jax.kernels.constants import AU_KM

# The columns of a record, counted from 0.
_NAME, _NOTE, _DATE, _STATION = slice(0, 12), 13, slice(15, 32), slice(77, 80)
_MONTH, _BEFORE_DAY, _DAY = slice(20, 22), 22, slice(23, 32)
_RA, _DEC, _DEC_DIGITS = slice(32, 44), slice(44, 56), slice(45, 56)
_MAGNITUDE, _BAND, _CATALOG = slice(65, 70), 70, 71
_NIGHT_AND_FIELD = np.r_[15:25, 32:34, 45:47, _STATION]  # the day, and whole hours and degrees
# Those of a second line, which repeats the name, date and station.
_REPEATED = np.r_[_NAME, _DATE, _STATION]
_UNIT, _XYZ = 32, (slice(34, 46), slice(46, 58), slice(58, 70))
_LONGITUDE_LATITUDE_HEIGHT = (slice(34, 44), slice(45, 55), slice(56, 61))

_SKIPPED = {"superseded": b"Xx", "natural-satellite offset": b"O"}
_LETTERS = {chr(code): chr(code) for code in range(ord("!"), ord("~") + 1)}


class _SecondLines(NamedTuple):
    """What the second lines say, on the rows of the first."""

    frame: np.ndarray
    offset: np.ndarray
    paired: np.ndarray  # a line of a matching two
    good: np.ndarray  # a first line that lacks nothing


def read_obs80(data: bytes, ledger: Ledger, *, among_prose: bool = False) -> Iterator[Records]:
    for lines, numbers in record_lines(data, ledger, among_prose=among_prose):
        yield _read_block(lines, numbers, ledger)


def records_of_column(table: InputTable, column: int) -> Records:
    """Of a table that has a whole record in each cell, as the MPC's database does."""
    cells = [own.replace("\n", "") for own in table.cells[column].fill_null("").to_pylist()]
    rows = Ledger(table.ledger.skip_bad, table.ledger.sources, table.ledger.counts)
    table.refuse(np.array([not own.strip() for own in cells], bool), column, "and no record")
    records = Records.concatenate(list(read_obs80("\n".join(cells).encode(), rows)))
    for (_, row), reason in rows.refused.items():
        table.ledger.refuse(table.line[row - 1], reason)
    table.ledger.radar += [replace(own, line=table.line[own.line - 1]) for own in rows.radar]
    return replace(records, line=table.line[records.line - 1])


def _observer_offsets(lines: Field) -> tuple[np.ndarray, np.ndarray]:
    """The frame and the offset (au) that each second line gives."""
    roving = fixed.is_any(lines[:, KIND], b"vw")
    in_km, in_au = lines[:, _UNIT] == ord("1"), lines[:, _UNIT] == ord("2")
    unit = np.select([in_km, in_au], [1 / AU_KM, 1.0], np.nan)
    in_space = np.stack([fixed.signed(lines[:, axis]) for axis in _XYZ], axis=-1) * unit[:, None]
    geodetic = (fixed.signed(lines[:, part]) for part in _LONGITUDE_LATITUDE_HEIGHT)
    offset = np.where(roving[:, None], geodetic_to_earth_fixed(*geodetic), in_space)
    return np.where(roving, Frame.EARTH_FIXED, Frame.GEOCENTRIC), offset


def _read_observers(lines: Field, numbers: np.ndarray, ledger: Ledger) -> _SecondLines:
    kind = lines[:, KIND]
    second = fixed.is_any(kind, SECOND_LINES)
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
    return _SecondLines(frame=frame, offset=offset, paired=paired, good=~second & ~lacking)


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


def _dec_signs(lines: Field, good: np.ndarray, ledger: Ledger) -> np.ndarray:
    """Web forms turn a plus into a space. But it may be a lost minus, if its mirror has one."""
    sign = lines[:, DEC_SIGN]
    unsigned = good & (sign == SPACE) & fixed.is_digit(lines[:, _DEC_DIGITS.start])
    if unsigned.any():
        field = fixed.texts(lines[:, _NIGHT_AND_FIELD]).which
        on_equator = fixed.whole_part(lines[:, _DEC_DIGITS]) == 0
        unsigned &= on_equator | ~np.isin(field, field[sign == MINUS])
        ledger.count("declinations without a sign, read as north", unsigned.sum())
    return np.select([(sign == PLUS) | unsigned, sign == MINUS], [1, -1], np.nan)


def _read_block(lines: Field, numbers: np.ndarray, ledger: Ledger) -> Records:
    for what, letters in _SKIPPED.items():
        ledger.count(f"{what} records skipped", fixed.is_any(lines[:, KIND], letters).sum())
    if ledger.withdrawn is not None and (void := fixed.is_any(lines[:, KIND], b"Xx")).any():
        as_current = np.where(np.arange(lines.shape[1]) == KIND, np.uint8(ord("C")), lines[void])
        ledger.withdrawn.append(
            _read_block(as_current, numbers[void], Ledger(True, ledger.sources))
        )
    radar = fixed.is_any(lines[:, KIND], RADAR_SECOND_LINES + RADAR_SECOND_LINES.upper())
    texts = [bytes(line).decode() for line in lines[radar]]
    ledger.add_radar(echoes_of_obs80(texts, numbers[radar].tolist()))
    wanted = ~radar & ~fixed.is_any(lines[:, KIND], b"".join(_SKIPPED.values()))
    lines, numbers = lines[wanted], numbers[wanted]
    observers = _read_observers(lines, numbers, ledger)
    good = observers.good

    def check(value: np.ndarray, what: str, columns: slice) -> np.ndarray:
        def reason(row: int) -> str:
            text = bytes(lines[row, columns]).decode()
            return f"{text!r} in columns {columns.start + 1}-{columns.stop} is no {what}"

        return ledger.screen(good & ~np.isfinite(value), numbers, reason)

    date = (fixed.decimal(lines[:, part]).value for part in (YEAR, _MONTH, _DAY))
    mjd = np.where(lines[:, _BEFORE_DAY] == SPACE, calendar_to_mjd(*date), np.nan)
    hours = _right_ascension(lines[:, _RA], ledger)
    degrees = fixed.sexagesimal(lines[:, _DEC_DIGITS])
    dec = degrees.value * _dec_signs(lines, good, ledger)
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
    kind = np.where(observers.paired[good], ord("C"), kept[:, KIND])
    return Records.of(
        numbers[good],
        ledger.current,
        name=np.array([own.tracklet for own in named], object)[fields.which],
        designation=designation[fields.which],
        mpc_name=mpc_names(designation)[fields.which],
        provisional=np.array([own.provisional for own in named], object)[fields.which],
        station=np.array([code.upper() for code in stations.distinct], object)[stations.which],
        mjd_utc=dates.utc,
        mjd_tt=dates.tt,
        ra_deg=15 * hours.value[good],
        dec_deg=dec[good],
        rounding=np.maximum(15 * hours.step, degrees.step)[good],
        magnitude=magnitude[good],
        band=fixed.looked_up(kept[:, _BAND], _LETTERS, ""),
        mode=fixed.looked_up(kind, MODES, "CCD"),
        catalog=fixed.looked_up(kept[:, _CATALOG], CATALOGS, ""),
        note_1=fixed.looked_up(kept[:, _NOTE], _LETTERS, ""),
        note_2=fixed.looked_up(kind, _LETTERS, ""),
        frame=observers.frame[good],
        offset=observers.offset[good],
    )
