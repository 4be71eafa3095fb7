"""The tracklets of a result. A linkage's single detections of one station and night make one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from keplink_jax.data.identity import names_for
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.runtime.groups import Ragged, run_starts


class ResultTracklets(NamedTuple):
    of_linkage: Ragged  # rows of the columns below
    name: Shaped[np.ndarray, "tracklets"]
    night: Int[np.ndarray, "tracklets"]
    size: Int[np.ndarray, "tracklets"]  # in detections
    merged: Int[np.ndarray, "tracklets"]  # how many members of its linkage each is


def result_tracklets(
    table: TrackletTable, members: Ragged, searched: TrackletTable
) -> ResultTracklets:
    """One that is among the `searched` tracklets has its name, and any other gets a new one."""
    merged = table.merged(members)
    begins, parts = run_starts(merged), Ragged(members.values, np.bincount(merged))
    leader = members.values[begins]
    name, regrouped = table.name[leader], np.flatnonzero(table.regroupable[leader])
    if len(regrouped):
        ids = table.ids_of(parts[regrouped])
        is_old = np.isin(ids, searched.id[searched.name != ""])
        name[regrouped[is_old]] = searched.name[searched.rows_with(ids[is_old])]
        name[regrouped[~is_old]] = names_for(ids[~is_old], taken=searched.name)
    count = np.bincount(members.owner[begins], minlength=len(members))
    size = parts.reduce(np.add, table.size)
    of_linkage = Ragged(np.arange(len(leader)), count)
    return ResultTracklets(of_linkage, name, table.night[leader], size, parts.length)
