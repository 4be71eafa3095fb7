"""Reading the input and delivering a table, as every command does."""

from argparse import Namespace
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from keplink_jax.api.observations import Observations
from keplink_jax.api.reading import as_table, read_observations, require_tracklets
from keplink_jax.cli.console import print_table
from keplink_jax.data.warnings import print_warnings
from keplink_jax.io.files import refuse_overwrite
from keplink_jax.io.results.link_result import skipped_table
from keplink_jax.io.tabular.write import write_table
from keplink_jax.runtime.errors import Option
from keplink_jax.runtime.messages import warn


def read_input(options: Namespace, *, names_needed: bool = True) -> Observations:
    """A command that has the option --ungrouped needs no names either."""
    passed_on = ("time_scale", "date_order", "encoding", "station", "stations", "skip_bad")
    observations = read_observations(
        options.files,
        columns=dict(options.column),
        ungrouped=vars(options).get("ungrouped", False),
        **{name: vars(options)[name] for name in passed_on},
    )
    table = as_table(observations)
    if names_needed and "ungrouped" not in options:
        require_tracklets(table)
    unnamed = np.count_nonzero(table.names == "")
    if named := len(table.names) - unnamed:
        warn(f"{len(table) - unnamed:,} observations in {named:,} tracklets")
    if unnamed:
        warn(f"{unnamed:,} detections in no tracklet yet")
    lone = np.count_nonzero(table.size == 1) - unnamed
    if "ungrouped" in options and named / 2 < lone < named and not table.regroupable.any():
        warn(f"  most names have one detection; if they name no tracklets, pass {Option.UNGROUPED}")
    for what, count in observations.notes.items():
        warn(f"  {what}: {count:,}")
    if observations.skipped:
        warn(f"  bad lines skipped: {len(observations.skipped):,}")
    for skipped in observations.skipped if options.out is None else ():
        warn(f"  {skipped.file}, line {skipped.line}: {skipped.reason}")
    print_warnings(table)
    return observations


def check_output(options: Namespace) -> None:
    """Before the work, so that none is wasted."""
    if options.out is not None:
        refuse_overwrite(options.out, options.overwrite)


def deliver(
    options: Namespace,
    chunks: Iterable[pa.Table],
    shown: Sequence[str],
    source: Observations | None = None,
) -> None:
    """All columns to the file that --out names, or else the `shown` ones to the screen."""
    if options.out is None:
        print_table(chunks, shown)
        return
    write_table(options.out, chunks)
    warn(f"wrote {options.out}")
    if source is not None and source.skipped:
        path = options.out.with_suffix(".skipped.csv")
        write_table(path, [skipped_table(source.skipped)])
        warn(f"wrote {path}")
