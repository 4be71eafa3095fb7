"""The most memory that a search will hold, known from its input alone.

`--memory` promises this, so each figure errs upward. benchmarks/memory.py compares them with runs.
"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.records import Records
from keplink_jax.kernels.thresholds import SHORT_GAP_DAYS
from keplink_jax.runtime.devices import worker_count
from keplink_jax.runtime.groups import factorize, group_numbers
from keplink_jax.search.settings import Settings
from keplink_jax.search.thresholds import EVERY_PAIR_UP_TO

# Python, JAX and all the kernels, while the largest compiles; and each worker's lists.
_START_BYTES, _WORKER_BYTES = 1.2e9, 0.05e9
# A detection without a name has a row in three tables, and in a dense field a doubtful tracklet.
_LONE_BYTES, _ROW_BYTES, _TRACKLET_BYTES = 3400, 800, 2000
_EFFORT_SHARE = 0.4  # of the first, that grows with the effort
_INDEX_BYTES = 0.6e9  # or the orbits that wait for their other end's turn, among the most pairs
_DETECTIONS_PER_TRACKLET = 2  # at least


def row_bytes(unnamed: Bool[np.ndarray, "n"], size: Int[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """The *load* of each detection, given the `size` of its tracklet."""
    return np.where(unnamed | (size == 1), _LONE_BYTES, _ROW_BYTES + _TRACKLET_BYTES / size)


@dataclass
class Tally:
    """What memory depends on, counted over records as they are read."""

    rows: int = 0
    unnamed: int = 0
    load: float = 0.0
    tracklets: Counter[int] = field(default_factory=Counter)  # by day

    def add(self, records: Records) -> "Tally":
        day, unnamed = records.mjd_utc.astype(np.int64), records.unnamed
        size = np.full(len(records), _DETECTIONS_PER_TRACKLET)
        if not unnamed.all():
            names = (factorize(own).which for own in (records.name, records.track_id))
            tracklet = group_numbers(day, *names)
            size = np.where(unnamed, size, np.bincount(tracklet)[tracklet])
        self.rows, self.unnamed = self.rows + len(records), self.unnamed + int(unnamed.sum())
        self.load += float(row_bytes(unnamed, size).sum())
        days, which = np.unique(day, return_inverse=True)
        self.tracklets.update(dict(zip(days.tolist(), np.bincount(which, 1 / size), strict=True)))
        return self

    def long_pairs(self, settings: Settings) -> float:
        days = np.array(sorted(self.tracklets))
        count = np.array([self.tracklets[day] for day in days])
        longest = max(settings.max_gap_days, SHORT_GAP_DAYS - 2) + 1
        gaps = np.array([[SHORT_GAP_DAYS - 1], [longest]])
        begin, end = np.append(0, np.cumsum(count))[np.searchsorted(days, days + gaps, "right")]
        return float(count @ (end - begin))

    def peak_bytes(self, settings: Settings, share: float = 1.0) -> float:
        """Of a search of this share of the load."""
        effort = 1 + _EFFORT_SHARE * max(settings.effort - 1, 0) * self.unnamed / max(self.rows, 1)
        pairs = min(share**2 * self.long_pairs(settings) / EVERY_PAIR_UP_TO, 1.0)
        start = _START_BYTES + _WORKER_BYTES * worker_count()
        return start + share * effort * self.load + pairs * _INDEX_BYTES
