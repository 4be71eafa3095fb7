"""What the columns of a table of detections mean: ADES, Rubin's DiaSource, or plain names.

`surveys.py` first gives other surveys' columns these names.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keplink_jax.astrometry.records import Frame, Records
from keplink_jax.astrometry.stations import geodetic_to_earth_fixed
from keplink_jax.astrometry.timescales import MJD_ZERO, Dates, utc_and_tt
from keplink_jax.errors import InputError, Option, column_option
from keplink_jax.io.observations import surveys
from keplink_jax.io.observations.names import (
    DESIGNATIONS,
    DETECTION_IDS,
    NAMES,
    RUBIN_NAMES,
    STATIONS,
    first_text,
    read_names,
    read_stations_of,
)
from keplink_jax.io.observations.options import TIME_SCALES, ReadOptions
from keplink_jax.io.tabular.dates import read_dates
from keplink_jax.io.tabular.input_table import InputTable, plain
from keplink_jax.kernels.constants import AU_KM

_DEGREES = {"deg": 1.0, "degrees": 1.0, "rad": 180 / np.pi, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}
_SKY = {"ra": ("ra", "right_ascension"), "dec": ("dec", "declination")}
_DATES = ("obsTime", "time", "datetime", "date", "timestamp", "date_obs")
_SCALE = "|".join(TIME_SCALES)
_JULIAN = re.compile(rf"(?:midpoint|field|obs|time|epoch)?(?P<kind>m?jd)(?P<scale>{_SCALE})?")
_CALENDAR = re.compile(rf"(?:{'|'.join(map(plain, _DATES))})?(?P<scale>{_SCALE})?")
_SIGMAS = ("sigma_{}", "{}_sigma", "{}_err", "{}_error", "rms_{}")
_PHOTOMETRY = ("mag", "magnitude", "psfFlux", "band", "filter")
_OBSERVER = ("sys", "ctr", "pos1", "pos2", "pos3")
_OTHERS = ("trkID", "rmsCorr", "rmsTime", "ra_dec_Cov", "mode", "astCat", *_PHOTOMETRY, *_OBSERVER)
# Kinds of measurement that are not read, and the columns that mark them.
_OTHER_KINDS = {"radar": ("delay", "doppler"), "natural-satellite offset": ("obsCenter",)}
_ANGLES = (
    *_SKY["ra"],
    *_SKY["dec"],
    "sigma",
    *(form.format(axis) for form in _SIGMAS for axis in _SKY),
)
_KNOWN = {
    *map(plain, (*NAMES, *DESIGNATIONS, *RUBIN_NAMES, *DETECTION_IDS, *STATIONS, *_OTHERS)),
    *(plain(name + unit) for name in _ANGLES for unit in ("", *_DEGREES)),
}
_EARTH, _SUN = 399, 10  # NAIF's numbers, in the column ctr
_AB_ZERO_POINT = 31.4  # the magnitude of 1 nJy


class _TimeColumn(NamedTuple):
    column: int
    is_ades: bool
    kind: str | None  # "mjd" or "jd"; None for a calendar date
    scale: str | None

    @property
    def preference(self) -> tuple[bool, bool, bool]:
        """ADES's own first, then one that names its scale, then a number before a date."""
        return self.is_ades, self.scale is not None, self.kind is not None


def _lacking(table: InputTable, what: str) -> InputError:
    hint = f"{column_option('NAME', 'HEADER')} maps other columns"
    return table.error(f"no {what} among the columns {', '.join(table.headers)}; {hint}")


def is_known(name: str) -> bool:
    """Whether a plain column name has a meaning here."""
    return bool(name) and (
        name in _KNOWN or bool(_JULIAN.fullmatch(name) or _CALENDAR.fullmatch(name))
    )


def _role(name: str) -> str:
    """Columns with one role stand in for each other."""
    if name and (_JULIAN.fullmatch(name) or _CALENDAR.fullmatch(name)):
        return "time"
    for role, names in {"name": (*NAMES, "trkID"), "station": STATIONS, **_SKY}.items():
        if any(name == plain(known + unit) for known in names for unit in ("", *_DEGREES)):
            return role
    return "sigma" if re.search("sigma|err|^rms(?!time)", name) and is_known(name) else name


def _apply_map(table: InputTable, options: ReadOptions) -> Callable[[str], bool]:
    """Returns a test of whether the user has chosen the column that stands for a known name."""
    renamed = {}
    for name, header in options.columns.items():
        if not is_known(plain(name)):
            asked = column_option(name, header)
            raise table.error(f"{asked}: {name!r} is no known name, such as mjd_utc or ra_deg")
        if (column := table.find(header)) is not None:
            renamed[column] = name
    roles = {_role(plain(name)) for name in renamed.values()}
    table.headers = [
        renamed.get(column, "" if _role(plain(header)) in roles else header)
        for column, header in enumerate(table.headers)
    ]
    return lambda name: _role(plain(name)) in roles


def _angle(
    table: InputTable, names: tuple[str, ...], *, bare_unit: str | None, required: bool
) -> np.ndarray | None:
    """In degrees. The header gives the unit, or else `bare_unit` does."""
    for suffix in (*_DEGREES, ""):
        if (column := table.find(*(name + suffix for name in names))) is None:
            continue
        if (unit := suffix or bare_unit) is None:
            header = table.headers[column]
            raise table.error(
                f"the unit of {header!r} is unclear; say it with "
                f"{column_option(f'{header}_arcsec', header)}, or likewise with _deg"
            )
        return table.numbers(column, required=required) * _DEGREES[unit]
    return None


def _position(table: InputTable) -> tuple[np.ndarray, np.ndarray]:
    occulted = table.find("raStar") is not None
    ra, dec = (
        _angle(table, names, bare_unit="deg", required=not occulted) for names in _SKY.values()
    )
    if occulted:  # the star's place, and the offset from it in arcsec
        star_ra, star_dec = (
            table.numbers(column, required=True) for column in table.require("raStar", "decStar")
        )
        east, north, distance, bearing = (
            table.numbers(table.find(n)) for n in ("deltaRA", "deltaDec", "dist", "pa")
        )
        east = np.where(np.isnan(east), distance * np.sin(np.radians(bearing)), east)
        north = np.where(np.isnan(north), distance * np.cos(np.radians(bearing)), north)
        return (star_ra + east / 3600 / np.cos(np.radians(star_dec))) % 360, star_dec + north / 3600
    if ra is None or dec is None:
        raise _lacking(table, "ra_deg and dec_deg")
    return ra, dec


def read_times(table: InputTable, options: ReadOptions) -> Dates:
    found = []
    for column, name in enumerate(map(plain, table.headers)):
        if name and (match := _JULIAN.fullmatch(name) or _CALENDAR.fullmatch(name)):
            kind = match.groupdict().get("kind")
            found.append(
                _TimeColumn(column, is_ades=name == "obstime", kind=kind, scale=match["scale"])
            )
    if not found:
        raise _lacking(table, "time column, such as obsTime or mjd_utc,")
    column, is_ades, kind, scale = max(found, key=lambda option: option.preference)
    table.find(table.headers[column])  # refuses two columns of this name
    if kind:
        mjd = table.numbers(column, required=True) - (MJD_ZERO if kind == "jd" else 0.0)
    else:
        mjd, zoned = read_dates(table, column, options.date_order)
        scale = scale or ("utc" if zoned or is_ades else None)
    if (scale := scale or options.time_scale) is None:
        header = table.headers[column]
        raise table.error(
            f"the time scale of {header!r} is unclear; say it with {Option.TIME_SCALE}"
        )
    return utc_and_tt(mjd, scale)


def _errors(table: InputTable, rubin: bool) -> dict[str, np.ndarray]:
    errors = {}
    for axis in _SKY:
        names = (*(form.format(axis) for form in _SIGMAS), "sigma")
        ades = table.find(f"rms{axis}")
        degrees = (
            None
            if ades is not None
            else _angle(table, names, bare_unit="deg" if rubin else None, required=False)
        )
        errors[f"rms_{axis}"] = table.numbers(ades) if degrees is None else 3600 * degrees
    product = errors["rms_ra"] * errors["rms_dec"] / 3600**2
    from_covariance = table.numbers(table.find("ra_dec_Cov")) / np.where(
        product > 0, product, np.nan
    )
    stated = table.numbers(table.find("rmsCorr"))
    return {**errors, "rms_correlation": np.where(np.isnan(stated), from_covariance, stated)}


def read_observers(table: InputTable) -> dict[str, np.ndarray]:
    if (column := table.find("sys")) is None:
        return {}
    system = np.strings.upper(table.text(column).astype("U16"))
    centre = table.numbers(table.find("ctr"))
    given = np.stack([table.numbers(table.find(f"pos{k}")) for k in (1, 2, 3)], axis=-1)
    inertial, on_earth = np.isin(system, ("ICRF_KM", "ICRF_AU")), np.isin(system, ("WGS84", "ITRF"))
    table.refuse(
        (system != "") & ~inertial & ~on_earth, column, "not ICRF_KM, ICRF_AU, WGS84 or ITRF"
    )
    solar = inertial & (centre == _SUN)
    table.refuse(
        (system != "") & (centre != _EARTH) & ~solar,
        column,
        "and ctr must be 399 (Earth) or 10 (Sun)",
    )
    longitude_deg, from_axis, height = given.T  # as ITRF means them
    longitude = np.radians(longitude_deg)
    itrf = np.stack([from_axis * np.cos(longitude), from_axis * np.sin(longitude), height], axis=-1)
    offset = np.select(
        [(system == name)[:, None] for name in ("ICRF_KM", "ITRF", "WGS84")],
        [given / AU_KM, itrf / AU_KM, geodetic_to_earth_fixed(*given.T)],
        given,
    )
    frames = (Frame.HELIOCENTRIC, Frame.GEOCENTRIC, Frame.EARTH_FIXED)
    return {
        "frame": np.select([solar, inertial, on_earth], frames).astype(np.int8),
        "offset": offset,
    }


def _skip_other_kinds(table: InputTable) -> bool:
    """Counts and leaves out what is no current optical position. True if that was all."""
    for what, marks in _OTHER_KINDS.items():
        if table.find(*marks) is not None:
            other = first_text(table, marks) != ""
            table.ledger.count(f"{what} records skipped", other.sum())
            table.good &= ~other
            if other.all():
                return True
    superseded = table.text(table.find("deprecated")) != ""
    table.ledger.count("superseded records skipped", (superseded & table.good).sum())
    table.good &= ~superseded
    return False


def _magnitudes(table: InputTable) -> np.ndarray:
    flux = table.numbers(table.find("psfFlux"))
    from_flux = _AB_ZERO_POINT - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))
    stated = table.numbers(table.find("mag", "magnitude"))
    return np.where(np.isnan(stated), from_flux, stated)


def records_of_table(table: InputTable, options: ReadOptions) -> Records | None:
    """The detections in a table; None if it holds only other kinds of measurement."""
    is_mapped = _apply_map(table, options)
    if _skip_other_kinds(table):
        return None
    rubin = table.find("midpointMjdTai", "diaSourceId") is not None
    usual_station = surveys.translate(table, is_mapped) or ("X05" if rubin else None)
    ra, dec = _position(table)
    mjd_utc, mjd_tt = read_times(table, options)
    names = read_names(table, ungrouped=options.ungrouped)
    station = read_stations_of(table, options.station or usual_station)
    magnitude = _magnitudes(table)
    records = Records.of(
        table.line,
        table.ledger.current,
        station=station,
        mjd_utc=mjd_utc,
        mjd_tt=mjd_tt,
        ra_deg=ra,
        dec_deg=dec,
        rounding=np.fmax(
            15 * table.numbers(table.find("precRA")), table.numbers(table.find("precDec"))
        ),
        rms_time=table.numbers(table.find("rmsTime")),
        magnitude=magnitude,
        band=table.text(table.find("band", "filter")),
        mode=np.strings.upper(table.text(table.find("mode")).astype("U3")).astype(object),
        catalog=table.text(table.find("astCat")),
        **names,
        **_errors(table, rubin),
        **read_observers(table),
    )
    return records[table.good]
