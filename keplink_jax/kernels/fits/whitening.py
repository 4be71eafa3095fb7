"""Residuals of detections and their derivatives, in units of their errors.

Each function acts alike on any number m of columns, shaped (lanes, k, 2, m) for k detections.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from keplink_jax.kernels.dynamics.detections import Detections

Columns: TypeAlias = Float[Array, "lanes k 2 m"]
# Up to so many detections, a k x k matrix of who shares a tracklet is quicker than a sort.
_MOST_FOR_A_MATRIX = 128


class Whitened(NamedTuple):
    independent: Columns  # zero for the detections that are not kept
    deviation: Columns  # of every detection from the estimate of its tracklet's shared error


def _same_tracklet(seen: Detections) -> Bool[Array, "lanes k k"]:
    return jnp.equal(seen.tracklet[:, :, None], seen.tracklet[:, None, :])


def _sum_in_lane(values: Array, tracklet: Array) -> Array:
    """By a running sum, since a GPU would add scattered terms in another order each time."""
    order = jnp.argsort(tracklet)
    begin, end = (jnp.searchsorted(tracklet[order], tracklet, side) for side in ("left", "right"))
    running = jnp.cumulative_sum(values[order], axis=0, include_initial=True)
    return running[end] - running[begin]


def _max_in_lane(values: Array, tracklet: Array) -> Array:
    segment = jnp.searchsorted(jnp.sort(tracklet), tracklet)
    return jax.ops.segment_max(values, segment, num_segments=len(segment))[segment]


def tracklet_sum(columns: Columns, seen: Detections) -> Columns:
    """At each detection, over those of its tracklet."""
    if columns.shape[1] > _MOST_FOR_A_MATRIX:
        return jax.vmap(_sum_in_lane)(columns, jnp.asarray(seen.tracklet))
    return jnp.einsum("bjk,bkcm->bjcm", _same_tracklet(seen).astype(float), columns)


def tracklet_max(values: Float[Array, "lanes k"], seen: Detections) -> Float[Array, "lanes k"]:
    """Likewise, of values that are not negative."""
    if values.shape[1] > _MOST_FOR_A_MATRIX:
        return jax.vmap(_max_in_lane)(values, jnp.asarray(seen.tracklet))
    return jnp.where(_same_tracklet(seen), values[:, None, :], 0.0).max(axis=-1)


def _standardize(columns: Columns, seen: Detections) -> Columns:
    """In units of each detection's own error."""
    east, north = jnp.moveaxis(columns / seen.sigma[..., None], 2, 0)
    correlation = seen.correlation[..., None]
    north = (north - correlation * east) * jax.lax.rsqrt(1 - correlation**2)
    return jnp.stack([east, north], axis=2)


def whiten(columns: Columns, seen: Detections, kept: Bool[Array, "lanes k"]) -> Whitened:
    """Allows for each detection's own error, and for the one that its tracklet shares.

    With u the shared sigma over each own one, a tracklet's standardized covariance is I + u u'.
    For s = sqrt(1 + u'u), its inverse square root is I - u u' / (s (s + 1)), and the best estimate
    of the shared error in x is u u'x / s^2.
    """
    x, kept = _standardize(columns, seen), kept[..., None, None]
    u = (seen.shared_sigma[..., None] / seen.sigma)[..., None]
    products = jnp.where(kept, jnp.concatenate([x, u], axis=-1) * u, 0.0)
    u_dot_x, u_dot_u = jnp.split(tracklet_sum(products, seen), [x.shape[-1]], axis=-1)
    common, s = u * u_dot_x, jnp.sqrt(1 + u_dot_u)
    return Whitened(
        independent=jnp.where(kept, x - common / (s * (s + 1)), 0.0), deviation=x - common / s**2
    )
