"""The orbit that is reported for a set of tracklets, once its members and outliers are decided."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri

from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.linkages import OrbitGuesses
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.dynamics.photometry import dimming
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.kernels.status import Status
from keplink_jax.orbits.n_body import ONE_ITERATION, FitPlan, Residuals, fit_groups
from keplink_jax.orbits.thresholds import IMPROBABLE
from keplink_jax.runtime.groups import Ragged
from keplink_jax.runtime.rows import Rows

_PRECISE = FitPlan(rounds=(2, 8), tolerance=1e-4, most_rejected=1.0)  # to a hundredth of a sigma


@dataclass
class FinalOrbits(Rows):
    state: Float[np.ndarray, "n unknowns"]
    epoch: Float[np.ndarray, "n"]
    factor: Float[np.ndarray, "n unknowns unknowns"]  # F, where the covariance is F F'
    # Chi-square per dof where the residuals belie the sigmas, and else 1. F has grown with it.
    scatter: Float[np.ndarray, "n"]
    rms_arcsec: Float[np.ndarray, "n"]  # per coordinate, without the outliers
    converged: Bool[np.ndarray, "n"]
    residuals: Ragged  # for each detection, to the east and north, rad
    sigma: Ragged  # likewise
    dimming: Ragged  # for each detection, in mag against H

    @property
    def orbit(self) -> Orbit:
        return Orbit(self.state, self.epoch)


def _fit(
    tracklets: TrackletTable,
    members: Ragged,
    rejected: Ragged,
    guess: Orbit,
    plan: FitPlan,
    errors: DetectionTable,
) -> tuple[FinalOrbits, Orbit]:
    """And the same orbits at their middle detections."""
    fits = fit_groups(tracklets, members, guess, plan, Residuals, errors=errors, rejected=rejected)
    rows, (residuals, path) = tracklets.detections_of(members), map(np.asarray, fits.detail)
    scatter = np.where(fits.chi2 <= chdtri(fits.freedom, IMPROBABLE), 1.0, fits.chi2 / fits.freedom)
    squares = rows.holding(np.where(rejected.values, 0.0, (residuals**2).mean(axis=1)))
    found = FinalOrbits(
        state=fits.state,
        epoch=np.asarray(guess.epoch),
        factor=fits.factor * np.sqrt(scatter)[:, None, None],
        scatter=scatter,
        rms_arcsec=np.sqrt(squares.fold(np.add) / fits.kept) / ARCSEC,
        converged=fits.status == Status.OK,
        residuals=rows.holding(residuals),
        sigma=rows.holding(errors.sigma[rows.values]),
        dimming=rows.holding(dimming(path[:, POSITION], errors.observer_position[rows.values])),
    )
    middle = rows.first + rows.length // 2
    return found, Orbit(path[middle], errors.mjd_tt[rows.values[middle]])


def _had_floors(tracklets: TrackletTable) -> Bool[np.ndarray, "tracklets"]:
    """Whether a floor raised the errors of each tracklet, going by its first detection."""
    stated, floored = tracklets.timed, tracklets.floored
    shared = stated.shared_sigma < floored.shared_sigma
    return ((stated.sigma < floored.sigma).any(axis=1) | shared)[tracklets.first_row]


def final_orbits(
    tracklets: TrackletTable, fitted: OrbitGuesses, rejected: Ragged, prior_weight: float = 1.0
) -> FinalOrbits:
    """Each at the epoch of its middle detection, with its outliers as they are.

    Decisions were made with floors under the errors. Where the residuals bear out the errors as
    stated, those give the orbit.
    """
    members, floored, (count, unknowns) = fitted.members, tracklets.floored, fitted.state.shape
    if not count:
        factor, none = np.zeros((0, unknowns, unknowns)), np.zeros(0)
        by_detection = map(rejected.holding, (np.zeros((0, 2)), np.zeros((0, 2)), none))
        return FinalOrbits(fitted.state, none, factor, none, none, none > 0, *by_detection)
    once, precise = (plan._replace(prior_weight=prior_weight) for plan in (ONE_ITERATION, _PRECISE))
    orbits, middle = _fit(tracklets, members, rejected, fitted.orbits(tracklets), once, floored)
    better, _ = _fit(tracklets, members, rejected, middle, precise, floored)
    orbits = orbits.replaced(np.flatnonzero(better.converged), better[better.converged])
    if len(which := np.flatnonzero(members.reduce(np.logical_or, _had_floors(tracklets)))):
        guess, errors = Orbit(middle.state[which], middle.epoch[which]), tracklets.timed
        stated, _ = _fit(tracklets, members[which], rejected[which], guess, precise, errors)
        borne_out = stated.converged & (stated.scatter == 1)
        orbits = orbits.replaced(which[borne_out], stated[borne_out])
    return orbits
