"""The table of linkages: sets of tracklets with an orbit, and the odds that each is one object."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.results.members import HAS_RIVAL, HAS_THREE_NIGHTS, IS_WEAK
from keplink_jax.kernels.dynamics.state import POSITION, STATE_SIZE, VELOCITY, Orbit
from keplink_jax.runtime.groups import Ragged
from keplink_jax.runtime.rows import Rows


@dataclass
class OrbitGuesses(Rows):
    """Sets of tracklets, each with an orbit from which a fit can start."""

    members: Ragged  # rows of the tracklets' table; ascending, and so in order of time
    anchor: Int[np.ndarray, "n"]  # the tracklet at whose epoch the state is given
    state: Float[np.ndarray, "n unknowns"]  # heliocentric

    @staticmethod
    def from_epochs(
        tracklets: TrackletTable, members: Ragged, anchor: np.ndarray, orbits: Orbit
    ) -> "OrbitGuesses":
        """From orbits whose epochs are hours from their anchors', moved along straight lines."""
        state, wait = np.array(orbits.state), tracklets.epoch[anchor] - orbits.epoch
        state[:, POSITION] += state[:, VELOCITY] * wait[:, None]
        return OrbitGuesses(members, anchor, state)

    def orbits(self, tracklets: TrackletTable) -> Orbit:
        return Orbit(self.state, tracklets.epoch[self.anchor])

    def with_members(self, members: Ragged) -> "OrbitGuesses":
        return OrbitGuesses(members, self.anchor, self.state)


@dataclass
class Linkages(OrbitGuesses):
    """Each has an n-body fit. Odds are natural logarithms, and are those of `fits/splits.py`."""

    factor: Float[np.ndarray, "n unknowns unknowns"]  # F, where the state's covariance is F F'
    rejected: Ragged  # for each detection, whether it is an outlier
    member_odds: Ragged  # for each member, that it belongs with the others
    # For each member, that those up to it belong with those after it. Infinite for the last, and
    # between detections that count as one tracklet.
    gap_odds: Ragged
    odds: Float[np.ndarray, "n"]  # that all are one object, rather than all different
    season_odds: Float[np.ndarray, "n"]  # rather than one object for each season

    @classmethod
    def none(cls) -> Self:
        rows, numbers = np.zeros(0, np.int64), np.zeros(0)
        members, rejected, odds = (Ragged(np.zeros(0, kind), rows) for kind in (int, bool, float))
        state, factor = np.zeros((0, STATE_SIZE)), np.zeros((0, STATE_SIZE, STATE_SIZE))
        return cls(members, rows, state, factor, rejected, odds, odds, numbers, numbers)

    @property
    def weakest(self) -> Float[np.ndarray, "n"]:
        """The odds of each one's weakest split."""
        return np.minimum(self.member_odds.fold(np.minimum), self.gap_odds.fold(np.minimum))

    def best_first(self) -> Self:
        return self[np.lexsort((self.members.values[self.members.first], -self.odds))]


class Note(IntEnum):
    """Why a linkage is only a candidate."""

    CONFIRMED, CONFLICT, WEAK, THREE_NIGHTS = range(4)


# As users read them in the column `note`.
NOTE_TEXTS = np.array(["", HAS_RIVAL, IS_WEAK, HAS_THREE_NIGHTS], object)


@dataclass
class JudgedLinkages(Linkages):
    """The confirmed ones come first, and share no detection."""

    note: Int[np.ndarray, "n"]  # a `Note`
    log_odds: Float[np.ndarray, "n"]  # those of its weakest split, in two or into its seasons
    probability: Float[np.ndarray, "n"]  # that it is one object; NaN until that is worked out
