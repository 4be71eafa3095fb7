"""Which pairs to try. Each way takes a queue of tracklets, whose first `count` are the anchors.

It pairs an anchor only with what comes after it in the queue, so that no pair is solved twice.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from keplink_jax.runtime.groups import runs
from keplink_jax.search.thresholds import INDEX_REACH
from keplink_jax.tracklets.motion import SHORT_GAP_DAYS, moves_smoothly, tolerances
from keplink_jax.tracklets.table import TrackletTable

PAIRS_AT_ONCE = 1 << 20  # bounds the memory for lists of pairs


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


def all_long_pairs(
    tracklets: TrackletTable, queue: np.ndarray, *, count: int, max_gap_days: float
) -> Iterator[Int[np.ndarray, "n 2"]]:
    """Over longer gaps: every pair, a bounded number at a time."""
    step, epoch = max(1, PAIRS_AT_ONCE // len(queue)), tracklets.epoch[queue]
    for start in range(0, count, step):
        turns = np.arange(start, min(start + step, count))
        gap = np.abs(epoch[turns, None] - epoch)
        later = turns[:, None] < np.arange(len(queue))
        turn, partner = np.nonzero((gap > SHORT_GAP_DAYS) & (gap <= max_gap_days) & later)
        yield queue[np.stack([turns[turn], partner], axis=-1)]


def long_partners(epoch: Float[np.ndarray, "n"], max_gap_days: float) -> Int[np.ndarray, "n"]:
    """How many of these epochs lie a long gap from each one, before or after it."""
    ordered = np.sort(epoch)
    outer, inner = (
        np.searchsorted(ordered, epoch + gap, "right") - np.searchsorted(ordered, epoch - gap)
        for gap in (max_gap_days, SHORT_GAP_DAYS)
    )
    return np.maximum(outer - inner, 0)
