"""The orbit that is reported for a settled set of tracklets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri

from keplink_jax.astrometry.observations import Observations, details_of
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.status import Status
from keplink_jax.orbits.n_body import FitPlan, fit_groups, orbits_at_anchors
from keplink_jax.orbits.thresholds import IMPROBABLE
from keplink_jax.tracklets.table import TrackletTable

_ONE_LOOK = FitPlan(rounds=(1,), tolerance=np.inf)  # to find the state at the middle detection
_PRECISE = FitPlan(rounds=(2, 8), tolerance=1e-4, most_rejected=1.0)  # to a hundredth of a sigma


class Fitted(Protocol):
    """Tracklets with an n-body fit: a linkage of the search, or an attempt of `keplink fit`."""

    members: tuple[int, ...]
    anchor: int
    state: Float[np.ndarray, "6"]  # at the anchor's epoch
    rejected: Bool[np.ndarray, "detections"]


@dataclass(frozen=True)
class FinalOrbit:
    members: tuple[int, ...]
    epoch: float  # MJD in TT
    state: Float[np.ndarray, "6"]
    factor: Float[np.ndarray, "6 6"]  # F, where its covariance is F F'
    residuals: Float[np.ndarray, "detections 2"]  # rad
    rejected: Bool[np.ndarray, "detections"]
    sigma: Float[np.ndarray, "detections 2"]  # rad
    chi2: float
    converged: bool

    @property
    def freedom(self) -> int:
        return max(2 * int((~self.rejected).sum()) - 6, 1)

    @property
    def is_ordinary(self) -> bool:
        """Whether the residuals are as small as the sigmas say."""
        return bool(self.chi2 <= chdtri(self.freedom, IMPROBABLE))

    @property
    def rms_arcsec(self) -> float:
        """Per coordinate, without the outliers."""
        return float(np.sqrt((self.residuals[~self.rejected] ** 2).mean()) / ARCSEC)


class _Refit(NamedTuple):
    orbits: list[FinalOrbit]
    at_middle: Orbit  # each one at its middle detection


def _refit(
    tracklets: TrackletTable,
    fitted: Sequence[Fitted],
    guess: Orbit,
    plan: FitPlan,
    observations: Observations | None = None,
) -> _Refit:
    groups, rejected = [item.members for item in fitted], [item.rejected for item in fitted]
    orbits, middle = {}, Orbit(np.zeros((len(fitted), 6)), np.zeros(len(fitted)))
    for which, seen, fits in fit_groups(
        tracklets, groups, guess, plan, observations=observations, rejected=rejected
    ):
        for lane, k in enumerate(which):
            count = len(rejected[k])
            orbits[k] = FinalOrbit(
                members=groups[k],
                epoch=float(guess.epoch[k]),
                state=np.array(fits.state[lane]),
                factor=np.array(fits.factor[lane]),
                residuals=np.array(fits.residuals[lane, :count]),
                rejected=rejected[k],
                sigma=np.array(seen.sigma[lane, :count]),
                chi2=float(fits.chi2[lane]),
                converged=bool(fits.status[lane] == Status.OK),
            )
            middle.state[k] = fits.path[lane, count // 2]
            middle.epoch[k] = seen.mjd_tt[lane, count // 2]
    return _Refit([orbits[k] for k in range(len(fitted))], middle)


def _had_floors(tracklets: TrackletTable) -> Bool[np.ndarray, "tracklets"]:
    """Whether a floor raised the errors of each tracklet, going by its first detection."""
    stated, floored = tracklets.stated, tracklets.observations
    shared = details_of(stated).shared_sigma < details_of(floored).shared_sigma
    return ((stated.sigma < floored.sigma).any(axis=1) | shared)[tracklets.first_row]


def _with_honest_covariance(orbit: FinalOrbit) -> FinalOrbit:
    if orbit.is_ordinary:
        return orbit
    return replace(orbit, factor=orbit.factor * np.sqrt(orbit.chi2 / orbit.freedom))


def final_orbits(
    tracklets: TrackletTable, fitted: Sequence[Fitted], prior_weight: float = 1.0
) -> list[FinalOrbit]:
    """Each at the epoch of its middle detection, with its outliers as they are.

    Decisions were made with floors under the errors. Where the residuals bear out the errors as
    stated, those give the orbit.
    """
    if not fitted:
        return []
    one_look, precise = (plan._replace(prior_weight=prior_weight) for plan in (_ONE_LOOK, _PRECISE))
    at_anchor = orbits_at_anchors(tracklets, fitted)
    rough, middle = _refit(tracklets, fitted, guess=at_anchor, plan=one_look)
    sharp = _refit(tracklets, fitted, guess=middle, plan=precise).orbits
    orbits = [new if new.converged else old for new, old in zip(sharp, rough, strict=True)]

    had_floors = _had_floors(tracklets)
    which = [k for k, item in enumerate(fitted) if had_floors[list(item.members)].any()]
    if which:
        guess = Orbit(middle.state[which], middle.epoch[which])
        chosen = [fitted[k] for k in which]
        as_stated = _refit(
            tracklets, chosen, guess=guess, plan=precise, observations=tracklets.stated
        )
        for k, orbit in zip(which, as_stated.orbits, strict=True):
            if orbit.converged and orbit.is_ordinary:
                orbits[k] = orbit
    return [_with_honest_covariance(orbit) for orbit in orbits]


def stack_orbits(orbits: Sequence[FinalOrbit]) -> tuple[Orbit, Float[np.ndarray, "n 6 6"]]:
    """As one batch, and its factors."""
    state = np.array([orbit.state for orbit in orbits], float).reshape(-1, 6)
    factor = np.array([orbit.factor for orbit in orbits], float).reshape(-1, 6, 6)
    return Orbit(state, np.array([orbit.epoch for orbit in orbits], float)), factor
