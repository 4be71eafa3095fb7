"""What can be said of an object's orbit, and the evidence for it."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.radar import Radar
from keplink_jax.astrometry.sample_orbits import SampleOrbits
from keplink_jax.kernels.dynamics.non_gravitational import AS_STRENGTHS
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.determination.linearity import held_bound
from keplink_jax.orbits.precise.fitting import FinalFit
from keplink_jax.orbits.ranging.arcs import Arc

NOT_LINEAR = "the orbits that fit spread farther than a covariance describes"
KEPT_BOUND = "kept bound, since an unbound orbit fits little better"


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

    @property
    def bound(self) -> Orbit:
        """Its orbit, moved to a bound one if it is unbound without evidence."""
        return self.orbit._replace(state=held_bound(np.asarray(self.orbit.state), self.factor))


@dataclass(frozen=True)
class Verdict:
    """On one object."""

    kept: Arc  # the detections that count
    quality: Quality = Quality.UNDETERMINED
    reason: str = ""
    orbit: Orbit | None = None
    factor: Float[np.ndarray, "6 6"] | None = None  # where the orbit is a least-squares one
    samples: SampleOrbits | None = None  # unless the quality is good
    second: Orbit | None = None
    second_probability: float = np.nan
    partial: "Verdict | None" = None  # an orbit that fits too few of the detections to count
    final: FinalFit | None = None  # where the orbit is from that
    radar: Radar = field(default_factory=Radar.of)

    @property
    def followed(self) -> Orbit:
        """Its orbit, which it must have, with the parameters of any force."""
        if self.final is None:
            return cast(Orbit, self.orbit)
        unknowns, epoch = self.final.orbit
        return Orbit(np.array([*AS_STRENGTHS @ unknowns, *self.final.model.law]), epoch)


@dataclass
class Case:
    """An object's least-squares orbits, before the verdict on them."""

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
        is_moved = not np.array_equal((orbit := solution.bound).state, solution.orbit.state)
        return Verdict(self.kept, Quality.GOOD, KEPT_BOUND * is_moved, orbit, solution.factor)

    def unranged(self) -> Verdict:
        """Where no range was found. A least-squares orbit is then still the best that is known."""
        if self.solutions:
            best = self.solutions[0]
            return Verdict(self.kept, reason=NOT_LINEAR, orbit=best.bound, factor=best.factor)
        total = len(self.kept.rows)
        if total == 1:
            return Verdict(self.kept, reason="a single detection, which has no rate")
        if total == 2:
            return Verdict(self.kept, reason="two detections are too few for an orbit")
        share = f"more than {self.most_kept} of the {total}" if self.most_kept else f"these {total}"
        return Verdict(self.kept, reason=f"no orbit was found that fits {share} observations")
