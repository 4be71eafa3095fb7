"""What the Minor Planet Center asks of the tracklets that a link names, whatever its orbit."""

import re

import numpy as np
from jaxtyping import Bool
from scipy.spatial import KDTree

from keplink_jax.astrometry.records import Records
from keplink_jax.kernels.constants import ARCSEC, DAY_S
from keplink_jax.kernels.numerics.sphere import length, sky_basis
from keplink_jax.runtime.groups import factorize

# With the signs that only its older names have.
_TRKSUB = re.compile(r"[A-Za-z0-9_\- ?+@.()/\\]{1,8}")
_NEAR_ARCSEC, _NEAR_S = 2.0, 2.0
NO_TRKSUB = "a tracklet's name is no trkSub"
NEAR_DUPLICATE = "a detection is within 2 arcsec and 2 s of another tracklet's"


def _lacks_trksub(r: Records) -> Bool[np.ndarray, "n"]:
    """A survey's number for an object, however short, is not what its detections were sent as."""
    names, which = factorize(r.name)
    is_valid = np.array([_TRKSUB.fullmatch(name) is not None for name in names], bool)
    is_number = np.array([name.lstrip("-").isdigit() for name in names], bool)
    return ~is_valid[which] | (is_number[which] & (r.name == r.designation))


def _has_near_duplicate(r: Records, formed: np.ndarray, others: Records) -> Bool[np.ndarray, "n"]:
    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(r, name), getattr(others, name)])

    sight = sky_basis(np.radians(joined("ra_deg")), np.radians(joined("dec_deg"))).sight
    place, time = sight / (_NEAR_ARCSEC * ARCSEC), joined("mjd_utc") * DAY_S / _NEAR_S
    tree = KDTree(np.column_stack([place, time]), balanced_tree=False, compact_nodes=False)
    one, other = pairs = tree.query_pairs(1.0, p=np.inf, output_type="ndarray").T
    tracklet, apart = joined("track_id"), length(place[one] - place[other])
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
