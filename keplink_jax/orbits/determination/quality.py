"""What each object's detections say of its orbit: one, one of several, or a whole range."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from keplink_jax.astrometry.sample_orbits import weighted_quantiles
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.determination.attempts import Attempt, Determination, as_guesses, determine
from keplink_jax.orbits.determination.first_guesses import Guess
from keplink_jax.orbits.determination.linearity import are_linear, widths
from keplink_jax.orbits.determination.verdicts import Case, Quality, Solution, Verdict
from keplink_jax.orbits.final import final_orbits
from keplink_jax.orbits.ranging.arcs import Arc
from keplink_jax.orbits.ranging.judgement import judge_by_range
from keplink_jax.runtime.groups import Ragged


def _kept_by(tracklets: TrackletTable, attempt: Attempt) -> Arc:
    return Arc.of(tracklets, attempt.members).without(attempt.rejected)


def _partial(tracklets: TrackletTable, found: Determination) -> Verdict | None:
    solutions, best = found
    if solutions or best is None or len(best.members) < thresholds.DECISIVE_TRACKLETS:
        return None
    return Verdict(_kept_by(tracklets, best), orbit=Orbit(best.state, tracklets.epoch[best.anchor]))


def _cases(
    tracklets: TrackletTable, objects: Sequence[np.ndarray], found: Sequence[Determination]
) -> list[Case]:
    cases = [
        Case(
            _kept_by(tracklets, own[0]) if own else Arc.of(tracklets, members),
            best.kept if best else 0,
        )
        for members, (own, best) in zip(objects, found, strict=True)
    ]
    if not (attempts := [attempt for own in found for attempt in own.solutions]):
        return cases
    fitted, rejected = as_guesses(attempts), Ragged.of([own.rejected for own in attempts], bool)
    orbits = final_orbits(tracklets, fitted, rejected, thresholds.FIT_PRIOR_WEIGHT)
    width = widths(np.array([own.distance for own in attempts]), orbits.state, orbits.factor)
    linear = are_linear(tracklets, attempts, orbits, width)
    few = fitted.members.length < thresholds.DECISIVE_TRACKLETS
    scatter = orbits.scatter * (few & (orbits.scatter > thresholds.DOUBTFUL_SCATTER))
    owners = (case for case, own in zip(cases, found, strict=True) for _ in own.solutions)
    for k, (case, factor) in enumerate(zip(owners, orbits.factor, strict=True)):
        orbit = Orbit(orbits.state[k], orbits.epoch[k])
        case.solutions.append(Solution(orbit, factor, width[k], linear[k], scatter[k]))
    return cases


def _verdicts(tracklets: TrackletTable, cases: Sequence[Case]) -> list[Verdict]:
    moving = [np.ptp(tracklets.stated.mjd_tt[case.kept.rows]) > 0 for case in cases]
    open_ones = [k for k, case in enumerate(cases) if moving[k] and not case.is_sure]
    ranged = dict(
        zip(open_ones, judge_by_range(tracklets, [cases[k] for k in open_ones]), strict=True)
    )
    return [
        ranged.get(k) or (case.good(case.solutions[0]) if case.is_sure else case.unranged())
        for k, case in enumerate(cases)
    ]


def _guess_from(tracklets: TrackletTable, verdict: Verdict) -> Guess | None:
    """A range may be narrow where no first guess led."""
    if verdict.quality != Quality.UNDETERMINED or not verdict.samples:
        return None
    anchor, state = verdict.kept.anchor, verdict.samples.states[verdict.samples.weight.argmax()]
    distance = length(verdict.samples.states[:, POSITION] - tracklets.observer[anchor])
    near, far = weighted_quantiles(distance, verdict.samples.weight, (0.16, 0.84))
    if far - near > thresholds.GOOD_WIDTH * (far + near):
        return None
    return Guess(tuple(np.unique(verdict.kept.tracklet).tolist()), anchor, state)


def judge(tracklets: TrackletTable, objects: Sequence[np.ndarray]) -> list[Verdict]:
    """For each object's tracklets (ascending)."""
    found = determine(tracklets, objects)
    verdicts = [
        replace(verdict, partial=_partial(tracklets, own))
        for verdict, own in zip(
            _verdicts(tracklets, _cases(tracklets, objects, found)), found, strict=True
        )
    ]
    guesses = {k: guess for k, own in enumerate(verdicts) if (guess := _guess_from(tracklets, own))}
    if not guesses:
        return verdicts
    again = [objects[k] for k in guesses]
    cases = _cases(tracklets, again, determine(tracklets, again, list(guesses.values())))
    hopeful = {k: case for k, case in zip(guesses, cases, strict=True) if case.could_be_good}
    for k, verdict in zip(hopeful, _verdicts(tracklets, list(hopeful.values())), strict=True):
        verdicts[k] = verdict if verdict.quality == Quality.GOOD else verdicts[k]
    return verdicts
