"""What one station should observe on one night: the job of `keplink plan`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pyarrow as pa

from keplink_jax.api.fitting import object_names
from keplink_jax.api.plots import chart_format
from keplink_jax.api.predicting import (
    Source,
    Sources,
    read_sources,
    require_once,
)
from keplink_jax.api.reading import known_stations, listed_inputs
from keplink_jax.api.units import takes_astropy
from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.stations import Station
from keplink_jax.data.detections import DetectionTable
from keplink_jax.io.files import replacing
from keplink_jax.io.orbits.requests import Requests, at_times, read_date
from keplink_jax.io.results.link_result import LinkResult, read_result
from keplink_jax.io.results.mpc_outlook import linkages_one_night_short, one_night_short
from keplink_jax.io.source import FilePath
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.orbits.ephemeris.table import Ephemeris
from keplink_jax.orbits.planning import prospects
from keplink_jax.orbits.planning.night_chart import MOST_DRAWN, chart_night
from keplink_jax.orbits.planning.ranking import Targets
from keplink_jax.orbits.planning.sky import ObservingNight, Telescope
from keplink_jax.runtime.bars import Bars, progress_bars
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.groups import factorize

_LEAST_BRIGHT, _LEAST_IN_FIELD = 0.5, 0.1  # probabilities, below which an object is not listed


def night_at(
    station: str | None, date: float | str, stations: Mapping[str, Station]
) -> ObservingNight:
    if not station:
        raise InputError(f"a plan needs the observer's code as {Option.STATION}")
    return ObservingNight.of(station, math.floor(read_date(Option.NIGHT, date)), stations)


def results_among(given: Iterable[Source]) -> list[LinkResult]:
    """These have their linkages' nights, which a table of orbits lacks."""

    def is_result(path: Path) -> bool:
        return path.is_dir() or (path.stem == "linkages" and path.with_stem("residuals").exists())

    paths = [own for own in given if isinstance(own, str | PathLike) and is_result(Path(own))]
    return [*(own for own in given if isinstance(own, LinkResult)), *map(read_result, paths)]


def _one_night_short(
    results: Sequence[LinkResult], observed: Sequence[DetectionTable], night: ObservingNight
) -> set[str]:
    tonight = float(night.mjd_utc.mean())
    names = {name for own in results for name in linkages_one_night_short(own, tonight)}
    for table in observed:
        objects, owner = factorize(object_names(table))
        owner, mjd = owner[table.tracklet], table.records.mjd_utc
        fails, then_passes = one_night_short(owner, table.tracklet, mjd, tonight)
        is_designated = np.bincount(owner, table.records.mpc_name != "") > 0
        names.update(objects[fails & then_passes & ~is_designated])
    return names


def _ephemeris(
    catalogue: Catalogue,
    mjd_utc: np.ndarray,
    night: ObservingNight,
    stations: Mapping[str, Station],
    bars: Bars,
) -> pa.Table:
    if not (count := len(catalogue)):  # an object without an orbit gives the columns
        mjd_utc = night.mjd_utc[:1]
        catalogue = Catalogue.of(np.array([""], object), Orbit(np.full((1, 6), np.nan), mjd_utc))
    requests = Requests(np.arange(len(catalogue)), at_times(night.station, mjd_utc))
    return Ephemeris(catalogue, requests, stations).table(bars).slice(0, count)


def _draw(
    plot: FilePath,
    catalogue: Catalogue,
    table: pa.Table,
    night: ObservingNight,
    telescope: Telescope,
) -> None:
    first, rows = catalogue[:MOST_DRAWN], table.slice(0, MOST_DRAWN)
    offset, _ = prospects.views_through(prospects.planets_from(night, first), first, night)
    labels = ["{priority}. {object}: {why}".format(**row) for row in rows.to_pylist()]
    best = rows["best_mjd_utc"].to_numpy()
    image = chart_night(night, telescope, labels, night.altitude(offset), best, chart_format(plot))
    with replacing(Path(plot)) as file:
        file.write(image)


def plan_night(
    sources: Sources,
    results: Sequence[LinkResult],
    night: ObservingNight,
    telescope: Telescope,
    *,
    stations: Mapping[str, Station],
    plot: FilePath | None,
    bars: Bars,
) -> pa.Table:
    given = sources.names
    require_once(names := factorize(given).distinct, among=given)
    catalogue = sources.orbits(names, bars)
    has_orbit = np.isfinite(catalogue.state[:, 0])
    bars.update("planning", 0, 2)
    planets = prospects.planets_from(night, catalogue := catalogue[has_orbit])
    chances = prospects.chances_tonight(planets, catalogue, night, telescope)
    is_seen = chances.bright_enough >= _LEAST_BRIGHT
    catalogue, best = catalogue[is_seen], chances[is_seen]
    bars.update("planning", 1, 2)
    in_field, days_left = prospects.outlook(planets, catalogue, best.mjd_utc, night, telescope)
    bars.update("planning", 2, 2)
    short = _one_night_short(results, sources.observed, night)
    targets = Targets(
        chance=in_field * best.bright_enough,
        days_left=days_left,
        needs_one_night=np.array([name in short for name in catalogue.name], bool),
        near_earth=prospects.near_earth_probability(catalogue),
    )
    order = np.argsort(-targets.merit(), kind="stable")
    order = order[in_field[order] >= _LEAST_IN_FIELD]
    left_out = {
        "without an orbit": (~has_orbit).sum(),
        "too low": (~chances.is_up).sum(),
        "too faint or too near the Moon": (chances.is_up & ~is_seen).sum(),
        "too uncertain for the field": len(targets) - len(order),
    }
    counts = "".join(f"; {count:,} {why}" for why, count in left_out.items() if count)
    bars.say(f"{len(order):,} of {len(names):,} objects can be observed{counts}")

    catalogue, targets, mjd_utc = catalogue[order], targets[order], best.mjd_utc[order]
    places = _ephemeris(catalogue, mjd_utc, night, stations, bars)
    table = make_table(
        {
            "object": catalogue.name,
            "priority": np.arange(1, len(order) + 1),
            "why": targets.reasons(),
            "best_mjd_utc": mjd_utc,
            "lost_after_mjd_utc": np.where(
                np.isinf(targets.days_left), np.nan, mjd_utc + targets.days_left
            ),
            "chance": np.round(targets.chance, 3),
        }
    )
    for name in places.column_names[1:]:
        table = table.append_column(name, places[name])
    if plot is not None:
        _draw(plot, catalogue, table, night, telescope)
    return table


@takes_astropy
def plan(
    source: Source | Sequence[Source],
    *,
    station: str,
    night: float | str,
    limit_mag: float = Telescope.limit_mag,
    field_arcmin: float = Telescope.field_arcmin,
    min_altitude_deg: float = Telescope.min_altitude_deg,
    stations: FilePath | Sequence[FilePath] | None = None,
    plot: FilePath | None = None,
    progress: bool = True,
) -> pa.Table:
    """What one station should observe on one night, best first.

    Args:
        source: An archive, or anything else that `ephemeris` takes.
        station: The observer's code.
        night: The date of its evening there, as "2026-03-14" or an MJD.
        limit_mag: The faintest V that the telescope reaches at the zenith on a dark night.
        field_arcmin: The width of its field.
        min_altitude_deg: The lowest that it points.
        stations: Station files that add places.
        plot: A PNG, PDF or SVG file in which to draw the night.
        progress: Show it on stderr, with the counts of what cannot be observed.

    Returns:
        A row for each object that can be caught: its `priority` from 1, `why`, `best_mjd_utc`,
        `lost_after_mjd_utc` and the `chance` of one pointing, and its ephemeris at the best time.

    >>> from keplink_jax import link, simulate
    >>> result = link(simulate(2, cadence="fortnight").observations)
    >>> plan(result, station="F51", night=result.linkages["epoch_mjd_tt"][0].as_py() + 20).num_rows
    2
    """
    telescope = Telescope(limit_mag, field_arcmin, min_altitude_deg)
    sites = known_stations(stations)
    tonight = night_at(station, night, sites)
    given: Sequence[Source] = listed_inputs(source)
    if plot is not None:
        chart_format(plot)
    sources = read_sources(given, station, stations, told=progress)
    with progress_bars(progress) as bars:
        return plan_night(
            sources, results_among(given), tonight, telescope, stations=sites, plot=plot, bars=bars
        )
