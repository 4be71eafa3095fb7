"""The MPC's 80-column records. Fields can touch, so they are cut by position, a whole block of lines at a time."""

import re
from collections.abc import Iterator

import erfa
import numpy as np

from keplink_jax.astrometry.records import Frame, Ledger, Records
from keplink_jax.astrometry.stations import geodetic_to_earth_fixed
from keplink_jax.astrometry.timescales import calendar_to_mjd, iso_dates, utc_and_tt
from keplink_jax.io.designations import read_designation
from keplink_jax.io.source import line_bounds
from keplink_jax.io.table import CHUNK_ROWS
from keplink_jax.kernels.constants import AU_KM
from keplink_jax.rows import factorize

_RECORD = re.compile(rb"(?m)^.{15}\d{4}[ a-z]\d\d [ \d]\d\.\d.{17}[-+ ][ \d]\d")
_KEYWORD = re.compile(rb"(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)( |$)|#")
_SKIPPED = {"radar": b"RQ", "superseded": b"Xx", "natural-satellite offset": b"O"}
_MODES = {"P": "PHO", " ": "UNK", "A": "UNK", "Z": "PHO", "B": "CMO", "e": "ENC", "T": "MER", "M": "MIC", "E": "OCC"}
_CATALOGS = {
    **{"U": "Gaia1", "V": "Gaia2", "X": "Gaia3E", "W": "Gaia3", "Z": "ATLAS2", "L": "2MASS", "1": "PS1_DR1"},
    **{"2": "PS1_DR2", "r": "UCAC2", "u": "UCAC3", "q": "UCAC4", "Y": "UCAC5", "t": "PPMXL", "o": "USNOB1"},
    **{"c": "USNOA2", "S": "URAT1", "v": "NOMAD"},
}
_SPACE = ord(" ")


def is_obs80(data: bytes) -> bool:
    return _RECORD.search(data[:1_000_000]) is not None


def _is_any(column: np.ndarray, letters: bytes) -> np.ndarray:
    return np.isin(column, list(letters))


def _decimal(field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's unsigned number (NaN if blank, inf if malformed), and the step of its last digit."""
    count = len(field)
    value, divisor = np.zeros(count), np.ones(count)
    begun, ended, pointed, digits, bad = np.zeros((5, count), bool)
    for column in np.ascontiguousarray(field.T):
        digit, point, blank = (column >= 48) & (column <= 57), column == 46, column == _SPACE
        bad |= ~blank & (ended | ~(digit | (point & ~pointed)))
        value = np.where(digit, 10 * value + (column - 48.0), value)
        divisor = np.where(digit & pointed, 10 * divisor, divisor)
        ended |= begun & blank
        begun |= ~blank
        pointed |= point
        digits |= digit
    return np.select([~begun, bad | ~digits], [np.nan, np.inf], value / divisor), 1 / divisor


def _signed(field: np.ndarray) -> np.ndarray:
    """Spaces may part the sign from the digits."""
    at = np.argmax(field != _SPACE, axis=1)
    first = field[np.arange(len(field)), at]
    digits = np.where((np.arange(field.shape[1]) == at[:, None]) & _is_any(first, b"+-")[:, None], _SPACE, field)
    return np.where(first == ord("-"), -1, 1) * _decimal(digits)[0]


def _sexagesimal(field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Old records stop at whole or decimal minutes. Returns the value, and its step in seconds."""
    short = field[:, 5] == ord(".")
    whole = _decimal(field[:, :2])[0]
    minutes, step = _decimal(field[:, 3:6])
    seconds, fine = _decimal(field[:, 6:])
    minutes[short], step[short] = _decimal(field[short, 3:])
    timed = ~short & ~np.isnan(seconds)
    seconds = np.where(timed, seconds, 0.0)
    good = (field[:, 2] == _SPACE) & (short | (field[:, 5] == _SPACE)) & (minutes < 60) & (seconds <= 60)
    return np.where(good, whole + minutes / 60 + seconds / 3600, np.nan), np.where(timed, fine, 60 * step)


def _texts(field: np.ndarray) -> tuple[list[str], np.ndarray]:
    distinct, which = factorize(np.ascontiguousarray(field).view(f"S{field.shape[1]}")[:, 0])
    return list(distinct), which


def _looked_up(column: np.ndarray, meanings: dict[str, str], default: str) -> np.ndarray:
    return np.array([meanings.get(chr(code), default) for code in range(256)], object)[column]


def read_obs80(data: bytes, ledger: Ledger) -> Iterator[Records]:
    starts, ends = line_bounds(data)
    codes = np.frombuffer(data, np.uint8)
    first_record = next(_RECORD.finditer(data)).start()
    at = 0
    while at < len(starts):
        stop = min(at + CHUNK_ROWS, len(starts))
        while stop < len(starts) and data[starts[stop] + 14 : starts[stop] + 15] in (b"s", b"v", b"w", b"t", b"r"):
            stop += 1  # a second line stays with its first
        begin, size = starts[at:stop], (ends - starts)[at:stop]
        block = np.append(codes[begin[0] : ends[stop - 1]], np.full(81, _SPACE, np.uint8))
        lines = np.lib.stride_tricks.sliding_window_view(block, 80)[begin - begin[0]]
        usable = (size == 80) & ((lines >= 32) & (lines < 127)).all(axis=1)
        usable &= ((lines[:, 15:19] >= 48) & (lines[:, 15:19] <= 57)).all(axis=1) & (lines[:, 25] == ord("."))
        for row in np.flatnonzero(~usable):
            text = data[begin[row] : begin[row] + size[row]].rstrip()
            if _KEYWORD.match(text) or (text and begin[row] < first_record and not re.search(rb"\d\d \d\d\.\d", text)):
                ledger.count("header lines")
            elif len(text) == 80 and text.isascii() and text.decode().isprintable():
                usable[row] = True
            elif text:
                ledger.refuse(
                    at + row + 1, f"an 80-column record has 80 ASCII characters, and this has {len(text)} bytes"
                )
        yield _read_block(lines[usable], at + 1 + np.flatnonzero(usable), ledger)
        at = stop


def _read_block(lines: np.ndarray, numbers: np.ndarray, ledger: Ledger) -> Records:
    kind = lines[:, 14]
    for what, letters in _SKIPPED.items():
        ledger.count(f"{what} records skipped", _is_any(kind, letters).sum())
    wanted = ~_is_any(kind, b"rq" + b"".join(_SKIPPED.values()))
    lines, numbers, kind = lines[wanted], numbers[wanted], kind[wanted]

    second = _is_any(kind, b"svwt")
    below = np.flatnonzero(second[1:]) + 1
    repeated = np.r_[0:12, 15:32, 77:80]
    matches = (kind[below - 1] == kind[below] - 32) & (lines[below][:, repeated] == lines[below - 1][:, repeated]).all(
        1
    )
    below = below[matches]
    paired = np.zeros(len(lines), bool)
    paired[below] = paired[below - 1] = True
    good = ledger.screen(second & ~paired, numbers, lambda i: "a second line that does not match the line above")
    good &= ledger.screen(_is_any(kind, b"SVW") & ~paired, numbers, lambda i: "the observer's position line is missing")
    frame, offset = np.zeros(len(lines), np.int8), np.full((len(lines), 3), np.nan)
    frame[below - 1], offset[below - 1] = _read_observers(lines[below])
    good &= ~second

    def check(value: np.ndarray, what: str, columns: slice) -> np.ndarray:
        def reason(row: int) -> str:
            return f"{bytes(lines[row, columns]).decode()!r} in columns {columns.start + 1}-{columns.stop} is no {what}"

        return ledger.screen(good & ~np.isfinite(value), numbers, reason)

    date = [_decimal(lines[:, columns])[0] for columns in (slice(15, 19), slice(20, 22), slice(23, 32))]
    mjd = np.where(lines[:, 22] == _SPACE, calendar_to_mjd(*date), np.nan)
    hours, ra_step = _sexagesimal(lines[:, 32:44])
    # Some writers floor a right ascension just below zero: "-1 47" is 23h 47m. One "-0" shows another habit.
    floored = (lines[:, 32] == ord("-")) & (lines[:, 33] != ord("0"))
    if floored.any() and not (~floored & (lines[:, 32] == ord("-"))).any():
        unsigned = np.where(np.arange(12) == 0, _SPACE, lines[floored, 32:44])
        hours[floored] = _sexagesimal(unsigned)[0] + 24 - 2 * _decimal(unsigned[:, :2])[0]
        ledger.count("negative hours of right ascension, read as 24 plus the hours", floored.sum())
    degrees, dec_step = _sexagesimal(lines[:, 45:56])
    dec = degrees * np.select([lines[:, 44] == ord("+"), lines[:, 44] == ord("-")], [1, -1], np.nan)
    magnitude = _signed(lines[:, 65:70])
    good &= check(mjd, "date", slice(15, 32))
    good &= check(hours, "right ascension", slice(32, 44))
    good &= check(dec, "declination", slice(44, 56))
    good &= check(np.where(np.isnan(magnitude), 0, magnitude), "magnitude", slice(65, 70))

    lines = lines[good]
    fields, which = _texts(lines[:, :12])
    names = np.array([read_designation(field) for field in fields], object).reshape(-1, 2)[which]
    stations, station = _texts(lines[:, 77:80])
    mjd_utc, mjd_tt = utc_and_tt(mjd[good], "utc")
    return Records.of(
        numbers[good],
        ledger.current,
        name=names[:, 0],
        designation=names[:, 1],
        station=np.array([code.upper() for code in stations], object)[station],
        mjd_utc=mjd_utc,
        mjd_tt=mjd_tt,
        ra_deg=15 * hours[good],
        dec_deg=dec[good],
        rounding=np.maximum(15 * ra_step, dec_step)[good],
        magnitude=magnitude[good],
        band=_looked_up(lines[:, 70], {chr(code): chr(code) for code in range(33, 127)}, ""),
        mode=_looked_up(np.where(paired, ord("C"), kind)[good], _MODES, "CCD"),
        catalog=_looked_up(lines[:, 71], _CATALOGS, ""),
        frame=frame[good],
        offset=offset[good],
    )


def _read_observers(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    roving = _is_any(lines[:, 14], b"vw")
    unit = np.select([lines[:, 32] == ord("1"), lines[:, 32] == ord("2")], [1 / AU_KM, 1.0], np.nan)
    in_space = np.stack([_signed(lines[:, at : at + 12]) for at in (34, 46, 58)], axis=-1) * unit[:, None]
    on_earth = geodetic_to_earth_fixed(_signed(lines[:, 34:44]), _signed(lines[:, 45:55]), _signed(lines[:, 56:61]))
    return np.where(roving, Frame.EARTH_FIXED, Frame.GEOCENTRIC), np.where(roving[:, None], on_earth, in_space)


def _format_sexagesimal(value: float, decimals: int, period: int) -> str:
    """Rounded as one integer, so that 60 never appears."""
    seconds, fraction = divmod(round(value * 3600 * 10**decimals), 10**decimals)
    return f"{seconds // 3600 % period:02d} {seconds // 60 % 60:02d} {seconds % 60:02d}.{fraction:0{decimals}d}"


def _format_observer(frame: int, offset: np.ndarray) -> str:
    if frame == Frame.EARTH_FIXED:
        longitude, latitude, height = erfa.gc2gd(1, offset * erfa.DAU)
        return f"1 {np.degrees(longitude) % 360:10.6f} {np.degrees(latitude):+010.6f} {round(float(height)):5d}"
    far = np.abs(offset).max() * AU_KM >= 1e7
    values = [
        ("-" if part < 0 else "+") + f"{abs(part):10.{8 if far else 4}f}"[:10]
        for part in offset * (1 if far else AU_KM)
    ]
    return " ".join(["2" if far else "1", *values])


def format_obs80(records: Records, names: np.ndarray) -> str:
    """The records under the temporary names given for them. Observers must be given from the geocentre."""
    r = records
    letters = {name: letter for letter, name in _CATALOGS.items()}
    microdays = np.rint(r.mjd_utc * 1e6).astype(np.int64)
    lines = []
    for k, day in enumerate(iso_dates((microdays // 10**6).astype(float), "D")):
        kind = {"PHO": "P", "CMO": "B", "ENC": "e", "MER": "T", "MIC": "M"}.get(r.mode[k], "C")
        kind = {Frame.GEOCENTRIC: "S", Frame.EARTH_FIXED: "V"}.get(r.frame[k], kind)
        date = f"{day.replace('-', ' ')}.{microdays[k] % 10**6:06d}"
        ra, dec = _format_sexagesimal(r.ra_deg[k] / 15, 3, 24), _format_sexagesimal(abs(r.dec_deg[k]), 2, 91)
        band = r.band[k] if re.fullmatch("[A-Za-z]", r.band[k]) else " "
        light = f"{r.magnitude[k]:5.2f}{band}" if -5 < r.magnitude[k] < 99 else " " * 6
        place = f"{ra}{'-' if r.dec_deg[k] < 0 else '+'}{dec}{'':9}{light}{letters.get(r.catalog[k], ' ')}"
        lines.append(f"{'':5}{names[k]:7}  {kind}{date}{place:45}{r.station[k]}\n")
        if r.frame[k] != Frame.STATION:
            observer = _format_observer(r.frame[k], r.offset[k])
            lines.append(f"{'':5}{names[k]:7}  {kind.lower()}{date}{observer:45}{r.station[k]}\n")
    return "".join(lines)
