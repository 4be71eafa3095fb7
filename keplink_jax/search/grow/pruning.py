"""Cutting off the part of a linkage that the evidence does not support."""

import numpy as np

from keplink_jax.data.linkages import Linkages
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.runtime.groups import Ragged, best_in_group
from keplink_jax.search.grow.fitting import fit_linkages
from keplink_jax.search.thresholds import CONFIRM_NIGHTS, MEMBER_BEFORE_GAP_ODDS, STRONG_ODDS


def _stronger_parts(linkages: Linkages) -> Ragged:
    """Each without its weakest tracklet, or else the longer side of its weakest gap."""
    members, owner = linkages.members, linkages.members.owner
    weakest_member = linkages.member_odds.fold(np.minimum)
    by_member = weakest_member <= linkages.gap_odds.fold(np.minimum) + MEMBER_BEFORE_GAP_ODDS
    cut = best_in_group(owner, linkages.gap_odds.values)
    keeps_start = 2 * (cut + 1 - members.first) >= members.length
    on_longer_side = (np.arange(len(owner)) <= cut[owner]) == keeps_start[owner]
    is_stronger = linkages.member_odds.values != weakest_member[owner]
    return members.where(np.where(by_member[owner], is_stronger, on_longer_side))


def prune(
    tracklets: TrackletTable, linkages: Linkages, nights: np.ndarray | int = CONFIRM_NIGHTS
) -> Linkages:
    """Cut each linkage at its weak splits, as long as that leaves so many nights."""
    changed, needed = np.arange(len(linkages)), np.broadcast_to(nights, len(linkages))
    while len(weak := changed[linkages.weakest[changed] < STRONG_ODDS]):
        parts = linkages[weak].with_members(_stronger_parts(linkages[weak]))
        enough = tracklets.nights(parts.members) >= needed[weak]
        fitted = fit_linkages(tracklets, parts[enough])
        changed = weak[enough][fitted.good]
        linkages = linkages.replaced(changed, fitted.passed)
    return linkages
