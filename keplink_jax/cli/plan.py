"""`keplink plan`."""

from argparse import Namespace

from keplink_jax.api.planning import night_at, plan_night, results_among
from keplink_jax.api.reading import known_stations
from keplink_jax.cli.common import check_output
from keplink_jax.cli.ephemeris import deliver_places, read_orbit_sources
from keplink_jax.orbits.planning.sky import Telescope
from keplink_jax.runtime.bars import progress_bars

_SHOWN = (
    *("priority", "object", "utc", "ra_deg", "dec_deg", "sigma_major_arcsec", "rate_arcsec_min"),
    *("magnitude", "altitude_deg", "chance", "why"),
)


def run(options: Namespace) -> None:
    check_output(options)
    telescope = Telescope(options.limit, options.field, options.min_altitude)
    stations, given = known_stations(options.stations), options.files
    night = night_at(options.station, options.night, stations)
    sources, observed = read_orbit_sources(options)
    with progress_bars() as bars:
        results = results_among(given)
        table = plan_night(
            sources, results, night, telescope, stations=stations, plot=options.plot, bars=bars
        )
    deliver_places(options, table, _SHOWN, observed)
