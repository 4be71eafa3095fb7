"""The tracklets of a result. Loose detections of one linkage, station and night make one."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from keplink_jax.astrometry.observations import Observations, details_of
from keplink_jax.runtime.groups import Ragged
from keplink_jax.tracking.forming import invented_names
from keplink_jax.tracking.table import TrackletTable


class Sightings(NamedTuple):
    of_linkage: Ragged  # rows of the columns below
    name: Shaped[np.ndarray, "sightings"]
    night: Int[np.ndarray, "sightings"]
    size: Int[np.ndarray, "sightings"]  # in detections


def _detections(groups: Ragged) -> list[tuple[int, ...]]:
    values, edges = groups.values.tolist(), [*groups.first.tolist(), len(groups.values)]
    return [tuple(sorted(values[begin:end])) for begin, end in pairwise(edges)]


def sightings_of(tracklets: TrackletTable, members: Ragged, searched: Observations) -> Sightings:
    """One that is a tracklet of the `searched` ones has its name, and any other gets a new one."""
    begins = tracklets.begins_sighting(members)
    leader, which = members.values[begins], np.cumsum(begins) - 1
    size = np.bincount(which, tracklets.size[members.values]).astype(np.int64)
    name = tracklets.stated.tracklets[tracklets.source[leader]]
    if len(loose := np.flatnonzero(tracklets.loose[leader])):
        old, own = details_of(searched), tracklets.loose[members.values]
        known = dict(
            zip(_detections(Ragged(old.detection, old.size)), searched.tracklets, strict=True)
        )
        rows = details_of(tracklets.stated).rows_of(tracklets.source[members.values[own]])
        groups = Ragged(details_of(tracklets.stated).detection[rows], size[loose])
        new = invented_names(set(searched.tracklets))
        for k, detections in zip(loose.tolist(), _detections(groups), strict=True):
            name[k] = known[detections] = known.get(detections) or next(new)
    count = np.bincount(members.owner[begins], minlength=len(members.length))
    return Sightings(Ragged(np.arange(len(leader)), count), name, tracklets.night[leader], size)
