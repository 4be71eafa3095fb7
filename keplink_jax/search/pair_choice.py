"""Which pairs to try. Each way takes a queue of tracklets, whose first `count` are the anchors.

It pairs an anchor only with what comes after it in the queue, so that no pair is solved twice.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from keplink_jax.runtime.groups import ranges, runs
from keplink_jax.search.thresholds import INDEX_REACH, SEASON_DAYS
from keplink_jax.tracklets.motion import SHORT_GAP_DAYS, moves_smoothly, tolerances
from keplink_jax.tracklets.table import TrackletTable

PAIRS_AT_ONCE = 1 << 20  # bounds the memory for lists of pairs


def by_season(tracklets: TrackletTable, queue: np.ndarray) -> np.ndarray:
    """A block of anchors then needs the sky indexes of a few nights, not of the whole survey."""
    season = (tracklets.epoch[queue] - tracklets.epoch.min()) // SEASON_DAYS
    return queue[np.argsort(season, kind="stable")]


def _near_in_night(
    tracklets: TrackletTable, anchors: np.ndarray, night: np.ndarray
) -> Int[np.ndarray, "n 2"]:
    """One night's tracklets are carried to one moment, and the anchors to it by their own rates."""
    epoch, sight, rate = tracklets.epoch, tracklets.sight, tracklets.rate
    moment = epoch[night].mean()
    tree = KDTree(sight[night] + rate[night] * (moment - epoch[night])[:, None])
    gap = moment - epoch[anchors]
    allowed = tolerances(tracklets, anchors, np.abs(gap) + np.ptp(epoch[night]))
    radius = INDEX_REACH * allowed.place + np.abs(gap) * allowed.rate
    hits = tree.query_ball_point(sight[anchors] + rate[anchors] * gap[:, None], radius)
    first = np.repeat(anchors, [len(hit) for hit in hits])
    return np.stack([first, night[np.concatenate(hits).astype(np.int64)]]).T


def smooth_pairs(
    tracklets: TrackletTable, queue: np.ndarray, *, count: int, max_gap_days: float
) -> Int[np.ndarray, "n 2"]:
    """Over short gaps: the pairs that move smoothly, found by a sky index for each night."""
    longest = min(SHORT_GAP_DAYS, max_gap_days)
    place = np.zeros(len(tracklets), np.int64)
    place[queue] = np.arange(len(queue))
    anchors, partners = (
        index[np.argsort(tracklets.night[index], kind="stable")] for index in (queue[:count], queue)
    )
    anchor_nights = tracklets.night[anchors]
    found = [np.zeros((0, 2), np.int64)]
    for rows in runs(tracklets.night[partners]):
        night = tracklets.night[partners[rows.start]]
        # A night's number can be off its epochs by a day either way, depending on the longitude.
        window = slice(*np.searchsorted(anchor_nights, [night - longest - 1, night + longest + 2]))
        near = anchors[window][anchor_nights[window] != night]
        if len(near):
            pairs = _near_in_night(tracklets, near, partners[rows])
            first, second = pairs.T
            gap = np.abs(tracklets.epoch[second] - tracklets.epoch[first])
            pairs = pairs[(gap <= longest) & (place[first] < place[second])]
            found.append(pairs[moves_smoothly(tracklets, pairs)])
    return np.concatenate(found)


class _Windows(NamedTuple):
    """Two runs of sorted dates for each epoch: one before it, and one after."""

    first: Int[np.ndarray, "n 2"]
    size: Int[np.ndarray, "n 2"]


def _long_gaps(epoch: np.ndarray, dates: np.ndarray, max_gap_days: float) -> _Windows:
    gaps = np.array([SHORT_GAP_DAYS, max(max_gap_days, SHORT_GAP_DAYS)])
    before = np.searchsorted(dates, epoch[:, None] - gaps[::-1], "left")
    after = np.searchsorted(dates, epoch[:, None] + gaps, "right")
    first, end = np.stack([before.T, after.T], axis=-1)
    return _Windows(first, size=end - first)


def all_long_pairs(
    tracklets: TrackletTable, queue: np.ndarray, *, count: int, max_gap_days: float
) -> Iterator[Int[np.ndarray, "n 2"]]:
    """Over longer gaps: every pair, a bounded number at a time."""
    epoch = tracklets.epoch[queue]
    by_date, windows = np.argsort(epoch), _long_gaps(epoch[:count], np.sort(epoch), max_gap_days)
    load = np.cumsum(windows.size.sum(axis=1))
    for turns in runs(load // PAIRS_AT_ONCE):
        first, size = windows.first[turns], windows.size[turns]
        turn = np.repeat(np.arange(count)[turns], size.sum(axis=1))
        partner = by_date[ranges(first.ravel(), size.ravel())]
        yield queue[np.column_stack([turn, partner])[turn < partner]]


def long_partners(epoch: Float[np.ndarray, "n"], max_gap_days: float) -> Int[np.ndarray, "n"]:
    """How many of these epochs lie a long gap from each one."""
    return np.asarray(_long_gaps(epoch, np.sort(epoch), max_gap_days).size.sum(axis=1))
