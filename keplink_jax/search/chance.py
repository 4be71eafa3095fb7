"""What many tries do to the evidence, and how many confirmed linkages are false all the same.

A joint of `fits/evidence.py` parts a linkage in two, and so takes either part for real. In a crowd
that is too kind: chance offers countless pairs of seasons, and now and then a third that fits.
There a linkage must also beat the view that each of its seasons is an object of its own.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.kernels.fits.splits import SplitOdds
from keplink_jax.kernels.thresholds import SEASON_DAYS
from keplink_jax.orbits.n_body import ONE_ITERATION, fit_groups, orbits_at_anchors
from keplink_jax.runtime.groups import Ragged, factorize
from keplink_jax.search import thresholds
from keplink_jax.search.conflicts import WEAK, Settled
from keplink_jax.search.linkage import Linkage
from keplink_jax.tracking.table import TrackletTable


def _odds_against_seasons(
    tracklets: TrackletTable, linkages: Sequence[Linkage]
) -> Float[np.ndarray, "n"]:
    """Infinite for a linkage within one season."""
    members = Ragged.of([own.members for own in linkages])
    gap = np.diff(tracklets.epoch[members.values], prepend=0.0)
    gap[members.first] = 0.0
    odds, several = np.full(len(linkages), np.inf), np.unique(members.owner[gap > SEASON_DAYS])
    if not len(several):
        return odds
    chosen = [linkages[k] for k in several.tolist()]
    groups, rejected = [own.members for own in chosen], [own.rejected for own in chosen]
    guess = orbits_at_anchors(tracklets, chosen)
    for batch in fit_groups(tracklets, groups, guess, ONE_ITERATION, SplitOdds, rejected=rejected):
        odds[several[batch.which]] = batch.detail.against_seasons
    return odds


def _least_crowds(searched: TrackletTable, codes: np.ndarray) -> Int[np.ndarray, "codes"]:
    """For each station, the tracklets of all those that have no more than it has.

    A large survey gives chance no further tries among the tracklets of small ones. So a linkage
    answers for the least of these nested crowds that holds it.
    """
    stations = searched.stated.station[searched.first_row[searched.has_rate]]
    _, which = factorize(np.concatenate([stations, codes]))
    count = np.bincount(which[: len(stations)], minlength=which.max() + 1)
    ordered = np.sort(count)
    return np.cumsum(ordered)[np.searchsorted(ordered, count, "right") - 1][which[len(stations) :]]


def discounted(
    tracklets: TrackletTable, settled: Sequence[Settled], searched: TrackletTable
) -> list[Settled]:
    """The verdicts in the crowd that was `searched`, confirmed linkages first.

    Chance's many weak ones are left out.
    """
    linkages = [item.linkage for item in settled]
    crowds = _least_crowds(searched, tracklets.stated.station[tracklets.first_row])
    own = Ragged.of([linkage.members for linkage in linkages]).reduce(np.maximum, crowds)
    sizes = own, searched.has_rate.sum()
    own, whole = (np.log(size / thresholds.UNDISCOUNTED_TRACKLETS) for size in sizes)
    seasons = _odds_against_seasons(tracklets, linkages) - thresholds.DISCOUNT * own
    # The odds were taken against the density of all tracklets, which is more than its own crowd's.
    relief = max(whole, 0) - np.maximum(own, 0)
    odds = np.minimum([item.log_odds for item in settled], seasons) + relief
    judged = []
    for item, log_odds in zip(settled, odds.tolist(), strict=True):
        by_odds = WEAK if log_odds < thresholds.CONFIRM_ODDS else ""
        note = by_odds if item.note in ("", WEAK) else item.note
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
