"""How many detections or tracklets there are like each one: the measure of chance."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.runtime.devices import worker_count

# For a lone detection: several times an object's own in a night, which lie close.
SKY_NEIGHBOURS = 24
# A tracklet's density is measured to the 4th most similar rate among the 40 nearest on the sky: few
# enough to follow a survey's footprint, and enough for an error of about one half.
_PLACE_NEIGHBOURS, _RATE_NEIGHBOURS = 40, 4
_LEAST_SKY_RADIUS, _LEAST_SPEED = 1e-3, 1e-4  # rad and rad/day; these keep a density finite
_AT_ONCE = 1 << 14  # bounds the memory for their neighbours
# Where most tracklets are chance's, the nearest on the sky say little of the real ones' rates. Then
# a difference in rate counts as the distance that it covers in so many days, and this many are
# sought in place and rate at once.
_RATE_DAYS, _PHASE_NEIGHBOURS = 30.0, 8
_WIDEST_FIELD = 0.1  # rad, about that of the widest survey cameras
_LEAST_RADIUS = 1e-4  # rad; keeps the density of a clump of detections finite
_BETWEEN_GROUPS = 4.0  # in a further coordinate: more than the sky's diameter


def sky_density(
    sight: Float[np.ndarray, "n 3"], neighbours: int, within: Int[np.ndarray, "n"] | None = None
) -> Float[np.ndarray, "n"]:
    """Per steradian, to so many neighbours; of its own group alone, if `within` numbers those."""
    points = sight if within is None else np.column_stack([sight, _BETWEEN_GROUPS * within])
    tree, density = KDTree(points, balanced_tree=False), np.zeros(len(sight))
    for rows in np.array_split(np.arange(len(sight)), len(sight) // _AT_ONCE + 1):
        # The nearest of all is the detection itself.
        apart, _ = tree.query(
            points[rows], neighbours + 1, distance_upper_bound=_WIDEST_FIELD, workers=worker_count()
        )
        inside = np.isfinite(apart[:, 1:-1]).sum(axis=1)
        radius = np.minimum(apart[:, -1], _WIDEST_FIELD)
        density[rows] = np.maximum(inside, 1) / (np.pi * (radius**2 + _LEAST_RADIUS**2))
    return density


def log_tracklet_density(
    sight: Float[np.ndarray, "n 3"],
    rate: Float[np.ndarray, "n 3"],
    rate_sigma: Float[np.ndarray, "n"],
    *,
    mostly_chance: bool,
) -> Float[np.ndarray, "n"]:
    """Per steradian and (rad/day)^2, over all nights.

    That is k neighbours in a volume (pi r^2) (pi s^2), where r is a distance on the sky and s a
    difference in rate.
    """
    count = min(_PLACE_NEIGHBOURS, len(sight) - 1)
    if count < _RATE_NEIGHBOURS:  # too few to tell: spread them over the whole sky
        return _log_even_density(len(sight), rate)
    if mostly_chance and count > _PHASE_NEIGHBOURS:
        points = np.hstack([sight, _RATE_DAYS * rate])
        return _log_phase_density(points, points, rate_sigma)
    tree, log_density = KDTree(sight), np.zeros(len(sight))
    for rows in np.array_split(np.arange(len(sight)), len(sight) // _AT_ONCE + 1):
        apart, near = tree.query(sight[rows], np.arange(2, count + 2))
        unlike = np.sort(length(rate[near] - rate[rows, None]), axis=1)
        r_squared = apart.max(axis=1) ** 2 + _LEAST_SKY_RADIUS**2
        s_squared = unlike[:, _RATE_NEIGHBOURS - 1] ** 2 + rate_sigma[rows] ** 2
        log_density[rows] = np.log(_RATE_NEIGHBOURS / (np.pi**2 * r_squared * s_squared))
    return log_density


def log_density_among_tracklets(
    sight: Float[np.ndarray, "n 3"],
    rate: Float[np.ndarray, "n 3"],
    tracklet_sight: Float[np.ndarray, "tracklets 3"],
    tracklet_rate: Float[np.ndarray, "tracklets 3"],
) -> Float[np.ndarray, "n"]:
    """The same for objects that have no tracklet among the others, but count as one each."""
    points = np.hstack([sight, _RATE_DAYS * rate])
    everyone = np.vstack([points, np.hstack([tracklet_sight, _RATE_DAYS * tracklet_rate])])
    if len(everyone) <= _PHASE_NEIGHBOURS:
        return _log_even_density(len(everyone), rate)
    return _log_phase_density(everyone, points, np.zeros(len(points)))


def _log_even_density(count: int, rate: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n"]:
    return np.log(count / (4 * np.pi**2 * (length(rate) ** 2 + _LEAST_SPEED**2)))


def _log_phase_density(
    everyone: Float[np.ndarray, "all 6"],
    points: Float[np.ndarray, "n 6"],
    rate_sigma: Float[np.ndarray, "n"],
) -> Float[np.ndarray, "n"]:
    """The volume is a ball of four dimensions, which is half that of its two discs."""
    tree = KDTree(everyone, balanced_tree=False)
    apart, _ = tree.query(points, [_PHASE_NEIGHBOURS + 1], workers=worker_count())
    r_squared = apart[:, 0] ** 2 + _LEAST_SKY_RADIUS**2
    s_squared = r_squared / _RATE_DAYS**2 + rate_sigma**2
    return np.log(2 * (_PHASE_NEIGHBOURS - 1) / (np.pi**2 * r_squared * s_squared))
