"""`keplink link`."""

from argparse import Namespace
from collections.abc import Callable

import jax
import pyarrow as pa

from keplink_jax.cli.common import read_input
from keplink_jax.cli.console import print_table, progress_bars, warn
from keplink_jax.errors import InputError
from keplink_jax.io.results.link_result import CHECKPOINT, LinkResult, check_folder, read_result
from keplink_jax.io.results.mpc import submitter_header
from keplink_jax.linking import run_search
from keplink_jax.search.budget import Budget
from keplink_jax.search.monitor import Monitor
from keplink_jax.search.settings import Settings
from keplink_jax.tracklets.table import TrackletTable

_SHOWN = (
    "linkage",
    "status",
    "n_nights",
    "arc_days",
    "rms_arcsec",
    "a_au",
    "e",
    "i_deg",
    "tracklets",
)
_UNITS = ((86_400, "days"), (3600, "h"), (60, "min"))
_SECONDS_PER_PAIR, _SECONDS_PER_TRACKLET = 3e-6, 1e-3  # measured on two CPU cores


class Display(Monitor):
    def __init__(self, update: Callable[[str, float, float], None]) -> None:
        super().__init__()
        self._update = update

    def plan(self, tracklets: TrackletTable, *, budget: Budget, resumed: bool) -> None:
        pairs = budget.pairs
        seconds = pairs * _SECONDS_PER_PAIR + len(tracklets) * _SECONDS_PER_TRACKLET
        unit, name = next(((unit, name) for unit, name in _UNITS if seconds > 2 * unit), (1, "s"))
        estimate = f"{max(seconds / unit, 1):.0f} {name}"
        warn(f"up to {pairs:,} pairs over long gaps; estimated time on two CPU cores: {estimate}")
        narrowing = "--max-gap, --min-distance and --max-distance narrow the search"
        warn(f"  (a first run also compiles; {narrowing})")
        if resumed:
            warn("resuming from the checkpoint")

    def progress(self, stage: str, done: float, total: float) -> None:
        self._update(f"linking over {stage}", done, total)


def _join_hosts(options: Namespace) -> None:
    given = (options.coordinator, options.processes, options.process_id)
    if not options.distributed and given == (None, None, None):
        return
    if None in given and not options.distributed:
        raise InputError("--coordinator, --processes and --process-id go together")
    try:
        jax.distributed.initialize(*given, coordinator_bind_address=options.coordinator)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"cannot join the other processes: {error}") from None


def run(options: Namespace) -> None:
    settings = Settings(
        max_gap_days=options.max_gap,
        min_distance_au=options.min_distance,
        max_distance_au=options.max_distance,
        float32_screen=options.float32,
        effort=options.effort,
        exhaustive=options.exhaustive,
    )
    submitter_header(options.submitter, options.email)
    checkpoint = options.out and options.out / CHECKPOINT
    if options.out:
        check_folder(options.out, options.overwrite)
    _join_hosts(options)
    observations = read_input(options)
    earlier = read_result(options.orbits) if options.orbits else None
    with progress_bars() as update:
        result = run_search(
            observations,
            settings=settings,
            monitor=Display(update),
            earlier=earlier,
            checkpoint=checkpoint,
            overwrite=options.overwrite,
        )
    if jax.process_index() > 0:
        return
    counts = result.record["counts"]
    if lost := counts.get("earlier linkages", 0) - counts.get("earlier linkages refitted", 0):
        warn(
            f"{lost} earlier linkages no longer have a good fit; "
            "their tracklets went back into the search"
        )
    if options.out is None:
        _print_linkages(result)
    else:
        _write(result, options)


def _print_linkages(result: LinkResult) -> None:
    by_linkage = result.members.group_by("linkage", use_threads=False)
    members = by_linkage.aggregate([("tracklet", "list")]).to_pydict()
    names = dict(zip(members["linkage"], map(" ".join, members["tracklet_list"]), strict=True))
    listed = [names[linkage] for linkage in result.linkages["linkage"].to_pylist()]
    print_table([result.linkages.append_column("tracklets", pa.array(listed, pa.string()))], _SHOWN)


def _write(result: LinkResult, options: Namespace) -> None:
    reading = ("column", "time_scale", "date_order", "encoding", "station", "stations")
    result.record["reading"] = {name: vars(options)[name] for name in reading}
    result.write(
        options.out,
        overwrite=options.overwrite,
        parquet=options.parquet,
        submitter=options.submitter,
        email=options.email,
    )
    (options.out / CHECKPOINT).unlink(missing_ok=True)
    counts = result.record["counts"]
    passing = sum(result.linkages["mpc_acceptable"].to_pylist())
    found = f"{counts['confirmed']} confirmed linkages, {counts['candidates']} candidates"
    print(f"{found}; {passing} meet MPC rules")
    print(f"results in {options.out}; open {options.out / 'report.html'}")
    if passing and not (options.submitter and options.email):
        warn(
            "the MPC files need a name and address in their header: "
            "fill them in, or pass --submitter and --email"
        )
