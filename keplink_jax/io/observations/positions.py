"""The columns of a table that say where a detection is, how well, and where its observer was."""

import numpy as np

from keplink_jax.astrometry.records import Frame
from keplink_jax.astrometry.stations import geodetic_to_earth_fixed
from keplink_jax.io.tabular.angles import Angles, is_sexagesimal, read_sexagesimal
from keplink_jax.io.tabular.input_table import InputTable
from keplink_jax.kernels.constants import AU_KM
from keplink_jax.runtime.errors import column_option

# What ends a column's name, and that unit in degrees.
UNITS = {"deg": 1.0, "degrees": 1.0, "rad": 180 / np.pi, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}
# These come after a name without one: beside plain degrees, such a column is a rounded copy.
UNITS |= {"": 1.0, "hours": 15.0, "hourangle": 15.0, "hms": 15.0, "dms": 1.0}
SKY = {
    "ra": ("ra", "right_ascension", "RAJ2000"),
    "dec": ("dec", "declination", "DecJ2000", "DEJ2000"),
}
SIGMAS = ("sigma_{}", "{}_sigma", "{}_err", "{}_error", "rms_{}")
_EARTH, _SUN = 399, 10  # NAIF's numbers, in the column ctr


def _with_unit(table: InputTable, names: tuple[str, ...]) -> tuple[int | None, str]:
    """The column, and the unit that ends its name if one does."""
    for unit in UNITS:
        if (column := table.find(*(name + unit for name in names))) is not None:
            return column, unit
    return None, ""


def _coordinate(table: InputTable, axis: str, required: np.ndarray) -> Angles:
    column, unit = _with_unit(table, SKY[axis])
    if column is None and (required.any() or table.find("raStar") is None):
        raise table.lacking("ra_deg and dec_deg")
    if column is not None and is_sexagesimal(table, column):
        by_unit = {"": True, "hours": True, "hourangle": True, "hms": True, "dms": False}
        in_hours = axis == "ra" and by_unit.get(unit)
        return read_sexagesimal(table, column, in_hours=in_hours, required=required)
    degrees = table.numbers(column, required=required) * UNITS[unit]
    return Angles(degrees, np.full(len(degrees), np.nan))


def _occultations(table: InputTable, occulted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the star's place, and the offset from it in arcsec."""
    star_ra, star_dec = (
        table.numbers(column, required=occulted) for column in table.require("raStar", "decStar")
    )
    east, north, distance, bearing = (
        table.numbers(table.find(name)) for name in ("deltaRA", "deltaDec", "dist", "pa")
    )
    east = np.where(np.isnan(east), distance * np.sin(np.radians(bearing)), east)
    north = np.where(np.isnan(north), distance * np.cos(np.radians(bearing)), north)
    return (star_ra + east / 3600 / np.cos(np.radians(star_dec))) % 360, star_dec + north / 3600


def read_places(table: InputTable) -> dict[str, np.ndarray]:
    occulted = np.isfinite(table.numbers(table.find("raStar")))
    (ra, ra_step), (dec, dec_step) = (
        _coordinate(table, axis, ~occulted & table.good) for axis in SKY
    )
    if occulted.any():
        ra, dec = np.where(occulted, _occultations(table, occulted), (ra, dec))
    stated = (15 * table.numbers(table.find("precRA")), table.numbers(table.find("precDec")))
    return {"ra_deg": ra, "dec_deg": dec, "rounding": np.fmax.reduce([ra_step, dec_step, *stated])}


def _error_arcsec(table: InputTable, axis: str, *, rubin: bool) -> np.ndarray:
    if (ades := table.find(f"rms{axis}")) is not None:
        return table.numbers(ades)
    column, unit = _with_unit(table, (*(form.format(axis) for form in SIGMAS), "sigma"))
    if column is not None and not unit and not rubin:
        header = table.headers[column]
        raise table.error(
            f"the unit of {header!r} is unclear; say it with "
            f"{column_option(f'{header}_arcsec', header)}, or likewise with _deg"
        )
    return 3600 * (table.numbers(column) * UNITS[unit])


def read_errors(table: InputTable, *, rubin: bool) -> dict[str, np.ndarray]:
    east, north = (_error_arcsec(table, axis, rubin=rubin) for axis in SKY)
    product = east * north / 3600**2
    implied = table.numbers(table.find("ra_dec_Cov")) / np.where(product > 0, product, np.nan)
    stated = table.numbers(table.find("rmsCorr"))
    correlation = np.where(np.isnan(stated), implied, stated)
    return {"rms_ra": east, "rms_dec": north, "rms_correlation": correlation}


def read_observers(table: InputTable) -> dict[str, np.ndarray]:
    if (column := table.find("sys")) is None:
        return {}
    system = np.strings.upper(table.words(column).astype("U16"))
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
