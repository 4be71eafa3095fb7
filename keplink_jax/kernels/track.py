"""An attributable in the form that refinements need, with its terms computed once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.fusion import stored
from keplink_jax.kernels.integrals import Sight, sight_of, sky_axes
from keplink_jax.kernels.vectors import Vec

_RATE_FLOOR = 3e-4  # of the rate: light time's effect on it, and what a straight line misses


class Track(NamedTuple):
    sight: Sight
    east: Vec
    north: Vec
    rate_axes: tuple[Vec, Vec]  # a rate on the sky projects onto these as two independent errors of unit size
    rate_weight: Array  # the product of their lengths
    position_variance: Array
    epoch: Array

    def rate_residuals(self, rate: Vec) -> list[Array]:
        return [axis.dot(rate - self.sight.eta) for axis in self.rate_axes]


def track_of(att: Attributable) -> Track:
    sight = sight_of(att)
    _, east, north = sky_axes(att.angles[..., 0], att.angles[..., 1])
    cos, C = north.z, att.covariance
    floor = _RATE_FLOOR**2 * sight.eta.dot(sight.eta)
    ee, en, nn = C[..., 2, 2] * cos**2 + floor, C[..., 2, 3] * cos, C[..., 3, 3] + floor
    first, second = jax.lax.rsqrt(ee), jax.lax.rsqrt(nn - en * en / ee)
    axes = (east * first, (north - east * (en / ee)) * second)
    return Track(sight, east, north, axes, first * second, 0.5 * (C[..., 0, 0] * cos**2 + C[..., 1, 1]), att.epoch)


_BLANK = Vec(0, 0, 0)
_LAYOUT: Any = jax.tree.structure(Track._make([Sight(*[_BLANK] * 4), _BLANK, _BLANK, (_BLANK, _BLANK), 0, 0, 0]))


def pack(track: Track) -> Array:
    """One row per track."""
    return jnp.stack(jax.tree.leaves(track), axis=-1)


def unpack(rows: Any) -> Track:
    return _LAYOUT.unflatten([stored(rows[..., k]) for k in range(_LAYOUT.num_leaves)])


def take(track: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: stored(leaf.at[index].get(mode="promise_in_bounds")), track)
