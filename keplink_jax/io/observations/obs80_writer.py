"""Writing the MPC's 80-column records."""

import re

import erfa
import numpy as np

from keplink_jax.astrometry.brightness import band_letter
from keplink_jax.astrometry.records import Frame, Records
from keplink_jax.astrometry.stations import WGS84
from keplink_jax.astrometry.timescales import iso_dates
from keplink_jax.astrometry.weights import DIGITAL_SINCE_MJD
from keplink_jax.io.observations.obs80_codes import CATALOGS, MODES
from keplink_jax.io.observations.precision import MINUTE_STEPS, Precision, precision_of
from keplink_jax.kernels.constants import AU_KM

_KIND_OF_MODE = {mode: letter for letter, mode in MODES.items() if letter not in " ANZ"}
_KIND_OF_FRAME = {Frame.GEOCENTRIC: "S", Frame.EARTH_FIXED: "V"}
_CATALOG_LETTERS = {name: letter for letter, name in CATALOGS.items()}
_MOST_KM = 1e7  # a spacecraft farther out is given in au


def _sexagesimal(value: float, *, step: float, period: int) -> str:
    """To a `step` in seconds. Rounded as one integer, so that 60 never appears."""
    in_minutes = step in MINUTE_STEPS
    decimals = round(-np.log10(step / 60 if in_minutes else step))
    count, fraction = divmod(round(value * 3600 / step), 10**decimals)
    parts = [count // 60 % period] if in_minutes else [count // 3600 % period, count // 60 % 60]
    text = " ".join(f"{part:02d}" for part in (*parts, count % 60))
    return f"{text}.{fraction:0{decimals}d}" if decimals else text


def _observer(frame: int, offset: np.ndarray) -> str:
    if frame == Frame.EARTH_FIXED:
        *angles, height = erfa.gc2gd(WGS84, offset * erfa.DAU)
        longitude, latitude = np.degrees(angles)
        return f"1 {longitude % 360:10.6f} {latitude:+010.6f} {round(float(height)):5d}"
    far = np.abs(offset).max() * AU_KM >= _MOST_KM
    values = [
        ("-" if part < 0 else "+") + f"{abs(part):10.{8 if far else 4}f}"[:10]
        for part in offset * (1 if far else AU_KM)
    ]
    return " ".join(["2" if far else "1", *values])


def _measurement(records: Records, precision: Precision, k: int) -> str:
    ra = _sexagesimal(records.ra_deg[k] / 15, step=precision.ra_s[k], period=24)
    sign = "-" if np.signbit(records.dec_deg[k]) else "+"
    dec = _sexagesimal(abs(records.dec_deg[k]), step=precision.dec_arcsec[k], period=91)
    magnitude, catalog = records.magnitude[k], _CATALOG_LETTERS.get(records.catalog[k], " ")
    light = f"{magnitude:5.2f}" if -5 < magnitude < 99 else ""  # what the field can hold
    return f"{ra:12}{sign}{dec:11}{'':9}{light:5}{_letter(band_letter(records.band[k]))}{catalog}"


def _letter(text: str) -> str:
    return text if re.fullmatch("[!-~]", text) else " "


def _kind(records: Records, k: int) -> str:
    """Note 2 as it was given, or else the one that is weighed as the mode is."""
    if records.frame[k] in _KIND_OF_FRAME:
        return _KIND_OF_FRAME[records.frame[k]]
    if (
        MODES.get(given := _letter(records.note_2[k]), "CCD") == records.mode[k]
        and given not in "SV"
    ):
        return given
    is_digital = records.mode[k] == "CCD" or records.mjd_utc[k] >= DIGITAL_SINCE_MJD
    return _KIND_OF_MODE.get(records.mode[k], "C" if is_digital else " ")


def format_obs80(records: Records, names: np.ndarray) -> str:
    """The records under these temporary names. Observers must be given from the geocentre."""
    days, microdays = np.divmod(np.rint(records.mjd_utc * 1e6).astype(np.int64), 10**6)
    lines, precision = [], precision_of(records)
    for k, day in enumerate(iso_dates(days.astype(float), "D")):
        frame, date = records.frame[k], f"{day.replace('-', ' ')}.{microdays[k]:06d}"
        kind, note = _kind(records, k), _letter(records.note_1[k])
        middles = {kind: _measurement(records, precision, k)}
        if frame != Frame.STATION:
            middles[kind.lower()] = _observer(frame, records.offset[k])
        for letter, middle in middles.items():
            lines.append(
                f"{'':5}{names[k]:7} {note}{letter}{date}{middle:45}{records.station[k]}\n"
            )
    return "".join(lines)
