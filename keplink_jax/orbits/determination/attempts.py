"""An orbit for tracklets known to be one object: first guesses, fitted to ever longer arcs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.centres import OUTER_PLANETS, Planet
from keplink_jax.data.linkages import OrbitGuesses
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.state import POSITION, STATE_SIZE
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.status import Status
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.determination.first_guesses import Guess, first_guesses
from keplink_jax.orbits.n_body import FitPlan, GroupFits, Residuals, fit_groups
from keplink_jax.orbits.ranging.guesses import could_orbit, ranging_guesses
from keplink_jax.runtime.groups import Ragged

_PLAN = FitPlan(
    rounds=(4, 8, 12, 16),  # the arc triples from one fit to the next, so a start may be far off
    most_rejected=thresholds.FIT_MOST_REJECTED,
    leniency=thresholds.WIDEST_SCATTER,
    prior_weight=thresholds.FIT_PRIOR_WEIGHT,
)
_FEW_OBJECTS = 2  # an input of less than so many times its largest object is padded to that one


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
    # Its state at the middle detection, from the observer's place. This tells solutions apart.
    middle: Float[np.ndarray, "6"] = field(default_factory=lambda: np.zeros(6))
    refused: set[int] = field(default_factory=set)
    one_by_one: bool = False  # several tracklets at once have failed

    @property
    def kept(self) -> int:
        return int((~self.rejected).sum())

    @property
    def distance(self) -> float:
        return float(length(self.middle[POSITION]))

    @property
    def cost(self) -> float:
        return self.chi2 - thresholds.DETECTION_WORTH * self.kept

    def is_like(self, other: "Attempt") -> bool:
        own, theirs = self.middle.reshape(2, 3), other.middle.reshape(2, 3)
        return bool((length(own - theirs) < thresholds.SAME_GUESS * length(own)).all())

    def take(self, fits: GroupFits, k: int, middle: np.ndarray) -> None:
        """Keep the trial if its fit, the kth, is good, and else note what failed."""
        rejected, new = fits.rejected[[k]].values, set(self.trial) - set(self.members)
        limit = thresholds.WIDEST_SCATTER * max(2 * (~rejected).sum() - len(self.state), 2)
        few_lost = rejected.mean() <= thresholds.FIT_MOST_REJECTED
        if fits.status[k] == Status.OK and fits.chi2[k] < limit and few_lost:
            self.members, self.rejected, self.one_by_one = self.trial, rejected, False
            self.state, self.chi2, self.middle = fits.state[k], float(fits.chi2[k]), middle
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


def as_guesses(attempts: Sequence[Attempt]) -> OrbitGuesses:
    return OrbitGuesses(
        members=Ragged.of([own.members for own in attempts]),
        anchor=np.array([own.anchor for own in attempts], np.int64),
        state=np.array([own.state for own in attempts] or np.zeros((0, STATE_SIZE))),
    )


def _follow(tracklets: TrackletTable, attempts: list[Attempt]) -> None:
    sizes = [tracklets.size[attempt.everything].sum() for attempt in attempts]
    largest = max(sizes, default=0) * (len(tracklets.stated) < _FEW_OBJECTS * max(sizes, default=0))
    while attempts := [attempt for attempt in attempts if attempt.trial]:
        trials = Ragged.of([attempt.trial for attempt in attempts])
        guess = as_guesses(attempts).orbits(tracklets)
        fits = fit_groups(tracklets, trials, guess, _PLAN, Residuals, largest=largest)
        rows = tracklets.detections_of(trials)
        central = rows.first + rows.length // 2
        middle = np.array(fits.detail.state[central])
        middle[:, POSITION] -= tracklets.stated.observer_position[rows.values[central]]
        for k, attempt in enumerate(attempts):
            attempt.take(fits, k, middle[k])
            attempt.trial = attempt.next_trial(tracklets.epoch)


def _share_kept(tracklets: TrackletTable, attempt: Attempt, lost: float) -> bool:
    """Whether it holds all but the share `lost` of its object's detections."""
    return bool(attempt.kept >= (1 - lost) * tracklets.size[attempt.everything].sum())


def _is_beyond_doubt(tracklets: TrackletTable, attempt: Attempt) -> bool:
    whole = len(attempt.members) == len(attempt.everything) >= thresholds.DECISIVE_TRACKLETS
    return whole and _share_kept(tracklets, attempt, thresholds.FIT_FEW_REJECTED)


class _Attempts:
    """Every attempt that led somewhere, for each object."""

    def __init__(self, tracklets: TrackletTable, objects: Sequence[np.ndarray]) -> None:
        self.tracklets, self.objects = tracklets, objects
        self.found: list[list[Attempt]] = [[] for _ in objects]

    def best(self, k: int) -> Attempt | None:
        best = None
        for attempt in self.found[k]:
            if best is None or attempt.cost < best.cost - thresholds.CLEARLY_BETTER:
                best = attempt
        return best

    def in_doubt(self) -> list[int]:
        best = enumerate(map(self.best, range(len(self.objects))))
        return [k for k, own in best if not (own and _is_beyond_doubt(self.tracklets, own))]

    def follow(self, guesses: Mapping[int, list[Guess]], wave: slice) -> None:
        attempts = [
            (k, Attempt(self.objects[k], guess.anchor, guess.state, trial=guess.members))
            for k in self.in_doubt()
            for guess in guesses.get(k, [])[wave]
        ]
        _follow(self.tracklets, [attempt for _, attempt in attempts])
        for k, attempt in attempts:
            self.found[k] += [attempt] if attempt.members else []

    def _by_ranging(
        self, which: list[int], windows: slice, about: Planet | None = None
    ) -> dict[int, list[Guess]]:
        guesses = ranging_guesses(self.tracklets, [self.objects[k] for k in which], windows, about)
        return dict(zip(which, guesses, strict=True))

    def _is_whole(self, k: int) -> bool:
        return any(len(own.members) == len(self.objects[k]) for own in self.found[k])

    def run(self) -> None:
        """The quickest guesses come first, since they settle most objects."""
        tracklets, objects = self.tracklets, self.objects
        spans = [np.ptp(tracklets.epoch[members]) for members in objects]
        long = [k for k, span in enumerate(spans) if span > thresholds.CONICS_FROM_DAYS]
        conics = dict(zip(long, first_guesses(tracklets, [objects[k] for k in long]), strict=True))
        waves = list(starmap(slice, pairwise(np.cumsum([0, *thresholds.WAVES]))))
        first_tracklets = np.array([own[0] for own in objects])
        for planet in OUTER_PLANETS:
            near = could_orbit(tracklets, planet, first_tracklets)
            as_moons = self._by_ranging(np.flatnonzero(near).tolist(), slice(None), planet)
            self.follow(as_moons, slice(None))
        self.follow(conics, waves[0])
        self.follow(self._by_ranging(self.in_doubt(), slice(1)), slice(None))
        incomplete = [k for k in self.in_doubt() if not self._is_whole(k)]
        by_ranging = self._by_ranging(incomplete, slice(1, None))
        self.follow(by_ranging, waves[0])
        for wave in waves[1:]:
            self.follow(by_ranging, wave)
            self.follow(conics, wave)


class Determination(NamedTuple):
    """Of one object."""

    solutions: list[Attempt]  # of the same tracklets, the best first; they fit about equally well
    best: Attempt | None  # even one that holds too few to be a solution


def _solutions(tracklets: TrackletTable, best: Attempt, found: list[Attempt]) -> list[Attempt]:
    enough = len(best.members) >= min(thresholds.DECISIVE_TRACKLETS, len(best.everything))
    if not (enough and _share_kept(tracklets, best, thresholds.FIT_MOST_REJECTED)):
        return []
    scatter = max(best.chi2 / max(2 * best.kept - len(best.state), 2), 1)
    limit = best.cost + thresholds.RIVAL_CHI2 * scatter
    solutions = [best]
    for attempt in sorted(found, key=lambda own: own.cost):
        is_rival = attempt.members == best.members and attempt.cost < limit
        if is_rival and not any(map(attempt.is_like, solutions)):
            solutions.append(attempt)
    return solutions[: 1 + thresholds.MOST_RIVALS]


def determine(
    tracklets: TrackletTable, objects: Sequence[np.ndarray], guesses: Sequence[Guess] = ()
) -> list[Determination]:
    """The least-squares orbits of each object's tracklets (ascending); from its guess, if given."""
    search = _Attempts(tracklets, objects)
    if guesses:
        search.follow({k: [guess] for k, guess in enumerate(guesses)}, slice(None))
    else:
        search.run()
    return [
        Determination(_solutions(tracklets, own, found) if own else [], own)
        for found, own in zip(search.found, map(search.best, range(len(objects))), strict=True)
    ]
