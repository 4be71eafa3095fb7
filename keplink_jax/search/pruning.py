"""Cutting off the part of a linkage that the evidence does not vouch for."""

from collections.abc import Sequence

import numpy as np

from keplink_jax.search.linkage import Linkage, fit_linkages
from keplink_jax.search.thresholds import CONFIRM_NIGHTS, CONFIRM_ODDS, MEMBER_BEFORE_GAP_ODDS
from keplink_jax.tracking.table import TrackletTable


def _stronger_part(linkage: Linkage) -> Sequence[int]:
    """Without its weakest sighting, or else the longer side of its weakest gap."""
    members = linkage.members
    if linkage.member_odds.min() <= linkage.gap_odds.min() + MEMBER_BEFORE_GAP_ODDS:
        return np.delete(members, linkage.member_odds == linkage.member_odds.min()).tolist()
    cut = int(linkage.gap_odds.argmin()) + 1
    return max(members[:cut], members[cut:], key=len)


def prune(
    tracklets: TrackletTable, linkages: Sequence[Linkage], nights: int = CONFIRM_NIGHTS
) -> list[Linkage]:
    """Cut each linkage at its weak joints, where that leaves so many nights."""
    result, changed = list(linkages), list(range(len(linkages)))
    while changed:
        parts = {k: _stronger_part(result[k]) for k in changed if result[k].weakest < CONFIRM_ODDS}
        parts = {k: part for k, part in parts.items() if tracklets.nights(part) >= nights}
        fits = fit_linkages(tracklets, [result[k].with_members(part) for k, part in parts.items()])
        changed = []
        for k, fit in zip(parts, fits, strict=True):
            if isinstance(fit, Linkage):
                result[k] = fit
                changed.append(k)
    return result
