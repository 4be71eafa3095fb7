"""`keplink tracklets`, `attributables`, `link2`, `link3`, `fit`, `identify`: one table each."""

from argparse import Namespace
from collections.abc import Iterator

import pyarrow as pa

from keplink_jax.api.fitting import fit
from keplink_jax.api.grouping import tracklets
from keplink_jax.api.identifying import Known, identify_in
from keplink_jax.api.reading import as_table, attributables
from keplink_jax.api.solving import Solving
from keplink_jax.cli.common import check_output, deliver, read_input
from keplink_jax.cli.remarks import fit_remarks, identity_remark
from keplink_jax.io.lists import read_tracklet_list
from keplink_jax.io.observations.attributables import attributable_columns
from keplink_jax.io.results.orbit_columns import ELEMENTS
from keplink_jax.io.tabular.write import make_table
from keplink_jax.runtime.bars import progress_bars
from keplink_jax.runtime.messages import warn

_MANY_GROUPS = 1_000_000  # beyond this, solving them all is seldom what the user wants


def run_tracklets(options: Namespace) -> None:
    check_output(options)
    observations = read_input(options)
    table = tracklets(observations, max_rate_deg_day=options.max_rate, effort=options.effort)
    shown = ("tracklet", "detection_id", "mjd_utc", "ra_deg", "dec_deg", "station")
    deliver(options, [table], shown=shown, source=observations)


def run_attributables(options: Namespace) -> None:
    check_output(options)
    observations = read_input(options)
    read = as_table(observations)
    about = {"name": read.names, "station": read.station[read.first_row], "size": read.size}
    table = make_table(attributable_columns(attributables(observations), **about))
    hidden = ("corr_", "observer_", "format_")
    shown = [name for name in table.column_names if not name.startswith(hidden)]
    deliver(options, [table], shown=shown, source=observations)


def run_fit(options: Namespace) -> None:
    check_output(options)
    observations = read_input(options, fits_radar=True)
    passed_on = {name: vars(options)[name] for name in ("epoch", "forces", "residuals", "plot")}
    table = fit(observations, **passed_on)
    described = ("object", "converged", "n_observations", "rms_arcsec", "epoch_mjd_tt", *ELEMENTS)
    shown = (*described, "quality", "sigma_a_au", "sigma_e", "sigma_i_deg", "neo_probability")
    deliver(options, [table], shown=(*shown, "reason"), source=observations)
    for path in filter(None, (options.residuals, options.plot)):
        warn(f"wrote {path}")
    for line in fit_remarks(table):
        warn(line)


def run_identify(options: Namespace) -> None:
    check_output(options)
    observations = read_input(options, names_needed=False)
    known = Known.read(options.known, skip_bad=options.skip_bad, encoding=options.encoding)
    table = identify_in(as_table(observations), known)
    shown = (
        "tracklet",
        "object",
        "separation_arcsec",
        "chi2",
        "status",
        "probability",
        "candidates",
    )
    deliver(options, [table], shown=shown, source=observations)
    warn(identity_remark(table))


def run_solutions(options: Namespace) -> None:
    check_output(options)
    observations, size = read_input(options), options.size
    noun = "pairs" if size == 2 else "triplets"
    listed = options.listed and read_tracklet_list(options.listed, observations.tracklets, size)
    solving = Solving(as_table(observations), size=size, listed=listed, method=options.method)
    advice = f"; --{noun} takes a shorter list, and `keplink link` searches blind"
    warn(f"{solving.total:,} {noun}" + (advice if solving.total > _MANY_GROUPS else ""))

    def chunks() -> Iterator[pa.Table]:
        with progress_bars() as bars:
            yield from solving.chunks(
                lambda done: bars.update(f"solving {noun}", done, solving.total)
            )

    numbered = [name.format(k + 1) for name in ("tracklet_{}", "rho_{}_au") for k in range(size)]
    shown = (*numbered, "chi2_compatibility", "chi2", "accepted", "a_au", "e", "i_deg")
    deliver(options, chunks(), shown=shown, source=observations)
    for what, count in solving.outcomes.items():
        warn(f"{count:,} {what}")
