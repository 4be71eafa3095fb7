"""Which of an archive's nights and detections a new one may be linked with."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from keplink_jax.astrometry.records import Records
from keplink_jax.astrometry.solar_system import earth_position
from keplink_jax.io.archive.detections import Stored
from keplink_jax.runtime.groups import factorize, runs
from keplink_jax.search.patches import sky

# Nights within this of a new one are searched with it: a lunation, and the slack of its ends.
RECENT_DAYS = 32
_STRETCH_DAYS = 4  # new detections within this are carried to one date
_CELL = np.radians(0.25)  # new detections within this stand for each other


def days_from(nights: Int[np.ndarray, "n"], others: Int[np.ndarray, "k"]) -> Int[np.ndarray, "n"]:
    """To the nearest of the others."""
    others = np.unique(others)
    after = np.searchsorted(others, nights)
    sides = others[np.clip([after - 1, after], 0, len(others) - 1)]
    return np.asarray(np.abs(nights - sides).min(axis=0))


def _directions(records: Records) -> Float[np.ndarray, "n 3"]:
    return sky.seen_from_the_sun(records.sight(), earth_position(records.mjd_tt))


def may_drift_to(old: Stored, new: Stored) -> Bool[np.ndarray, "old"]:
    """Whether a usual drift, as between patches, takes each to a new detection of those weeks."""
    found = np.zeros(len(old), bool)
    if not len(old):
        return found
    new, direction = new[np.argsort(new.night, kind="stable")], _directions(old.records)
    for own in (new.records[rows] for rows in runs(new.night // _STRETCH_DAYS)):
        date = own.mjd_tt.mean()
        cells = np.rint(sky.turned_back(_directions(own), own.mjd_tt - date) / _CELL)
        days = old.records.mjd_tt - date
        rows = np.flatnonzero(~found & (np.abs(days) <= RECENT_DAYS + _STRETCH_DAYS))
        reach = sky.usual_reach(np.abs(days[rows]) + np.abs(own.mjd_tt - date).max()) + _CELL
        tree = KDTree(_CELL * np.unique(cells, axis=0))
        places = sky.turned_back(direction[rows], days[rows])
        found[rows] = tree.query(places, distance_upper_bound=reach.max(initial=0))[0] < reach
    return found


def with_their_tracklets(stored: Stored, chosen: Bool[np.ndarray, "n"]) -> Bool[np.ndarray, "n"]:
    """The chosen ones, and the rest of any given tracklet that has one."""
    names, which = factorize(stored.records.track_id)
    return np.asarray(chosen | (np.isin(which, which[chosen]) & (names != "")[which]))
