"""An attributable in the form that fits need, with its terms computed once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from keplink_jax.kernels.dynamics.light_time import Order, light_path, shifted
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.gronchi.attributable import DEC, DEC_RATE, RA, RA_RATE, Attributable
from keplink_jax.kernels.gronchi.integrals import Sight, sight_of, sky_axes
from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.thresholds import RATE_FLOOR


class SkyResiduals(NamedTuple):
    """Computed minus observed."""

    east: Lanes  # rad
    north: Lanes
    first_rate: Lanes  # sigmas, along the track's `rate_axes`
    second_rate: Lanes


class Track(NamedTuple):
    sight: Sight
    east: Vec
    north: Vec
    # A rate on the sky projects onto these as two independent errors of unit size.
    rate_axes: tuple[Vec, Vec]
    rate_weight: Lanes  # 1 / sqrt(det) of the rate's covariance, (day/rad)^2
    position_variance: Lanes  # rad^2 for each coordinate
    epoch: Lanes  # MJD in TT

    def rate_residuals(self, rate: Vec) -> list[Lanes]:
        """Two, in sigmas, for a rate in rad/day."""
        return [axis.dot(rate - self.sight.eta) for axis in self.rate_axes]

    def residuals(self, state: State) -> tuple[SkyResiduals, Lanes]:
        """Of a state at this track's epoch; and its distance, au."""
        path = light_path(state, self.sight.q, Order.FIRST)
        inverse = jax.lax.rsqrt(path.offset.dot(path.offset))
        unit = path.offset * inverse
        motion = (shifted(state, -path.delay, Order.FIRST).v - self.sight.q_dot) * inverse
        scale = 2 / (1 + unit.dot(self.sight.e))  # stereographic: the far side of the sky is far
        first_rate, second_rate = self.rate_residuals(motion - unit * unit.dot(motion))
        residuals = SkyResiduals(
            east=unit.dot(self.east) * scale,
            north=unit.dot(self.north) * scale,
            first_rate=first_rate,
            second_rate=second_rate,
        )
        return residuals, 1 / inverse


def track_of(att: Attributable) -> Track:
    sight, axes = sight_of(att), sky_axes(att.angles[..., RA], att.angles[..., DEC])
    cos, covariance = axes.cos_delta, jnp.asarray(att.covariance)
    floor = RATE_FLOOR**2 * sight.eta.dot(sight.eta)
    eastward = covariance[..., RA_RATE, RA_RATE] * cos**2 + floor
    mixed = covariance[..., RA_RATE, DEC_RATE] * cos
    northward = covariance[..., DEC_RATE, DEC_RATE] + floor
    first, second = jax.lax.rsqrt(eastward), jax.lax.rsqrt(northward - mixed * mixed / eastward)
    return Track(
        sight=sight,
        east=axes.east,
        north=axes.north,
        rate_axes=(axes.east * first, (axes.north - axes.east * (mixed / eastward)) * second),
        rate_weight=first * second,
        position_variance=0.5 * (covariance[..., RA, RA] * cos**2 + covariance[..., DEC, DEC]),
        epoch=jnp.asarray(att.epoch),
    )
