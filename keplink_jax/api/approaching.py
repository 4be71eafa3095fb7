"""Close approaches to the planets and the Moon: the job of `keplink approaches`."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from keplink_jax.api.predicting import (
    Source,
    Sources,
    chosen_rows,
    read_sources,
    require_once,
    with_present_names,
)
from keplink_jax.api.reading import listed_inputs
from keplink_jax.api.units import takes_astropy
from keplink_jax.astrometry.solar_system import LAST_MJD
from keplink_jax.astrometry.timescales import utc_and_tt
from keplink_jax.io.orbits.requests import read_date
from keplink_jax.io.source import FilePath
from keplink_jax.orbits.ephemeris.approaches import approach_table
from keplink_jax.orbits.ephemeris.encounters import Search
from keplink_jax.runtime.bars import Bars, progress_bars
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.messages import some_names, warn

DEFAULT_WITHIN_AU = 0.05  # as for a potentially hazardous asteroid


def search_of(start: float | str, stop: float | str, within: float) -> Search:
    dates = np.array([read_date(Option.START, start), read_date(Option.STOP, stop)])
    if dates[1] <= dates[0]:
        raise InputError(f"{Option.STOP} {stop} is not after {Option.START} {start}")
    if not 0 < within < np.inf:
        raise InputError(f"{Option.WITHIN} must be a positive distance in au, not {within}")
    first, last = np.minimum(utc_and_tt(dates, "utc").tt, LAST_MJD)
    return Search(first, last, within)


def find_approaches(
    sources: Sources, objects: Sequence[str], search: Search, bars: Bars
) -> pa.Table:
    given = sources.names
    if not len(names := given[chosen_rows(given, objects)]):
        raise InputError("there is nothing to follow: the source has no object")
    require_once(names, among=given)
    catalogue = sources.orbits(names, bars)
    if lacking := catalogue.name[np.isnan(catalogue.state[:, 0])].tolist():
        warn(f"left out, for want of an orbit: {some_names(lacking)}")
    return approach_table(catalogue, search, bars)


@takes_astropy
def approaches(
    source: Source | Sequence[Source],
    *,
    start: float | str,
    stop: float | str,
    within: float = DEFAULT_WITHIN_AU,
    objects: str | Sequence[str] = (),
    stations: FilePath | Sequence[FilePath] | None = None,
    progress: bool = True,
) -> pa.Table:
    """When objects pass close to a planet or the Moon, how close, and the chance of an impact.

    Args:
        source, objects, stations: As for `ephemeris`.
        start, stop: In UTC, as an MJD or as "2029-04-13".
        within: The greatest distance from a body's centre, au.
        progress: Show it on stderr.

    Returns:
        A row for each approach, in km and km/s, at an MJD in TDB. An orbit that hits is given where
        it reaches the ground.

    >>> apophis = {
    ...     **{"full_name": ["99942"], "epoch": [2461000.5], "tp": [2461042.918242006]},
    ...     **{"q": [0.74605225214], "e": [0.19116633554], "i": [3.340958441]},
    ...     **{"om": [203.899651562], "w": [126.672832516], "A1": [5e-13], "A2": [-2.9018e-14]},
    ... }
    >>> for row in approaches(apophis, start="2029-01-01", stop="2030-01-01").to_pylist():
    ...     print(row["body"], f"{row['mjd_tdb']:.2f} {round(row['distance_km'], -3):.0f}")
    Earth 62239.91 38000
    Moon 62240.61 96000
    """
    given: Sequence[Source] = listed_inputs(source)
    objects = with_present_names([objects] if isinstance(objects, str) else objects, given)
    search, sources = (
        search_of(start, stop, within),
        read_sources(given, None, stations, told=progress),
    )
    with progress_bars(progress) as bars:
        return find_approaches(sources, objects, search, bars)
