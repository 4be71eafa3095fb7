"""A sky index of the tracklets by visit, which is one station on one night."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.runtime.groups import group_numbers, run_starts
from keplink_jax.search.thresholds import WORST_RATE_SIGMA
from keplink_jax.tracklets.table import TrackletTable

_SPACING = 10.0  # of the visits along the index's fourth axis, so that no radius reaches another


class Visits:
    """Each visit's tracklets are carried to the epoch of its middle one, the leader.

    One forecast for the leader then serves them all. Each array has one row for each visit.
    """

    def __init__(self, tracklets: TrackletTable) -> None:
        self._moving = moving = np.flatnonzero(tracklets.has_rate)
        visit = group_numbers(tracklets.night[moving], tracklets.station[moving])
        order = np.argsort(visit, kind="stable")
        starts = run_starts(visit[order])
        self.leader = moving[order][(starts + np.append(starts[1:], len(order)) - 1) // 2]
        self.epoch = tracklets.epoch[self.leader]
        wait = self.epoch[visit] - tracklets.epoch[moving]
        place = tracklets.sight[moving] + tracklets.rate[moving] * wait[:, None]
        self._tree = KDTree(np.column_stack([place, visit * _SPACING]))

        def widest(values: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(values[order], starts)

        rate_sigma = np.minimum(tracklets.rate_sigma[moving], WORST_RATE_SIGMA)
        self.extent = widest(length(place - tracklets.sight[self.leader[visit]]))  # rad
        self.wait = widest(np.abs(wait))  # days over which a tracklet was carried
        self.blur = widest(tracklets.position_sigma[moving] + np.abs(wait) * rate_sigma)  # rad

    def within(
        self,
        visit: Int[np.ndarray, "n"],
        direction: Float[np.ndarray, "n 3"],
        radius: Float[np.ndarray, "n"],
    ) -> tuple[Int[np.ndarray, "hits"], Int[np.ndarray, "hits"]]:
        """For every tracklet in one of these circles: which circle, and the tracklet."""
        if not len(visit):
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        hits = self._tree.query_ball_point(np.column_stack([direction, visit * _SPACING]), radius)
        circle = np.repeat(np.arange(len(visit)), [len(hit) for hit in hits])
        return circle, self._moving[np.concatenate(hits).astype(np.int64)]
