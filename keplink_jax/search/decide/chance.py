"""What many tries do to the evidence, and how many confirmed linkages are false all the same.

A split parts a linkage in two, and so takes either part for real. In a crowd that is too kind:
chance offers countless pairs of seasons, and now and then a third that fits. There a linkage must
also beat the view that each of its seasons is an object of its own.
"""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from keplink_jax.data.linkages import JudgedLinkages, Note
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.thresholds import SEASON_DAYS
from keplink_jax.runtime.groups import factorize
from keplink_jax.search import thresholds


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
    tracklets: TrackletTable, judged: JudgedLinkages, searched: TrackletTable
) -> JudgedLinkages:
    """The verdicts in the crowd that was `searched`. Chance's many weak linkages are left out."""
    members = judged.members
    crowds = _least_crowds(searched, tracklets.stated.station[tracklets.first_row])
    sizes = members.reduce(np.maximum, crowds), searched.has_rate.sum()
    own, whole = (np.log(size / thresholds.UNDISCOUNTED_TRACKLETS) for size in sizes)
    gap = np.diff(tracklets.epoch[members.values], prepend=0.0)
    gap[members.first] = 0.0
    seasons = np.where(members.count(gap > SEASON_DAYS) > 0, judged.season_odds, np.inf)
    # The odds were taken against the density of all tracklets, which is more than its own crowd's.
    relief = max(whole, 0) - np.maximum(own, 0)
    odds = np.minimum(judged.log_odds, seasons - thresholds.DISCOUNT * own) + relief
    by_odds = np.where(odds < thresholds.CONFIRM_ODDS, Note.WEAK, Note.CONFIRMED)
    note = np.where(np.isin(judged.note, (Note.CONFIRMED, Note.WEAK)), by_odds, judged.note)
    judged = replace(judged, note=note, log_odds=odds)[odds > thresholds.CANDIDATE_ODDS]
    return judged[np.argsort(judged.note != Note.CONFIRMED, kind="stable")]


def expected_false(note: np.ndarray, log_odds: np.ndarray) -> float:
    """Among the confirmed linkages, from the number that just failed to be confirmed.

    Chance's linkages thin out exponentially with their odds. This takes all the near misses for
    chance's, so it errs high where many real objects have weak evidence.
    """
    least = thresholds.CONFIRM_ODDS - thresholds.NEAR_MISS_ODDS
    near_misses = int(((note == Note.WEAK) & (log_odds >= least)).sum())
    # The half is Jeffreys's prior for a count: to have seen none does not prove that none can be.
    return (near_misses + 0.5) / math.expm1(thresholds.CHANCE_DECAY * thresholds.NEAR_MISS_ODDS)
