"""A user's stations: a CSV of places, sigmas and clock offsets, or the MPC's list as text or JSON."""

import json
import re
from collections.abc import Iterator
from os import PathLike

import numpy as np

from keplink_jax.astrometry.stations import Station
from keplink_jax.errors import InputError
from keplink_jax.io.columns import station_codes
from keplink_jax.io.delimited import find_header
from keplink_jax.io.simple_table import parse_table
from keplink_jax.io.source import PARQUET, load, source_name, text_lines

_Entry = tuple[str, str, dict[str, float]]  # where it stands, the code, the fields given
_PLACE = Station._fields[:3]


def read_stations(path: str | PathLike[str], known: dict[str, Station]) -> dict[str, Station]:
    """`known`, with whatever the file adds or changes."""
    name, data = source_name(path), load(path)[0]
    if data.lstrip().startswith(b"{"):
        reader = _json_entries
    elif data.startswith(PARQUET) or find_header(data, lambda names: "station" in names and len(names) < 20):
        reader = _table_entries
    else:
        reader = _list_entries
    stations, entries = dict(known), list(reader(name, data))
    if not entries:
        raise InputError(f"{name}: no stations found; expected the MPC's list, or a CSV with a column 'station'")
    for where, code, given in entries:
        given = {field: value for field, value in given.items() if not np.isnan(value)}
        station = stations.get(code, Station())._replace(**given)
        if 0 < len(given.keys() & set(_PLACE)) < 3 or np.hypot(station.rho_cos_phi, station.rho_sin_phi) > 1.1:
            raise InputError(f"{where}: station {code} needs all of {', '.join(_PLACE)}, the last two in Earth radii")
        if station.sigma_arcsec <= 0 or abs(station.clock_offset_s) > 86_400:
            raise InputError(f"{where}: station {code} has an impossible sigma_arcsec or clock_offset_s")
        if reader is _table_entries and code not in known and _PLACE[0] not in given:
            raise InputError(f"{where}: unknown station {code!r}, and no place is given for it")
        stations[code] = station
    return stations


def _table_entries(name: str, data: bytes) -> Iterator[_Entry]:
    for table in parse_table(name, data, "station"):
        if table.find(*Station._fields) is None:
            raise table.error(f"expected at least one of the columns {', '.join(Station._fields)}")
        values = {field: table.numbers(table.find(field)) for field in Station._fields}
        codes = station_codes(table, table.require("station")[0])
        table.ledger.stop_if_bad()
        for row, code in enumerate(codes):
            yield table.ledger.place(table.line[row]), code, {field: values[field][row] for field in values}


def _json_entries(name: str, data: bytes) -> Iterator[_Entry]:
    try:
        for code, entry in json.loads(data).items():
            place = (float(entry.get(key, "nan")) for key in ("Longitude", "cos", "sin"))
            yield name, code, dict(zip(_PLACE, place, strict=True))
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{name}: not the MPC's station list in JSON: {error}") from None


def _list_entries(name: str, data: bytes) -> Iterator[_Entry]:
    for number, line in enumerate(text_lines(data), 1):
        if not line.strip() or re.match(r"Code |<|#", line):
            continue
        try:
            place = [float(line[a:b].strip() or "nan") for a, b in ((3, 13), (13, 21), (21, 30))]
        except ValueError:
            raise InputError(f"{name}, line {number}: not a line of the MPC's station list") from None
        yield f"{name}, line {number}", line[:3], dict(zip(_PLACE, place, strict=True))
