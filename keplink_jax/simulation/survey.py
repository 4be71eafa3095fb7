"""A synthetic survey: its detections, and the truth behind them."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int

from keplink_jax.astrometry import solar_system
from keplink_jax.astrometry.stations import Station, earth_fixed_to_icrf, mpc_stations
from keplink_jax.astrometry.timescales import utc_and_tt
from keplink_jax.io.files import in_use, refuse_overwrite, write_together
from keplink_jax.io.source import FilePath
from keplink_jax.io.tabular.write import make_table, table_bytes
from keplink_jax.kernels.constants import ARCSEC, DAY_S
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.numerics.sphere import sky_angles
from keplink_jax.orbits.description import describe_orbits
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.tables import on_every_device
from keplink_jax.simulation.populations import POPULATIONS, START_MJD
from keplink_jax.simulation.raw_detections import DEFAULT_FALSE_SHARE, as_raw_detections
from keplink_jax.simulation.schedule import CADENCES, Schedule, directions, draw_schedule

FILES = ("observations.csv", "truth.csv", "orbits.csv")
DEFAULT_NOISE_ARCSEC = 0.1  # about that of today's large surveys
_DETECTIONS, _EXPOSURES_PER_DAY = 4, 72  # in a tracklet, 20 minutes apart
_FROM_MIDNIGHT = (-0.1, 0.06)  # days; when a tracklet may begin
_MOST_FALSE = 0.99  # more would make fields too dense to link
_MOST_YEARS = 500  # the ephemeris ends in 2646


class Survey(NamedTuple):
    """Arrow tables, with the columns of the files of the same names.

    Attributes:
        observations: One row for each detection, for `read_observations` or `link`.
        truth: Each tracklet's object, station and night, or each raw detection's; for `score`.
        orbits: Each object's population and orbit.
    """

    observations: pa.Table
    truth: pa.Table
    orbits: pa.Table

    def write(self, folder: FilePath, *, overwrite: bool = False) -> None:
        """Write the three tables into a folder, as CSV files under their names.

        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     simulate(1).write(folder)
        ...     sorted(path.name for path in Path(folder).iterdir())
        ['observations.csv', 'orbits.csv', 'truth.csv']
        """
        with in_use(Path(folder)):
            for name in FILES:
                refuse_overwrite(Path(folder, name), overwrite)
            write_together(Path(folder), zip(FILES, map(table_bytes, self), strict=True))


class _Exposures(NamedTuple):
    """In order of object, tracklet and time."""

    site: Int[np.ndarray, "detections"]  # which of the survey's stations
    mjd_utc: Float[np.ndarray, "detections"]
    sight: Float[np.ndarray, "detections 3"]  # without noise; NaN after an impact


def _by_station(
    option: Option, value: float | Mapping[str, float], stations: Sequence[str], default: float
) -> np.ndarray:
    if not isinstance(value, Mapping):
        if np.ndim(value):
            raise InputError(f"{option} must be one number, or one for each station's code")
        return np.full(len(stations), float(value))
    if unknown := ", ".join(sorted(set(value) - set(stations))):
        raise InputError(f"{option}: {unknown} is not among the survey's stations")
    return np.array([value.get(code, default) for code in stations])


def _check_choice(option: Option, values: Sequence[str], allowed: Collection[str]) -> None:
    if isinstance(values, str) or not len(values):
        raise InputError(f"{option} must be a list of some of {', '.join(allowed)}")
    for value in values:
        if value not in allowed:
            raise InputError(f"{option}: {value!r} is not one of {', '.join(allowed)}")


def _sites(stations: Sequence[str]) -> list[Station]:
    sites = [mpc_stations().get(code, Station()) for code in stations]
    if not sites or not np.isfinite([site.longitude_deg for site in sites]).all():
        raise InputError(
            f"{Option.SURVEY_STATIONS} must be a list of ground stations that the MPC knows, "
            f"not {stations!r}"
        )
    return sites


def _expose(
    rng: np.random.Generator, schedule: Schedule, sites: Sequence[Station], *, n_body: bool
) -> _Exposures:
    state, night = schedule
    site = rng.integers(len(sites), size=night.shape)
    longitude = (np.array([own.longitude_deg for own in sites]) + 180) % 360 - 180
    begins = night + 1 - longitude[site] / 360 + rng.uniform(*_FROM_MIDNIGHT, night.shape)
    mjd_utc = (begins[..., None] + np.arange(_DETECTIONS) / _EXPOSURES_PER_DAY).ravel()
    site, mjd_tt = np.repeat(site.ravel(), _DETECTIONS), utc_and_tt(mjd_utc, "utc").tt
    fixed = np.array([own.earth_fixed() for own in sites])[site]
    observer = solar_system.earth_position(mjd_tt) + earth_fixed_to_icrf(fixed, mjd_utc)
    planets = on_every_device(solar_system.planets(START_MJD, mjd_tt.max())) if n_body else None
    times, places = mjd_tt.reshape(len(state), -1), observer.reshape(len(state), -1, 3)
    seen = directions(state, times, observer=places, planets=planets)
    return _Exposures(site, mjd_utc, seen.reshape(-1, 3))


def simulate(
    objects: int = 100,
    *,
    populations: Sequence[str] = ("main-belt",),
    stations: Sequence[str] = ("F51",),
    cadence: str = "years",
    tracklets: int = 5,
    years: float = 8.0,
    noise_arcsec: float | Mapping[str, float] = DEFAULT_NOISE_ARCSEC,
    clock_offset_s: Mapping[str, float] | None = None,
    unrelated: int = 0,
    n_body: bool = True,
    seed: int = 0,
    ungrouped: bool = False,
    false_share: float | None = None,
) -> Survey:
    """Tracklets of four detections over an hour, on nights when the object is far from the Sun.

    Args:
        objects: How many.
        populations: Which share them equally: "main-belt", "near-earth", "trojan" or "distant".
        stations: Observatory codes. Each tracklet is by one of them, at random.
        cadence: "years" (nights 60 days or more apart), "seasons" (up to three nights in each) or
            "fortnight".
        tracklets: For each object.
        years: The length of the survey.
        noise_arcsec: Gaussian, for all stations or by station. The table states it as the error.
        clock_offset_s: By station, what is added to the recorded times.
        unrelated: Further objects, with one tracklet each.
        n_body: Otherwise the orbits are conics.
        seed: Of the random numbers.
        ungrouped: Give raw detections, with a `detection_id` in place of a tracklet's name.
        false_share: Of those, from 0 to 0.99; by default a half. It implies `ungrouped`.

    Returns:
        The Arrow tables `observations`, `truth` and `orbits`, with one row for each detection,
        tracklet and object; for raw detections, `truth` has one for each of those. Their columns'
        names give the units.

    >>> survey = simulate(3, unrelated=10)
    >>> len(survey.observations), len(survey.truth), len(survey.orbits)
    (100, 25, 13)
    """
    _check_choice(Option.CADENCE, [cadence], CADENCES)
    _check_choice(Option.POPULATIONS, populations, POPULATIONS)
    sites = _sites(stations)
    noise = _by_station(Option.NOISE, noise_arcsec, stations, default=DEFAULT_NOISE_ARCSEC)
    clock = _by_station(Option.CLOCK_OFFSET, clock_offset_s or {}, stations, default=0.0)
    one_season = CADENCES[cadence].nights_in_season if cadence == "fortnight" else np.inf
    rules = {
        f"{Option.OBJECTS} must not be negative": objects >= 0,
        f"{Option.UNRELATED} must not be negative": unrelated >= 0,
        f"{Option.OBJECTS} and {Option.UNRELATED} must not both be zero": objects + unrelated > 0,
        f"{Option.SEED} must not be negative": seed >= 0,
        f"{Option.NOISE} must not be negative": noise.min() >= 0,
        f"{Option.TRACKLETS} must be positive": tracklets > 0,
        f"{Option.TRACKLETS} can be {one_season} at most in a fortnight": tracklets <= one_season,
        f"{Option.YEARS} must be between 0 and {_MOST_YEARS}": 0 < years < _MOST_YEARS,
        f"{Option.FALSE_SHARE} must be from 0 to {_MOST_FALSE}": 0
        <= (false_share or 0)
        <= _MOST_FALSE,
    }
    for rule, holds in rules.items():
        if not holds:
            raise InputError(rule)

    rng, count = np.random.default_rng(seed), objects + unrelated
    population, days = np.resize(np.array(populations), count), int(years * 365.25)
    schedule = draw_schedule(rng, population, tracklets=tracklets, cadence=cadence, days=days)
    site, mjd_utc, sight = _expose(rng, schedule, sites, n_body=n_body)
    ra, dec = sky_angles(sight + (noise[site] * ARCSEC)[:, None] * rng.normal(size=sight.shape))

    # An unrelated object is scheduled like any other, and keeps one of its tracklets.
    owner = np.repeat(np.arange(count), tracklets)
    kept = (owner < objects) | (np.tile(np.arange(tracklets), count) == owner % tracklets)
    kept = rng.permutation(
        np.flatnonzero(kept & np.isfinite(ra).reshape(len(owner), -1).all(axis=1))
    )
    rows = (_DETECTIONS * kept[:, None] + np.arange(_DETECTIONS)).ravel()
    names, codes = [f"t{k:06d}" for k in range(len(kept))], np.array(stations, object)[site]
    labels = [f"object{k + 1}" for k in range(objects)] + [f"lone{k + 1}" for k in range(unrelated)]
    observations = {
        "tracklet": np.repeat(names, _DETECTIONS),
        "mjd_utc": (mjd_utc + clock[site] / DAY_S)[rows],
        "ra_deg": np.degrees(ra[rows]),
        "dec_deg": np.degrees(dec[rows]),
        "station": codes[rows],
        "sigma_arcsec": np.where(noise > 0, noise, np.nan)[site[rows]],
    }
    truth = {
        "tracklet": np.array(names, object),
        "object": np.array(labels, object)[owner[kept]],
        "station": codes[_DETECTIONS * kept],
        "night": schedule.night.ravel()[kept],
    }
    orbits = describe_orbits(Orbit(schedule.state, np.full(count, float(START_MJD))))
    tables = make_table(observations), make_table(truth)
    if ungrouped or false_share is not None:
        share = DEFAULT_FALSE_SHARE if false_share is None else false_share
        tables = as_raw_detections(rng, *tables, false_share=share)
    return Survey(*tables, make_table({"object": labels, "population": population, **orbits}))
