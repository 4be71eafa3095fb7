"""Signs in the residuals that an orbit's model is wrong."""

import numpy as np
from jaxtyping import Float
from scipy.special import i0

from keplink_jax.astrometry.non_gravitational import ForceModel
from keplink_jax.astrometry.weights import LEAST_SHARED_SIGMA
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.orbits.precise import thresholds
from keplink_jax.orbits.precise.choices import Adjustment
from keplink_jax.orbits.precise.nights import Equations
from keplink_jax.orbits.thresholds import MOST_REJECTED
from keplink_jax.runtime.errors import Option

_SIGNS = {
    ForceModel.A2: "a drift along the orbit, like the Yarkovsky effect's",
    ForceModel.AREA: "a push like that of sunlight on a small body",
    ForceModel.COMET: "a push like that of a comet's jets",
}
_SUSPECTS = "a force may be missing, or some times, stations or identities be wrong"


def missing_force(needed: ForceModel) -> str:
    return f"the residuals show {_SIGNS[needed]}; {Option.FORCES} {needed} or auto fits it"


def _trend(miss: Float[np.ndarray, "nights 2"], sigma: Float[np.ndarray, "nights"]) -> int:
    """How many nights in a row miss in one direction, if that is beyond chance; else 0."""
    size = np.hypot(*miss.T)
    is_off, direction = size > thresholds.TREND_SIGMAS * sigma, miss / (size[:, None] + 1e-300)
    cos = (direction[1:] * direction[:-1]).sum(axis=1) * (is_off[1:] & is_off[:-1])
    log_odds = thresholds.TREND_CONCENTRATION * cos - np.log(i0(thresholds.TREND_CONCENTRATION))
    so_far = np.cumulative_sum(log_odds, include_initial=True)
    rise = so_far - np.minimum.accumulate(so_far)
    end = int(rise.argmax())
    is_trend = rise[end] > np.log(len(miss) / thresholds.FALSE_TREND)
    return (end - int(so_far[: end + 1].argmin()) + 1) * is_trend


def misfit(equations: Equations, found: Adjustment) -> str:
    """What the residuals say against the orbit; else empty."""
    nights, fit = found.nights, found.fit
    echoes = nights.kept.nights[len(equations.first) :]
    if (lost := (~echoes).sum()) > max(MOST_REJECTED * len(echoes), 1):
        return f"the orbit misses {lost} of {len(echoes)} radar measurements: {_SUSPECTS}"
    own = np.trace(nights.mean_covariance, axis1=1, axis2=2) / 2
    sigma = np.sqrt(own + np.maximum(equations.shared_sigma, LEAST_SHARED_SIGMA) ** 2)
    if count := _trend(fit.residuals(nights.means), sigma):
        return f"{count} nights in a row miss the orbit in one direction: {_SUSPECTS}"
    allowed = max(thresholds.WORST_NIGHT_SIGMA, thresholds.WORST_NIGHT_RATIO * np.median(sigma))
    if fit.night_sigma > allowed:
        arcsec = fit.night_sigma / ARCSEC
        return f"whole nights miss the orbit by some {arcsec:.1f} arcsec: {_SUSPECTS}"
    return ""
