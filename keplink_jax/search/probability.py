"""The probability that all the members of a linkage are one object.

Its odds take every tracklet for a real object's that is seen again. How far that holds differs
from run to run, so the run's own linkages supply the prior. docs/method.md has the formulas.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit

from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.runtime.groups import Ragged
from keplink_jax.search import thresholds
from keplink_jax.search.conflicts import CONFLICT, Settled
from keplink_jax.search.linkage import Linkage
from keplink_jax.tracking.table import TrackletTable

_ITERATIONS = 20  # between probabilities and shares, which settle within a few
_SLOWEST = 1e-5  # rad/day; tracklets are compared within octaves of speed from here on


def _against_any_joint(linkage: Linkage) -> float:
    """Log odds against all the ways to part it."""
    ends = np.append(np.isfinite(linkage.gap_odds), True)  # of the sightings
    member_odds, gap_odds = linkage.member_odds[ends], linkage.gap_odds[ends[:-1]]
    # The gap beside an end parts it as that end's own joint does, so only the weaker counts.
    member_odds[[0, -1]] = np.minimum(member_odds[[0, -1]], gap_odds[[0, -1]])
    return -float(np.logaddexp.reduce(-np.append(member_odds, gap_odds[1:-1])))


def _speed_class(speed: Float[np.ndarray, "n"]) -> np.ndarray:
    return np.log2(np.maximum(speed, _SLOWEST) / _SLOWEST).astype(np.int64)


def _speed_classes_of(tracklets: TrackletTable, members: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """The linkage and the class of each sighting that has a rate."""
    begins = tracklets.begins_sighting(members)
    first, last = members.values[begins], members.values[np.roll(begins, -1)]
    wait = tracklets.epoch[last] - tracklets.epoch[first]
    between = length(tracklets.sight[last] - tracklets.sight[first]) / np.where(wait > 0, wait, 1)
    moves = tracklets.has_rate[first] | (wait > 0)
    speed = np.where(wait > 0, between, tracklets.speed[first])
    return members.owner[begins][moves], _speed_class(speed[moves])


def probabilities(
    searched: TrackletTable, tracklets: TrackletTable, settled: Sequence[Settled], *, crowded: bool
) -> Float[np.ndarray, "linkages"]:
    """Of linkages of `tracklets`, which were found among the `searched` ones."""
    if not settled:
        return np.zeros(0)
    # What a crowd took off the weakest joint, it takes off all.
    joined = np.array(
        [
            _against_any_joint(item.linkage) + item.log_odds - item.linkage.weakest
            for item in settled
        ]
    )
    if crowded:  # there chance's linkages thin out more slowly than their odds say
        joined = np.minimum(joined, thresholds.CHANCE_DECAY * joined)
    real = np.array([item.linkage.odds for item in settled])
    most = np.array(
        [-thresholds.CLEAR_LEAD_ODDS if own.note == CONFLICT else np.inf for own in settled]
    )
    owner, kind = _speed_classes_of(tracklets, Ragged.of([own.linkage.members for own in settled]))
    everyone = np.bincount(_speed_class(searched.speed), searched.has_rate, kind.max(initial=0) + 1)
    count = np.maximum(np.bincount(owner, minlength=len(settled)), 1)
    probability = expit(joined)
    for _ in range(_ITERATIONS):
        # One more is always allowed for, or the first of its kind could never be believed.
        linked = np.bincount(kind, probability[owner], len(everyone))
        share = np.minimum((linked + 1) / (everyone + 1), 1.0)
        typical = np.average(share, weights=linked + 1e-300)
        own = np.bincount(owner, np.log(share[kind]), len(settled)) / count
        odds = -np.logaddexp(-joined - logit(min(typical, 0.5)), -real - own)
        probability = expit(np.minimum(odds, most))
    return np.asarray(probability)
