"""Which detections a fit leaves out."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.fits.whitening import tracklet_max, tracklet_sum
from keplink_jax.kernels.numerics.arrays import Scalar
from keplink_jax.kernels.thresholds import (
    FEWEST_KEPT,
    RECOVER_CHI2,
    REJECT_CHI2,
    REJECT_SHARE_OF_WORST,
)

_EXPECTED_CHI2 = 2.0  # of a detection
_LONG_TRACKLET = 32  # detections; one of more drags the others too little to matter
_LEAST_CHI2 = 1e-3  # keeps one perfect residual from pulling the geometric mean to zero


def judge_outliers(
    deviation: Float[Array, "lanes k 2"],
    seen: Detections,
    rejected: Bool[Array, "lanes k"],
    leniency: Scalar,
) -> Bool[Array, "lanes k"]:
    """The outliers after one more round. At least half of the detections always stay.

    Only the worst offenders go, and one to a short tracklet, since they drag the others with them.
    Where the whole fit scatters more than its sigmas say, the limit rises up to `leniency` times.
    """
    chi2 = jnp.where(seen.used, (deviation**2).sum(axis=-1), 0.0)
    typical = jnp.exp(jnp.log(chi2 + _LEAST_CHI2).mean(axis=-1, keepdims=True, where=seen.used))
    chi2 = chi2 / jnp.clip(typical / _EXPECTED_CHI2, 1.0, leniency)
    active = jnp.where(rejected, 0.0, chi2)
    worst_nearby = tracklet_max(active, seen)
    if chi2.shape[1] > _LONG_TRACKLET:
        size = tracklet_sum(1.0 * jnp.asarray(seen.used)[..., None, None], seen)[..., 0, 0]
        worst_nearby = jnp.where(size > _LONG_TRACKLET, 0.0, worst_nearby)
    limit = jnp.maximum(REJECT_CHI2, REJECT_SHARE_OF_WORST * active.max(axis=-1, keepdims=True))
    fewest = jnp.maximum(FEWEST_KEPT, seen.used.sum(axis=-1, keepdims=True) // 2)
    spare = (~rejected & seen.used).sum(axis=-1, keepdims=True) > fewest
    offends = (active > limit) & (active >= worst_nearby) & spare
    return jnp.where(rejected, chi2 > RECOVER_CHI2, offends)
