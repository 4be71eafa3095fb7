"""Which pairs are worth solving. These tests cost nanoseconds, where a solution costs microseconds."""

import numpy as np
from scipy.spatial import KDTree

from keplink_jax.astrometry.sky import dot, length
from keplink_jax.kernels.constants import EARTH_RADIUS, MU, TWO_PI
from keplink_jax.kernels.two_arc import MAX_TURN
from keplink_jax.rows import runs
from keplink_jax.search.catalog import Catalog

SHORT_GAP = 16.0  # days; up to here a sky index finds a tracklet's partners
_CURVED_GAP = 120.0  # days; up to here the motion on the sky still says where an asteroid can be
_EARTH_RATE = 0.0172  # rad/day, and au/day


def _nearness(catalog: Catalog, index: np.ndarray) -> np.ndarray:
    """A generous inverse distance: only near objects move fast, though some move slowly."""
    return np.clip(catalog.speed[index] / 0.004, 1.0, 30.0)


def _tolerances(catalog: Catalog, index: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One tracklet's share of how far a pair may miss steady acceleration, and of how much its rate may change.

    The terms are noise, the diurnal parallax, and the turning of the observer's and the object's velocities.
    """
    near, speed = _nearness(catalog, index), catalog.speed[index]
    jitter = 4 * catalog.rate_sigma[index] + TWO_PI * EARTH_RADIUS * near
    turning = _EARTH_RATE + 0.5 * speed
    acceleration = _EARTH_RATE**2 * 0.6 * near + turning * speed
    return 0.5 * gap * jitter + acceleration * turning * gap**3 / 8, jitter + 0.5 * acceleration * gap


def _moves_smoothly(catalog: Catalog, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The trapezoid rule: the step on the sky is the gap times the mean of the two rates."""
    gap = catalog.epoch[second] - catalog.epoch[first]
    rate1, rate2 = catalog.rate[first], catalog.rate[second]
    miss = length(catalog.sight[second] - catalog.sight[first] - 0.5 * gap[:, None] * (rate1 + rate2))
    (place1, change1), (place2, change2) = (_tolerances(catalog, index, np.abs(gap)) for index in (first, second))
    return (miss < place1 + place2) & (length(rate2 - rate1) < change1 + change2)


def neighbours(
    catalog: Catalog, anchors: np.ndarray, partners: np.ndarray, longest: float
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs at most `longest` days apart that move smoothly, found by a sky index for each night."""
    c = catalog
    found = [np.zeros((2, 0), np.int64)]
    anchors, partners = (index[np.argsort(c.night[index], kind="stable")] for index in (anchors, partners))
    anchor_nights = c.night[anchors]
    for rows in runs(c.night[partners]):
        group, night = partners[rows], c.night[partners[rows.start]]
        near = anchors[slice(*np.searchsorted(anchor_nights, [night - longest - 1, night + longest + 2]))]
        near = near[c.night[near] != night]
        if not len(near):
            continue
        # Partners are carried to one moment, and anchors to it by their own rates.
        moment = c.epoch[group].mean()
        tree = KDTree(c.sight[group] + c.rate[group] * (moment - c.epoch[group])[:, None])
        gap = moment - c.epoch[near]
        place, change = _tolerances(c, near, np.abs(gap) + np.ptp(c.epoch[group]))
        hits = tree.query_ball_point(c.sight[near] + c.rate[near] * gap[:, None], 2.5 * place + np.abs(gap) * change)
        first = np.repeat(near, [len(hit) for hit in hits])
        second = group[np.concatenate(hits).astype(np.int64)]
        keep = _moves_smoothly(c, first, second) & (np.abs(c.epoch[second] - c.epoch[first]) <= longest)
        found.append(np.stack([first[keep], second[keep]]))
    first, second = np.hstack(found)
    return first, second


def chord_applies(catalog: Catalog, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Could both tracklets be far enough out to have covered only a small part of an orbit?"""
    c = catalog
    gap = np.abs(c.epoch[second] - c.epoch[first])
    outermost = np.minimum(c.farthest[first], c.farthest[second]) + 1
    maybe = np.flatnonzero(MU * gap**2 < MAX_TURN**2 * outermost**3)
    first, second, gap = first[maybe], second[maybe], gap[maybe]
    innermost = np.cbrt(MU * gap**2 / MAX_TURN**2)
    reachable = dot(c.sight[first], c.sight[second]) > np.cos(np.minimum(MAX_TURN + 2 / innermost, np.pi))
    applies = np.zeros(len(outermost), bool)
    applies[maybe] = reachable & ((gap > _CURVED_GAP) | _moves_smoothly(c, first, second))
    return applies
