"""The second look: how far each candidate is from its orbit, and what that one's errors can do."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.io.orbits.published import LEAST_BLUR
from keplink_jax.kernels import thresholds as gates
from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.dynamics.photometry import dimming
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY, Orbit
from keplink_jax.kernels.numerics.sphere import angle_between, dot, length
from keplink_jax.known import thresholds
from keplink_jax.orbits.views import views_of
from keplink_jax.runtime.rows import Rows
from keplink_jax.search.attribution import Matches
from keplink_jax.tracking.table import TrackletTable

_STEP = 1e-7  # of the position: how far an orbit is displaced to see what its errors do
_CURVE = 0.1  # a tracklet's mean leaves its path by about this times its length squared


@dataclass
class Misses(Rows):
    """The four numbers are the place (rad) and the rate (rad/day), to the east and north."""

    orbit: Int[np.ndarray, "n"]
    tracklet: Int[np.ndarray, "n"]
    miss: Float[np.ndarray, "n 4"]  # observed less computed
    changes: Float[
        np.ndarray, "n 4 6"
    ]  # of the computed, with each error of the orbit at one sigma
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
            variance = self.variances(factor)
            scale = np.sqrt(variance)
            matrix = own / scale[:, :, None] / scale[:, None] + np.eye(4)
            chi2.append(
                dot(miss / scale, np.linalg.solve(matrix, (miss / scale)[..., None])[..., 0])
            )
            volume = np.linalg.slogdet(matrix).logabsdet + np.log(TWO_PI * variance).sum(axis=1)
            densities.append(np.log(share) - (chi2[-1] + volume) / 2)
        return np.logaddexp.reduce(densities), chi2[0]

    def variances(self, factor: float = 1.0) -> Float[np.ndarray, "n 4"]:
        """With what a linear model leaves. A lone detection's unknown rate gets no wider."""
        bend = (
            gates.ELLIPSE_BEND * self.separation**2 + thresholds.UNEXPLAINED_SHARE * self.separation
        )
        turned = (thresholds.UNEXPLAINED_SHARE + self.separation) * length(self.miss[:, 2:])
        return np.minimum(self.noise * factor**2, 1.0) + np.repeat([bend, turned], 2, axis=0).T ** 2


def find_misses(tracklets: TrackletTable, catalogue: Catalogue, matches: Matches) -> Misses:
    """Those whose orbit can be integrated to the tracklet."""
    orbits, which = np.unique(matches.orbit, return_inverse=True)
    own, k = catalogue[orbits], matches.tracklet
    factor = own.factors(LEAST_BLUR).mT
    size = length(factor.reshape(-1, 6, 2, 3)) / length(own.state.reshape(-1, 1, 2, 3))
    step = _STEP / np.maximum(size.max(axis=-1), 1e-30)  # in sigmas
    states = own.state[:, None] + np.pad(factor * step[..., None], ((0, 0), (1, 0), (0, 0)))
    displaced = Orbit(states.reshape(-1, 6), np.repeat(own.epoch, 7))
    lanes, rows = (7 * which[:, None] + np.arange(7)).ravel(), np.repeat(k, 7)
    views = views_of(
        tracklets.planets, displaced, lanes, tracklets.epoch[rows], tracklets.observer[rows]
    )
    state, offset = views.state.reshape(-1, 7, 6), views.offset.reshape(-1, 7, 3)

    distance = length(offset)[..., None]
    sight = offset / distance
    motion = (state[..., VELOCITY] - tracklets.observer_velocity[k, None]) / distance
    receding = dot(motion, sight)
    across = np.stack([tracklets.axes.east[k], tracklets.axes.north[k]], axis=-1)
    computed = np.concatenate(
        [sight @ across, (motion - sight * receding[..., None]) @ across], axis=-1
    )
    observed = np.pad((tracklets.rate[k, None] @ across)[:, 0], ((0, 0), (2, 0)))

    days = tracklets.ends[k] - tracklets.begins[k]
    speed = tracklets.speed[k]
    turn = (speed + np.abs(receding[:, 0])) * days
    place = (
        tracklets.position_sigma[k] ** 2
        + thresholds.LEAST_SIGMA**2
        + (_CURVE * speed * days * turn) ** 2
    )
    rate = tracklets.rate_sigma[k] ** 2 + (speed * (gates.RATE_FLOOR + _CURVE * turn)) ** 2
    misses = Misses(
        orbit=matches.orbit,
        tracklet=k,
        miss=observed - computed[:, 0],
        changes=((computed[:, 1:] - computed[:, :1]) / step[which, :, None]).mT,
        noise=np.repeat([place, rate], 2, axis=0).T,
        separation=angle_between(sight[:, 0], tracklets.sight[k]),
        magnitude=own.h[which] + dimming(state[:, 0, POSITION], tracklets.observer[k]),
    )
    return misses[np.isfinite(computed).all(axis=(1, 2)) & (misses.separation < 1)]
