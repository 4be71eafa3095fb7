"""`keplink ephemeris`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from keplink_jax.api.identifying import tell_of_omissions
from keplink_jax.api.observations import Observations
from keplink_jax.api.predicting import (
    Sources,
    Wanted,
    predict_objects,
    sort_sources,
    with_present_names,
)
from keplink_jax.api.reading import as_table
from keplink_jax.astrometry.records import Ledger
from keplink_jax.cli.common import check_output, deliver, read_input
from keplink_jax.cli.remarks import impact_remarks
from keplink_jax.io.lists import read_linkage_list
from keplink_jax.io.orbits.requests import Dates
from keplink_jax.io.results.link_result import read_members
from keplink_jax.orbits.ephemeris.table import seconds_text
from keplink_jax.runtime.bars import progress_bars
from keplink_jax.runtime.messages import warn

_SHOWN = (
    *("object", "utc", "station", "ra_deg", "dec_deg"),
    *("sigma_major_arcsec", "sigma_minor_arcsec", "position_angle_deg"),
    *("rate_arcsec_min", "motion_angle_deg", "magnitude", "altitude_deg", "elongation_deg"),
    *("moon_separation_deg", "note"),
)


def listed_names(options: Namespace) -> list[str]:
    """The objects that the options choose; none for all."""
    named = list(with_present_names(options.object, options.files))
    if options.list is None:
        return named
    folder, *others = map(Path, options.files)
    members = read_members(folder) if folder.is_dir() and not others else None
    return named + read_linkage_list(options.list, members)


def read_orbit_sources(options: Namespace) -> tuple[Sources, Observations | None]:
    """And the observations among them."""
    ledger = Ledger(options.skip_bad)
    catalogues, options.files = sort_sources(options.files, ledger, options.encoding)
    tell_of_omissions(ledger)
    observed = read_input(options, fits_radar=True) if options.files else None
    return Sources(catalogues, [] if observed is None else [as_table(observed)]), observed


def with_readable_times(options: Namespace, table: pa.Table) -> pa.Table:
    """If it goes to the screen."""
    if options.out is not None:
        return table
    return table.append_column(
        "utc", pa.array(seconds_text(table["mjd_utc"].to_numpy()), pa.string())
    )


def deliver_places(
    options: Namespace, table: pa.Table, shown: Sequence[str], observed: Observations | None
) -> None:
    """A table with the columns of an ephemeris, and a word on its picture and any impacts."""
    deliver(options, [with_readable_times(options, table)], shown=shown, source=observed)
    if options.plot is not None:
        warn(f"wrote {options.plot}")
    for line in impact_remarks(table):
        warn(line)


def run(options: Namespace) -> None:
    check_output(options)
    wanted = Wanted(
        at=options.at,
        station=options.station,
        dates=Dates(options.start, options.stop, options.step),
        objects=listed_names(options),
        stations=options.stations,
        plot=options.plot,
    )
    sources, observed = read_orbit_sources(options)
    with progress_bars() as bars:
        table = predict_objects(sources, wanted, bars)
    deliver_places(options, table, _SHOWN, observed)
