"""What the columns of a table of detections mean: ADES, Rubin's DiaSource, or plain names."""

import re

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.records import Frame, Records
from keplink_jax.astrometry.stations import geodetic_to_earth_fixed
from keplink_jax.astrometry.timescales import MJD_ZERO, utc_and_tt
from keplink_jax.io.dates import read_dates
from keplink_jax.io.options import TIME_SCALES, ReadOptions
from keplink_jax.io.table import Table, plain
from keplink_jax.kernels.constants import AU_KM

_DEGREES = {"deg": 1.0, "degrees": 1.0, "rad": 180 / np.pi, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}
_NAMES = ("trkSub", "tracklet", "tracklet_id", "tracklet_name")
_DESIGNATIONS = ("permID", "provID", "artSat", "designation", "object", "object_id", "ObjID", "name")
_RUBIN_NAMES = ("ssObjectId", "diaObjectId")
_STATIONS = ("stn", "station", "obscode", "observatory_code", "observatory", "mpc_code", "site")
_SKY = {"ra": ("ra", "right_ascension"), "dec": ("dec", "declination")}
_DATES = ("obsTime", "time", "datetime", "date", "timestamp", "date_obs", *TIME_SCALES)
_SCALE = "|".join(TIME_SCALES)
_JULIAN = re.compile(rf"(?:midpoint|field|obs|time|epoch)?(?P<kind>m?jd)(?P<scale>{_SCALE})?")
_CALENDAR = re.compile(rf"(?:{'|'.join(map(plain, _DATES[:6]))})?(?P<scale>{_SCALE})?")
_SIGMAS = ("sigma_{}", "{}_sigma", "{}_err", "{}_error", "rms_{}")
_OTHERS = (
    *("trkID", "rmsCorr", "ra_dec_Cov", "mag", "magnitude", "psfFlux", "band", "filter", "mode", "astCat"),
    *("sys", "ctr", "pos1", "pos2", "pos3"),
)
_ANGLES = (*_SKY["ra"], *_SKY["dec"], "sigma", *(form.format(axis) for form in _SIGMAS for axis in _SKY))
_KNOWN = {
    *map(plain, (*_NAMES, *_DESIGNATIONS, *_RUBIN_NAMES, *_STATIONS, *_OTHERS)),
    *(plain(name + unit) for name in _ANGLES for unit in ("", *_DEGREES)),
}
_MAP_HINT = "--column NAME=HEADER maps other columns"


def is_known(name: str) -> bool:
    """Whether a plain column name has a meaning here."""
    return bool(name) and (name in _KNOWN or bool(_JULIAN.fullmatch(name) or _CALENDAR.fullmatch(name)))


def _role(name: str) -> str:
    """Columns with one role stand in for each other."""
    if name and (_JULIAN.fullmatch(name) or _CALENDAR.fullmatch(name)):
        return "time"
    for role, names in {"name": (*_NAMES, "trkID"), "station": _STATIONS, **_SKY}.items():
        if any(name == plain(known + unit) for known in names for unit in ("", *_DEGREES)):
            return role
    return "sigma" if re.search("sigma|err|^rms", name) and is_known(name) else name


def _apply_map(table: Table, options: ReadOptions) -> None:
    renamed = {}
    for name, header in options.columns.items():
        if not is_known(plain(name)):
            raise table.error(f"--column {name}={header}: {name!r} is no known name, such as mjd_utc or ra_deg")
        if (column := table.find(header)) is not None:
            renamed[column] = name
    roles = {_role(plain(name)) for name in renamed.values()}
    table.headers = [
        renamed.get(column, "" if _role(plain(header)) in roles else header)
        for column, header in enumerate(table.headers)
    ]


def _angle(table: Table, names: tuple[str, ...], bare_unit: str | None, required: bool) -> np.ndarray | None:
    """In degrees. The header gives the unit, or else `bare_unit` does."""
    for suffix in (*_DEGREES, ""):
        if (column := table.find(*(name + suffix for name in names))) is None:
            continue
        if (unit := suffix or bare_unit) is None:
            header = table.headers[column]
            raise table.error(
                f"the unit of {header!r} is unclear; say it with --column {header}_arcsec={header} or {header}_deg=..."
            )
        return table.numbers(column, required) * _DEGREES[unit]
    return None


def _position(table: Table) -> tuple[np.ndarray, np.ndarray]:
    ra, dec = (_angle(table, names, "deg", table.find("raStar") is None) for names in _SKY.values())
    if table.find("raStar") is not None:  # an occultation: the star's place, and the offset from it in arcsec
        star_ra, star_dec = (table.numbers(column, True) for column in table.require("raStar", "decStar"))
        east, north, distance, bearing = (table.numbers(table.find(n)) for n in ("deltaRA", "deltaDec", "dist", "pa"))
        east = np.where(np.isnan(east), distance * np.sin(np.radians(bearing)), east)
        north = np.where(np.isnan(north), distance * np.cos(np.radians(bearing)), north)
        return (star_ra + east / 3600 / np.cos(np.radians(star_dec))) % 360, star_dec + north / 3600
    if ra is None or dec is None:
        raise table.error(f"no ra_deg and dec_deg among the columns {', '.join(table.headers)}; {_MAP_HINT}")
    return ra, dec


def _times(table: Table, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    found = []
    for column, name in enumerate(map(plain, table.headers)):
        if name and (match := _JULIAN.fullmatch(name) or _CALENDAR.fullmatch(name)):
            kind = match.groupdict().get("kind")
            found.append((name != "obstime", match["scale"] is None, kind is None, column, kind, match["scale"]))
    if not found:
        raise table.error(f"no time column, such as obsTime or mjd_utc, among {', '.join(table.headers)}; {_MAP_HINT}")
    not_ades, _, _, column, kind, scale = min(found)
    table.find(table.headers[column])
    if kind:
        mjd = table.numbers(column, True) - (MJD_ZERO if kind == "jd" else 0.0)
    else:
        mjd, zoned = read_dates(table, column, options.date_order)
        scale = scale or ("utc" if zoned or not not_ades else None)
    if (scale := scale or options.time_scale) is None:
        raise table.error(f"the time scale of {table.headers[column]!r} is unclear; say it with --time-scale")
    return utc_and_tt(np.clip(mjd, -1e7, 1e7), scale)


def _errors(table: Table, rubin: bool) -> dict[str, np.ndarray]:
    errors = {}
    for axis in _SKY:
        names = (*(form.format(axis) for form in _SIGMAS), "sigma")
        ades = table.find(f"rms{axis}")
        degrees = None if ades is not None else _angle(table, names, "deg" if rubin else None, False)
        errors[f"rms_{axis}"] = table.numbers(ades) if degrees is None else 3600 * degrees
    product = errors["rms_ra"] * errors["rms_dec"] / 3600**2
    from_covariance = table.numbers(table.find("ra_dec_Cov")) / np.where(product > 0, product, np.nan)
    stated = table.numbers(table.find("rmsCorr"))
    return {**errors, "rms_correlation": np.where(np.isnan(stated), from_covariance, stated)}


def _observer(table: Table) -> dict[str, np.ndarray]:
    if (column := table.find("sys")) is None:
        return {}
    system = np.strings.upper(table.text(column).astype("U16"))
    centre = table.numbers(table.find("ctr"))
    given = np.stack([table.numbers(table.find(f"pos{k}")) for k in (1, 2, 3)], axis=-1)
    inertial, on_earth = np.isin(system, ("ICRF_KM", "ICRF_AU")), np.isin(system, ("WGS84", "ITRF"))
    table.refuse((system != "") & ~inertial & ~on_earth, column, "not ICRF_KM, ICRF_AU, WGS84 or ITRF")
    solar = inertial & (centre == 10)
    table.refuse((system != "") & (centre != 399) & ~solar, column, "and ctr must be 399 (Earth) or 10 (Sun)")
    longitude = np.radians(given[:, 0])
    itrf = np.stack([given[:, 1] * np.cos(longitude), given[:, 1] * np.sin(longitude), given[:, 2]], axis=-1)
    offset = np.select(
        [(system == name)[:, None] for name in ("ICRF_KM", "ITRF", "WGS84")],
        [given / AU_KM, itrf / AU_KM, geodetic_to_earth_fixed(*given.T)],
        given,
    )
    frames = (Frame.HELIOCENTRIC, Frame.GEOCENTRIC, Frame.EARTH_FIXED)
    return {"frame": np.select([solar, inertial, on_earth], frames).astype(np.int8), "offset": offset}


def _first_text(table: Table, names: tuple[str, ...]) -> np.ndarray:
    text = table.text(None)
    for name in names:
        if (column := table.find(name)) is None:
            continue
        cells = table.text(column)
        if name in _RUBIN_NAMES:
            rounded = pa.types.is_floating(table.cells[column].type) or any("e+" in c.lower() for c in set(cells))
            if rounded and set(cells) - {""}:
                raise table.error(f"{name} went through floating point and lost digits; keep it as an integer")
            cells = np.where(cells == "0", "", cells)  # Rubin's mark for no match
        text = np.where(text == "", cells, text)
    return text


def station_codes(table: Table, column: int) -> np.ndarray:
    """Upper case, with the leading zeros that a spreadsheet takes from a code such as 024."""
    text = table.text(column)
    codes = {code: code.zfill(3) if code.isdigit() else code.upper() for code in set(text)}
    return np.array([codes[code] for code in text], object)


def records_of_table(table: Table, options: ReadOptions) -> Records | None:
    """The detections in a table; None if it holds only other kinds of measurement."""
    ledger = table.ledger
    _apply_map(table, options)
    for what, marks in {"radar": ("delay", "doppler"), "natural-satellite offset": ("obsCenter",)}.items():
        if table.find(*marks) is not None:
            other = _first_text(table, marks) != ""
            ledger.count(f"{what} records skipped", other.sum())
            table.good &= ~other
            if other.all():
                return None
    superseded = table.text(table.find("deprecated")) != ""
    ledger.count("superseded records skipped", (superseded & table.good).sum())
    table.good &= ~superseded

    rubin = table.find("midpointMjdTai", "diaSourceId") is not None
    ra, dec = _position(table)
    mjd_utc, mjd_tt = _times(table, options)
    designation = _first_text(table, (*_DESIGNATIONS, *_RUBIN_NAMES))
    name, track_id = _first_text(table, _NAMES), table.text(table.find("trkID"))
    name = np.where(name == "", designation, name)
    if len(name) and (name == "").all() and (track_id == "").all():
        raise table.error(
            "these detections have no tracklet names. keplink links tracklets, not single detections: "
            "form tracklets first, or name their column with --column tracklet=HEADER"
        )
    if (column := table.find(*_STATIONS)) is not None:
        station = station_codes(table, column)
    elif options.station or rubin:
        station = np.full(len(name), (options.station or "X05").upper(), object)
    else:
        raise table.error("no station column; give the observatory code with --station, or --column station=HEADER")
    flux = table.numbers(table.find("psfFlux"))
    magnitude = table.numbers(table.find("mag", "magnitude"))
    records = Records.of(
        table.line,
        ledger.current,
        name=name,
        track_id=track_id,
        designation=designation,
        station=station,
        mjd_utc=mjd_utc,
        mjd_tt=mjd_tt,
        ra_deg=ra,
        dec_deg=dec,
        rounding=np.fmax(15 * table.numbers(table.find("precRA")), table.numbers(table.find("precDec"))),
        magnitude=np.where(np.isnan(magnitude), 31.4 - 2.5 * np.log10(np.where(flux > 0, flux, np.nan)), magnitude),
        band=table.text(table.find("band", "filter")),
        mode=np.strings.upper(table.text(table.find("mode")).astype("U3")).astype(object),
        catalog=table.text(table.find("astCat")),
        **_errors(table, rubin),
        **_observer(table),
    )
    return records[table.good]
