"""Repeats: further tracklets of one object from the same station and night.

A field was observed twice, its images were measured twice, or one run of detections was reported
in pieces. The most precise tracklet stands for the others in the search.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.numerics.sphere import dot
from keplink_jax.runtime.groups import best_in_group

_CHI2 = 25.0  # of two tracklets about one line: 4 dof, loses 5e-5
_BEND = 0.01  # of the speed, by which the rate may change between two of them
# rad. However poor their rates, they must meet within this, or a deep field's neighbours would.
_WIDEST_MISS = 5 * ARCSEC
# Each is compared with so many others, within so many rad at the middle of their night. Those of a
# long run are joined through their neighbours.
_NEIGHBOURS, _RADIUS = 8, 1e-3
_AT_ONCE = 1 << 16  # bounds the memory for their neighbours


class SkyLines(NamedTuple):
    """Tracklets as lines on the sky, in rad and days."""

    visit: Int[np.ndarray, "n"]  # a number for each station and night
    epoch: Float[np.ndarray, "n"]
    sight: Float[np.ndarray, "n 3"]
    rate: Float[np.ndarray, "n 3"]
    position_sigma: Float[np.ndarray, "n"]
    rate_sigma: Float[np.ndarray, "n"]


def _on_one_line(a: SkyLines, b: SkyLines) -> Bool[np.ndarray, "pairs"]:
    wait, rate, change = b.epoch - a.epoch, (a.rate + b.rate) / 2, b.rate - a.rate
    miss = b.sight - a.sight - rate * wait[:, None]
    of_rate = a.rate_sigma**2 + b.rate_sigma**2 + _BEND**2 * dot(rate, rate)
    of_place = a.position_sigma**2 + b.position_sigma**2 + of_rate * wait**2 / 4
    chi2 = dot(change, change) / of_rate + dot(miss, miss) / of_place
    return np.asarray((chi2 < _CHI2) & (dot(miss, miss) < _WIDEST_MISS**2))


def _neighbours(tracks: SkyLines) -> Int[np.ndarray, "2 pairs"]:
    count = np.maximum(np.bincount(tracks.visit), 1)
    wait = (np.bincount(tracks.visit, tracks.epoch) / count)[tracks.visit] - tracks.epoch
    points = np.column_stack([tracks.sight + tracks.rate * wait[:, None], tracks.visit])
    tree, pairs = KDTree(points, balanced_tree=False), []
    for rows in np.array_split(np.arange(len(points)), len(points) // _AT_ONCE + 1):
        _, near = tree.query(points[rows], _NEIGHBOURS + 1, distance_upper_bound=_RADIUS)
        own, place = np.nonzero((near < len(points)) & (near != rows[:, None]))
        pairs.append(np.stack([rows[own], near[own, place]]))
    return np.concatenate(pairs, axis=1)


def most_precise_on_track(tracks: SkyLines) -> Int[np.ndarray, "n"]:
    """For each tracklet, the one that stands for it. Mostly that is itself."""
    if not (count := len(tracks.epoch)):
        return np.zeros(0, np.int64)
    pairs = _neighbours(tracks)
    pairs = pairs[:, _on_one_line(*(SkyLines._make(x[end] for x in tracks) for end in pairs))]
    _, track = connected_components(coo_array((np.ones(pairs.shape[1]), pairs), (count, count)))
    return np.asarray(best_in_group(track, tracks.rate_sigma)[track])
