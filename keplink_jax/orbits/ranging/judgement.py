"""The verdict on an object whose range of orbits must decide."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.astrometry.sample_orbits import SampleOrbits
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.fits.ranging import OPEN
from keplink_jax.kernels.thresholds import REJECT_CHI2
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.determination.verdicts import NOT_LINEAR, Case, Quality, Solution, Verdict
from keplink_jax.orbits.ranging.arcs import Arc, RangingArcs, gather_arcs
from keplink_jax.orbits.ranging.draws import Range, draw_ranges, share_near
from keplink_jax.orbits.ranging.trials import Trials, fit_trials, states_of, unknowns_of
from keplink_jax.orbits.views import stacked, views_of

_MOST_DROPPED = 2  # outliers of an arc that has no least-squares orbit to find them
_LEAST_SHARE = 0.1  # of the range, without which a solution says nothing of it
_FEWEST_PLACES = 4  # of which one can be told as the bad one


def _solutions_on(tracklets: TrackletTable, arcs: RangingArcs, cases: Sequence[Case]) -> Trials:
    """Each case's in turn, as fits to its arc."""
    arc = np.repeat(np.arange(len(cases)), [len(case.solutions) for case in cases])
    if not len(arc):
        return Trials.none()
    orbits = stacked([solution.orbit for case in cases for solution in case.solutions])
    states = views_of(tracklets.planets, orbits, np.arange(len(arc)), arcs.frame.epoch[arc]).state
    return fit_trials(tracklets.planets, arcs, arc, unknowns_of(arcs, arc, states), fixed=())


def _are_apart(first: Trials, second: Trials) -> bool:
    """Each lies outside the errors of the other."""
    step = (second.unknowns - first.unknowns)[0, OPEN]
    sigmas = [
        np.hypot(*np.linalg.solve(own.factor[0, OPEN, OPEN], step)) for own in (first, second)
    ]
    return bool(min(sigmas) > thresholds.APART_SIGMAS)


def _why_undetermined(case: Case, best: Solution | None) -> str:
    if best and best.scatter:
        return f"no orbit was found whose residuals are under {best.scatter**0.5:.1f} sigma"
    if best and best.width < thresholds.GOOD_WIDTH:
        return NOT_LINEAR
    if len(np.unique(case.kept.tracklet)) == 1:
        return "a single tracklet is too short for an orbit"
    return "the arc is too short for an orbit"


def _verdict(case: Case, arcs: RangingArcs, fits: Trials, found: Range) -> Verdict:
    """`fits` are the case's solutions."""
    likely = found.fits[[found.likely]]
    epoch = float(arcs.frame.epoch[likely.arc[0]])
    samples = SampleOrbits(found.states, found.weight, epoch)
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
            return replace(ambiguous, samples=samples, second=second, second_probability=chance)
        if best.is_linear and share[first] > thresholds.ALONE_SHARE:
            return case.good(best)
    if likely.chi2[0] > thresholds.WIDEST_SCATTER * max(arcs.freedom[likely.arc[0]], 2):
        return case.unranged()
    orbit = Orbit(states_of(arcs, likely.arc, likely.unknowns)[0], np.asarray(epoch))
    if best and best.width < thresholds.GOOD_WIDTH and share[usable[0]] > 1 / 2:
        orbit = best.bound  # which has seen every detection
    # Over a long gap no grid rules the bound orbits out, and two tracklets fit many others.
    is_long = arcs.span[likely.arc[0]] > thresholds.RANGING_DAYS
    is_unproven = is_long and len(set(case.kept.tracklet)) < 3
    if is_unproven and shape_of(np.asarray(orbit.state)).inverse_a < 0:
        return Verdict(case.kept, reason="no bound orbit was found for these two tracklets")
    return Verdict(case.kept, reason=_why_undetermined(case, best), orbit=orbit, samples=samples)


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


def judge_by_range(
    tracklets: TrackletTable, cases: Sequence[Case], dropped: int = 0
) -> list[Verdict]:
    """`dropped` counts the outliers that each has lost so far."""
    if not cases:
        return []
    arcs = gather_arcs(tracklets, [case.kept for case in cases])
    fits = _solutions_on(tracklets, arcs, cases)
    ranges = draw_ranges(tracklets.planets, arcs, fits[np.isfinite(fits.chi2)])
    verdicts, again = [case.unranged() for case in cases], {}
    for k, found in ranges.items():
        case = cases[k]
        verdicts[k] = _verdict(case, arcs, fits[fits.arc == k], found)
        may_drop = verdicts[k].quality == Quality.UNDETERMINED and dropped < _MOST_DROPPED
        times, is_short = np.asarray(arcs.seen.mjd_tt[k]), arcs.span[k] <= thresholds.RANGING_DAYS
        if may_drop and is_short and (kept := _without_outlier(case.kept, times, found)):
            again[k] = Case(kept, case.most_kept)
    cleaner = judge_by_range(tracklets, list(again.values()), dropped + 1)
    for k, verdict in zip(again, cleaner, strict=True):
        verdicts[k] = verdict if verdict.orbit else verdicts[k]
    return verdicts
