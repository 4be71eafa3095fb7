"""What many tries do to the evidence, and how many confirmed linkages are false all the same.

A joint of `evidence.py` parts a linkage in two, and so takes either part for real. In a crowd that
is too kind: chance offers countless pairs of seasons, and now and then a third that fits. There a
linkage must also beat the view that each of its seasons is an object of its own.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from keplink_jax.orbits.n_body import FitPlan, fit_groups, orbits_at_anchors
from keplink_jax.search import thresholds
from keplink_jax.search.conflicts import WEAK, Settled
from keplink_jax.search.evidence import weigh_seasons
from keplink_jax.search.linkage import Linkage
from keplink_jax.tracklets.table import TrackletTable

_ONE_LOOK = FitPlan(rounds=(1,))  # each linkage is at its best fit already


def _season_odds(tracklets: TrackletTable, linkages: Sequence[Linkage]) -> Float[np.ndarray, "n"]:
    """Infinite for a linkage within one season."""
    seasons = [
        np.cumsum(np.diff(epochs, prepend=epochs[0]) > thresholds.SEASON_DAYS)
        for epochs in (tracklets.epoch[list(linkage.members)] for linkage in linkages)
    ]
    odds, several = np.full(len(linkages), np.inf), np.flatnonzero([own[-1] for own in seasons])
    if not len(several):
        return odds
    chosen = [linkages[k] for k in several.tolist()]
    groups, rejected = [own.members for own in chosen], [own.rejected for own in chosen]
    guess = orbits_at_anchors(tracklets, chosen)
    for batch in fit_groups(tracklets, groups, guess, _ONE_LOOK, rejected=rejected):
        for lane, k in enumerate(several[batch.which]):
            _, seen, fits = jax.tree.map(lambda leaf, lane=lane: leaf[lane, None], batch)
            members = np.array([linkages[k].members])
            (odds[k],) = weigh_seasons(tracklets, members, seasons[k], seen=seen, fits=fits)
    return odds


def discounted(tracklets: TrackletTable, settled: Sequence[Settled]) -> list[Settled]:
    """The verdicts in a crowd, confirmed linkages first. Chance's many weak ones are left out."""
    crowd = max(tracklets.has_rate.sum() / thresholds.UNDISCOUNTED_TRACKLETS, 1)
    seasons = _season_odds(tracklets, [item.linkage for item in settled])
    judged = []
    for item, odds in zip(settled, seasons - thresholds.DISCOUNT * math.log(crowd), strict=True):
        log_odds = min(item.log_odds, float(odds))
        note = item.note or (WEAK if log_odds < thresholds.CONFIRM_ODDS else "")
        if log_odds > thresholds.CANDIDATE_ODDS:
            judged.append(Settled(item.linkage, note=note, log_odds=log_odds))
    return sorted(judged, key=lambda item: bool(item.note))


def expected_false(settled: Sequence[Settled]) -> float:
    """Among the confirmed linkages, from the number that just failed to be confirmed.

    Chance's linkages thin out exponentially with their odds. This takes all the near misses for
    chance's, so it errs high where many real objects have weak evidence.
    """
    least = thresholds.CONFIRM_ODDS - thresholds.NEAR_MISS_ODDS
    near_misses = sum(item.note == WEAK and item.log_odds >= least for item in settled)
    # The half is Jeffreys's prior for a count: to have seen none does not prove that none can be.
    return (near_misses + 0.5) / math.expm1(thresholds.CHANCE_DECAY * thresholds.NEAR_MISS_ODDS)
