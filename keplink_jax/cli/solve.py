"""`keplink attributables`, `link2`, `link3` and `fit`: from observations to one table."""

import math
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations, islice

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.attributables import attributables
from keplink_jax.cli.common import check_output, deliver, read_input
from keplink_jax.cli.console import progress_bars, warn
from keplink_jax.fitting import fit_designations
from keplink_jax.io.attributable_table import attributable_columns
from keplink_jax.io.orbit_columns import ELEMENTS
from keplink_jax.io.simple_table import read_tracklet_list
from keplink_jax.io.tables import make_table
from keplink_jax.kernels.solutions import Status
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.solution_lists import SolutionRows, list_solutions
from keplink_jax.tabulation import solution_table

_GROUPS_AT_ONCE = 32_768


def run_attributables(options: Namespace) -> None:
    check_output(options)
    observations = read_input(options)
    table = make_table(attributable_columns(observations, attributables(observations)))
    deliver(options, [table], table.column_names[:12], observations)


def run_fit(options: Namespace) -> None:
    check_output(options)
    observations = read_input(options)
    with progress_bars() as update:
        table = fit_designations(observations, options.epoch, lambda done, total: update("fitting", done, total))
    shown = ("object", "converged", "n_observations", "rms_arcsec", "epoch_mjd_tt", *ELEMENTS, "reason")
    deliver(options, [table], shown, observations)


def run_solutions(options: Namespace) -> None:
    check_output(options)
    observations, size = read_input(options), options.size
    noun = "pairs" if size == 2 else "triplets"
    groups: Iterator[Sequence[int]]
    if options.listed:
        listed = read_tracklet_list(options.listed, observations.tracklets, size)
        groups, total = iter(listed.tolist()), len(listed)
    catalog = Catalog.of(observations)
    rank = np.argsort(catalog.source)
    if not options.listed:
        groups, total = combinations(catalog.source.tolist(), size), math.comb(len(catalog), size)
    warn(
        f"{total:,} {noun}"
        + (f"; --{noun} takes a shorter list, and `keplink link` searches blind" if total > 1e6 else "")
    )
    tally: Counter[str] = Counter()

    def chunks() -> Iterator[pa.Table]:
        if not total:
            yield solution_table(observations.tracklets, np.zeros((0, size), int), SolutionRows.none(size))
        with progress_bars() as update:
            for done in range(0, total, _GROUPS_AT_ONCE):
                members = np.array(list(islice(groups, _GROUPS_AT_ONCE)))
                rows, status = list_solutions(catalog, rank[members], options.method)
                tally["have an accepted solution"] += len(set(rows.group[rows.accepted].tolist()))
                empty = np.delete(status, rows.group).tolist()
                tally.update(
                    f"have no row: {Status(code).message if code else 'no root is a bound orbit'}" for code in empty
                )
                yield solution_table(observations.tracklets, members, rows)
                update(f"solving {noun}", done + len(members), total)

    numbered = [name.format(k + 1) for name in ("tracklet_{}", "rho_{}_au") for k in range(size)]
    deliver(options, chunks(), (*numbered, "chi2_compatibility", "chi2", "accepted", *ELEMENTS[:3]), observations)
    for what, count in tally.items():
        warn(f"{count:,} {what}")
