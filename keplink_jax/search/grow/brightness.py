"""What brightness adds to the evidence for a linkage: its tracklets should agree about H."""

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.kernels.dynamics.photometry import NIGHT_SIGMA, agreement_odds
from keplink_jax.runtime.groups import mean_in_groups, median_in_groups

# mag from the median, within which a tracklet is held when it is one of the others: two sigmas.
_LONGEST_PULL = 2 * NIGHT_SIGMA


def brightness_odds(
    absolute: Float[np.ndarray, "detections"],
    log_chance: Float[np.ndarray, "detections"],
    tracklet: Int[np.ndarray, "detections"],
    owner: Int[np.ndarray, "tracklets"],
) -> tuple[Float[np.ndarray, "tracklets"], Float[np.ndarray, "linkages"]]:
    """The odds that each tracklet's H is that of its linkage's others, and that all are the same.

    Args:
        absolute: Each detection's H, or NaN if it is unknown or an outlier's.
        log_chance: The log density of unrelated detections' magnitudes at each one's.
        owner: The linkage of each tracklet.
    """
    seen, linkages = np.isfinite(absolute), owner[-1] + 1
    own, chance = (
        mean_in_groups(tracklet[seen], column[seen], len(owner))
        for column in (absolute, log_chance)
    )
    known = np.isfinite(own)
    count = np.bincount(owner[known], minlength=linkages)
    median = median_in_groups(owner[known], own[known], linkages)[owner]
    pull = np.clip(own - median, -_LONGEST_PULL, _LONGEST_PULL)
    others = np.where(count > 1, count - 1, np.nan)[owner]
    expected = median + (np.bincount(owner[known], pull[known], linkages)[owner] - pull) / others
    odds = agreement_odds(own - expected, NIGHT_SIGMA**2 * (1 + 1 / others), chance)
    return odds, np.bincount(owner, odds) * (1 - 1 / np.maximum(count, 1))
