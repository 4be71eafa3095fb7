"""When and from where each object is wanted: a list, or a run of dates."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from keplink_jax.astrometry.checks import check_records
from keplink_jax.astrometry.records import Ledger, Records, Source
from keplink_jax.astrometry.solar_system import FIRST_MJD, LAST_MJD
from keplink_jax.astrometry.stations import Station
from keplink_jax.astrometry.timescales import utc_and_tt
from keplink_jax.io.observations.columns import read_times
from keplink_jax.io.observations.designations import usual_name
from keplink_jax.io.observations.names import read_stations_of
from keplink_jax.io.observations.options import ReadOptions
from keplink_jax.io.observations.positions import read_observers
from keplink_jax.io.observations.recognise import Input
from keplink_jax.io.tabular.arrow import table_of_arrow, to_arrow
from keplink_jax.io.tabular.dates import mjd_of_iso
from keplink_jax.io.tabular.read import read_table
from keplink_jax.kernels.constants import DAY_S
from keplink_jax.runtime.errors import InputError, Option

GEOCENTRE = "500"
MOST_ROWS = 10_000_000  # of an ephemeris; more is a slip of the step
_STEP = re.compile(r"\s*(?P<number>[0-9]*\.?[0-9]+(?:e-?[0-9]+)?)\s*(?P<unit>d|h|m|min|s|)\s*")
_DAYS = {"": 1.0, "d": 1.0, "h": 1 / 24, "m": 1 / 1440, "min": 1 / 1440, "s": 1 / DAY_S}


class Requests(NamedTuple):
    which: Int[np.ndarray, "n"]  # of the objects
    records: Records  # with a time, an observer and the name in the list, if any; no place


class Dates(NamedTuple):
    """As the user gave them; None for a default."""

    start: float | str | None = None
    stop: float | str | None = None
    step: float | str | None = None


def _blank(count: int, **columns: np.ndarray) -> dict[str, np.ndarray]:
    return {"ra_deg": np.zeros(count), "dec_deg": np.zeros(count), **columns}


def read_date(option: Option, given: float | str) -> float:
    try:
        mjd = float(given)
    except ValueError:
        mjd = mjd_of_iso(str(given))
    if not FIRST_MJD < mjd < LAST_MJD:
        raise InputError(
            f"{option} {given!r} is no date of 1553 to 2646, as 2026-03-14T21:30 or MJD 61113.9"
        )
    return mjd


def _run_of(dates: Dates) -> np.ndarray:
    start, stop, step = dates
    first = read_date(Option.START, str(np.datetime64("now", "m")) if start is None else start)
    last = first if stop is None else read_date(Option.STOP, stop)
    match = _STEP.fullmatch("1" if step is None else str(step))
    if not (match and (days := float(match["number"]) * _DAYS[match["unit"]])):
        raise InputError(f"{Option.STEP} {step!r} is no length of time, such as 1d, 2h, 30m or 0.5")
    if last < first:
        raise InputError(f"{Option.STOP} {stop} is before {Option.START}, which is now by default")
    if (count := (last - first + 1e-9) / days) > MOST_ROWS:
        raise InputError(f"{Option.STEP} {step} gives more than {MOST_ROWS:,} dates")
    return first + days * np.arange(int(count) + 1)


def fixed_station(station: str, stations: Mapping[str, Station]) -> str:
    """Its code, if it is known and has one place."""
    if (code := station.upper()) not in stations:
        raise InputError(
            f"unknown station {code!r}; {Option.STATIONS} takes a newer or private list"
        )
    if np.isnan(stations[code].longitude_deg):
        raise InputError(f"station {code} has no fixed place; {Option.AT} takes one for each row")
    return code


def at_times(station: str, mjd_utc: np.ndarray) -> Records:
    """As `Requests` has them."""
    (utc, tt), count = utc_and_tt(mjd_utc, "utc"), len(mjd_utc)
    columns = _blank(count, mjd_utc=utc, mjd_tt=tt, station=np.full(count, station, object))
    return Records.of(np.zeros(count), 0, **columns)


def regular_requests(
    objects: int, station: str, stations: Mapping[str, Station], dates: Dates
) -> Requests:
    """Every object at each of the dates."""
    code, mjd = fixed_station(station, stations), _run_of(dates)
    if (count := objects * len(mjd)) > MOST_ROWS:
        raise InputError(f"{objects:,} objects at {len(mjd):,} dates are over {MOST_ROWS:,} rows")
    which, date = np.divmod(np.arange(count), len(mjd))
    return Requests(which, at_times(code, mjd)[date])


def rows_named(names: np.ndarray, asked: Sequence[str] | np.ndarray) -> Int[np.ndarray, "asked"]:
    """Of the last with each name, as it is spelt or else in any form; -1 if there is none."""
    row = {name: k for k, name in enumerate(names)}
    if missing := set(asked) - row.keys():
        usual = {usual_name(name): k for name, k in row.items()}
        row |= {name: usual.get(usual_name(name), -1) for name in missing}
    return np.array([row[name] for name in asked], np.int64)


def listed_requests(
    at: Input, names: np.ndarray, station: str | None, stations: Mapping[str, Station]
) -> Requests:
    """`station` serves a list that has no column for it."""
    if isinstance(at, str | PathLike):
        tables = read_table(at, "object")
    else:
        tables = [table_of_arrow(to_arrow(at), Ledger(sources=[Source("the list", "", "row")]))]
    which, parts = [], []
    for table in tables:
        (column,) = table.require("object")
        which.append(rows_named(names, asked := table.text(column)))
        table.refuse(which[-1] < 0, column, "which is not among the objects given")
        utc, tt = read_times(table, ReadOptions())
        codes = read_stations_of(table, station)
        columns = _blank(len(utc), mjd_utc=utc, mjd_tt=tt, station=codes, **read_observers(table))
        columns["name"] = asked
        parts.append(check_records(Records.of(table.line, 0, **columns), stations, table.ledger))
        table.ledger.stop_if_bad()
    return Requests(np.concatenate(which), Records.concatenate(parts))
