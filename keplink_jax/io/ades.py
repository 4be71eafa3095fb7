"""ADES, the IAU's astrometry format: PSV and XML in, PSV out."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

import numpy as np

from keplink_jax.astrometry.records import Frame, Ledger, Records
from keplink_jax.astrometry.timescales import iso_dates
from keplink_jax.errors import InputError
from keplink_jax.io.source import text_lines
from keplink_jax.io.table import CHUNK_ROWS, Table, table_of_rows
from keplink_jax.kernels.constants import AU_KM

_HEADER = re.compile(r"(?i)(?:^|\|)\s*obs_?time\s*(?:\||$)")
_KINDS = ("optical", "occultation", "offset", "radar")
_MODES = ("CCD", "CMO", "VID", "PHO", "ENC", "PMT", "MIC", "MER", "TDI", "OCC")


def is_psv(data: bytes) -> bool:
    return any("|" in line and _HEADER.search(line) for line in data[:1_000_000].decode(errors="ignore").split("\n"))


def read_psv(data: bytes, ledger: Ledger) -> Iterator[Table]:
    """A table for each set of columns; a file may change them anywhere."""
    pending: dict[tuple[str, ...], tuple[int, list[list[str]], list[int]]] = {}
    headers: tuple[str, ...] = ()
    for number, line in enumerate(text_lines(data), 1):
        line = line.strip()
        if line[:1] in "#!" or not line.strip("| "):
            continue
        row = line.split("|")
        if "|" in line and not row[len(row) // 2].strip()[:1].isdigit() and _HEADER.search(line):
            headers = tuple(name.strip() for name in row)
            _, rows, numbers = pending.setdefault(headers, (number, [], []))
        elif not headers and "|" not in line:
            ledger.count("title lines")
        elif len(row) != len(headers):
            ledger.refuse(number, f"{len(row)} fields, but the header above has {len(headers)}")
        else:
            rows.append(row)
            numbers.append(number)
            if len(rows) == CHUNK_ROWS:
                yield table_of_rows(headers, rows, numbers, pending[headers][0], ledger)
                rows.clear()
                numbers.clear()
    for headers, (header_line, rows, numbers) in pending.items():
        if rows:
            yield table_of_rows(headers, rows, numbers, header_line, ledger)


def read_xml(data: bytes, ledger: Ledger) -> Iterator[Table]:
    """Entities are refused where they are declared, so none is ever expanded or fetched."""
    parser = expat.ParserCreate("utf-8", " ")
    parser.buffer_text = True
    found: dict[str, list[tuple[int, dict[str, str]]]] = defaultdict(list)
    path: list[str] = []
    text: list[str] = []

    def start(tag: str, _: Any) -> None:
        path.append(tag.rpartition(" ")[2])
        text.clear()
        if path[0].lower() != "ades" or len(path) > 20:
            raise InputError(f"{ledger.place(parser.CurrentLineNumber)}: XML, but not ADES: found <{path[-1]}>")
        if path[-1].lower() in _KINDS:
            found[path[-1].lower()].append((parser.CurrentLineNumber, {}))
        elif len(path) > 1 and path[-2].lower() in ("ades", "obsdata") and path[-1].lower() != "obsblock":
            ledger.count(f"<{path[-1]}> elements skipped")

    def end(_: str) -> None:
        tag = path.pop()
        if path and path[-1].lower() in _KINDS:
            found[path[-1].lower()][-1][1][tag] = "".join(text)

    def refuse_entity(name: str, *_: Any) -> None:
        raise InputError(f"{ledger.place(parser.CurrentLineNumber)}: the XML entity {name!r} is not allowed")

    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, text.append
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    document = data.lstrip()
    blank = data[: len(data) - len(document)]
    # White space may not precede the declaration; moving it behind keeps the line numbers right.
    try:
        parser.Parse(document.replace(b">", b">" + blank, 1) if blank else document, True)
    except expat.ExpatError as error:
        raise InputError(f"{ledger.place(error.lineno)}: malformed XML: {expat.ErrorString(error.code)}") from None
    for elements in found.values():
        headers = list(dict.fromkeys(name for _, fields in elements for name in fields))
        rows = [[fields.get(name, "") for name in headers] for _, fields in elements]
        yield table_of_rows(headers, rows, [line for line, _ in elements], elements[0][0], ledger)


def _number(value: float, decimals: int, width: int) -> str:
    """Within the schema's limit on characters."""
    return "" if np.isnan(value) else f"{value:.{decimals}f}"[: width + (value < 0)].rstrip(".")


def observer_columns(r: Records) -> dict[str, np.ndarray]:
    """ADES's sys, ctr and pos1 to pos3."""
    km = r.offset * AU_KM
    itrf = np.stack([np.degrees(np.arctan2(km[:, 1], km[:, 0])) % 360, np.hypot(km[:, 0], km[:, 1]), km[:, 2]])
    values = np.select([r.frame == Frame.GEOCENTRIC, r.frame == Frame.EARTH_FIXED], [km.T, itrf], r.offset.T)
    return {
        "sys": np.array(["", "ICRF_KM", "ITRF", "ICRF_AU"], object)[r.frame],
        "ctr": np.array(["", "399", "399", "10"], object)[r.frame],
        **{f"pos{k + 1}": np.where(r.frame == Frame.STATION, np.nan, values[k]) for k in range(3)},
    }


def format_psv(records: Records, names: np.ndarray) -> str:
    """The records as an ADES 2022 document, each under the `trkSub` given for it."""
    r = records
    system, centre, *position = observer_columns(r).values()
    lines = [
        "# version=2022",
        "trkSub|mode|stn|sys|ctr|pos1|pos2|pos3|obsTime|ra|dec|rmsRA|rmsDec|rmsCorr|astCat|mag|band",
    ]
    for k, time in enumerate(iso_dates(r.mjd_utc)):
        errors = [_number(max(rms[k], 1e-5) if rms[k] > 0 else np.nan, 5, 7) for rms in (r.rms_ra, r.rms_dec)]
        bright = -5 < r.magnitude[k] < 35
        fields = [
            names[k],
            r.mode[k] if r.mode[k] in _MODES else "UNK",
            r.station[k],
            system[k],
            centre[k],
            *(_number(axis[k], 11, 13) for axis in position),
            f"{time}Z",
            f"{round(r.ra_deg[k], 9) % 360:.9f}",
            f"{r.dec_deg[k]:.9f}",
            *errors,
            _number(r.rms_correlation[k], 9, 8),
            r.catalog[k] if re.fullmatch(r"[A-Za-z0-9_.]{1,8}", r.catalog[k]) else "UNK",
            f"{r.magnitude[k]:.2f}" if bright else "",
            (r.band[k] if re.fullmatch(r"[A-Za-z0-9_]{1,3}", r.band[k]) else "UNK") if bright else "",
        ]
        lines.append("|".join(fields))
    return "\n".join(lines) + "\n"
