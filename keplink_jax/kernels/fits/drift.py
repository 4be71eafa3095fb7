"""Which conic stands in for the solar system, and how far the planets may move a body from it."""

from typing import NamedTuple

import jax.numpy as jnp

from keplink_jax.kernels.constants import MU, PLANET_MU
from keplink_jax.kernels.dynamics.kepler import ELLIPSE_ITERATIONS, kepler_flow
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.thresholds import (
    BARYCENTRIC_BEYOND_AU,
    BARYCENTRIC_DRIFT,
    BARYCENTRIC_DRIFT_FLOOR,
    DRIFT_AU,
)

_DRIFT_DAYS = 1000.0  # over which DRIFT_AU is given


class Leg(NamedTuple):
    """From one epoch to another, with the Sun's barycentric state at each."""

    days: Lanes
    sun_before: State
    sun_after: State


class ConicModel(NamedTuple):
    barycentric: Lanes  # 0 or 1
    drift: Lanes  # au

    @classmethod
    def at(cls, solar_distance: Lanes) -> "ConicModel":
        far = solar_distance > BARYCENTRIC_BEYOND_AU
        left = BARYCENTRIC_DRIFT * (BARYCENTRIC_BEYOND_AU / solar_distance) ** 3
        share = jnp.where(far, left + BARYCENTRIC_DRIFT_FLOOR, 1.0)
        return cls(barycentric=far.astype(solar_distance.dtype), drift=DRIFT_AU * share)

    def propagate(self, state: State, leg: Leg) -> State:
        """Heliocentric in, heliocentric out."""
        far, before, after = self.barycentric, leg.sun_before, leg.sun_after
        centred = State(state.r + before.r * far, state.v + before.v * far)
        mu = MU + far * sum(PLANET_MU)
        r, v = kepler_flow(centred, leg.days, mu=mu, iterations=ELLIPSE_ITERATIONS)
        return State(r - after.r * far, v - after.v * far)

    def covariance(self, days1: Lanes, days2: Lanes) -> Lanes:
        """Of the error in position (au^2) at two times from the anchor.

        The planets' pull is taken as white noise. Integrated twice, its covariance goes as
        s^2 (3 t - s) / 2 for s <= t on one side of the anchor, and the two sides are independent.
        """
        one, other = jnp.abs(days1), jnp.abs(days2)
        early, late = jnp.minimum(one, other), jnp.maximum(one, other)
        same_side = self.drift**2 * early**2 * (3 * late - early) / (2 * _DRIFT_DAYS**3)
        return jnp.where(days1 * days2 > 0, same_side, 0.0)
