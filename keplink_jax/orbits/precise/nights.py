"""One object's linear equations, solved with an error that each station's night shares.

A night's detections say two independent things: how they differ from their mean, and that mean.
Only the mean feels the shared error, so its size can be found from the means alone. A radar
measurement stands among them as a night of its own, which shares nothing.

A row is the derivatives of a residual and then the residual. Its unknowns are a step in the state,
and the forces' parameters themselves.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp

from keplink_jax.astrometry.non_gravitational import ForceModel
from keplink_jax.kernels.dynamics.non_gravitational import UNKNOWNS
from keplink_jax.kernels.dynamics.state import STATE_SIZE
from keplink_jax.kernels.numerics.matrices import triangle_of
from keplink_jax.orbits.precise import thresholds
from keplink_jax.orbits.precise.thresholds import NIGHT_SIGMAS, PRIORS
from keplink_jax.runtime.groups import group_numbers

_WIDTHS = np.log(NIGHT_SIGMAS / thresholds.USUAL_NIGHT_SIGMA) / thresholds.NIGHT_SIGMA_SPREAD
_LOG_PRIOR = -2 * np.log1p(_WIDTHS**2 / 3)


class Equations(NamedTuple):
    """Detections are in the order of their nights, and those in the order of time."""

    optical: Float[np.ndarray, "n 2 unknowns+1"]  # rad
    covariance: Float[np.ndarray, "n 2 2"]  # of each one's own errors
    station: Int[np.ndarray, "n"]
    night: Int[np.ndarray, "n"]
    first: Int[np.ndarray, "nights"]  # its first detection
    season: Int[np.ndarray, "nights"]
    season_sigma: Float[np.ndarray, "nights"]  # of an offset that its whole season shares, rad
    has_coma: bool
    shared_sigma: Float[np.ndarray, "nights"]  # stated or assumed, rad
    rate: Float[np.ndarray, "nights 2"]  # on the sky, rad/day
    radar: Float[np.ndarray, "echoes unknowns+1"]  # in sigmas

    def by_night(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.first)


class Kept(NamedTuple):
    detections: Bool[np.ndarray, "n"]  # they agree with their night, which always has one
    nights: Bool[np.ndarray, "nights+echoes"]
    scale: Float[np.ndarray, "n"]  # of its station's sigmas


class LinearFit(NamedTuple):
    solution: Float[np.ndarray, "unknowns"]
    factor: Float[np.ndarray, "unknowns unknowns"]  # F, where its covariance is F F'
    night_sigma: float  # rad; what the nights share beyond their `shared_sigma`

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows @ np.append(self.solution, 1.0))


def _free(model: ForceModel) -> list[int]:
    return [*range(STATE_SIZE), *(STATE_SIZE + k for k in PRIORS[model])]


def _of_model(triangles: np.ndarray, model: ForceModel) -> np.ndarray:
    """With its unknowns alone, and their priors."""
    widths = list(PRIORS[model].values())
    prior = np.eye(len(widths), STATE_SIZE + len(widths) + 1, STATE_SIZE) / np.c_[widths]
    prior = np.broadcast_to(prior, (len(triangles), *prior.shape))
    return triangle_of(np.concatenate([triangles[..., [*_free(model), -1]], prior], axis=1))


class NightMeans:
    """The equations of what is kept, ready for any forces and any size of the shared error."""

    def __init__(self, equations: Equations, kept: Kept) -> None:
        self.kept, (optical, covariance, _, night, *_) = kept, equations
        self.own_covariance = covariance * kept.scale[:, None, None] ** 2
        whitening = np.linalg.inv(np.linalg.cholesky(self.own_covariance))
        whitening *= kept.detections[:, None, None]
        weight = whitening.mT @ whitening
        self.mean_covariance = np.linalg.inv(equations.by_night(weight))
        self.means = self.mean_covariance @ equations.by_night(weight @ optical)
        within = (whitening @ (optical - self.means[night]))[kept.nights[night]]
        self._within = triangle_of(within.reshape(-1, UNKNOWNS + 1))

        # Along these axes a mean has the variance 1 + sensitivity * night_sigma^2.
        shared = equations.shared_sigma[:, None, None] ** 2 * np.eye(2)
        whitening = np.linalg.inv(np.linalg.cholesky(self.mean_covariance + shared))
        late = thresholds.CLOCK_PER_ANGLE * equations.rate
        shape = np.eye(2) + late[:, :, None] * late[:, None]
        sensitivity, axes = np.linalg.eigh(whitening @ shape @ whitening.mT)
        echoes = np.pad(equations.radar[:, None], ((0, 0), (0, 1), (0, 0)))
        self._whitening = axes.mT @ whitening
        self._rows = np.concatenate([self._whitening @ self.means, echoes])
        self.equations = equations
        self._sensitivity = np.pad(sensitivity, ((0, len(echoes)), (0, 0)))

    def _widening(self, night_sigma: float | np.ndarray) -> Float[np.ndarray, "... nights 2"]:
        return np.sqrt(1 + np.multiply.outer(np.square(night_sigma), self._sensitivity))

    def rows(self, night_sigma: float | np.ndarray) -> Float[np.ndarray, "... nights 2 unknowns+1"]:
        """Of every night and echo, in sigmas."""
        return np.asarray(self._rows / self._widening(night_sigma)[..., None])

    def _triangles(self, night_sigmas: np.ndarray) -> Float[np.ndarray, "sigmas columns columns"]:
        rows = self.rows(night_sigmas)[:, self.kept.nights].reshape(
            len(night_sigmas), -1, UNKNOWNS + 1
        )
        within = np.broadcast_to(self._within, (len(rows), *self._within.shape))
        return triangle_of(np.concatenate([rows, within], axis=1))

    @cached_property
    def _tried(self) -> tuple[np.ndarray, np.ndarray]:
        """For each of NIGHT_SIGMAS: the equations, and its prior times their normalisation."""
        volume = np.log(self._widening(NIGHT_SIGMAS)[:, self.kept.nights]).sum(axis=(1, 2))
        return self._triangles(NIGHT_SIGMAS), _LOG_PRIOR - volume

    def _log_posterior(self, model: ForceModel, unknowns: int) -> Float[np.ndarray, "sigmas"]:
        """Integrated over so many of the unknowns, and at its best in the others."""
        triangles, log_prior = self._tried
        diagonal = np.abs(np.diagonal(_of_model(triangles, model), axis1=1, axis2=2))
        volume = np.log(diagonal[:, :unknowns]).sum(axis=1)
        return np.asarray(log_prior - diagonal[:, -1] ** 2 / 2 - volume)

    def chi2(self, model: ForceModel) -> float:
        """But for a constant. It allows for every size of the shared error."""
        return float(-2 * logsumexp(self._log_posterior(model, STATE_SIZE)))

    def solved(self, model: ForceModel) -> LinearFit:
        free = _free(model)
        log_weight = self._log_posterior(model, len(free))
        weight = np.exp(log_weight - logsumexp(log_weight))
        # The mean of its logarithm, and half a sigma more: errors that are uncertain are wider.
        mean = weight @ np.log(NIGHT_SIGMAS)
        sigma = np.exp(mean + np.sqrt(weight @ (np.log(NIGHT_SIGMAS) - mean) ** 2) / 2)
        (triangle,) = _of_model(self._triangles(np.array([sigma])), model)
        factor, root = np.zeros((UNKNOWNS, UNKNOWNS)), np.linalg.inv(triangle[:-1, :-1])
        factor[np.ix_(free, free)] = root
        return LinearFit(-factor[:, free] @ triangle[:-1, -1], factor, float(sigma))

    def widened(self, fit: LinearFit) -> Float[np.ndarray, "unknowns unknowns"]:
        """The fit's factor, with errors that last for a season, and so do not average out.

        A station's own show in how far its nights pull the orbit one way. That gives the sandwich
        estimator, which counts in the directions in which it is the larger. An offset that all
        stations share does not show, and is added.
        """
        equations, optical = self.equations, slice(len(self.equations.first))
        rows = (self.rows(fit.night_sigma) * self.kept.nights[:, None, None])[optical]
        spread = rows[..., :-1] @ fit.factor
        offsets = self._whitening / self._widening(fit.night_sigma)[optical, :, None]

        def by_season(season: np.ndarray, misses: Float[np.ndarray, "nights 2 m"]) -> np.ndarray:
            pulls = np.zeros((season.max() + 1, misses.shape[-1], UNKNOWNS))
            np.add.at(pulls, season, misses.mT @ spread)
            return np.asarray((pulls.mT @ pulls).sum(axis=0))

        own = group_numbers(equations.season, equations.station[equations.first])
        variances, axes = np.linalg.eigh(by_season(own, fit.residuals(rows)[..., None]))
        covariance = (axes * np.maximum(variances, 1)) @ axes.T
        covariance += by_season(equations.season, offsets * equations.season_sigma[:, None, None])
        free = np.diag(fit.factor.any(axis=1) * 1.0)
        return np.asarray(fit.factor @ np.linalg.cholesky(covariance) @ free)

    def surprise(self, fit: LinearFit) -> Float[np.ndarray, "nights+echoes"]:
        """The chi-square of each against the orbit of the others, whose errors count too."""
        rows = self.rows(fit.night_sigma)
        spread, miss = rows[..., :-1] @ fit.factor, fit.residuals(rows)[..., None]
        sign = np.where(self.kept.nights, -1 + 1e-9, 1.0)[:, None, None]
        return np.asarray(miss.mT @ np.linalg.solve(np.eye(2) + sign * spread @ spread.mT, miss))[
            :, 0, 0
        ]
