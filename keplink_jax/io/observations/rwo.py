"""The observations and weights of OrbFit, NEODyS and AstDyS (.rwo), under the names of ADES."""

import re
from collections.abc import Iterator

from keplink_jax.astrometry.radar import Echo
from keplink_jax.astrometry.records import Ledger
from keplink_jax.io.observations.obs80_codes import CATALOGS, MODES
from keplink_jax.io.observations.obs80_repair import LIKE_A_RECORD, unspoiled
from keplink_jax.io.radar import echo_of_rwo
from keplink_jax.io.source import SNIFFED_BYTES, text_lines
from keplink_jax.io.tabular.input_table import InputTable, table_of_rows

_MARK = re.compile(rb"END_OF_HEADER|!\s*Design\s+K\s+T\s+N|\.\d+ +1\.000E-\d\d +\d\d \d\d \d\d\.\d")
_START = r"\s*(?P<name>\S+) +(?P<kind>[OSRV]) (?P<note2>.) +(?:(?P<note1>\S) )?"
_DATE = r"(?P<obsTime>\d{4} \d\d \d\d\.\d+) +"
_ACCURACY = r" +\d\.\d+E[-+]\d\d"
_WEIGHT = r" +(?P<rms{}>\d*\.\d+(?:E[-+]\d\d)?) [TF].*?"  # and then the bias and the residual
_MEASURE = re.compile(
    _START + _DATE + r"\S+ +(?P<ra>\d\d \d\d \d\d\.\d*)" + _ACCURACY + _WEIGHT.format("RA")
    + r"(?P<dec>[-+]\d\d \d\d \d\d\.\d*)" + _ACCURACY + _WEIGHT.format("Dec")
    + r"(?: +(?P<catalog>\w))? +(?P<stn>\w{3})(?: *(?:\d*\.[\dE+-]+|\*+))? +\d +\d"
)  # fmt: skip
_MAGNITUDE = slice(53, 59)  # with its band, in columns from the sign of the declination
_SIGNED = r" *([-+]? *\d*\.?\d+(?:E[-+]\d\d)?)"
_OBSERVER = re.compile(
    _START + _DATE + rf"(?:(?P<unit>[12]) )?{_SIGNED} {_SIGNED} {_SIGNED} +\w{{3}}"
)
_ABOVE_THE_DATA = re.compile(r"\s*(!|\w+\s*=|END_OF_HEADER)")
_PROVISIONAL = re.compile(r"(\d{4})([A-Z]{2}\d*|P-L|T-[123])")
_AS_MATCHED = ("obsTime", "ra", "dec", "rmsRA", "rmsDec", "stn", "note1", "note2")
_HEADERS = (
    *("permID", "provID", "trkSub", *_AS_MATCHED, "mode", "astCat", "mag", "band"),
    *("sys", "ctr", "pos1", "pos2", "pos3"),
)


def is_rwo(data: bytes) -> bool:
    return _MARK.search(data[:SNIFFED_BYTES]) is not None


def _names(name: str) -> dict[str, str]:
    if provisional := _PROVISIONAL.fullmatch(name):
        return {"provID": " ".join(provisional.groups())}
    return {"permID" if name.isdigit() else "trkSub": name}


def _measure(found: re.Match[str]) -> dict[str, str]:
    light = re.fullmatch(
        r" *(\d*\.?\d*) *([A-Za-z]?) *", found.string[found.start("dec") :][_MAGNITUDE]
    )
    return {
        **_names(found["name"]),
        **{name: found[name] or "" for name in _AS_MATCHED},
        **dict(zip(("mag", "band"), light.groups() if light else ("", ""), strict=True)),
        "mode": MODES.get(found["note2"], "CCD"),
        "astCat": CATALOGS.get(found["catalog"], ""),
    }


def _observer(found: re.Match[str]) -> dict[str, str]:
    in_space = "ICRF_AU" if found["unit"] == "2" else "ICRF_KM"
    place = {f"pos{k}": own.replace(" ", "") for k, own in enumerate(found.groups()[-3:], 1)}
    return {"sys": "WGS84" if found["note2"] == "v" else in_space, "ctr": "399", **place}


def _same_date(measure: str, observer: str) -> bool:
    """The observer's line may have fewer decimals."""
    (month, day), (other_month, other_day) = (own.rsplit(" ", 1) for own in (measure, observer))
    last_digit = 10.0 ** -min(len(own.partition(".")[2]) for own in (day, other_day))
    return month == other_month and abs(float(day) - float(other_day)) < 0.99 * last_digit


def read_rwo(data: bytes, ledger: Ledger) -> Iterator[InputTable]:
    """OrbFit's biases, residuals and choice of outliers are its own, and are not read."""
    rows: list[dict[str, str]] = []
    numbers: list[int] = []
    echoes: list[Echo] = []
    for number, line in enumerate(text_lines(data), 1):
        line = unspoiled(line.rstrip()).expandtabs()
        start = re.match(_START + r"\d{4} ", line)
        if not line or _ABOVE_THE_DATA.match(line):
            continue
        if start is None and not rows and not LIKE_A_RECORD.search(line):
            ledger.count("title lines")
        elif start and start["kind"] in "RV":
            (name,) = _names(start["name"]).values()
            echoes.append(echo_of_rwo(line, number, name))
        elif start and start["note2"] in "Xx":
            ledger.count("superseded records skipped")
        elif found := _MEASURE.fullmatch(line):
            rows.append(_measure(found))
            numbers.append(number)
        elif (
            (found := _OBSERVER.fullmatch(line))
            and rows
            and _same_date(rows[-1]["obsTime"], found["obsTime"])
        ):
            rows[-1] |= _observer(found)
        else:
            ledger.refuse(number, "no record of an .rwo file, nor the observer of the one above")
    ledger.add_radar(echoes)
    cells = [[row.get(name, "") for name in _HEADERS] for row in rows]
    yield table_of_rows(_HEADERS, cells, lines=numbers, header_line=0, ledger=ledger)
