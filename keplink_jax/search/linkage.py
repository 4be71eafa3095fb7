"""A linkage: a set of tracklets with a good n-body orbit, and the odds that they are one object."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri

from keplink_jax.astrometry.observations import Observations
from keplink_jax.kernels.fits.splits import SplitOdds
from keplink_jax.kernels.status import Status
from keplink_jax.orbits.n_body import FitBatch, FitPlan, fit_groups, orbits_at_anchors
from keplink_jax.orbits.thresholds import IMPROBABLE, MOST_REJECTED
from keplink_jax.search.photometry import with_brightness
from keplink_jax.search.thresholds import CHI2_SLACK, CONFIRM_NIGHTS, CONFIRM_ODDS, GIVEN_ODDS
from keplink_jax.tracking.table import TrackletTable


class Proposal(NamedTuple):
    members: Sequence[int]
    anchor: int
    state: Float[np.ndarray, "6"]  # a first guess, at the anchor's epoch


@dataclass
class Linkage:
    """Checkpoints store these fields. The last three are those of `evidence.SplitOdds`."""

    members: tuple[int, ...]  # ascending, and so in order of time
    anchor: int  # the tracklet at whose epoch the state is given
    state: Float[np.ndarray, "6"]
    factor: Float[np.ndarray, "6 6"]  # F, where its covariance is F F'
    rejected: Bool[np.ndarray, "detections"]
    member_odds: Float[np.ndarray, "members"]
    gap_odds: Float[np.ndarray, "members-1"]
    odds: float

    @cached_property
    def weakest(self) -> float:
        """The `log_odds` of the result, unless a crowd discounts them."""
        return min(self.member_odds.tolist() + self.gap_odds.tolist())

    def with_members(self, members: Sequence[int]) -> Proposal:
        return Proposal(members, self.anchor, self.state)


@dataclass(frozen=True)
class Misfit:
    """There is no good n-body fit."""

    culprits: tuple[int, ...] = ()  # the members that lost most of their detections as outliers


def is_confirmable(tracklets: TrackletTable, linkage: Linkage) -> bool:
    return linkage.weakest >= CONFIRM_ODDS and tracklets.nights(linkage.members) >= CONFIRM_NIGHTS


def _is_lost(batch: FitBatch) -> Bool[np.ndarray, "lanes slots"]:
    """For each detection, whether most of its sighting's are outliers."""
    balance, lane = np.zeros(batch.seen.used.shape), np.arange(len(batch.which))[:, None]
    vote = batch.seen.used * np.where(batch.fits.rejected, -1, 1)
    np.add.at(balance, (lane, batch.seen.tracklet), vote)
    return balance[lane, batch.seen.tracklet] < 0


def _is_good(batch: FitBatch) -> Bool[np.ndarray, "lanes"]:
    """Converged, of ordinary chi-square, and with few outliers."""
    fits = batch.fits
    count, lost = batch.seen.used.sum(axis=1), fits.rejected.sum(axis=1)
    freedom = np.maximum(2 * (count - lost) - 6, 1)
    ordinary = fits.chi2 < CHI2_SLACK * chdtri(freedom, IMPROBABLE)
    return np.asarray((fits.status == Status.OK) & ordinary & (lost <= MOST_REJECTED * count))


def _by_member(batch: FitBatch, splits: SplitOdds) -> SplitOdds:
    """Members of one sighting share its support, and there is no joint between them."""
    lane, place = np.arange(len(batch.which))[:, None], np.zeros(batch.member.shape, int)
    place[lane, batch.member] = batch.seen.tracklet
    within = place == np.roll(place, -1, axis=1)
    return splits._replace(
        member_odds=splits.member_odds[lane, place],
        gap_odds=np.where(within, np.inf, splits.gap_odds[lane, place]),
    )


def _vouched_for(tracklets: TrackletTable, linkage: Linkage) -> Linkage:
    """The joints within its largest designation are given. Any other must still prove itself."""
    designation = tracklets.designation[list(linkage.members)]
    numbers, counts = np.unique(designation[designation >= 0], return_counts=True)
    if len(own := np.flatnonzero(designation == numbers[counts.argmax()])) > 1:
        linkage.member_odds[own] = np.maximum(linkage.member_odds[own], GIVEN_ODDS)
        linkage.gap_odds[own[0] : own[-1]] = np.maximum(
            linkage.gap_odds[own[0] : own[-1]], GIVEN_ODDS
        )
    return linkage


def _verdicts(
    tracklets: TrackletTable, proposals: Sequence[Proposal], batch: FitBatch[SplitOdds]
) -> Iterator[tuple[int, Linkage | Misfit]]:
    """Under each proposal's number. One that merely fits badly is left out."""
    lost = _is_lost(batch)
    for lane in np.flatnonzero(lost.any(axis=1)).tolist():
        members = proposals[batch.which[lane]].members
        culprits = np.unique(batch.member[lane, lost[lane]]).tolist()
        yield batch.which[lane], Misfit(tuple(members[k] for k in culprits))
    which, seen, fits = batch.which, batch.seen, batch.fits
    splits = _by_member(batch, with_brightness(tracklets, batch))
    is_designated = (tracklets.designation[batch.tracklet] >= 0).any(axis=1).tolist()
    detections = seen.used.sum(axis=1).tolist()
    for lane in np.flatnonzero(_is_good(batch) & ~lost.any(axis=1)).tolist():
        members, anchor, _ = proposals[which[lane]]
        linkage = Linkage(
            members=tuple(members),
            anchor=int(anchor),
            state=np.array(fits.state[lane]),
            factor=np.array(fits.factor[lane]),
            rejected=np.array(fits.rejected[lane, : detections[lane]]),
            member_odds=np.array(splits.member_odds[lane, : len(members)]),
            gap_odds=np.array(splits.gap_odds[lane, : len(members) - 1]),
            odds=float(splits.odds[lane]),
        )
        yield which[lane], _vouched_for(tracklets, linkage) if is_designated[lane] else linkage


def fit_linkages(
    tracklets: TrackletTable, proposals: Sequence[Proposal], errors: Observations | None = None
) -> list[Linkage | Misfit]:
    """`errors` are the table's observations with other errors than its own."""
    results: list[Linkage | Misfit] = [Misfit()] * len(proposals)
    if not proposals:
        return results
    proposals = [item._replace(members=sorted(map(int, item.members))) for item in proposals]
    guess = orbits_at_anchors(tracklets, proposals)
    groups = [item.members for item in proposals]
    for batch in fit_groups(tracklets, groups, guess, FitPlan(), SplitOdds, observations=errors):
        for k, verdict in _verdicts(tracklets, proposals, batch):
            results[k] = verdict
    return results
