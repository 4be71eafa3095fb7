"""What the Minor Planet Center asks of the tracklets that a link names, whatever its orbit."""

import re

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from keplink_jax.astrometry.records import Records
from keplink_jax.kernels.constants import ARCSEC, DAY_S
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.runtime.groups import factorize

# With the signs that only its older names have.
_TRKSUB = re.compile(r"[A-Za-z0-9_\- ?+@.()/\\]{1,8}")
FORMED_NAME = re.compile("k[0-9a-z]{6}")  # of a tracklet that was formed here
_NEAR_ARCSEC, _NEAR_S = 2.0, 2.0
_AT_ONCE = 1 << 16  # detections, which bounds the memory
NO_TRKSUB = "a tracklet's name is no trkSub"
NEAR_DUPLICATE = "a detection is within 2 arcsec and 2 s of another tracklet's"


def _lacks_trksub(r: Records) -> Bool[np.ndarray, "n"]:
    """A survey's number for an object, however short, is not what its detections were sent as."""
    names, which = factorize(r.name)
    is_valid = np.array([_TRKSUB.fullmatch(name) is not None for name in names], bool)
    is_number = np.array([name.lstrip("-").isdigit() for name in names], bool)
    return ~is_valid[which] | (is_number[which] & (r.name == r.designation))


def cannot_be_sent(
    trksubs: np.ndarray, tracklet: Int[np.ndarray, "n"], rejected: Bool[np.ndarray, "n"]
) -> Bool[np.ndarray, "n"]:
    """The detections of tracklets that were formed here, and have under two but for outliers."""
    found = np.bincount(tracklet, ~rejected)[tracklet] < 2
    found[found] = [FORMED_NAME.fullmatch(name) is not None for name in trksubs[found]]
    return np.asarray(found)


def _points(r: Records) -> Float[np.ndarray, "n 4"]:
    """Place and time, in units of what counts as near."""
    sight = r.sight()
    return np.column_stack([sight / (_NEAR_ARCSEC * ARCSEC), r.mjd_utc * DAY_S / _NEAR_S])


def _tree(r: Records) -> KDTree:
    return KDTree(_points(r), balanced_tree=False, compact_nodes=False)


def may_be_duplicates(others: Records, of: Records) -> Bool[np.ndarray, "others"]:
    """Leaves the few of an archive's detections that `detection_faults` needs to see."""
    tree, found = _tree(of), np.zeros(len(others), bool)
    for start in range(0, len(others), _AT_ONCE):
        some = slice(start, start + _AT_ONCE)
        apart, _ = tree.query(_points(others[some]), p=np.inf, distance_upper_bound=2.0)
        found[some] = np.isfinite(apart)
    return found


def _has_near_duplicate(r: Records, formed: np.ndarray, others: Records) -> Bool[np.ndarray, "n"]:
    tree = _tree(both := Records.concatenate([r, others]))
    one, other = pairs = tree.query_pairs(1.0, p=np.inf, output_type="ndarray").T
    tracklet, apart = both.track_id, length(tree.data[one, :3] - tree.data[other, :3])
    is_copy = np.append(formed, np.zeros(len(others), bool))[pairs].all(axis=0) & (apart == 0)
    near = (apart <= 1) & (tracklet[one] != tracklet[other]) & ~is_copy
    return np.isin(np.arange(len(r)), pairs[:, near])


def detection_faults(r: Records, *, formed: np.ndarray, others: Records) -> np.ndarray:
    """For each detection, the rule that it makes its link fail, or "".

    Each has its tracklet as its `track_id`, and its trkSub as its `name`. Tracklets that were
    `formed` may compete for one detection. The `others` are further ones that the MPC has.
    """
    if not len(r):
        return np.zeros(0, object)
    faults = {NO_TRKSUB: _lacks_trksub(r), NEAR_DUPLICATE: _has_near_duplicate(r, formed, others)}
    is_new = r.mpc_name == ""  # the others go by their designation, and are published
    return np.select([own & is_new for own in faults.values()], list(faults), "").astype(object)


def first_faults(faults: np.ndarray, owner: np.ndarray, owners: int) -> np.ndarray:
    """Of each owner of detections."""
    first = np.full(owners, "", object)
    for fault in (NEAR_DUPLICATE, NO_TRKSUB):
        first[owner[faults == fault]] = fault
    return first
