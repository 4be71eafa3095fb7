"""Writing the MPC's 80-column records."""

import re

import erfa
import numpy as np

from keplink_jax.astrometry.records import Frame, Records
from keplink_jax.astrometry.stations import WGS84
from keplink_jax.astrometry.timescales import iso_dates
from keplink_jax.io.observations.obs80 import CATALOGS
from keplink_jax.kernels.constants import AU_KM

_KIND_OF_MODE = {"PHO": "P", "CMO": "B", "ENC": "e", "MER": "T", "MIC": "M"}
_KIND_OF_FRAME = {Frame.GEOCENTRIC: "S", Frame.EARTH_FIXED: "V"}
_CATALOG_LETTERS = {name: letter for letter, name in CATALOGS.items()}
_MOST_KM = 1e7  # a spacecraft farther out is given in au


def _sexagesimal(value: float, *, decimals: int, period: int) -> str:
    """Rounded as one integer, so that 60 never appears."""
    seconds, fraction = divmod(round(value * 3600 * 10**decimals), 10**decimals)
    whole, minutes = seconds // 3600 % period, seconds // 60 % 60
    return f"{whole:02d} {minutes:02d} {seconds % 60:02d}.{fraction:0{decimals}d}"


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


def _measurement(records: Records, k: int) -> str:
    ra = _sexagesimal(records.ra_deg[k] / 15, decimals=3, period=24)
    sign = "-" if records.dec_deg[k] < 0 else "+"
    dec = _sexagesimal(abs(records.dec_deg[k]), decimals=2, period=91)
    magnitude, band = records.magnitude[k], records.band[k]
    band = band if re.fullmatch("[A-Za-z]", band) else " "
    light = f"{magnitude:5.2f}{band}" if -5 < magnitude < 99 else ""  # what the field can hold
    return f"{ra}{sign}{dec}{'':9}{light:6}{_CATALOG_LETTERS.get(records.catalog[k], ' ')}"


def format_obs80(records: Records, names: np.ndarray) -> str:
    """The records under these temporary names. Observers must be given from the geocentre."""
    days, microdays = np.divmod(np.rint(records.mjd_utc * 1e6).astype(np.int64), 10**6)
    lines = []
    for k, day in enumerate(iso_dates(days.astype(float), "D")):
        frame, date = records.frame[k], f"{day.replace('-', ' ')}.{microdays[k]:06d}"
        kind = _KIND_OF_FRAME.get(frame) or _KIND_OF_MODE.get(records.mode[k], "C")
        middles = {kind: _measurement(records, k)}
        if frame != Frame.STATION:
            middles[kind.lower()] = _observer(frame, records.offset[k])
        for letter, middle in middles.items():
            lines.append(f"{'':5}{names[k]:7}  {letter}{date}{middle:45}{records.station[k]}\n")
    return "".join(lines)
