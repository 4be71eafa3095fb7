"""An orbit for tracklets known to be one object: first guesses, fitted to ever longer arcs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.numerics.lanes import row_of
from keplink_jax.kernels.status import Status
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.first_guesses import first_guesses
from keplink_jax.orbits.n_body import FitPlan, Fits, Path, fit_groups, orbits_at_anchors
from keplink_jax.tracking.table import TrackletTable

_PLAN = FitPlan(
    rounds=(4, 8, 12, 16),  # the arc triples from one fit to the next, so a start may be far off
    most_rejected=thresholds.FIT_MOST_REJECTED,
    leniency=thresholds.WIDEST_SCATTER,
    prior_weight=thresholds.FIT_PRIOR_WEIGHT,
)


@dataclass
class Attempt:
    """A first guess, and the arc that it has grown to."""

    everything: Int[np.ndarray, "tracklets"]  # all of its object's
    anchor: int
    state: Float[np.ndarray, "6"]  # at the anchor's epoch
    trial: tuple[int, ...]  # to be fitted next; empty once the attempt has ended
    members: tuple[int, ...] = ()
    rejected: Bool[np.ndarray, "detections"] = field(default_factory=lambda: np.zeros(0, bool))
    chi2: float = np.inf
    refused: set[int] = field(default_factory=set)
    one_by_one: bool = False  # several tracklets at once have failed

    @property
    def kept(self) -> int:
        return int((~self.rejected).sum())

    @property
    def cost(self) -> float:
        return self.chi2 - thresholds.DETECTION_WORTH * self.kept

    def take(self, fit: Fits, used: Bool[np.ndarray, "slots"]) -> None:
        """Keep the trial if its fit is good, and else note what failed."""
        rejected, new = np.asarray(fit.rejected[used]), set(self.trial) - set(self.members)
        limit = thresholds.WIDEST_SCATTER * max(2 * (~rejected).sum() - 6, 2)
        few_lost = rejected.mean() <= thresholds.FIT_MOST_REJECTED
        if fit.status == Status.OK and fit.chi2 < limit and few_lost:
            self.members, self.rejected, self.one_by_one = self.trial, rejected, False
            self.state, self.chi2 = np.array(fit.state), float(fit.chi2)
        elif len(new) > 1:
            self.one_by_one = True
        else:
            self.refused |= new

    def next_trial(self, epoch: Float[np.ndarray, "table"]) -> tuple[int, ...]:
        """An arc at most three times as long, unless the nearest tracklet is farther than that."""
        patience = 1 + len(self.members) // thresholds.MEMBERS_PER_REFUSAL
        left = np.setdiff1d(self.everything, [*self.members, *self.refused])
        if not self.members or len(self.refused) > patience or not len(left):
            return ()
        begins, ends = epoch[min(self.members)], epoch[max(self.members)]
        beyond = np.maximum(begins - epoch[left], epoch[left] - ends)
        near = beyond <= max(ends - begins, beyond.min())
        new = [left[beyond.argmin()]] if self.one_by_one else left[near]
        return tuple(sorted([*self.members, *map(int, new)]))


def _follow(tracklets: TrackletTable, attempts: list[Attempt]) -> None:
    while attempts := [attempt for attempt in attempts if attempt.trial]:
        guess = orbits_at_anchors(tracklets, attempts)
        trials = [attempt.trial for attempt in attempts]
        for batch in fit_groups(tracklets, trials, guess, _PLAN, Path):
            for lane, attempt in enumerate(attempts[k] for k in batch.which):
                attempt.take(row_of(batch.fits, lane), np.asarray(batch.seen.used[lane]))
                attempt.trial = attempt.next_trial(tracklets.epoch)


def _share_kept(tracklets: TrackletTable, attempt: Attempt, lost: float) -> bool:
    """Whether it holds all but the share `lost` of its object's detections."""
    return bool(attempt.kept >= (1 - lost) * tracklets.size[attempt.everything].sum())


def _is_beyond_doubt(tracklets: TrackletTable, attempt: Attempt) -> bool:
    whole = len(attempt.members) == len(attempt.everything) >= thresholds.DECISIVE_TRACKLETS
    return whole and _share_kept(tracklets, attempt, thresholds.FIT_FEW_REJECTED)


def _best_attempts(tracklets: TrackletTable, objects: Sequence[np.ndarray]) -> dict[int, Attempt]:
    """By the object's place in the list; absent where no guess led anywhere."""
    guesses, best, begin = first_guesses(tracklets, objects), dict[int, Attempt](), 0
    for count in thresholds.WAVES:
        wave = [
            (k, Attempt(objects[k], anchor=guess.anchor, state=guess.state, trial=guess.members))
            for k, own in enumerate(guesses)
            if not (k in best and _is_beyond_doubt(tracklets, best[k]))
            for guess in own[begin : begin + count]
        ]
        _follow(tracklets, [attempt for _, attempt in wave])
        for k, attempt in wave:
            to_beat = best[k].cost - thresholds.CLEARLY_BETTER if k in best else np.inf
            if attempt.members and attempt.cost < to_beat:
                best[k] = attempt
        begin += count
    return best


def _too_little(tracklets: TrackletTable, members: np.ndarray) -> str:
    if tracklets.size[members].sum() < 3:
        return "fewer than three observations"
    return "a single tracklet, which leaves the distance unknown" if len(members) < 2 else ""


def _outcome(tracklets: TrackletTable, best: Attempt | None) -> Attempt | str:
    if best is None:
        return "no orbit fits even a few of the tracklets"
    enough = len(best.members) >= min(thresholds.DECISIVE_TRACKLETS, len(best.everything))
    if enough and _share_kept(tracklets, best, thresholds.FIT_MOST_REJECTED):
        return best
    total = tracklets.size[best.everything].sum()
    return (
        f"no orbit fits more than {best.kept} of the {total} observations; are they of one object?"
    )


def determine(tracklets: TrackletTable, objects: Sequence[np.ndarray]) -> list[Attempt | str]:
    """For each object's tracklets (ascending), the best orbit or the reason that there is none."""
    results: list[Attempt | str] = [_too_little(tracklets, members) for members in objects]
    hopeful = [k for k, reason in enumerate(results) if not reason]
    best = _best_attempts(tracklets, [objects[k] for k in hopeful])
    for place, k in enumerate(hopeful):
        results[k] = _outcome(tracklets, best.get(place))
    return results
