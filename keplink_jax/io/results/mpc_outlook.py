"""Which objects one more night would bring within the Minor Planet Center's rules."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
from jaxtyping import Bool

from keplink_jax.io.results import mpc
from keplink_jax.io.results.link_result import LinkResult, owners_of
from keplink_jax.io.results.mpc_tracklets import NEAR_DUPLICATE, NO_TRKSUB
from keplink_jax.runtime.groups import Ragged, factorize, group_numbers

_NEW_NIGHT_DAYS = 0.4  # a gap that no night has within it
_DETECTIONS = 3  # of the tracklet that the observer would take
_BEYOND_MENDING = (mpc.NO_ASTEROID, NO_TRKSUB, NEAR_DUPLICATE)


def _nights(owner: np.ndarray, mjd: np.ndarray) -> np.ndarray:
    """For tracklets in order of object and time: a date that those of one night share."""
    begins = (np.diff(mjd, prepend=-np.inf) > _NEW_NIGHT_DAYS) | (np.diff(owner, prepend=-1) != 0)
    return np.asarray(mjd[begins][np.cumsum(begins) - 1])


def _broken_rules(
    owner: np.ndarray, mjd: np.ndarray, size: np.ndarray, orbit: Mapping[str, np.ndarray]
) -> np.ndarray:
    order = np.lexsort((mjd, owner))
    owner, mjd, size = owner[order], mjd[order], size[order]
    members = Ragged(np.arange(len(owner)), np.bincount(owner))
    columns = {**orbit, "arc_days": members.span(mjd)}
    return mpc.broken_rules(members, _nights(owner, mjd), size, columns)


def one_night_short(
    owner: np.ndarray,
    tracklet: np.ndarray,
    mjd: np.ndarray,
    tonight: float,
    orbits: pa.Table | None = None,
) -> tuple[Bool[np.ndarray, "objects"], Bool[np.ndarray, "objects"]]:
    """Whether each object breaks a rule now, and whether it would keep all with tonight's tracklet.

    The arrays have a row for each detection. Without `orbits`, only the nights count.
    """
    count = owner.max() + 1
    _, first, size = np.unique(
        group_numbers(owner, tracklet), return_index=True, return_counts=True
    )
    orbit = {
        name: np.zeros(count) if orbits is None else orbits[name].to_numpy()
        for name in mpc.ORBIT_COLUMNS
    }
    now = (owner[first], mjd[first], size)
    added = (np.arange(count), np.full(count, tonight), np.full(count, _DETECTIONS))
    owners, dates, sizes = map(np.append, now, added)
    return _broken_rules(*now, orbit) != "", _broken_rules(owners, dates, sizes, orbit) == ""


def linkages_one_night_short(result: LinkResult, tonight: float) -> set[str]:
    """A further night also settles a doubt of keplink's own."""
    if not len(table := result.linkages):
        return set()
    tracklet = factorize(result.residuals["tracklet"].to_numpy()).which
    mjd, rule = result.residuals["mjd_utc"].to_numpy(), table["mpc_rule"].to_numpy()
    _, then_passes = one_night_short(owners_of(result), tracklet, mjd, tonight, table)
    return set(table["linkage"].to_numpy()[then_passes & ~np.isin(rule, ("", *_BEYOND_MENDING))])
