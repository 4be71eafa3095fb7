"""`keplink add`."""

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from keplink_jax.api.adding import Inputs, adding
from keplink_jax.api.identifying import tell_of_omissions
from keplink_jax.astrometry.records import Ledger
from keplink_jax.cli.common import reading_options, tell_of_reading
from keplink_jax.cli.console import print_table
from keplink_jax.cli.link import read_known, settings_of, warn_of_memory, write_result
from keplink_jax.io.files import in_use
from keplink_jax.io.observations.options import ReadOptions
from keplink_jax.io.results.link_result import LinkResult, check_folder, read_record
from keplink_jax.io.results.mpc_files import NO_HEADER, submitter_header
from keplink_jax.io.results.unusual import unusual_remarks
from keplink_jax.runtime.bars import progress_bars
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.messages import warn
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.search.nightly.arrivals import Delivery
from keplink_jax.search.run import Run

_SHOWN = ("linkage", "change", "into", "gained", "lost", "note")


def _is_repeated(folder: Path, ledger: Ledger) -> bool:
    """Whether the folder has the result of adding these same files."""
    record = read_record(folder)
    theirs = {own["sha256"] for own in record["inputs"]} if "archive" in record else None
    return {own.sha256 for own in ledger.sources} == theirs


def _summarise(result: LinkResult, options: Namespace) -> None:
    for line in (*unusual_remarks(result.linkages), *result.record["archive"]["news"]):
        (warn if options.out is None else print)(line)
    passing = sum(result.linkages["mpc_acceptable"].to_pylist())
    if options.out is None and result.changes:
        print_table([result.changes], _SHOWN)
    elif options.out is not None:
        print(f"of those that changed, {passing:,} meet MPC rules")
        print(f"changes in {options.out}; open {options.out / 'report.html'}")
        if passing and not (options.submitter and options.email):
            warn(NO_HEADER)


def run(options: Namespace) -> None:
    if not (options.files or options.withdraw or options.known):
        raise InputError("nothing to add: name a FILE, or pass --withdraw or --known")
    folder, settings, is_repeated = options.out, settings_of(options), False
    submitter_header(options.submitter, options.email)
    inputs = Inputs(
        observations=options.files,
        withdrawn=options.withdraw,
        options=ReadOptions(**reading_options(options)),
        stations=options.stations,
        skip_bad=options.skip_bad,
    )

    def once_read(delivery: Delivery, ledger: Ledger) -> None:
        nonlocal is_repeated
        if delivery.detections is None:
            tell_of_omissions(ledger)
        else:
            tell_of_reading(delivery.detections, options)
        if folder:
            held.enter_context(in_use(folder))
            is_repeated = not options.overwrite and _is_repeated(folder, ledger)
            check_folder(folder, options.overwrite or is_repeated)

    with progress_bars() as bars, ExitStack() as held:
        search, known = Run(settings, Monitor(bars)), read_known(options)
        with adding(options.archive, inputs, known, search, options.memory, once_read) as result:
            # The same command again must not wipe out what it reported the first time.
            if folder and (result.changes or not is_repeated):
                write_result(result, folder, options, overwrite=True)
    warn_of_memory(options.memory)
    _summarise(result, options)
