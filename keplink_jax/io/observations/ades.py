"""ADES, the IAU's astrometry format: PSV and XML in, PSV out."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from keplink_jax.astrometry.records import Frame, Ledger, Records
from keplink_jax.astrometry.timescales import iso_dates
from keplink_jax.astrometry.weights import COARSE_ARCSEC
from keplink_jax.io.observations.precision import precision_of
from keplink_jax.io.source import SNIFFED_BYTES, text_lines
from keplink_jax.io.tabular.input_table import CHUNK_ROWS, InputTable, table_of_rows
from keplink_jax.kernels.constants import AU_KM
from keplink_jax.runtime.errors import InputError

_HEADER = re.compile(r"(?i)(?:^|\|)\s*obs_?time\s*(?:\||$)")
_FURNITURE = re.compile(r"[-+:| ]*|\(\d+ rows?\)")  # of a table that a database has printed
_KINDS = ("optical", "occultation", "offset", "radar")
_MODES = ("CCD", "CMO", "VID", "PHO", "ENC", "PMT", "MIC", "MER", "TDI", "OCC")
PSV_VERSION = "# version=2022"
_COLUMNS = "mode|stn|sys|ctr|pos1|pos2|pos3|obsTime|ra|dec|rmsRA|rmsDec|rmsCorr|astCat|mag|band"
_KEY = re.compile(r"[!-{}~]{1,25}")  # printable, without a bar or a space
_DEEPEST = 20  # levels of XML; ADES has about six


class _Pending(NamedTuple):
    """The rows so far under one set of columns."""

    header_line: int
    rows: list[list[str]]
    lines: list[int]

    def flush(self, headers: tuple[str, ...], ledger: Ledger) -> InputTable:
        table = table_of_rows(
            headers, self.rows, lines=self.lines, header_line=self.header_line, ledger=ledger
        )
        self.rows.clear()
        self.lines.clear()
        return table


class _Element(NamedTuple):
    line: int
    fields: dict[str, str]


def is_psv(data: bytes) -> bool:
    head = data[:SNIFFED_BYTES].decode(errors="ignore")
    return any("|" in line and _HEADER.search(line) for line in head.split("\n"))


def read_psv(data: bytes, ledger: Ledger) -> Iterator[InputTable]:
    """A table for each set of columns; a file may change them anywhere."""
    pending: dict[tuple[str, ...], _Pending] = {}
    headers: tuple[str, ...] = ()
    for number, line in enumerate(text_lines(data), 1):
        line = line.strip()
        if line[:1] in "#!" or _FURNITURE.fullmatch(line):
            continue
        row = line.split("|")
        if "|" in line and not row[len(row) // 2].strip()[:1].isdigit() and _HEADER.search(line):
            headers = tuple(name.strip() for name in row)
            current = pending.setdefault(headers, _Pending(number, [], []))
        elif not headers and "|" not in line:
            ledger.count("title lines")
        elif len(row) != len(headers):
            ledger.refuse(number, f"{len(row)} fields, but the header above has {len(headers)}")
        else:
            current.rows.append(row)
            current.lines.append(number)
            if len(current.rows) == CHUNK_ROWS:
                yield current.flush(headers, ledger)
    yield from (left.flush(headers, ledger) for headers, left in pending.items() if left.rows)


def read_xml(data: bytes, ledger: Ledger) -> Iterator[InputTable]:
    """Entities are refused where they are declared, so none is ever expanded or fetched."""
    parser = expat.ParserCreate("utf-8", " ")
    parser.buffer_text = True
    found: dict[str, list[_Element]] = defaultdict(list)
    path: list[str] = []
    text: list[str] = []

    def fault(cause: str) -> InputError:
        return InputError(f"{ledger.place(parser.CurrentLineNumber)}: {cause}")

    def start(tag: str, _: dict[str, str]) -> None:
        path.append(tag.rpartition(" ")[2])
        text.clear()
        if path[0].lower() != "ades" or len(path) > _DEEPEST:
            raise fault(f"XML, but not ADES: found <{path[-1]}>")
        if path[-1].lower() in _KINDS:
            found[path[-1].lower()].append(_Element(parser.CurrentLineNumber, {}))
        elif (
            len(path) > 1
            and path[-2].lower() in ("ades", "obsdata")
            and path[-1].lower() != "obsblock"
        ):
            ledger.count(f"<{path[-1]}> elements skipped")

    def end(_: str) -> None:
        tag = path.pop()
        if path and path[-1].lower() in _KINDS:
            found[path[-1].lower()][-1].fields[tag] = "".join(text)

    def refuse_entity(name: str, *_: object) -> None:
        raise fault(f"the XML entity {name!r} is not allowed")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = text.append
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    document = data.lstrip()
    blank = data[: len(data) - len(document)]
    # White space may not precede the declaration; moving it behind keeps the line numbers right.
    try:
        parser.Parse(document.replace(b">", b">" + blank, 1) if blank else document, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{ledger.place(error.lineno)}: malformed XML: {cause}") from None
    for elements in found.values():
        headers = list(dict.fromkeys(name for _, fields in elements for name in fields))
        rows = [[fields.get(name, "") for name in headers] for _, fields in elements]
        lines = [element.line for element in elements]
        yield table_of_rows(headers, rows, lines=lines, header_line=lines[0], ledger=ledger)


def _number(value: float, *, decimals: int, width: int) -> str:
    """Within the schema's limit on characters."""
    return "" if np.isnan(value) else f"{value:.{decimals}f}"[: width + (value < 0)].rstrip(".")


def observer_columns(r: Records) -> dict[str, np.ndarray]:
    """ADES's sys, ctr and pos1 to pos3."""
    x, y, z = km = r.offset.T * AU_KM
    itrf = np.stack([np.degrees(np.arctan2(y, x)) % 360, np.hypot(x, y), z])
    values = np.select(
        [r.frame == Frame.GEOCENTRIC, r.frame == Frame.EARTH_FIXED], [km, itrf], r.offset.T
    )
    return {
        "sys": np.array(["", "ICRF_KM", "ITRF", "ICRF_AU"], object)[r.frame],
        "ctr": np.array(["", "399", "399", "10"], object)[r.frame],
        **{f"pos{k + 1}": np.where(r.frame == Frame.STATION, np.nan, values[k]) for k in range(3)},
    }


def stated_columns(r: Records) -> dict[str, np.ndarray]:
    """What was read of each detection beyond its names, time and place, so that it reads back."""
    return {
        "rmsRA": r.rms_ra,
        "rmsDec": r.rms_dec,
        "rmsCorr": r.rms_correlation,
        "precDec": r.rounding,
        "mag": r.magnitude,
        "band": r.band,
        "mode": r.mode,
        "astCat": r.catalog,
        **observer_columns(r),
    }


def note_columns(r: Records) -> dict[str, np.ndarray]:
    """What only an 80-column record says."""
    return {"note1": r.note_1, "note2": r.note_2}


def format_psv(records: Records, names: np.ndarray) -> str:
    """The records as an ADES 2022 document, each under the `trkSub` given for it."""
    return "\n".join([PSV_VERSION, *psv_lines(records, {"trkSub": names})]) + "\n"


def _coarse_precision(r: Records) -> dict[str, list[str]]:
    """Of the records whose rounding counts in their weight."""
    coarse = r.rounding > COARSE_ARCSEC
    return {
        name: [f"{step:g}" if shown else "" for step, shown in zip(steps, coarse, strict=True)]
        for name, steps in zip(("precTime", "precRA", "precDec"), precision_of(r), strict=True)
    }


def psv_lines(r: Records, names: dict[str, np.ndarray]) -> list[str]:
    """The names of the columns, and then the records. A key that ADES cannot hold is left out."""
    system, centre, *position = observer_columns(r).values()
    keys = [key if _KEY.fullmatch(key) else "" for key in r.detection_id]
    timing = [_number(own, decimals=6, width=8) for own in np.maximum(r.rms_time, 1e-6)]
    # These go last, so that the others are always in the same places.
    optional = {"rmsTime": timing, "obsSubID": keys, **_coarse_precision(r)}
    optional = {name: own for name, own in optional.items() if any(own)}
    lines = ["|".join([*names, _COLUMNS, *optional])]
    for k, time in enumerate(iso_dates(r.mjd_utc)):
        errors = [
            _number(max(rms[k], 1e-5) if rms[k] > 0 else np.nan, decimals=5, width=7)
            for rms in (r.rms_ra, r.rms_dec)
        ]
        bright = -5 < r.magnitude[k] < 35  # the range that ADES allows
        fields = [
            *(column[k] for column in names.values()),
            r.mode[k] if r.mode[k] in _MODES else "UNK",
            r.station[k],
            system[k],
            centre[k],
            *(_number(axis[k], decimals=11, width=13) for axis in position),
            f"{time}Z",
            f"{round(r.ra_deg[k], 9) % 360:.9f}",
            f"{r.dec_deg[k]:.9f}",
            *errors,
            _number(r.rms_correlation[k], decimals=9, width=8),
            r.catalog[k] if re.fullmatch(r"[A-Za-z0-9_.]{1,8}", r.catalog[k]) else "UNK",
            f"{r.magnitude[k]:.2f}" if bright else "",
            (r.band[k] if re.fullmatch(r"[A-Za-z0-9_]{1,3}", r.band[k]) else "UNK")
            if bright
            else "",
            *(column[k] for column in optional.values()),
        ]
        lines.append("|".join(fields))
    return lines
