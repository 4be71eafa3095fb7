"""Where each object is, and how sure that is: the job of `keplink ephemeris`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pyarrow as pa

from keplink_jax.api.fitting import fit_objects, object_names
from keplink_jax.api.identifying import tell_of_omissions
from keplink_jax.api.observations import Observations
from keplink_jax.api.plots import chart_format
from keplink_jax.api.reading import (
    as_table,
    known_stations,
    listed_inputs,
    read_observations,
    require_tracklets,
)
from keplink_jax.api.units import takes_astropy
from keplink_jax.astrometry.catalogue import Catalogue, factor_column
from keplink_jax.astrometry.records import Ledger
from keplink_jax.astrometry.stations import Station
from keplink_jax.data.detections import DetectionTable
from keplink_jax.io.archive.database import is_archive
from keplink_jax.io.archive.results import history_of, present_names
from keplink_jax.io.files import replacing
from keplink_jax.io.observations.designations import packed
from keplink_jax.io.observations.recognise import Input
from keplink_jax.io.orbits.recognise import OrbitInput, read_orbits
from keplink_jax.io.orbits.requests import (
    GEOCENTRE,
    Dates,
    Requests,
    listed_requests,
    regular_requests,
    rows_named,
)
from keplink_jax.io.source import FilePath
from keplink_jax.orbits.ephemeris.sky_chart import MOST_PANELS, chart_regions
from keplink_jax.orbits.ephemeris.table import Ephemeris
from keplink_jax.runtime.bars import Bars, progress_bars
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.groups import factorize
from keplink_jax.runtime.messages import warn

Source: TypeAlias = OrbitInput | Observations


class Sources(NamedTuple):
    catalogues: list[Catalogue]
    observed: list[DetectionTable]  # whose orbits are yet to be fitted

    @property
    def names(self) -> np.ndarray:
        observed = [factorize(object_names(own)).distinct for own in self.observed]
        return np.concatenate([*(own.name for own in self.catalogues), *observed])

    def orbits(self, names: np.ndarray, bars: Bars) -> Catalogue:
        """In the order of the names. No other object is fitted."""
        parts = (fit_objects(own, bars, only=set(names)) for own in self.observed)
        fitted = [read_orbits(part.orbits, Ledger()) for own in parts for part in own]
        whole = Catalogue.concatenate([*self.catalogues, *(own for own in fitted if own)])
        row = {name: k for k, name in enumerate(whole.name)}
        chosen = whole[np.array([row[name] for name in names], np.int64)]
        return replace(chosen, factor=factor_column(chosen.factors()))


def chosen_rows(names: np.ndarray, objects: Sequence[str]) -> np.ndarray:
    """Of these objects, or else of all; each once."""
    rows = rows_named(names, objects or names)
    for name in (objects[k] for k in np.flatnonzero(rows < 0).tolist()):
        raise InputError(f"{Option.OBJECTS_WANTED} {name!r} is not among the objects given")
    return np.array(list(dict.fromkeys(rows)), np.int64)


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """The arguments of `ephemeris` that say what to predict."""

    at: Input | None
    station: str | None
    dates: Dates
    objects: Sequence[str]
    stations: FilePath | Sequence[FilePath] | None
    plot: FilePath | None

    def __post_init__(self) -> None:
        if self.at is not None and (self.objects or self.dates != Dates()):
            others = f"{Option.START}, {Option.STOP}, {Option.STEP} or {Option.OBJECTS_WANTED}"
            raise InputError(f"{Option.AT} lists the objects and dates, and takes no {others}")
        if self.plot is not None:
            chart_format(self.plot)

    def requests(self, names: np.ndarray, stations: Mapping[str, Station]) -> Requests:
        if self.at is not None:
            return listed_requests(self.at, names, self.station, stations)
        chosen = chosen_rows(names, self.objects)
        which, records = regular_requests(
            len(chosen), self.station or GEOCENTRE, stations, self.dates
        )
        return Requests(chosen[which], records)


def sort_sources(
    given: Sequence[OrbitInput], ledger: Ledger, encoding: str | None = None
) -> tuple[list[Catalogue], list[Input]]:
    """The tables of orbits, and the others, which should be observations."""
    catalogues, others = [], []
    for own in given:
        # A pipe could not be read a second time.
        is_pipe = isinstance(own, str | PathLike) and not (
            Path(own).is_file() or Path(own).is_dir()
        )
        if is_pipe or (catalogue := read_orbits(own, ledger, encoding)) is None:
            others.append(cast(Input, own))
        else:
            catalogues.append(catalogue)
    return catalogues, others


def read_sources(
    given: Sequence[Source],
    station: str | None,
    stations: FilePath | Sequence[FilePath] | None,
    *,
    told: bool,
) -> Sources:
    observed = [as_table(own) for own in given if isinstance(own, Observations)]
    unread = [own for own in given if not isinstance(own, Observations)]
    catalogues, others = sort_sources(unread, ledger := Ledger())
    if told:
        tell_of_omissions(ledger)
    if others or not given:
        observed.append(as_table(read_observations(others, station=station, stations=stations)))
    return Sources(catalogues, list(map(require_tracklets, observed)))


def with_present_names(objects: Sequence[str], given: Sequence[Source]) -> Sequence[str]:
    """In place of those of linkages that an archive has merged."""
    for own in given if objects else ():
        if isinstance(own, str | PathLike) and is_archive(Path(own)):
            objects = present_names(objects, history_of(Path(own)))
    return objects


def require_once(names: np.ndarray, among: np.ndarray) -> None:
    """Several catalogues may list one designation."""
    listed = Counter(among)
    for name in (name for name in names if listed[name] > 1):
        if not packed(name):
            raise InputError(f"{listed[name]} orbits are called {name!r}; give each object once")
        warn(f"{listed[name]} orbits are given for {name}; the last is used")


def predict_objects(sources: Sources, wanted: Wanted, bars: Bars) -> pa.Table:
    names, stations = sources.names, known_stations(wanted.stations)
    which, records = wanted.requests(names, stations)
    if not len(which):
        raise InputError("there is nothing to predict: the source or the list has no object")
    asked, which = np.unique(which, return_inverse=True)
    require_once(names[asked], among=names)
    catalogue = sources.orbits(names[asked], bars)
    found = Ephemeris(catalogue, Requests(which, records), stations)
    table = found.table(bars)
    if wanted.plot is not None:
        with replacing(Path(wanted.plot)) as file:
            file.write(chart_regions(list(found.panels(MOST_PANELS)), chart_format(wanted.plot)))
    return table


@takes_astropy
def ephemeris(
    source: Source | Sequence[Source],
    *,
    at: Input | None = None,
    station: str | None = None,
    start: float | str | None = None,
    stop: float | str | None = None,
    step: float | str | None = None,
    objects: str | Sequence[str] = (),
    stations: FilePath | Sequence[FilePath] | None = None,
    plot: FilePath | None = None,
    progress: bool = True,
) -> pa.Table:
    """Where objects are on the sky, with error ellipses and what an observer needs. N-body always.

    Args:
        source: An archive; what `fit` or `link` gave or wrote; a catalogue, as for `identify`;
            observations by designation, which are fitted first; or a list of these.
        at: A file or table with the columns object, mjd_utc and station. Without one, every object
            is predicted from one station at a run of dates.
        station: Its code; by default the geocentre.
        start, stop: In UTC, as an MJD or as "2026-03-14T21:30". By default now, and the start.
        step: In days, or as "2h", "30m" or "10s"; by default one day.
        objects: The names of those to predict; by default all.
        stations: Station files that add places.
        plot: A PNG, PDF or SVG file in which to draw the regions of up to 12 rows.
        progress: Show it on stderr.

    Returns:
        A row for each object and date, in degrees, arcsec and au. Places are astrometric ICRF. The
        ellipse is at one sigma, and three times its size holds 99% of the orbits that fit.

    >>> from keplink_jax import link, simulate
    >>> table = ephemeris(link(simulate(2).observations), station="F51", start="2024-03-14T09:00")
    >>> table["object"].to_pylist(), max(table["sigma_major_arcsec"].to_pylist()) < 1
    (['L000001', 'L000002'], True)
    """
    objects = [objects] if isinstance(objects, str) else objects
    given: Sequence[Source] = listed_inputs(source)
    objects = with_present_names(objects, given)
    dates = Dates(start, stop, step)
    wanted = Wanted(
        at=at, station=station, dates=dates, objects=objects, stations=stations, plot=plot
    )
    sources = read_sources(given, station, stations, told=progress)
    with progress_bars(progress) as bars:
        return predict_objects(sources, wanted, bars)
