"""The orbit that is reported for a settled set of tracklets."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtri

from keplink_jax.astrometry.observations import Observations, details_of
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.dynamics.photometry import dimming
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.kernels.status import Status
from keplink_jax.orbits.n_body import ONE_ITERATION, FitPlan, Path, fit_groups, orbits_at_anchors
from keplink_jax.orbits.thresholds import IMPROBABLE
from keplink_jax.runtime.groups import Ragged, ranges
from keplink_jax.tracking.table import TrackletTable

_PRECISE = FitPlan(rounds=(2, 8), tolerance=1e-4, most_rejected=1.0)  # to a hundredth of a sigma


class Fitted(Protocol):
    """Tracklets with an n-body fit: a linkage of the search, or an attempt of `keplink fit`."""

    members: tuple[int, ...]
    anchor: int
    state: Float[np.ndarray, "6"]  # at the anchor's epoch
    rejected: Bool[np.ndarray, "detections"]


class _Needs(IntEnum):
    """Of a fit, to replace the one before it."""

    NOTHING = 0
    CONVERGED = 1
    ORDINARY = 2  # and its residuals are as small as the sigmas say


class FinalOrbits:
    """The arrays by detection hold one orbit's after another's. Angles are in radians."""

    def __init__(self, fitted: Sequence[Fitted]) -> None:
        """They are void until `refit`."""
        self._fitted, count = fitted, len(fitted)
        self.members = Ragged.of([item.members for item in fitted])
        self._size = np.array([len(item.rejected) for item in fitted], np.int64)
        self._first = np.cumsum(self._size) - self._size
        self.rejected = np.concatenate([np.zeros(0, bool), *(item.rejected for item in fitted)])
        self.residuals, self.sigma = np.zeros((2, len(self.rejected), 2))
        self.dimming = np.zeros(len(self.rejected))  # mag, against H
        self.kept = self._sum(~self.rejected)  # detections of each orbit that are no outliers
        self._freedom = np.maximum(2 * self.kept - 6, 1)
        self._ordinary_chi2 = chdtri(self._freedom, IMPROBABLE)
        self.orbit, self._chi2 = Orbit(np.zeros((count, 6)), np.zeros(count)), np.zeros(count)
        self._factor = np.zeros((count, 6, 6))

    def __len__(self) -> int:
        return len(self._fitted)

    @property
    def scatter(self) -> Float[np.ndarray, "n"]:
        """Chi-square per dof where the residuals belie the sigmas, and else 1."""
        return np.where(self._chi2 <= self._ordinary_chi2, 1.0, self._chi2 / self._freedom)

    @property
    def factor(self) -> Float[np.ndarray, "n 6 6"]:
        """F, where the covariance is F F'. It grows with the scatter."""
        return self._factor * np.sqrt(self.scatter)[:, None, None]

    @property
    def rms_arcsec(self) -> Float[np.ndarray, "n"]:
        """Per coordinate, without the outliers."""
        squares = np.where(self.rejected, 0.0, (self.residuals**2).mean(axis=1))
        return np.asarray(np.sqrt(self._sum(squares) / self.kept) / ARCSEC)

    def _sum(self, by_detection: np.ndarray) -> np.ndarray:
        return np.asarray(np.add.reduceat(1 * by_detection, self._first))

    def refit(
        self,
        tracklets: TrackletTable,
        which: Int[np.ndarray, "some"],
        guess: Orbit,
        plan: FitPlan,
        needs: _Needs,
        observations: Observations | None = None,
    ) -> Orbit:
        """Take the new fits that meet the `needs`. Returns each at its middle detection."""
        chosen = [self._fitted[k] for k in which.tolist()]
        groups, rejected = [item.members for item in chosen], [item.rejected for item in chosen]
        middle = Orbit(np.zeros((len(which), 6)), np.zeros(len(which)))
        for some, seen, *_, fits, path in fit_groups(
            tracklets, groups, guess, plan, Path, observations=observations, rejected=rejected
        ):
            own = which[some]
            at_middle = np.arange(len(own)), self._size[own] // 2
            middle.state[some], middle.epoch[some] = path.states[at_middle], seen.mjd_tt[at_middle]
            good = (fits.status == Status.OK) | (needs < _Needs.CONVERGED)
            good &= (fits.chi2 <= self._ordinary_chi2[own]) | (needs < _Needs.ORDINARY)
            own, used = own[good], seen.used & good[:, None]
            self.orbit.state[own], self.orbit.epoch[own] = fits.state[good], guess.epoch[some[good]]
            self._factor[own], self._chi2[own] = fits.factor[good], fits.chi2[good]
            rows = ranges(self._first[own], self._size[own])
            self.residuals[rows], self.sigma[rows] = path.residuals[used], seen.sigma[used]
            self.dimming[rows] = dimming(
                path.states[used][:, POSITION], seen.observer_position[used]
            )
        return middle


def _had_floors(tracklets: TrackletTable) -> Bool[np.ndarray, "tracklets"]:
    """Whether a floor raised the errors of each tracklet, going by its first detection."""
    stated, floored = tracklets.timed, tracklets.observations
    shared = details_of(stated).shared_sigma < details_of(floored).shared_sigma
    return ((stated.sigma < floored.sigma).any(axis=1) | shared)[tracklets.first_row]


def final_orbits(
    tracklets: TrackletTable, fitted: Sequence[Fitted], prior_weight: float = 1.0
) -> FinalOrbits:
    """Each at the epoch of its middle detection, with its outliers as they are.

    Decisions were made with floors under the errors. Where the residuals bear out the errors as
    stated, those give the orbit.
    """
    orbits, everyone = FinalOrbits(fitted), np.arange(len(fitted))
    if not fitted:
        return orbits
    once, precise = (plan._replace(prior_weight=prior_weight) for plan in (ONE_ITERATION, _PRECISE))
    at_anchor = orbits_at_anchors(tracklets, fitted)
    middle = orbits.refit(tracklets, everyone, at_anchor, once, _Needs.NOTHING)
    orbits.refit(tracklets, everyone, middle, precise, _Needs.CONVERGED)
    if len(which := np.flatnonzero(orbits.members.reduce(np.logical_or, _had_floors(tracklets)))):
        guess = Orbit(middle.state[which], middle.epoch[which])
        orbits.refit(tracklets, which, guess, precise, _Needs.ORDINARY, tracklets.timed)
    return orbits
