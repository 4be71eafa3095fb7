"""From files or tables to observations, and from those to attributables."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TypeVar, cast

import numpy as np

from keplink_jax.api.observations import Observations, as_internal, as_public
from keplink_jax.astrometry.records import Ledger
from keplink_jax.astrometry.stations import Station, mpc_stations
from keplink_jax.data.assembly import assemble, without_names
from keplink_jax.data.attributables import fit_attributables
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.timing import with_timing_errors
from keplink_jax.data.warnings import print_warnings
from keplink_jax.io.observations.options import ReadOptions
from keplink_jax.io.observations.recognise import Input, joined_records, records_in_chunks
from keplink_jax.io.source import FilePath, unzipped_bytes
from keplink_jax.io.stations import read_stations
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.runtime.errors import InputError, column_option
from keplink_jax.search.patches.intake import read_within
from keplink_jax.search.patches.limit import Intake, MemoryLimit

One = TypeVar("One")


def known_stations(
    files: FilePath | Sequence[FilePath] | None, before: Mapping[str, Station] | None = None
) -> dict[str, Station]:
    """The MPC's or those known `before`, with what these files add."""
    sites = mpc_stations() if before is None else dict(before)
    for path in [files] if isinstance(files, str | PathLike) else files or ():
        sites = read_stations(path, sites)
    return sites


def listed_inputs(source: One | Sequence[One]) -> Sequence[One]:
    return source if isinstance(source, list | tuple) else [cast(One, source)]


def read_observations(
    source: Input | Sequence[Input],
    *,
    columns: Mapping[str, str] | None = None,
    time_scale: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    station: str | None = None,
    stations: FilePath | Sequence[FilePath] | None = None,
    skip_bad: bool = False,
    ungrouped: bool = False,
) -> Observations:
    """Read astrometry and group it into tracklets.

    Args:
        source: A path ("-" is standard input), a pandas, astropy or Arrow table, a dict of arrays,
            or a list of these. Files are 80-column, ADES, JSON, .rwo, CSV, Parquet or Avro, gzipped
            or not. A column's name gives its unit, as docs/formats.md lists.
        columns: Known names for other headers, such as {"ra_deg": "AstRA(deg)"}.
        time_scale: "utc", "tai", "tt" or "tdb", for a time column that does not say.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        encoding: The code page of a file that does not declare one and is not UTF-8.
        station: The observatory code of a table without such a column.
        stations: Station files that add places, sigmas or clock offsets.
        skip_bad: List unusable lines in `Observations.skipped`, and go on.
        ungrouped: Ignore the names of tracklets and objects, so that `link` forms its own.

    Returns:
        One row for each detection, in radians, au and MJD (TT). One without a name stands as a
        tracklet of its own, named "".

    Raises:
        InputError: Names the file, the line and the cause.

    >>> table = {
    ...     "tracklet": ["a", "a"],
    ...     "mjd_utc": [60000.3, 60000.32],
    ...     "ra_deg": [150.0, 149.996],
    ...     "dec_deg": [10.0, 10.001],
    ... }
    >>> read_observations(table, station="F51")
    Observations(2 detections in 1 tracklets)
    """
    options = ReadOptions(
        columns=columns or {},
        time_scale=time_scale and time_scale.lower(),
        date_order=date_order,
        encoding=encoding,
        station=station,
        ungrouped=ungrouped,
    )
    sites, ledger = known_stations(stations), Ledger(skip_bad)
    chunks = records_in_chunks(
        listed_inputs(source), options=options, stations=sites, ledger=ledger
    )
    return as_public(assemble(joined_records(list(chunks), ledger), sites, ledger))


def read_for_search(
    source: Input | Sequence[Input],
    limit: MemoryLimit,
    options: ReadOptions,
    stations: FilePath | Sequence[FilePath] | None = None,
    *,
    skip_bad: bool = False,
) -> Intake:
    """The same within a limit on memory."""
    inputs: Sequence[Input] = listed_inputs(source)
    sites, ledger = known_stations(stations), Ledger(skip_bad)
    sizes = [unzipped_bytes(own) for own in inputs if isinstance(own, str | PathLike)]
    at_once = sum(sizes) if skip_bad else max(sizes, default=0)  # bad lines are quoted at the end
    chunks = records_in_chunks(inputs, options=options, stations=sites, ledger=ledger)
    return read_within(limit, chunks, sites, ledger, at_once)


def as_table(
    given: Observations | Input | Sequence[Input], *, ungrouped: bool = False, told: bool = False
) -> DetectionTable:
    """For jobs that take either observations, or whatever `read_observations` takes.

    `told` prints the warnings of what is read here, since the caller never sees them.
    """
    if isinstance(given, Observations):
        return without_names(as_internal(given)) if ungrouped else as_internal(given)
    read = as_internal(read_observations(given, ungrouped=ungrouped))
    if told:
        print_warnings(read)
    return read


def require_tracklets(detections: DetectionTable) -> DetectionTable:
    """For jobs that do not form them."""
    if len(unnamed := np.flatnonzero(detections.records.unnamed)):
        source = detections.sources[detections.records.source[unnamed[0]]]
        raise InputError(
            f"{source.name}: these detections have no tracklet names. `keplink link` and "
            "`keplink tracklets` form tracklets; or name their column with "
            f"{column_option('tracklet', 'HEADER')}"
        )
    return detections


def attributables(
    observations: Observations | Input | Sequence[Input], *, degree: int | None = None
) -> Attributable:
    """Each tracklet's position and motion on the sky, by a weighted polynomial fit.

    Args:
        observations: From `read_observations`, or anything that it reads.
        degree: 1 or 2 for a plain linear or quadratic fit, lower where a tracklet has too few
            times. By default a line; where the scatter about it is improbable, the fit drops one
            bad detection, turns quadratic or widens its covariance.

    Returns:
        One attributable for each name in `observations.tracklets`, in rad and rad/day. A single
        detection has rates of zero, with an error of 1 rad/day.

    >>> from keplink_jax.paper import MOSSOTTI
    >>> attributables(MOSSOTTI.observations()).angles.round(4).tolist()
    [[4.1272, -0.0942, -0.0032, 0.0006], [0.8961, 0.0786, -0.0037, -0.0007]]
    """
    if degree not in (None, 1, 2):
        raise InputError(f"degree must be 1, 2 or None, not {degree!r}")
    named = require_tracklets(as_table(observations))
    return fit_attributables(with_timing_errors(named), degree)
