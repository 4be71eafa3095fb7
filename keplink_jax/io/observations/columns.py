"""What the columns of a table of detections mean: ADES, Rubin's DiaSource, or plain names.

`surveys.py` first gives other surveys' columns these names.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.astrometry.records import Records
from keplink_jax.astrometry.timescales import MJD_ZERO, UtcAndTt, utc_and_tt
from keplink_jax.io.observations import surveys
from keplink_jax.io.observations.alerts import skip_non_detections
from keplink_jax.io.observations.names import (
    DESIGNATIONS,
    DETECTION_IDS,
    NAMES,
    RUBIN_NAMES,
    STATIONS,
    first_text,
    read_names,
    read_stations_of,
)
from keplink_jax.io.observations.options import TIME_SCALES, ReadOptions
from keplink_jax.io.observations.positions import (
    SIGMAS,
    SKY,
    UNITS,
    read_errors,
    read_observers,
    read_places,
)
from keplink_jax.io.radar import echoes_of_table
from keplink_jax.io.tabular.dates import read_dates
from keplink_jax.io.tabular.input_table import InputTable, plain
from keplink_jax.runtime.errors import Option, column_option

_DATES = ("obsTime", "time", "datetime", "date", "timestamp", "date_obs")
_SCALE = "|".join(TIME_SCALES)
_JULIAN = re.compile(rf"(?:midpoint|field|obs|time|epoch)?(?P<kind>m?jd)(?P<scale>{_SCALE})?")
_CALENDAR = re.compile(rf"(?:{'|'.join(map(plain, _DATES))})?(?P<scale>{_SCALE})?")
# From 1995 on, since a spreadsheet's count of days looks like an earlier MJD.
_BARE_DAYS = {"mjd": r"^[5-7]\d{4}[.,]\d+$", "jd": r"^24\d{5}[.,]\d+$"}
_PHOTOMETRY = ("mag", "magnitude", "psfFlux", "band", "filter")
_OBSERVER = ("sys", "ctr", "pos1", "pos2", "pos3")
_ERRORS = ("rmsCorr", "rmsTime", "ra_dec_Cov")
_OTHERS = ("trkID", "mode", "astCat", "obs80", *_ERRORS, *_PHOTOMETRY, *_OBSERVER)
_RADAR, _OFFSET = ("delay", "doppler"), ("obsCenter",)  # these mark other kinds of measurement
_WITHDRAWN = ("timeWithdrawnMjdTai", "time_withdrawn")  # Rubin's
_ANGLES = (
    *SKY["ra"],
    *SKY["dec"],
    "sigma",
    *(form.format(axis) for form in SIGMAS for axis in SKY),
)
_KNOWN = {
    *map(plain, (*NAMES, *DESIGNATIONS, *RUBIN_NAMES, *DETECTION_IDS, *STATIONS, *_OTHERS)),
    *(plain(name + unit) for name in _ANGLES for unit in UNITS),
}
_AB_ZERO_POINT = 31.4  # the magnitude of 1 nJy


class _TimeColumn(NamedTuple):
    column: int
    is_ades: bool
    kind: str | None  # "mjd" or "jd"; None for a calendar date
    scale: str | None

    @property
    def preference(self) -> tuple[bool, bool, bool]:
        """ADES's own first, then one that names its scale, then a number before a date."""
        return self.is_ades, self.scale is not None, self.kind is not None


def is_known(name: str) -> bool:
    """Whether a plain column name has a meaning here."""
    return bool(name) and (
        name in _KNOWN or bool(_JULIAN.fullmatch(name) or _CALENDAR.fullmatch(name))
    )


def _role(name: str) -> str:
    """Columns with one role stand in for each other."""
    if name and (_JULIAN.fullmatch(name) or _CALENDAR.fullmatch(name)):
        return "time"
    for role, names in {"name": (*NAMES, "trkID"), "station": STATIONS, **SKY}.items():
        if any(name == plain(known + unit) for known in names for unit in UNITS):
            return role
    return "sigma" if re.search("sigma|err|^rms(?!time)", name) and is_known(name) else name


def _apply_map(table: InputTable, options: ReadOptions) -> Callable[[str], bool]:
    """Returns a test of whether the user has chosen the column that stands for a known name."""
    renamed = {}
    for name, header in options.columns.items():
        if not is_known(plain(name)):
            asked = column_option(name, header)
            raise table.error(f"{asked}: {name!r} is no known name, such as mjd_utc or ra_deg")
        if (column := table.find(header)) is not None:
            renamed[column] = name
    roles = {_role(plain(name)) for name in renamed.values()}
    table.headers = [
        renamed.get(column, "" if _role(plain(header)) in roles else header)
        for column, header in enumerate(table.headers)
    ]
    return lambda name: _role(plain(name)) in roles


def _kind_of_numbers(table: InputTable, column: int) -> str | None:
    """Of a column whose name says only that it is a time."""
    if pa.types.is_temporal(table.cells[column].type):
        return None
    cells = table.strings(column)
    found = (
        kind
        for kind, form in _BARE_DAYS.items()
        if pc.any(pc.match_substring_regex(cells, form)).as_py()
    )
    return next(found, None)


def read_times(table: InputTable, options: ReadOptions) -> UtcAndTt:
    found = []
    for column, name in enumerate(map(plain, table.headers)):
        if name and (match := _JULIAN.fullmatch(name) or _CALENDAR.fullmatch(name)):
            kind = match.groupdict().get("kind")
            found.append(
                _TimeColumn(column, is_ades=name == "obstime", kind=kind, scale=match["scale"])
            )
    if not found:
        raise table.lacking("time column, such as obsTime or mjd_utc,")
    column, is_ades, kind, scale = max(found, key=lambda option: option.preference)
    table.find(table.headers[column])  # refuses two columns of this name
    if kind := kind or _kind_of_numbers(table, column):
        mjd = table.numbers(column, required=True) - (MJD_ZERO if kind == "jd" else 0.0)
    else:
        mjd, zoned = read_dates(table, column, options.date_order)
        scale = scale or ("utc" if zoned or is_ades else None)
    if (scale := scale or options.time_scale) is None:
        header = table.headers[column]
        raise table.error(
            f"the time scale of {header!r} is unclear; say it with {Option.TIME_SCALE}"
        )
    return utc_and_tt(mjd, scale)


def _skip_other_kinds(table: InputTable) -> bool:
    """Leaves to the ledger what is no optical position. True if that was all."""
    if table.find(*_RADAR, *_OFFSET) is None:
        return False
    radar, offset = (first_text(table, marks) != "" for marks in (_RADAR, _OFFSET))
    names = first_text(table, (*DESIGNATIONS, *NAMES))
    table.ledger.add_radar(list(echoes_of_table(table, radar, names)))
    table.ledger.count("natural-satellite offset records skipped", offset.sum())
    table.good &= ~radar & ~offset
    return not table.good.any()


def _void_rows(table: InputTable) -> np.ndarray:
    """Counts those that are superseded or withdrawn."""
    found = np.zeros(len(table.line), bool)
    flags = np.strings.lower(table.words(table.find("deprecated")).astype("U5"))
    for what, void in (
        ("superseded", ~np.isin(flags, ("", "f", "false", "0"))),
        ("withdrawn", first_text(table, _WITHDRAWN) != ""),
    ):
        table.ledger.count(f"{what} records skipped", (void & table.good & ~found).sum())
        found |= void
    return found


def _magnitudes(table: InputTable) -> np.ndarray:
    flux = table.numbers(table.find("psfFlux"))
    from_flux = _AB_ZERO_POINT - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))
    stated = table.numbers(table.find("mag", "magnitude"))
    return np.where(np.isnan(stated), from_flux, stated)


def records_of_table(table: InputTable, options: ReadOptions) -> Records | None:
    """The detections in a table; None if it holds only other kinds of measurement."""
    is_mapped = _apply_map(table, options)
    if _skip_other_kinds(table):
        return None
    usual_station = surveys.translate(table, is_mapped)
    rubin = table.find("midpointMjdTai", "diaSourceId") is not None
    usual_station = usual_station or ("X05" if rubin else None)
    void, kept = _void_rows(table), table.ledger.withdrawn
    table.good &= ~void | (kept is not None)
    skip_non_detections(table)
    places = read_places(table)
    mjd_utc, mjd_tt = read_times(table, options)
    names = read_names(table, ungrouped=options.ungrouped)
    station = read_stations_of(table, options.station or usual_station)
    magnitude = _magnitudes(table)
    records = Records.of(
        table.line,
        table.ledger.current,
        station=station,
        mjd_utc=mjd_utc,
        mjd_tt=mjd_tt,
        rms_time=table.numbers(table.find("rmsTime")),
        magnitude=magnitude,
        band=table.words(table.find("band", "filter")),
        mode=np.strings.upper(table.words(table.find("mode")).astype("U3")).astype(object),
        catalog=table.words(table.find("astCat")),
        note_1=table.text(table.find("note1")),
        note_2=table.text(table.find("note2")),
        **names,
        **places,
        **read_errors(table, rubin=rubin),
        **read_observers(table),
    )
    if kept is not None:
        kept.append(records[table.good & void])
    return records[table.good & ~void]
