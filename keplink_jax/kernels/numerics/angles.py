"""Trigonometry as plain arithmetic. On a CPU, XLA's own calls libm once for each element."""

import math

import jax
import jax.numpy as jnp

from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.sums import horner

# Taylor series in x^2: to rounding error up to a right angle, and to 1e-10 up to tan(pi / 8).
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(12)]


@jax.custom_jvp
def sin_cos(angle: Lanes) -> tuple[Lanes, Lanes]:
    """To rounding error for angles of a few turns."""
    half_turns = jnp.round(angle * (1 / math.pi))
    x = angle - half_turns * math.pi
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(0.5 * half_turns))
    return sign * x * horner(_SINE, x * x), sign * horner(_COSINE, x * x)


@sin_cos.defjvp
def _sin_cos_jvp(
    primals: tuple[Lanes], tangents: tuple[Lanes]
) -> tuple[tuple[Lanes, Lanes], tuple[Lanes, Lanes]]:
    (sine, cosine), (change,) = sin_cos(*primals), tangents
    return (sine, cosine), (cosine * change, -sine * change)


def arctan2(y: Lanes, x: Lanes) -> Lanes:
    """To 1e-10 rad, by two halvings of the angle and a series. NaN at the origin."""
    run = jnp.sqrt(x * x + y * y) + jnp.abs(x)
    quarter_tangent = y / (run + jnp.sqrt(run * run + y * y))
    angle = 4 * quarter_tangent * horner(_ARCTANGENT, quarter_tangent * quarter_tangent)
    return jnp.where(x >= 0, angle, jnp.where(y >= 0, math.pi, -math.pi) - angle)


def wrap(angle: Lanes) -> Lanes:
    """Into (-pi, pi]."""
    return angle - 2 * math.pi * jnp.ceil(angle / (2 * math.pi) - 0.5)
