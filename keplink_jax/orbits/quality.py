"""What each object's detections say of its orbit: one, one of several, or a whole range."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from keplink_jax.astrometry.spread import Spread, weighted_quantiles
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.kernels.fits.ranging import OPEN
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.thresholds import REJECT_CHI2
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.determination import Determination, determine
from keplink_jax.orbits.final import final_orbits
from keplink_jax.orbits.first_guesses import Guess
from keplink_jax.orbits.linearity import are_linear, held_bound, widths
from keplink_jax.orbits.ranging.arcs import Arc, Arcs, gather_arcs
from keplink_jax.orbits.ranging.census import shape_of
from keplink_jax.orbits.ranging.draws import Range, draw_ranges, share_near
from keplink_jax.orbits.ranging.rungs import Rungs, fit_rungs, states_of, unknowns_of
from keplink_jax.orbits.views import stacked, views_of
from keplink_jax.tracking.table import TrackletTable

_MOST_DROPPED = 2  # outliers of an arc that has no least-squares orbit to find them
_LEAST_SHARE = 0.1  # of the range, without which a solution says nothing of it
_FEWEST_PLACES = 4  # of which one can be told as the bad one


class Quality(StrEnum):
    GOOD = "good"
    AMBIGUOUS = "ambiguous"  # another orbit fits as well
    UNDETERMINED = "undetermined"  # the covariance is no guide


class Solution(NamedTuple):
    """A least-squares orbit."""

    orbit: Orbit
    factor: Float[np.ndarray, "6 6"]  # F, where its covariance is F F'
    width: float  # see `thresholds.py`
    is_linear: bool
    scatter: float  # chi-square per dof; 0 unless it is doubtfully large


@dataclass(frozen=True)
class Verdict:
    """On one object."""

    kept: Arc  # the detections that count
    quality: Quality = Quality.UNDETERMINED
    reason: str = ""
    orbit: Orbit | None = None
    factor: Float[np.ndarray, "6 6"] | None = None  # where the orbit is a least-squares one
    spread: Spread | None = None  # unless the quality is good
    second: Orbit | None = None
    second_probability: float = np.nan


@dataclass
class _Case:
    kept: Arc
    most_kept: int
    solutions: list[Solution] = field(default_factory=list)

    @property
    def could_be_good(self) -> bool:
        return [own.is_linear and not own.scatter for own in self.solutions] == [True]

    @property
    def is_sure(self) -> bool:
        return self.could_be_good and self.solutions[0].width < thresholds.SURE_WIDTH

    def good(self, solution: Solution) -> Verdict:
        (state, epoch), factor = solution.orbit, solution.factor
        bound = held_bound(np.asarray(state), factor)
        reason = "" if bound is state else "kept bound, since an unbound orbit fits little better"
        return Verdict(self.kept, Quality.GOOD, reason, Orbit(bound, epoch), factor)

    def failed(self) -> Verdict:
        total = len(self.kept.rows)
        if total == 1:
            return Verdict(self.kept, reason="a single detection, which has no rate")
        if total == 2:
            return Verdict(self.kept, reason="two detections are too few for an orbit")
        share = f"more than {self.most_kept} of the {total}" if self.most_kept else f"these {total}"
        return Verdict(self.kept, reason=f"no orbit was found that fits {share} observations")


def _cases(
    tracklets: TrackletTable, objects: Sequence[np.ndarray], found: Sequence[Determination]
) -> list[_Case]:
    cases = [
        _Case(Arc.of(tracklets, own[0].members).without(own[0].rejected), most_kept)
        if own
        else _Case(Arc.of(tracklets, members), most_kept)
        for members, (own, most_kept) in zip(objects, found, strict=True)
    ]
    if not (attempts := [attempt for own in found for attempt in own.solutions]):
        return cases
    orbits = final_orbits(tracklets, attempts, thresholds.FIT_PRIOR_WEIGHT)
    width, linear = widths(attempts, orbits), are_linear(tracklets, attempts, orbits)
    few = orbits.members.length < thresholds.DECISIVE_TRACKLETS
    scatter = orbits.scatter * (few & (orbits.scatter > thresholds.DOUBTFUL_SCATTER))
    owners = (case for case, own in zip(cases, found, strict=True) for _ in own.solutions)
    for k, (case, factor) in enumerate(zip(owners, orbits.factor, strict=True)):
        orbit = Orbit(orbits.orbit.state[k], orbits.orbit.epoch[k])
        case.solutions.append(Solution(orbit, factor, width[k], linear[k], scatter[k]))
    return cases


def _solutions_on(tracklets: TrackletTable, arcs: Arcs, cases: Sequence[_Case]) -> Rungs:
    """Each case's in turn, as fits to its arc."""
    arc = np.repeat(np.arange(len(cases)), [len(case.solutions) for case in cases])
    if not len(arc):
        return Rungs.none()
    orbits = stacked([solution.orbit for case in cases for solution in case.solutions])
    states = views_of(tracklets.planets, orbits, np.arange(len(arc)), arcs.frame.epoch[arc]).state
    return fit_rungs(tracklets.planets, arcs, arc, unknowns_of(arcs, arc, states), fixed=())


def _are_apart(first: Rungs, second: Rungs) -> bool:
    """Each lies outside the errors of the other."""
    step = (second.unknowns - first.unknowns)[0, OPEN]
    sigmas = [
        np.hypot(*np.linalg.solve(own.factor[0, OPEN, OPEN], step)) for own in (first, second)
    ]
    return bool(min(sigmas) > thresholds.APART_SIGMAS)


def _why_undetermined(case: _Case, best: Solution | None) -> str:
    if best and best.scatter:
        return f"no orbit was found whose residuals are under {best.scatter**0.5:.1f} sigma"
    if best and best.width < thresholds.GOOD_WIDTH:
        return "the orbits that fit spread farther than a covariance describes"
    if len(np.unique(case.kept.tracklet)) == 1:
        return "a single tracklet is too short for an orbit"
    return "the arc is too short for an orbit"


def _verdict(case: _Case, arcs: Arcs, fits: Rungs, found: Range) -> Verdict:
    """`fits` are the case's solutions."""
    likely = found.fits[[found.likely]]
    epoch = float(arcs.frame.epoch[likely.arc[0]])
    spread = Spread(found.states, found.weight, epoch)
    usable = [k for k in np.flatnonzero(np.isfinite(fits.chi2)).tolist() if fits.converged[k]]
    share = {k: share_near(arcs, fits[[k]], found) for k in usable}
    usable.sort(key=lambda k: -share[k])
    best = case.solutions[usable[0]] if usable and share[usable[0]] > _LEAST_SHARE else None

    if best and best.width < thresholds.WIDEST_SOLUTION and not best.scatter:
        first, rivals = usable[0], [k for k in usable if _are_apart(fits[usable[:1]], fits[[k]])]
        if rivals and share[first] + sum(share[k] for k in rivals) > 1 / 2:
            second, chance = case.solutions[rivals[0]].orbit, share[rivals[0]]
            reason = "another orbit fits as well"
            ambiguous = replace(case.good(best), quality=Quality.AMBIGUOUS, reason=reason)
            return replace(ambiguous, spread=spread, second=second, second_probability=chance)
        if best.is_linear and share[first] > thresholds.ALONE_SHARE:
            return case.good(best)
    if likely.chi2[0] > thresholds.WIDEST_SCATTER * max(arcs.freedom[likely.arc[0]], 2):
        return case.failed()
    orbit = Orbit(states_of(arcs, likely.arc, likely.unknowns)[0], np.asarray(epoch))
    # Over a long gap no ladder rules the bound orbits out, and two tracklets fit many others.
    is_unproven = (
        arcs.span[likely.arc[0]] > thresholds.LADDER_DAYS and len(set(case.kept.tracklet)) < 3
    )
    if is_unproven and shape_of(np.asarray(orbit.state)).inverse_a < 0:
        return Verdict(case.kept, reason="no bound orbit was found for these two tracklets")
    return Verdict(case.kept, reason=_why_undetermined(case, best), orbit=orbit, spread=spread)


def _without_outlier(kept: Arc, times: np.ndarray, found: Range) -> Arc | None:
    """None if the likely orbit's residuals show none. `times` are those of the arc's places."""
    bins = kept.bins()
    chi2 = found.fits.chi2_by_place[found.likely, : len(bins)]
    if len(bins) < _FEWEST_PLACES or chi2.sum() < chdtri(2 * len(bins) - 4, thresholds.IMPROBABLE):
        return None
    # A fit follows the end of a tracklet most closely, and so hides most of an error there.
    tracklet = kept.tracklet[[own[0] for own in bins]]
    design = np.column_stack(
        [tracklet[:, None] == np.unique(tracklet), times[: len(bins)] - times[0]]
    )
    shown = 1 - np.diagonal(design @ np.linalg.pinv(design))
    gain = np.where(shown > 1e-6, chi2 / np.maximum(shown, 1e-6), 0.0)
    if gain.max() < max(REJECT_CHI2, chi2.sum() / len(bins) * 2):
        return None
    return kept.without(np.isin(np.arange(len(kept.rows)), bins[gain.argmax()]))


def _ranged(tracklets: TrackletTable, cases: Sequence[_Case], dropped: int = 0) -> list[Verdict]:
    if not cases:
        return []
    arcs = gather_arcs(tracklets, [case.kept for case in cases])
    fits = _solutions_on(tracklets, arcs, cases)
    ranges = draw_ranges(tracklets.planets, arcs, fits[np.isfinite(fits.chi2)])
    verdicts, again = [case.failed() for case in cases], {}
    for k, found in ranges.items():
        case = cases[k]
        verdicts[k] = _verdict(case, arcs, fits[fits.arc == k], found)
        may_drop = verdicts[k].quality == Quality.UNDETERMINED and dropped < _MOST_DROPPED
        times, is_short = np.asarray(arcs.seen.mjd_tt[k]), arcs.span[k] <= thresholds.LADDER_DAYS
        if may_drop and is_short and (kept := _without_outlier(case.kept, times, found)):
            again[k] = _Case(kept, case.most_kept)
    for k, verdict in zip(
        again, _ranged(tracklets, list(again.values()), dropped + 1), strict=True
    ):
        verdicts[k] = verdict if verdict.orbit else verdicts[k]
    return verdicts


def _verdicts(tracklets: TrackletTable, cases: Sequence[_Case]) -> list[Verdict]:
    moving = [np.ptp(tracklets.stated.mjd_tt[case.kept.rows]) > 0 for case in cases]
    open_ones = [k for k, case in enumerate(cases) if moving[k] and not case.is_sure]
    ranged = dict(zip(open_ones, _ranged(tracklets, [cases[k] for k in open_ones]), strict=True))
    return [
        ranged.get(k) or (case.good(case.solutions[0]) if case.is_sure else case.failed())
        for k, case in enumerate(cases)
    ]


def _guess_from(tracklets: TrackletTable, verdict: Verdict) -> Guess | None:
    """A range may be narrow where no first guess led."""
    if verdict.quality != Quality.UNDETERMINED or not (verdict.orbit and verdict.spread):
        return None
    anchor, state = verdict.kept.anchor, np.asarray(verdict.orbit.state)
    distance = length(verdict.spread.states[:, POSITION] - tracklets.observer[anchor])
    near, far = weighted_quantiles(distance, verdict.spread.weight, (0.16, 0.84))
    if far - near > thresholds.GOOD_WIDTH * (far + near):
        return None
    return Guess(tuple(np.unique(verdict.kept.tracklet).tolist()), anchor, state)


def judge(tracklets: TrackletTable, objects: Sequence[np.ndarray]) -> list[Verdict]:
    """For each object's tracklets (ascending)."""
    verdicts = _verdicts(tracklets, _cases(tracklets, objects, determine(tracklets, objects)))
    guesses = {k: guess for k, own in enumerate(verdicts) if (guess := _guess_from(tracklets, own))}
    if not guesses:
        return verdicts
    again = [objects[k] for k in guesses]
    cases = _cases(tracklets, again, determine(tracklets, again, list(guesses.values())))
    hopeful = {k: case for k, case in zip(guesses, cases, strict=True) if case.could_be_good}
    for k, verdict in zip(hopeful, _verdicts(tracklets, list(hopeful.values())), strict=True):
        verdicts[k] = verdict if verdict.quality == Quality.GOOD else verdicts[k]
    return verdicts
