"""Pairs of tracklets that could be one satellite of the Earth.

About the Earth, as about the Sun, a trial distance gives a tracklet its angular momentum. Two
tracklets of one satellite have distances at which theirs agree.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from keplink_jax.astrometry.centres import THE_EARTH
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.runtime.groups import best_in_group
from keplink_jax.search import thresholds

# au. A nearer body turns too far in a day for ranging. The momentum changes by 10% at each step.
_DISTANCES = np.geomspace(0.001, THE_EARTH.hill_radius, 48)


class _Placed(NamedTuple):
    """Tracklets at trial distances."""

    tracklet: Int[np.ndarray, "n"]
    position: Float[np.ndarray, "n 3"]  # geocentric
    momentum: Float[np.ndarray, "n 3"]


def _bound_trials(tracklets: TrackletTable, among: Int[np.ndarray, "some"]) -> _Placed:
    """The speed along the line of sight is unknown, and adds little to the momentum."""
    observer = np.hstack([tracklets.observer[among], tracklets.observer_velocity[among]])
    station = observer - THE_EARTH.state(tracklets.epoch[among])
    motion = np.hstack([tracklets.sight[among], tracklets.rate[among]])
    state = station[:, None] + _DISTANCES[:, None] * motion[:, None]
    row, _ = bound = np.nonzero(THE_EARTH.holds(state))
    position, velocity = state[bound][:, POSITION], state[bound][:, VELOCITY]
    return _Placed(among[row], position, np.cross(position, velocity))


def _lag(tracklets: TrackletTable, first: _Placed, second: _Placed) -> Float[np.ndarray, "n"]:
    """The angle between them, over what their mean rate would cover, less 1."""
    across = dot(np.cross(first.position, second.position), first.momentum) / length(first.momentum)
    angle = np.arctan2(across, dot(first.position, second.position))
    rate = length(first.momentum) / (length(first.position) * length(second.position))
    days = tracklets.epoch[second.tracklet] - tracklets.epoch[first.tracklet]
    return np.asarray(angle / (rate * days) - 1)


def earth_pairs(tracklets: TrackletTable, among: Int[np.ndarray, "some"]) -> Int[np.ndarray, "n 2"]:
    """Each tracklet with its likeliest partner of the next few nights, the best pairs first."""
    trials, tolerance = _bound_trials(tracklets, among), thresholds.SATELLITE_MISMATCH
    size = length(trials.momentum)
    night = tracklets.night[trials.tracklet]  # as a coordinate, it keeps other nights out of reach
    points = np.column_stack([trials.momentum / size[:, None], np.log(size), night])
    tree, pairs, mismatches = KDTree(points, balanced_tree=False), [], []
    for gap in range(1, thresholds.SATELLITE_NIGHTS + 1):
        apart, other = tree.query(
            points + np.array([0, 0, 0, 0, gap]), k=3, distance_upper_bound=tolerance
        )
        own, _ = found = np.nonzero(np.isfinite(apart))
        first, second = (_Placed._make(x[rows] for x in trials) for rows in (own, other[found]))
        pairs.append(np.column_stack([first.tracklet, second.tracklet]))
        mismatches.append(np.hypot(apart[found], _lag(tracklets, first, second)))
    ends, mismatch = np.concatenate(pairs), np.concatenate(mismatches)
    best = best_in_group(ends[:, 0], mismatch)
    best = best[mismatch[best] < tolerance]
    return np.sort(ends[best[np.argsort(mismatch[best], kind="stable")]], axis=1)
