"""Radar measurements in JPL's listing, 80 columns, ADES and .rwo.

Those in a file of optical astrometry never stop its reading, since only `fit` needs them. One that
cannot be used keeps its fault, and `fit` tells of it.
"""

import re
from collections.abc import Iterator

import numpy as np

from keplink_jax.astrometry.radar import Echo
from keplink_jax.astrometry.records import Ledger
from keplink_jax.astrometry.timescales import calendar_to_mjd
from keplink_jax.io.observations.designations import designation_in, read_designation
from keplink_jax.io.source import SNIFFED_BYTES, text_lines
from keplink_jax.io.tabular.input_table import InputTable
from keplink_jax.io.tabular.spelling import as_it_looks
from keplink_jax.kernels.constants import DAY_S

# The MPC's codes of the antennas that JPL numbers.
_STATIONS = {
    **{"-1": "251", "-2": "254", "-9": "256", "-13": "252", "-14": "253", "-25": "257"},
    **{"-35": "263", "-36": "264", "-38": "255", "-43": "265", "-73": "259"},
}
_TIME = r"(\d{4})[- ](\d\d)[- ](\d\d)[T ]+(\d\d):(\d\d)(?::(\d\d(?:\.\d*)?))?(?:Z|\+00:?00)?"
# Mail turns its tabs into spaces, and a spreadsheet into commas or semicolons.
_LISTED = re.compile(
    rf"(?P<name>.*?)~(?P<time>{_TIME})~(?P<value>\S+?)~(?P<sigma>\S+?)~(?P<unit>us|Hz)~"
    r"(?:(?P<frequency>[\d.]+)~)?(?P<receiver>-?[\w.]+)~(?P<transmitter>-?[\w.]+)~(?P<point>[CP])".replace(
        "~", r"[\s,;]+"
    )
)
_LISTED_END = re.compile(r"\d[ ,;]+(us|Hz)([ ,;]+-?[\w.]+){2,3}[ ,;]+[CP]$")
_IN_RWO = re.compile(
    rf"\s*\S+ +(?P<kind>[RV]) (?P<point>[cs]) +(?:\S +)?(?P<time>{_TIME}) +(?P<value>\S+) +\S+ +"
    r"(?P<sigma>\S+) [TF] .* (?P<transmitter>-?\w+) +(?P<receiver>-?\w+) +\S+ +\d"
)
_DATE_ROUNDING_S = 0.5e-6 * DAY_S  # of six decimals of a day


def _number(text: str | None) -> float:
    try:
        return float(text or "nan")
    except ValueError:
        return np.nan


def _mjd(text: str) -> float:
    if (found := re.fullmatch(_TIME, text)) is None:
        return np.nan
    year, month, day, hour, minute, second = (float(part or 0) for part in found.groups())
    seconds = 3600 * hour + 60 * minute + second
    is_time = hour < 24 and minute < 60 and second < 61
    midnight = calendar_to_mjd(*np.array([year, month, day]))
    return float(midnight + seconds / DAY_S) if is_time else np.nan


def _station(code: str) -> str:
    return _STATIONS.get(code := code.removesuffix(".0"), code.upper())


def _echo_of(found: re.Match[str], line: int, name: str, unit: str) -> Echo:
    return Echo(
        line,
        name,
        _mjd(found["time"]),
        _number(found["value"]),
        _number(found["sigma"]),
        unit,
        transmitter=_station(found["transmitter"]),
        receiver=_station(found["receiver"]),
        from_centre=found["point"] in "Cc",
    )


def _plain(line: str) -> str:
    """Without a spreadsheet's quotes, and with points for its decimal commas."""
    line = line.replace('"', "")
    has_decimal_commas = re.search("[\t;]", line) and not re.search(r"\d\.\d", line)
    return as_it_looks(line.replace(",", ".") if has_decimal_commas else line)


def is_listing(data: bytes) -> bool:
    """By the ends of its lines, which a spreadsheet leaves as they are."""
    lines = data[:SNIFFED_BYTES].decode(errors="ignore").split("\n", 20)[:20]
    return any(_LISTED_END.search(_plain(line)) for line in lines if len(line) < 200)


def read_listing(data: bytes, ledger: Ledger) -> None:
    echoes: list[Echo] = []
    for number, line in enumerate(text_lines(data), 1):
        if not (line := _plain(line)):
            continue
        if (found := _LISTED.fullmatch(line)) is None:
            if _LISTED_END.search(line) and not re.search(_TIME, line):
                ledger.refuse(number, "a radar time must be written as 2005-01-29 00:00:00")
            elif echoes or re.search(_TIME, line):
                ledger.refuse(number, "not the nine fields of JPL's radar listing")
            else:
                ledger.count("title lines")
            continue
        echo = _echo_of(found, number, designation_in(found["name"]), found["unit"])._replace(
            frequency_mhz=_number(found["frequency"]),
            provisional=designation_in("".join(re.findall(r"\(\d{4} [^)]*\)", found["name"]))),
        )
        if echo.fault:
            ledger.refuse(number, echo.fault)
        else:
            echoes.append(echo)
    ledger.add_radar(echoes)


def _unreadable(line: int, name: str) -> Echo:
    return Echo(line, name, np.nan, np.nan, np.nan, "us", "", "", from_centre=True)


def echo_of_rwo(line: str, number: int, name: str) -> Echo:
    """OrbFit gives a range in km and its rate in km a day."""
    if (found := _IN_RWO.fullmatch(line)) is None:
        return _unreadable(number, name)
    return _echo_of(found, number, name, "km" if found["kind"] == "R" else "km/d")


def _with_point(field: str, decimals: int) -> float:
    """Of a field whose decimal point is only implied."""
    whole, fraction = field[:-decimals].replace(" ", ""), field[-decimals:].replace(" ", "0")
    return _number(f"{whole}.{fraction}") if field.strip() else np.nan


def _echoes_of_record(first: str, second: str, number: int) -> Iterator[Echo]:
    """`second` is blank where that line is missing."""
    named, day = read_designation(first[:12]), _number(first[23:32])
    mjd = float(calendar_to_mjd(*np.array([_number(first[15:19]), _number(first[20:22]), day])))
    # Echoes are dated to whole seconds, and the rounding of the date would be hundreds of metres.
    whole = np.round(seconds := mjd * DAY_S)
    common = _unreadable(number, named.designation or named.tracklet)._replace(
        mjd_utc=whole / DAY_S if abs(whole - seconds) <= _DATE_ROUNDING_S else mjd,
        transmitter=first[68:71],
        receiver=first[77:80],
        from_centre=second[32] != "S",
        frequency_mhz=_with_point(first[62:68] + second[62:68], 7),
        provisional=named.provisional,
    )
    fields = {"us": slice(33, 47), "Hz": slice(47, 62)}
    for unit in [unit for unit, columns in fields.items() if first[columns].strip()] or ["us"]:
        value, sigma = (_with_point(line[fields[unit]], 4) for line in (first, second))
        yield common._replace(value=value, sigma=sigma, unit=unit)


def echoes_of_obs80(lines: list[str], numbers: list[int]) -> list[Echo]:
    """From the first and second lines of radar records, in their order."""
    echoes: list[Echo] = []
    for first, second, number in zip(lines, [*lines[1:], ""], numbers, strict=False):
        if first[14].isupper():
            is_paired = second[14:32] == first[14].lower() + first[15:32]
            echoes += _echoes_of_record(first, second if is_paired else " " * len(first), number)
    return echoes


def echoes_of_table(table: InputTable, rows: np.ndarray, names: np.ndarray) -> Iterator[Echo]:
    """Of ADES, whose delay is in seconds, and its sigma in microseconds."""
    headers = ("obsTime", "delay", "rmsDelay", "doppler", "rmsDoppler", "trx", "rcv", "com", "frq")
    columns = {header: table.words(table.find(header)) for header in (*headers, "provID")}
    for row in np.flatnonzero(rows):
        cell = {header: column[row] for header, column in columns.items()}
        common = _unreadable(table.line[row], names[row])._replace(
            mjd_utc=_mjd(cell["obsTime"]),
            transmitter=_station(cell["trx"]),
            receiver=_station(cell["rcv"]),
            from_centre=_number(cell["com"]) != 0,
            frequency_mhz=_number(cell["frq"]),
            provisional=cell["provID"],
        )
        if cell["delay"]:
            yield common._replace(
                value=1e6 * _number(cell["delay"]), sigma=_number(cell["rmsDelay"])
            )
        if cell["doppler"]:
            shift, sigma = _number(cell["doppler"]), _number(cell["rmsDoppler"])
            yield common._replace(value=shift, sigma=sigma, unit="Hz")
