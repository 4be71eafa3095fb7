"""The probability that all the members of a linkage are one object.

Its odds take every tracklet for a real object's that is seen again. How far that holds differs
from run to run, so the run's own linkages supply the prior. docs/method.md has the formulas.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from keplink_jax.data.linkages import JudgedLinkages, Linkages, Note
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.runtime.groups import Ragged, run_starts
from keplink_jax.search import thresholds

_ITERATIONS = 20  # between probabilities and shares, which settle within a few
_TINY = 1e-300
_SLOWEST = 1e-5  # rad/day; tracklets are compared within octaves of speed from here on


def _against_any_split(linkages: Linkages) -> Float[np.ndarray, "n"]:
    """Log odds against all the ways to split each linkage."""
    ends = np.isfinite(linkages.gap_odds.values)  # of the members that count as one tracklet
    ends[linkages.members.last] = True
    member, gap = linkages.member_odds.where(ends), linkages.gap_odds.values[ends]
    # The gap beside an end splits it as that end's own split does, so only the weaker counts.
    for end, beside in ((member.first, member.first), (member.last, member.last - 1)):
        member.values[end] = np.minimum(member.values[end], gap[beside])
    gap[member.first] = gap[member.last - 1] = np.inf
    return -member.holding(np.logaddexp(-member.values, -gap)).fold(np.logaddexp)


def _against_seasons(tracklets: TrackletTable, linkages: Linkages) -> Float[np.ndarray, "n"]:
    """Log odds against one object for each season, where that is not a split in two.

    Those take either part for real. But chance offers countless pairs of seasons, and now and then
    a third that fits. Seasons under a designation are not in question.
    """
    members = linkages.members
    designated = members.count(tracklets.designation[members.values] >= 0)
    applies = (tracklets.seasons(members) > 2) & (designated < 2)
    return np.where(applies, linkages.season_odds, np.inf)


def _speed_class(speed: Float[np.ndarray, "n"]) -> np.ndarray:
    return np.log2(np.maximum(speed, _SLOWEST) / _SLOWEST).astype(np.int64)


def _speed_classes_of(tracklets: TrackletTable, members: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """The linkage and the class of each tracklet that has a rate."""
    begins = run_starts(tracklets.sightings(members))
    first, last = members.values[begins], members.values[np.roll(begins, -1) - 1]
    wait = tracklets.epoch[last] - tracklets.epoch[first]
    between = length(tracklets.sight[last] - tracklets.sight[first]) / np.where(wait > 0, wait, 1)
    moves = tracklets.has_rate[first] | (wait > 0)
    speed = np.where(wait > 0, between, tracklets.speed[first])
    return members.owner[begins][moves], _speed_class(speed[moves])


def add_probabilities(
    tracklets: TrackletTable,
    judged: JudgedLinkages,
    searched: TrackletTable,
    linked_speeds: Float[np.ndarray, "n"] | None = None,
) -> JudgedLinkages:
    """For linkages of `tracklets`, which were found among the `searched` ones.

    `linked_speeds` are those of any tracklets that earlier linkages had taken away from these.
    """
    if not len(judged):
        return judged
    seasons = _against_seasons(tracklets, judged)
    joined = -np.logaddexp(-_against_any_split(judged), -seasons)
    most = np.where(judged.note == Note.CONFLICT, -thresholds.CLEAR_LEAD_ODDS, np.inf)
    owner, kind = _speed_classes_of(tracklets, judged.members)
    earlier = _speed_class(np.zeros(0) if linked_speeds is None else linked_speeds)
    classes = max(kind.max(initial=0), earlier.max(initial=0)) + 1
    everyone = np.bincount(_speed_class(searched.speed), searched.is_searched, classes)
    everyone += (before := np.bincount(earlier, minlength=len(everyone)))
    count = np.maximum(np.bincount(owner, minlength=len(judged)), 1)
    probability, nights = expit(joined), tracklets.nights(judged.members)
    for _ in range(_ITERATIONS):
        # One more is always allowed for, or the first of its kind could never be believed.
        linked = before + np.bincount(kind, probability[owner], len(everyone))
        share = np.minimum((linked + 1) / (everyone + 1), 1.0)
        typical = np.average(share, weights=linked + _TINY)
        own = np.bincount(owner, np.log(share[kind]), len(judged)) / count
        # An object of one night fewer takes that many unlinked tracklets, which bounds their count.
        seen_again = np.minimum((nights - 1) * typical / max(1 - typical, _TINY), 1.0)
        odds = -np.logaddexp(-joined - np.log(seen_again), -judged.odds - own)
        probability = expit(np.minimum(odds, most))
    return replace(judged, log_odds=np.minimum(judged.weakest, seasons), probability=probability)
