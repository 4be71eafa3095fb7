"""`keplink link`."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import jax
import pyarrow as pa

from keplink_jax.api.identifying import Known
from keplink_jax.api.linking import plan_search, run_search, tell_of_suspicions
from keplink_jax.cli.common import read_input_within
from keplink_jax.cli.console import print_table
from keplink_jax.cli.remarks import identity_remark, mpc_remarks
from keplink_jax.io.files import in_use
from keplink_jax.io.results.link_result import (
    CHECKPOINT,
    LIKELY,
    LinkResult,
    believed,
    check_folder,
    read_result,
)
from keplink_jax.io.results.mpc_files import NO_HEADER, submitter_header
from keplink_jax.io.results.unusual import unusual_remarks
from keplink_jax.runtime.bars import progress_bars
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.memory import peak_bytes_so_far
from keplink_jax.runtime.messages import warn
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.runtime.processes import exchange, join_processes, stopping_together
from keplink_jax.search.checkpoint import Checkpoint
from keplink_jax.search.patches.division import is_begun_in_patches, remove_checkpoint
from keplink_jax.search.patches.limit import MemoryLimit
from keplink_jax.search.run import Run
from keplink_jax.search.settings import Settings

_SHOWN = (
    "linkage",
    "status",
    "probability",
    "n_nights",
    "arc_days",
    "rms_arcsec",
    "a_au",
    "e",
    "i_deg",
    "tracklets",
    "designations",
)
_WRITING, _EARLY = "writing", "early"
_STATIONS_SHOWN = 8


def _join_hosts(options: Namespace) -> None:
    given = (options.coordinator, options.processes, options.process_id)
    if not options.distributed and given == (None, None, None):
        return
    if None in given and not options.distributed:
        raise InputError("--coordinator, --processes and --process-id go together")
    join_processes(*given)


def _check_so_far(options: Namespace) -> None:
    if options.out is None or options.so_far.resolve() == options.out.resolve():
        raise InputError("--so-far takes a folder of its own, and needs the run's folder as --out")
    if not ((path := options.out / CHECKPOINT).exists() or is_begun_in_patches(path)):
        raise InputError(
            f"{options.out} has no checkpoint: its run has finished, or has saved nothing yet"
        )


@contextmanager
def _claimed(folder: Path | None, overwrite: bool) -> Iterator[None]:
    """The first process holds the folder for all. If it cannot, all stop."""
    with ExitStack() as held:
        refusal = ""
        try:
            if folder is not None and jax.process_index() == 0:
                held.enter_context(in_use(folder))
                check_folder(folder, overwrite)
        except InputError as error:
            refusal = str(error)
        if jax.process_count() > 1:
            refusal = exchange(refusal)[0]
        if refusal:
            raise InputError(refusal)
        yield


def settings_of(options: Namespace) -> Settings:
    return Settings(
        max_gap_days=options.max_gap,
        min_distance_au=options.min_distance,
        max_distance_au=options.max_distance,
        float32_screen=options.float32,
        effort=options.effort,
        exhaustive=options.exhaustive,
        max_rate_deg_day=options.max_rate,
    )


def read_known(options: Namespace) -> Known | None:
    reading = {"skip_bad": options.skip_bad, "encoding": options.encoding}
    return Known.read(options.known, **reading) if options.known else None


def warn_of_memory(limit_gb: float | None) -> None:
    if limit_gb is not None and (peak := peak_bytes_so_far() / 1e9) > limit_gb:
        warn(f"warning: the run held {peak:.1f} GB, which is more than --memory allows")


def run(options: Namespace) -> None:
    settings = settings_of(options)
    submitter_header(options.submitter, options.email)
    checkpoint = options.out and options.out / CHECKPOINT
    if options.so_far:
        _check_so_far(options)
    else:
        _join_hosts(options)
    folder = options.so_far or options.out
    with _claimed(folder, options.overwrite), stopping_together(), progress_bars() as bars:
        bars.update("reading", 0, 1)
        saved = Checkpoint(checkpoint, overwrite=options.overwrite)
        search = Run(settings, Monitor(bars), saved, so_far=options.so_far is not None)
        limit = MemoryLimit.of(options.memory, search, extends_earlier=bool(options.orbits))
        intake = read_input_within(limit, options)
        earlier = read_result(options.orbits) if options.orbits else None
        known = read_known(options)
        work = plan_search(intake, limit, earlier, known)
        del intake  # its table may now be on the disk
        is_writer = folder is not None and jax.process_index() == 0
        early = partial(_write_early, options) if is_writer else None
        result = run_search(work, search, earlier, known, early)
        del work
        if jax.process_index() > 0:
            return
        if folder is not None:
            bars.update(_WRITING, 0, 1)
            write_result(result, folder, options, overwrite=options.overwrite)
            if not options.so_far:
                remove_checkpoint(folder / CHECKPOINT)
            bars.update(_WRITING, 1, 1)
    counts = result.record["counts"]
    if lost := counts.get("earlier linkages", 0) - counts.get("earlier linkages refitted", 0):
        warn(
            f"{lost} earlier linkages no longer have a good fit; "
            "their tracklets went back into the search"
        )
    warn_of_memory(options.memory)
    _report_errors(result)
    for line in unusual_remarks(result.linkages):
        (warn if folder is None else print)(line)
    if folder is None:
        _print_linkages(result)
    else:
        _print_summary(result, folder, options)
    tell_of_suspicions(result)


def _report_errors(result: LinkResult) -> None:
    learned = result.record["station_errors"]
    sigmas = [f"{code} {own['sigma_arcsec']:g}" for code, own in learned.items()]
    if sigmas:
        more = len(sigmas) - _STATIONS_SHOWN
        listed = ", ".join(sigmas[:_STATIONS_SHOWN]) + f" and {more} more in run.json" * (more > 0)
        warn(f"scatter learned from this run, and used (arcsec): {listed}")


def _print_linkages(result: LinkResult) -> None:
    by_linkage = result.members.group_by("linkage", use_threads=False)
    members = by_linkage.aggregate([("tracklet", "list")]).to_pydict()
    names = dict(zip(members["linkage"], map(" ".join, members["tracklet_list"]), strict=True))
    listed = [names[linkage] for linkage in result.linkages["linkage"].to_pylist()]
    print_table([result.linkages.append_column("tracklets", pa.array(listed, pa.string()))], _SHOWN)


def write_result(result: LinkResult, folder: Path, options: Namespace, *, overwrite: bool) -> None:
    reading = ("column", "time_scale", "date_order", "encoding", "station", "stations", "ungrouped")
    result.record["reading"] = {name: vars(options)[name] for name in reading}
    result.write(
        folder,
        overwrite=overwrite,
        parquet=options.parquet,
        submitter=options.submitter,
        email=options.email,
    )


def _write_early(options: Namespace, result: LinkResult) -> None:
    write_result(result, folder := options.out / _EARLY, options, overwrite=True)
    passing = sum(result.linkages["mpc_acceptable"].to_pylist())
    warn(f"{passing:,} linkages meet MPC rules already; they are in {folder}")


def _print_summary(result: LinkResult, folder: Path, options: Namespace) -> None:
    counts = result.record["counts"]
    passing = sum(result.linkages["mpc_acceptable"].to_pylist())
    found = f"{counts['confirmed']} confirmed linkages, {counts['candidates']} candidates"
    print(f"{found}; {passing} meet MPC rules")
    for line in mpc_remarks(result):
        print(line)
    if result.known is not None:
        print(f"{identity_remark(result.known)}; see known.csv")
        passing += sum(result.known["mpc_acceptable"].to_pylist())
    if named := sum(own != "" for own in result.linkages["known_object"].to_pylist()):
        print(f"linkages whose orbit is a catalogued one: {named}")
    if likely := believed(result).sum() - counts["confirmed"]:
        print(f"candidates with a probability of {LIKELY} or more: {likely}")
    if counts["confirmed"]:
        false = result.record["expected_false_linkages"]
        print(f"expected to be false among the confirmed: {false:.1f}")
    print(f"results{' so far' * bool(options.so_far)} in {folder}; open {folder / 'report.html'}")
    if passing and not (options.submitter and options.email):
        warn(NO_HEADER)
