"""`keplink approaches`."""

from argparse import Namespace

import pyarrow.compute as pc

from keplink_jax.api.approaching import find_approaches, search_of
from keplink_jax.cli.common import check_output, deliver
from keplink_jax.cli.ephemeris import listed_names, read_orbit_sources, with_readable_times
from keplink_jax.runtime.bars import progress_bars
from keplink_jax.runtime.messages import some_names, warn

_SHOWN = (
    *("object", "body", "utc", "sigma_time_s", "distance_km", "sigma_distance_km", "speed_km_s"),
    *("impact_probability", "note"),
)


def run(options: Namespace) -> None:
    check_output(options)
    search, objects = search_of(options.start, options.stop, options.within), listed_names(options)
    sources, observed = read_orbit_sources(options)
    with progress_bars() as bars:
        table = find_approaches(sources, objects, search, bars)
    deliver(options, [with_readable_times(options, table)], shown=_SHOWN, source=observed)
    warn(f"{len(table):,} approaches within {options.within:g} au")
    at_risk = table.filter((pc.field("impact_probability") > 0) | (pc.field("note") != ""))
    if names := at_risk["object"].unique().to_pylist():
        warn(f"an impact is possible for {some_names(names)}")
