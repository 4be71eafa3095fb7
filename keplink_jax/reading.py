"""From files or tables to observations, and from those to attributables."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import cast

from keplink_jax.astrometry.observations import Observations
from keplink_jax.astrometry.records import Ledger
from keplink_jax.astrometry.stations import mpc_stations
from keplink_jax.errors import InputError
from keplink_jax.io.observations.options import ReadOptions
from keplink_jax.io.observations.recognise import Input, read_records
from keplink_jax.io.source import FilePath
from keplink_jax.io.stations import read_stations
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.tracking.assembly import assemble
from keplink_jax.tracking.attributables import fit_attributables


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
) -> Observations:
    """Read astrometry and group it into tracklets.

    Args:
        source: A path ("-" is standard input), a pandas, astropy or Arrow table, a dict of arrays,
            or a list of these. Files are 80-column, ADES PSV or XML, CSV or Parquet, gzipped or
            not. A column's name gives its unit, as docs/formats.md lists.
        columns: Known names for other headers, such as {"ra_deg": "AstRA(deg)"}.
        time_scale: "utc", "tai", "tt" or "tdb", for a time column that does not say.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        encoding: The code page of a file that does not declare one and is not UTF-8.
        station: The observatory code of a table without such a column.
        stations: Station files that add places, sigmas or clock offsets.
        skip_bad: List unusable lines in `Observations.skipped`, and go on.

    Returns:
        One row for each detection, in radians, au and MJD (TT).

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
    )
    sites = mpc_stations()
    for path in [stations] if isinstance(stations, str | PathLike) else stations or ():
        sites = read_stations(path, sites)
    inputs = source if isinstance(source, list | tuple) else [cast(Input, source)]
    ledger = Ledger(skip_bad)
    records = read_records(inputs, options=options, stations=sites, ledger=ledger)
    return assemble(records, sites, ledger)


def as_observations(given: Observations | Input | Sequence[Input]) -> Observations:
    """For jobs that take either observations, or whatever `read_observations` takes."""
    return given if isinstance(given, Observations) else read_observations(given)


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
    return fit_attributables(as_observations(observations), degree)
