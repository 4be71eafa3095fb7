"""Recognise a source by its content, and read it."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any

from keplink_jax.astrometry.observations import Observations, check_records, observe
from keplink_jax.astrometry.records import Ledger, Records, Source
from keplink_jax.astrometry.stations import mpc_stations
from keplink_jax.errors import InputError
from keplink_jax.io import ades, arrow, columns, delimited, obs80
from keplink_jax.io.attributable_table import holds_attributables, records_of_attributables
from keplink_jax.io.options import ReadOptions
from keplink_jax.io.source import PARQUET, is_xml, lines_at, load, source_name
from keplink_jax.io.station_file import read_stations
from keplink_jax.io.table import Table, plain

Path = str | PathLike[str]


def read_observations(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    time_scale: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    station: str | None = None,
    stations: Path | Sequence[Path] | None = None,
    skip_bad: bool = False,
) -> Observations:
    """Read astrometry and group it into tracklets.

    Args:
        source: A path ("-" is standard input), a pandas, astropy or Arrow table, a dict of arrays, or a list
            of these. Files are 80-column, ADES PSV or XML, CSV or Parquet, gzipped or not.
        columns: Known names for other headers, such as {"ra_deg": "AstRA(deg)"}.
        time_scale: "utc", "tai", "tt" or "tdb", for a time column that does not say.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        encoding: The code page of a file that does not declare one and is not UTF-8.
        station: The observatory code of a table without such a column.
        stations: Station files that add places, sigmas or clock offsets.
        skip_bad: List unusable lines in `Observations.skipped` and go on.

    Raises:
        InputError: Names the file, the line and the cause.

    >>> table = {"tracklet": ["a", "a"], "mjd_utc": [60000.3, 60000.32], "ra_deg": [150.0, 149.996],
    ...          "dec_deg": [10.0, 10.001]}
    >>> read_observations(table, station="F51")
    Observations(2 detections in 1 tracklets)
    """
    options = ReadOptions(columns or {}, time_scale and time_scale.lower(), date_order, station)
    sites = mpc_stations()
    for path in [stations] if isinstance(stations, str | PathLike) else stations or ():
        sites = read_stations(path, sites)
    ledger = Ledger(skip_bad)
    parts = []
    unmatched = dict(options.columns)
    for item in source if isinstance(source, list | tuple) else [source]:
        for block in _blocks(item, encoding, options, ledger):
            if isinstance(block, Table):
                unmatched = {name: header for name, header in unmatched.items() if block.find(header) is None}
            if (records := _interpret(block, options)) is not None:
                parts.append(check_records(records, sites, ledger))
        ledger.stop_if_bad(" (--skip-bad goes on without such lines)")
    if not ledger.sources:
        raise InputError("no input was given")
    for name, header in unmatched.items():
        raise InputError(f"{ledger.sources[-1].name}: --column {name}={header}: there is no column {header!r}")
    return observe(Records.concatenate(parts) if parts else Records.of([], 0), sites, ledger)


def _interpret(block: Table | Records, options: ReadOptions) -> Records | None:
    if isinstance(block, Records):
        return block
    return records_of_attributables(block) if holds_attributables(block) else columns.records_of_table(block, options)


def _blocks(item: Any, encoding: str | None, options: ReadOptions, ledger: Ledger) -> Iterator[Table | Records]:
    if not isinstance(item, str | PathLike):
        table = arrow.to_arrow(item)
        ledger.sources.append(Source("table", arrow.arrow_digest(table), "row"))
        yield arrow.table_of_arrow(table, ledger)
        return
    name = source_name(item)
    data, digest = load(item, encoding)
    if data.startswith(PARQUET):
        ledger.sources.append(Source(name, digest, "row"))
        yield arrow.table_of_arrow(arrow.read_parquet(data, name), ledger)
        return
    ledger.sources.append(Source(name, digest, "line", partial(lines_at, data) if ledger.skip_bad else None))
    mapped = {plain(header) for header in options.columns.values()}

    def is_header(names: list[str]) -> bool:
        return sum(name in mapped or columns.is_known(name) for name in names) >= max(2, min(3, len(names) - 3))

    if is_xml(data):
        yield from ades.read_xml(data, ledger)
    elif ades.is_psv(data):
        yield from ades.read_psv(data, ledger)
    elif obs80.is_obs80(data):
        yield from obs80.read_obs80(data, ledger)
    elif header := delimited.find_header(data, is_header) or delimited.find_header(data, _looks_like_names):
        yield from delimited.read_delimited(data, *header, ledger)
    elif not data.strip():
        raise InputError(f"{name}: the file is empty")
    else:
        raise InputError(f"{name}, line 1: not 80-column, ADES, Parquet, or CSV with a header such as {_EXAMPLE}")


_EXAMPLE = "tracklet,mjd_utc,ra_deg,dec_deg,station"


def _looks_like_names(names: list[str]) -> bool:
    return len(names) >= 4 and all(name[:1].isalpha() for name in names)
