"""A user's stations: a CSV of places, sigmas and clock offsets, or the MPC's list."""

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from keplink_jax.astrometry.stations import Station
from keplink_jax.io.observations.names import station_codes
from keplink_jax.io.source import PARQUET, FilePath, load, source_name, text_lines
from keplink_jax.io.tabular.delimited import find_header
from keplink_jax.io.tabular.input_table import plain
from keplink_jax.io.tabular.read import parse_table
from keplink_jax.io.web_page import is_web_page, page_text
from keplink_jax.kernels.constants import DAY_S
from keplink_jax.runtime.errors import InputError

_PLACE = ("longitude_deg", "rho_cos_phi", "rho_sin_phi")
# As the MPC's list and its service call them, in plain names.
_JSON_PLACE = (("longitude", "longitudedeg"), ("cos", "rhocosphi"), ("sin", "rhosinphi"))
_LIST_CODE, _LIST_PLACE = slice(0, 3), (slice(3, 13), slice(13, 21), slice(21, 30))
_HIGHEST = 1.1  # Earth radii from its centre; more is surely another unit
_MOST_COLUMNS = 20  # a longer line with the word "station" is prose, and no header


class _Entry(NamedTuple):
    where: str
    code: str
    fields: dict[str, float]  # NaN where none is given


def _updated(station: Station, entry: _Entry) -> Station:
    given = {field: value for field, value in entry.fields.items() if not np.isnan(value)}
    station, prefix = station._replace(**given), f"{entry.where}: station {entry.code}"
    partly_placed = 0 < len(given.keys() & set(_PLACE)) < len(_PLACE)
    if partly_placed or np.hypot(station.rho_cos_phi, station.rho_sin_phi) > _HIGHEST:
        raise InputError(f"{prefix} needs all of {', '.join(_PLACE)}, the last two in Earth radii")
    if station.sigma_arcsec <= 0 or abs(station.clock_offset_s) > DAY_S:
        raise InputError(f"{prefix} has an impossible sigma_arcsec or clock_offset_s")
    return station


def read_stations(path: FilePath, known: dict[str, Station]) -> dict[str, Station]:
    """`known`, with whatever the file adds or changes."""
    name, data = source_name(path), load(path).data
    data = page_text(data) if is_web_page(data) else data
    if data.lstrip().startswith((b"{", b"[")):
        reader = _json_entries
    elif data.startswith(PARQUET) or find_header(data, _is_header):
        reader = _table_entries
    else:
        reader = _list_entries
    stations, entries = dict(known), list(reader(name, data))
    if all(np.isnan(list(entry.fields.values())).all() for entry in entries) and not _is_own(data):
        raise InputError(
            f"{name}: no stations found with a place, sigma or clock offset; expected the MPC's "
            "list, or a CSV with a column 'station'"
        )
    for entry in entries:
        stations[entry.code] = _updated(stations.get(entry.code, Station()), entry)
        # The MPC's list has codes with no place, but in a user's table that is a misspelt code.
        unplaced = np.isnan(entry.fields["longitude_deg"])
        if reader is _table_entries and entry.code not in known and unplaced:
            raise InputError(
                f"{entry.where}: unknown station {entry.code!r}, and no place is given for it"
            )
    return stations


def _is_own(data: bytes) -> bool:
    """What `calibrate` wrote may be all empty, where the run settled nothing."""
    return b"sigma_error_arcsec" in data


def _is_header(names: list[str]) -> bool:
    return "station" in names and len(names) < _MOST_COLUMNS


def _table_entries(name: str, data: bytes) -> Iterator[_Entry]:
    for table in parse_table(name, data, "station"):
        if table.find(*Station._fields) is None:
            raise table.error(f"expected at least one of the columns {', '.join(Station._fields)}")
        values = {field: table.numbers(table.find(field)) for field in Station._fields}
        codes = station_codes(table, *table.require("station"))
        table.ledger.stop_if_bad()
        for row, code in enumerate(codes):
            fields = {field: column[row] for field, column in values.items()}
            yield _Entry(table.ledger.place(table.line[row]), code, fields)


def _json_entries(name: str, data: bytes) -> Iterator[_Entry]:
    """By code, in a list, or one alone."""
    try:
        listed = json.loads(data)
        listed = [listed] if "obscode" in listed else listed
        for key, entry in listed.items() if isinstance(listed, dict) else enumerate(listed):
            own = {plain(field): value for field, value in entry.items() if value not in (None, "")}
            code = key if isinstance(key, str) else own["obscode"]
            place = (float(own.get(one, own.get(other, "nan"))) for one, other in _JSON_PLACE)
            yield _Entry(name, code.upper(), dict(zip(_PLACE, place, strict=True)))
    except (ValueError, TypeError, AttributeError, KeyError) as error:
        raise InputError(f"{name}: not the MPC's station list in JSON: {error}") from None


def _list_entries(name: str, data: bytes) -> Iterator[_Entry]:
    for number, line in enumerate(text_lines(data), 1):
        if not line.strip() or re.match(r"Code |<|#", line):
            continue
        where = f"{name}, line {number}"
        try:
            place = [float(line[columns].strip() or "nan") for columns in _LIST_PLACE]
        except ValueError:
            raise InputError(f"{where}: not a line of the MPC's station list") from None
        yield _Entry(where, line[_LIST_CODE], dict(zip(_PLACE, place, strict=True)))
