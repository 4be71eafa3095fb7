"""Calendar dates in a table, however they are spelt."""

import re
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from keplink_jax.astrometry.records import Ledger
from keplink_jax.astrometry.timescales import calendar_to_mjd
from keplink_jax.io.tabular.input_table import InputTable
from keplink_jax.kernels.constants import DAY_S
from keplink_jax.runtime.errors import InputError, Option

_YEAR_FIRST = (
    r"(?i)^(?P<year>\d{4})[-/. ](?P<month>\d\d?)[-/. ](?P<day>\d\d?(?:\.\d+)?)"
    r"(?:[T _](?P<hour>\d\d?):(?P<minute>\d\d):(?P<second>\d\d(?:\.\d*)?))?"
    r" ?(?P<zone>Z|UTC|\+00(?::?00)?)?$"
)
_YEAR_LAST = re.compile(r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)\d{4}\b")
_MJD_OF_1970 = 40_587
_MJD_BEGINS = datetime(1858, 11, 17, tzinfo=UTC)


def read_dates(table: InputTable, column: int, date_order: str | None) -> tuple[np.ndarray, bool]:
    """The dates as MJD, and whether all of them name a time zone, which makes them UTC."""
    cells = table.cells[column]
    if pa.types.is_timestamp(cells.type):
        ticks = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[cells.type.unit] * DAY_S
        mjd = cells.cast(pa.int64()).to_numpy(zero_copy_only=False) / ticks + _MJD_OF_1970
        table.refuse(np.isnan(mjd), column, "but a date is needed")
        return mjd, cells.type.tz is not None

    texts = table.strings(column)
    found = pc.extract_regex(
        pc.replace_substring_regex(texts, r"(:\d\d),(\d)", r"\1.\2"), _YEAR_FIRST
    )
    parts = dict(zip((field.name for field in found.type), found.flatten(), strict=True))
    zone = parts.pop("zone")
    year, month, day, hour, minute, second = (
        pc.if_else(pc.equal(part, ""), None, part).cast(pa.float64()).to_numpy(zero_copy_only=False)
        for part in parts.values()
    )
    leap_second = (hour == 23) & (minute == 59) & (second < 61)
    # Some writers round a second up to 60.
    timed = (hour < 24) & (minute < 60) & ((second <= 60) | leap_second) & (day % 1 == 0)
    fractional = np.isnan(hour) & pc.match_substring(parts["day"], ".").fill_null(False).to_numpy(
        zero_copy_only=False
    )
    clock = np.select(
        [timed, fractional], [(3600 * hour + 60 * minute + second) / DAY_S, 0.0], np.nan
    )
    mjd = calendar_to_mjd(year, month, day) + clock
    zoned = pc.not_equal(zone, "").fill_null(False).to_numpy(zero_copy_only=False)

    others = np.flatnonzero(np.isnan(year))
    spelt = texts.take(others).to_pylist()
    day_first = _day_comes_first(
        table.ledger, dict(zip(table.line[others].tolist(), spelt, strict=True)), date_order
    )
    for row, text in zip(others, spelt, strict=True):
        mjd[row], zoned[row] = _read_spelt(text, day_first)
    table.refuse(
        np.isnan(mjd),
        column,
        "not a date with a time to the second, such as 2021-03-14T09:53:46.6Z",
    )
    return mjd, bool(zoned[table.good].all())


def _mjd_of(moment: datetime) -> float:
    """One without a zone is in UTC."""
    elapsed = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _MJD_BEGINS
    return elapsed.total_seconds() / DAY_S


def mjd_of_iso(text: str) -> float:
    """Of a date that a user typed, in UTC unless it names a zone; NaN if it is none."""
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        return np.nan
    return _mjd_of(moment)


def _day_comes_first(ledger: Ledger, texts: dict[int, str], date_order: str | None) -> bool:
    """The texts go by their lines."""
    dates = {line: match for line, text in texts.items() if (match := _YEAR_LAST.match(text))}
    if date_order is not None or not dates:
        return date_order == "dmy"
    day_first = [k for k, own in dates.items() if int(own["first"]) > 12 or own["mark"] == "."]
    month_first = [k for k, own in dates.items() if int(own["second"]) > 12]
    if bool(day_first) != bool(month_first):
        return bool(day_first)
    if day_first:
        other, line = sorted((day_first[0], month_first[0]))
        kind = "day" if line == day_first[0] else "month"
        doubt = f"has the {kind} first, and {texts[other]!r} in line {other} has not"
        doubt = doubt if line != other else "is no date in either order"
    else:
        line, doubt = min(dates), "may have the day or the month first"
    raise InputError(
        f"{ledger.place(line)}: {texts[line]!r} {doubt}; say which with {Option.DATE_ORDER}"
    )


def _read_spelt(text: str, day_first: bool) -> tuple[float, bool]:
    year_last = _YEAR_LAST.match(text)
    has_seconds = re.search(r"\d:\d\d:\d\d|\d{8}T\d{6}", text)
    named_zone = set(re.findall(r"\b[A-Z]{3,4}$", text)) - {"UTC", "GMT"}
    if not has_seconds or named_zone or not (year_last or re.search(r"(?<![.,:\d])\d{4}", text)):
        return np.nan, False
    if year_last and int(year_last["second" if day_first else "first"]) > 12:
        return np.nan, False
    try:
        # Two defaults that give one answer prove that the text left nothing out.
        moment, again = (
            parser.parse(
                text, dayfirst=bool(year_last) and day_first, default=default, tzinfos=_zone
            )
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
        mjd = _mjd_of(moment)
    except (ValueError, OverflowError, ArithmeticError):
        return np.nan, False
    return (mjd if moment == again else np.nan), moment.tzinfo is not None


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError(f"unknown time zone {name}")
    return offset
