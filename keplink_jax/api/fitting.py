"""One orbit for each designation, with no first guess: the job of `keplink fit`."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Shaped

from keplink_jax.api.observations import Observations
from keplink_jax.api.plots import chart_format
from keplink_jax.api.reading import as_table, require_tracklets
from keplink_jax.api.units import takes_astropy
from keplink_jax.astrometry.non_gravitational import AUTO, ForceModel
from keplink_jax.astrometry.radar import Radar
from keplink_jax.astrometry.solar_system import FIRST_MJD, LAST_MJD
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.files import replacing
from keplink_jax.io.observations.recognise import Input
from keplink_jax.io.source import FilePath
from keplink_jax.io.tabular.write import write_table
from keplink_jax.orbits.determination.final_fits import with_final_fits
from keplink_jax.orbits.determination.quality import judge
from keplink_jax.orbits.determination.residual_chart import chart_residuals
from keplink_jax.orbits.determination.residuals import (
    OPTICAL,
    radar_rows,
    residual_rows,
    sky_misses,
)
from keplink_jax.orbits.determination.table import fit_rows
from keplink_jax.orbits.precise.asteroids import precise_planets
from keplink_jax.orbits.precise.echoes import checked
from keplink_jax.orbits.ranging.arcs import Arc
from keplink_jax.runtime.bars import Bars, progress_bars
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.groups import factorize, runs
from keplink_jax.runtime.messages import warn
from keplink_jax.runtime.tables import on_every_device

FORCES = (AUTO, *map(str, ForceModel))
_OBJECTS_AT_ONCE = 100  # enough to fill the tiles, and few enough for progress to move
_NO_OPTICAL = "no optical astrometry has that designation"


class FitTables(NamedTuple):
    orbits: pa.Table
    residuals: pa.Table


def object_names(observations: DetectionTable) -> Shaped[np.ndarray, "tracklets"]:
    """Each tracklet's designation, or else its name or key."""
    first = observations.records[observations.first_row]
    name = np.where(first.name != "", first.name, first.track_id)
    return np.where(first.designation != "", first.designation, name)


def _objects(tracklets: TrackletTable) -> dict[str, np.ndarray]:
    labels, which = factorize(object_names(tracklets.stated))
    owner = which[tracklets.source]
    order = np.argsort(owner, kind="stable")
    return dict(zip(labels, (order[rows] for rows in runs(owner[order])), strict=True))


def _radar_by_object(observations: DetectionTable) -> Radar:
    """Under the names of the optical astrometry, which may go by another designation."""
    radar, first = observations.radar, observations.records[observations.first_row]
    names = object_names(observations)
    known = {
        alias: name
        for aliases in (first.provisional, first.mpc_name, names)
        for alias, name in zip(aliases, names, strict=True)
        if alias
    }
    given = zip(radar.name, radar.provisional, strict=True)
    name = np.array([known.get(own) or known.get(other, own) for own, other in given], object)
    fault = np.where(np.array([own in known for own in name], bool), radar.fault, _NO_OPTICAL)
    return checked(replace(radar, name=name, fault=fault), observations.stations)


def fit_objects(
    observations: DetectionTable,
    bars: Bars,
    *,
    epoch: float | None = None,
    forces: str = AUTO,
    only: Container[str] | None = None,
) -> Iterator[FitTables]:
    """The tables of `fit`, in parts."""
    tracklets = TrackletTable(observations.with_published_errors().debiased())
    objects = [own for own in _objects(tracklets).items() if only is None or own[0] in only]
    radar = _radar_by_object(observations)
    dates = np.hstack(
        [observations.mjd_tt, radar.mjd_utc[radar.fault == ""], [] if epoch is None else epoch]
    )
    planets = on_every_device(precise_planets(dates.min(), dates.max()))
    for start in range(0, len(objects), _OBJECTS_AT_ONCE):
        bars.update("fitting", start, len(objects))
        some = dict(objects[start : start + _OBJECTS_AT_ONCE])
        echoes = [radar[radar.name == name] for name in some]
        verdicts = judge(tracklets, list(some.values()))
        verdicts = with_final_fits(tracklets, planets, some, verdicts, echoes, forces)
        arcs = [Arc.of(tracklets, members) for members in some.values()]
        misses = sky_misses(tracklets, planets, verdicts, arcs)
        residuals = residual_rows(tracklets, list(some), verdicts, misses)
        if start == 0:
            strays = radar[radar.fault == _NO_OPTICAL]
            strays_rows = radar_rows(strays, strays.name, observations.sources)
            residuals = pa.concat_tables([strays_rows, residuals])
        for line in _radar_remarks(residuals):
            warn(line)
        yield FitTables(fit_rows(tracklets, planets, some, verdicts, misses, epoch), residuals)
    bars.update("fitting", len(objects), len(objects))


def _radar_remarks(residuals: pa.Table) -> Iterator[str]:
    unused = residuals.filter((pc.field("kind") != OPTICAL) & (pc.field("rejected") == 1))
    groups = unused.group_by(["object", "file", "note"], use_threads=False)
    for own in groups.aggregate([("line", "min"), ("line", "count")]).to_pylist():
        more = f" and {own['line_count'] - 1} more" * (own["line_count"] > 1)
        yield (
            f"{own['file']}, line {own['line_min']}{more}: radar of {own['object']} left out, "
            f"since {own['note'] or 'the orbit of the rest misses it'}"
        )


@takes_astropy
def fit(
    observations: Observations | Input | Sequence[Input],
    *,
    epoch: float | None = None,
    forces: str = AUTO,
    residuals: FilePath | None = None,
    plot: FilePath | None = None,
    progress: bool = True,
) -> pa.Table:
    """The n-body orbit of each designation or name, with no first guess, and how sure it is.

    Args:
        observations: From `read_observations`, or anything that it reads. Radar counts too.
        epoch: MJD in TT; by default each object's middle detection.
        forces: Which are fitted besides "gravity": "a2" for the Yarkovsky effect, "area" for that
            and sunlight's pressure, or "comet" for jets. "auto" takes those that the data show.
        residuals: A CSV or Parquet file in which to write a row for each observation.
        plot: A PNG, PDF or SVG file in which to draw the residuals of up to 12 objects.
        progress: Show it on stderr.

    Returns:
        A row for each object, in au, days and degrees. Its `quality` is "good", "ambiguous" or
        "undetermined". The last two come with a `reason`, and a short arc with a range of orbits.

    >>> from keplink_jax.paper import LAPLACE
    >>> seen = LAPLACE.observations()
    >>> table = {"mjd_tt": seen.mjd_tt, "ra_rad": seen.ra, "dec_rad": seen.dec}
    >>> table |= {"object": ["4628"] * 12, "station": seen.station}
    >>> (row,) = fit(table, epoch=seen.mjd_tt[0]).to_pylist()
    >>> print(row["quality"], row["forces"], f"{row['a_au']:.2f} {row['e']:.2f}")
    good gravity 2.64 0.12
    """
    if epoch is not None and not FIRST_MJD < epoch < LAST_MJD:
        raise InputError(
            f"{Option.EPOCH} {epoch} is outside the ephemeris; it is an MJD, such as 60000"
        )
    if forces not in FORCES:
        raise InputError(f"{Option.FORCES} takes one of {', '.join(FORCES)}, not {forces!r}")
    if plot is not None:
        chart_format(plot)
    named = require_tracklets(as_table(observations, told=progress))
    with progress_bars(progress) as bars:
        parts = list(fit_objects(named, bars, epoch=epoch, forces=forces))
    found = FitTables._make(map(pa.concat_tables, zip(*parts, strict=True)))
    if residuals is not None:
        write_table(Path(residuals), [found.residuals])
    if plot is not None:
        with replacing(Path(plot)) as file:
            file.write(chart_residuals(found.residuals, chart_format(plot)))
    return found.orbits
