"""Reading the input and delivering a table, as every command does."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from keplink_jax.api.observations import Observations
from keplink_jax.api.plots import chart_format
from keplink_jax.api.reading import as_table, read_for_search, read_observations, require_tracklets
from keplink_jax.astrometry.radar import SKIPPED
from keplink_jax.cli.console import print_table
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.warnings import print_warnings
from keplink_jax.io.files import refuse_overwrite
from keplink_jax.io.observations.options import ReadOptions
from keplink_jax.io.results.link_result import skipped_table
from keplink_jax.io.tabular.write import write_table
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.messages import warn
from keplink_jax.search.patches.limit import Intake, MemoryLimit
from keplink_jax.search.patches.stock import Stock

_OUTPUTS = ("out", "residuals", "plot")  # the options that name a file to write


def read_input(
    options: Namespace, *, names_needed: bool = True, fits_radar: bool = False
) -> Observations:
    """A command that has the option --ungrouped needs no names either."""
    observations = read_observations(
        options.files,
        stations=options.stations,
        skip_bad=options.skip_bad,
        **reading_options(options),
    )
    table = as_table(observations)
    if names_needed and "ungrouped" not in options:
        require_tracklets(table)
    if fits_radar and len(table.radar):
        warn(f"{len(table.radar):,} radar measurements")
        table = replace(table, notes={key: n for key, n in table.notes.items() if key != SKIPPED})
    tell_of_reading(table, options)
    return observations


def read_input_within(limit: MemoryLimit, options: Namespace) -> Intake:
    reading = ReadOptions(**reading_options(options))
    intake = read_for_search(
        options.files, limit, reading, options.stations, skip_bad=options.skip_bad
    )
    tell_of_reading(intake.detections, options)
    return intake


def reading_options(options: Namespace) -> dict[str, Any]:
    passed_on = {
        name: vars(options)[name] for name in ("time_scale", "date_order", "encoding", "station")
    }
    ungrouped = vars(options).get("ungrouped", False)
    return passed_on | {"columns": dict(options.column), "ungrouped": ungrouped}


def tell_of_reading(read: DetectionTable | Stock, options: Namespace) -> None:
    if isinstance(read, Stock):
        table, rows, named, unnamed, lone = (
            read.account,
            read.named,
            read.tracklets,
            read.unnamed,
            0,
        )
    else:
        table, unnamed = read, int(np.count_nonzero(read.names == ""))
        rows, named = len(table) - unnamed, len(table.names) - unnamed
        lone = int(np.count_nonzero(table.size == 1)) - unnamed
    if named:
        warn(f"{rows:,} observations in {named:,} tracklets")
    if unnamed:
        warn(f"{unnamed:,} detections in no tracklet yet")
    if "ungrouped" in options and named / 2 < lone < named and not table.regroupable.any():
        warn(f"  most names have one detection; if they name no tracklets, pass {Option.UNGROUPED}")
    for what, count in table.notes.items():
        warn(f"  {what}: {count:,}")
    if table.skipped:
        warn(f"  bad lines skipped: {len(table.skipped):,}")
    for skipped in table.skipped if options.out is None else ():
        warn(f"  {skipped.file}, line {skipped.line}: {skipped.reason}")
    print_warnings(table)


def check_output(options: Namespace) -> None:
    """Before the work, so that none is wasted."""
    paths = [own for name in _OUTPUTS if (own := vars(options).get(name)) is not None]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(f"{', '.join(map(str, paths))}: each output needs a file of its own")
    for path in paths:
        refuse_overwrite(path, options.overwrite)
    if vars(options).get("plot") is not None:
        chart_format(options.plot)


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
