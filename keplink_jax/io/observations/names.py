"""The columns of a table that name things: tracklets, objects, detections and stations."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.io.observations.designations import mpc_names
from keplink_jax.io.tabular.input_table import InputTable
from keplink_jax.runtime.errors import Option, column_option
from keplink_jax.runtime.groups import factorize

NAMES = ("trkSub", "tracklet", "tracklet_id", "tracklet_name")
_ADES_DESIGNATIONS = ("permID", "provID", "artSat")
_OBJECTS = ("object", "object_id", "ObjID", "name")
DESIGNATIONS = (*_ADES_DESIGNATIONS, "designation", *_OBJECTS)
_FREELY_CHOSEN = (*NAMES, *_OBJECTS)
RUBIN_NAMES = ("ssObjectId", "diaObjectId")
DETECTION_IDS = ("detection_id", "obsID", "diaSourceId", "candid", "obsSubID")
STATIONS = ("stn", "station", "obscode", "observatory_code", "observatory", "mpc_code", "site")
_WITH_EXPONENT = r"^-?[0-9]([.,][0-9]*)?[eE]\+[0-9]+$"
_ROUNDED = "went through floating point and lost digits; keep it as an integer"


def _lost_digits(table: InputTable, column: int) -> bool:
    """Whether a column of keys holds numbers with an exponent, or floats too large to be exact."""
    cells = table.cells[column]
    if pa.types.is_floating(cells.type):
        exact = 2.0 ** (np.finfo(cells.type.to_pandas_dtype()).nmant + 1)
        return bool((np.abs(cells.to_numpy(zero_copy_only=False)) >= exact).any())
    return bool(pc.any(pc.match_substring_regex(table.strings(column), _WITH_EXPONENT)).as_py())


def first_text(table: InputTable, names: tuple[str, ...]) -> np.ndarray:
    text = table.text(None)
    for name in names:
        if (column := table.find(name)) is None:
            continue
        cells = table.names(column) if name in _FREELY_CHOSEN else table.words(column)
        if name in RUBIN_NAMES and _lost_digits(table, column):
            raise table.error(f"{name} {_ROUNDED}")
        if name in (*RUBIN_NAMES, "permID"):
            # pandas makes floats of whole numbers with gaps among them. 0 is Rubin's "no match".
            distinct, which = factorize(cells)
            whole = np.array([own.removesuffix(".0") for own in distinct], object)
            cells = np.where(whole == "0", "", whole)[which]
        text = np.where(text == "", cells, text)
    return text


def _mpc_names(table: InputTable, designation: np.ndarray) -> np.ndarray:
    """Surveys number their objects too, so a number counts only in a column that is the MPC's."""
    stated = mpc_names(first_text(table, ("permID", "provID", "designation")))
    return np.where(stated != "", stated, mpc_names(designation, numbers=False))


def _detection_ids(table: InputTable, *, raw: bool) -> np.ndarray:
    """Damaged ones are refused for raw detections, which nothing else names, and else left out."""
    sound = []
    for name in DETECTION_IDS:
        if (column := table.find(name)) is None or not _lost_digits(table, column):
            sound.append(name)
        elif raw:
            raise table.error(f"{table.headers[column]} {_ROUNDED}")
        else:
            table.ledger.count(f"values of {name} that lost digits, left out", len(table.line))
    return first_text(table, tuple(sound))


def station_codes(table: InputTable, column: int) -> np.ndarray:
    """Upper case, with the leading zeros that a spreadsheet takes from a code such as 024."""
    text = table.text(column)
    codes = {code: code.zfill(3) if code.isdigit() else code.upper() for code in set(text)}
    return np.array([codes[code] for code in text], object)


def read_stations_of(table: InputTable, otherwise: str | None) -> np.ndarray:
    if (column := table.find(*STATIONS)) is not None:
        return station_codes(table, column)
    if not otherwise:
        raise table.error(
            f"no station column; give the observatory code with {Option.STATION}, "
            f"or {column_option('station', 'HEADER')}"
        )
    return np.full(len(table.line), otherwise.upper(), object)


def read_names(table: InputTable, *, ungrouped: bool) -> dict[str, np.ndarray]:
    """As `Records` has them. A tracklet without a name goes by its object's."""
    designation = first_text(table, (*DESIGNATIONS, *RUBIN_NAMES))
    name, track_id = first_text(table, NAMES), table.words(table.find("trkID"))
    name = np.where(name == "", designation, name)
    return {
        "name": name,
        "track_id": track_id,
        "designation": designation,
        "mpc_name": _mpc_names(table, designation),
        "provisional": mpc_names(table.words(table.find("provID"))),
        "detection_id": _detection_ids(table, raw=ungrouped or not (any(name) or any(track_id))),
    }
