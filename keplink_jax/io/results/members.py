"""The table of a result's tracklets, with the evidence for each. It follows from the residuals."""

import numpy as np
import pyarrow as pa

from keplink_jax.io.tabular.write import make_table
from keplink_jax.runtime.groups import best_in_group, factorize, group_numbers, run_starts

EVIDENCE = ("tracklet_log_odds", "gap_log_odds")  # the last columns of the residuals
# Why a linkage is only a candidate, as its `note` says it.
HAS_RIVAL, IS_WEAK = "shares a tracklet with another linkage", "could be chance"
HAS_THREE_NIGHTS = "three nights"


def with_evidence(residuals: pa.Table) -> pa.Table:
    """Those that an earlier release stored get its columns, empty."""
    for name in (name for name in EVIDENCE if name not in residuals.column_names):
        residuals = residuals.append_column(name, pa.nulls(len(residuals), pa.float64()))
    return residuals


def members_of(residuals: pa.Table) -> pa.Table:
    names = residuals.select(["linkage", "tracklet"])
    owner, tracklet = (factorize(own.combine_chunks()).which for own in names.columns)
    first = run_starts(group_numbers(owner, tracklet))
    odds, gap = (residuals[name].to_numpy()[first] for name in EVIDENCE)
    weakest = np.zeros(len(first), bool)
    weakest[best_in_group(owner[first], np.nan_to_num(odds, nan=np.inf))] = True
    columns = {name: names[name].take(first).to_numpy() for name in names.column_names}
    evidence = {"log_odds": odds, "gap_log_odds": gap, "weakest": weakest & np.isfinite(odds)}
    return make_table(columns | evidence)
