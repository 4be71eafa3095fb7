"""The second look: how far each candidate is from its orbit, and what that one's errors can do."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.orbits.published import LEAST_RELATIVE_SIGMA
from keplink_jax.kernels import thresholds as gates
from keplink_jax.kernels.dynamics.photometry import dimming
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.fits.evidence import log_gaussian
from keplink_jax.kernels.numerics.sphere import angle_between, dot, length
from keplink_jax.known import thresholds
from keplink_jax.orbits.forecasts import Matches
from keplink_jax.orbits.views import motions_on_sky
from keplink_jax.runtime.rows import Rows

_CURVE = 0.1  # a tracklet's mean leaves its path by about this times its length squared


@dataclass
class Misses(Rows):
    """The four numbers are the place (rad) and the rate (rad/day), to the east and north."""

    orbit: Int[np.ndarray, "n"]
    tracklet: Int[np.ndarray, "n"]
    miss: Float[np.ndarray, "n 4"]  # observed less computed
    changes: Float[np.ndarray, "n 4 6"]  # of the computed, by a sigma of each of the orbit's errors
    noise: Float[np.ndarray, "n 4"]  # the tracklet's variances
    separation: Float[np.ndarray, "n"]  # rad
    magnitude: Float[np.ndarray, "n"]  # as expected, in V

    def log_density(
        self, covariance: np.ndarray, mean: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of each miss, and its chi-square, if the orbit's errors have this covariance and mean."""
        miss = self.miss - (self.changes * mean).sum(axis=-1)
        own = self.changes @ covariance @ self.changes.mT
        densities, chi2 = [], []
        for factor, share in thresholds.NOISE_TAILS:
            noise = self.variances(factor)[..., None] * np.eye(4)
            density, own_chi2 = log_gaussian(miss, own + noise)
            densities.append(np.log(share) + density)
            chi2.append(own_chi2)
        return np.logaddexp.reduce(densities), chi2[0]

    def variances(self, factor: float = 1.0) -> Float[np.ndarray, "n 4"]:
        """With what a linear model leaves. A lone detection's unknown rate gets no wider."""
        share, separation = thresholds.UNEXPLAINED_SHARE, self.separation
        bend = gates.ELLIPSE_BEND * separation**2 + share * separation
        turned = (share + separation) * length(self.miss[:, 2:])
        return np.minimum(self.noise * factor**2, 1.0) + np.repeat([bend, turned], 2, axis=0).T ** 2


def find_misses(tracklets: TrackletTable, catalogue: Catalogue, matches: Matches) -> Misses:
    """Those whose orbit can be integrated to the tracklet."""
    orbits, which = np.unique(matches.orbit, return_inverse=True)
    own, k = catalogue[orbits], matches.tracklet
    across = tracklets.axes(k).across
    observer = np.hstack([tracklets.observer[k], tracklets.observer_velocity[k]])
    computed, slopes, state, offset = motions_on_sky(
        tracklets.planets, own.orbits, which, tracklets.epoch[k], observer, across
    )
    observed = np.pad(dot(across, tracklets.rate[k, None]), ((0, 0), (2, 0)))

    days, speed = tracklets.ends[k] - tracklets.begins[k], tracklets.speed[k]
    receding = dot((state - observer)[:, VELOCITY], offset) / dot(offset, offset)
    curve = _CURVE * (speed + np.abs(receding)) * days
    place = tracklets.position_sigma[k] ** 2 + thresholds.LEAST_SIGMA**2
    place += (curve * speed * days) ** 2
    rate = tracklets.rate_sigma[k] ** 2 + (speed * (gates.RATE_FLOOR + curve)) ** 2
    misses = Misses(
        orbit=matches.orbit,
        tracklet=k,
        miss=observed - computed,
        changes=slopes @ own.factors(LEAST_RELATIVE_SIGMA)[which],
        noise=np.repeat([place, rate], 2, axis=0).T,
        separation=angle_between(offset, tracklets.sight[k]),
        magnitude=own.h[which] + dimming(state[:, POSITION], tracklets.observer[k]),
    )
    return misses[misses.separation < 1]
