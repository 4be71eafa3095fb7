"""`keplink plan`."""

from argparse import Namespace

import pyarrow as pa

from keplink_jax.api.planning import night_at, plan_night, results_among
from keplink_jax.api.predicting import chart_format
from keplink_jax.api.reading import known_stations
from keplink_jax.cli.common import check_output, deliver
from keplink_jax.cli.ephemeris import read_orbit_sources
from keplink_jax.cli.remarks import impact_remarks
from keplink_jax.io.files import refuse_overwrite
from keplink_jax.orbits.ephemeris.table import seconds_text
from keplink_jax.orbits.planning.sky import Telescope
from keplink_jax.runtime.bars import progress_bars
from keplink_jax.runtime.messages import warn

_SHOWN = (
    *("priority", "object", "utc", "ra_deg", "dec_deg", "sigma_major_arcsec", "rate_arcsec_min"),
    *("magnitude", "altitude_deg", "chance", "why"),
)


def run(options: Namespace) -> None:
    check_output(options)
    if options.plot is not None:
        chart_format(options.plot)
        refuse_overwrite(options.plot, options.overwrite)
    telescope = Telescope(options.limit, options.field, options.min_altitude)
    stations, given = known_stations(options.stations), options.files
    night = night_at(options.station, options.night, stations)
    sources, observed = read_orbit_sources(options)
    with progress_bars() as bars:
        results = results_among(given)
        table = plan_night(
            sources, results, night, telescope, stations=stations, plot=options.plot, bars=bars
        )
    if options.out is None:
        table = table.append_column(
            "utc", pa.array(seconds_text(table["mjd_utc"].to_numpy()), pa.string())
        )
    deliver(options, [table], shown=_SHOWN, source=observed)
    if options.plot is not None:
        warn(f"wrote {options.plot}")
    for line in impact_remarks(table):
        warn(line)
