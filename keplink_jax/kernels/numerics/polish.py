"""Newton's method on the unreduced equations, which gives back the digits that elimination lost."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from keplink_jax.kernels.numerics.arrays import Lanes, Mask
from keplink_jax.kernels.numerics.derivatives import with_slope
from keplink_jax.kernels.numerics.lanes import every
from keplink_jax.kernels.numerics.polynomials import Quadric
from keplink_jax.kernels.numerics.roots import TWINS, Roots

CYCLE = ((0, 1), (1, 2), (2, 0))
# All three are relative to the root.
_SAME_CLUSTER = 4 * TWINS  # the parabola's second root is a twin if it is this close
_CONVERGED_ON_CONIC = 8 * TWINS  # a longer step means that the start was no root at all
_CONVERGED_ON_CYCLE = 1e-5  # a last step this small leaves an error near its square


class Polished(NamedTuple):
    point: Sequence[Lanes]
    real: Mask
    converged: Mask


def polish_on_conic(
    conic: Quadric, curve: Callable[[Lanes, Lanes], Lanes], x: Lanes, y: Roots
) -> Polished:
    """Where conic(x, y) = curve(x, y) = 0, from rough values: one step across, and one along.

    A root may have a twin that is closer than the eliminated polynomial resolves: in Link2, a
    distant object's root and the one with the opposite radial velocity. Newton's straight line
    cannot tell them apart. So with t along the conic's tangent, the step solves the parabola

        p + p' t + p'' t^2 / 2 = 0,

    where p(t) is the curve's value. With s = -(p' + sign(p') sqrt(p'^2 - 2 p p'')), its roots are
    2 p / s (the nearer) and s / p'' (the farther), and neither form cancels. A lone root takes the
    nearer. Of twins, the lower takes the one with the smaller y and the upper the other, and the
    sign of the discriminant says whether they are real, whatever the polynomial said.
    """
    x_slope, y_slope = conic.gradient(x, y.value)
    across = conic(x, y.value) / (x_slope * x_slope + y_slope * y_slope)
    x_start, y_start = x - x_slope * across, y.value - y_slope * across

    def on_tangent(t: Lanes) -> tuple[Lanes, Lanes]:
        return x_start + y_slope * t, y_start - x_slope * t

    value_and_slope = partial(with_slope, lambda t: curve(*on_tangent(t)))
    (p, slope), (_, bend) = with_slope(value_and_slope, jnp.zeros((), x.dtype))
    discriminant = slope * slope - 2 * p * bend
    s = -(slope + jnp.sign(slope) * jnp.sqrt(jnp.maximum(discriminant, 0.0)))
    nearer, farther = 2 * p / s, s / bend

    to_farther = (jnp.abs(x_slope) + jnp.abs(y_slope)) * jnp.abs(farther)
    twins = (y.twin != 0) & (to_farther < _SAME_CLUSTER * y_start)
    farther_is_own = y.twin * x_slope * (nearer - farther) > 0
    x_end, y_end = on_tangent(jnp.where(twins & farther_is_own, farther, nearer))
    moved = jnp.abs(x_end - x) + jnp.abs(y_end - y.value)
    return Polished(
        point=(x_end, y_end),
        real=jnp.where(twins, discriminant >= 0, y.real),
        converged=moved < _CONVERGED_ON_CONIC * jnp.minimum(x_end, y_end),
    )


def _newton_step(quadrics: Sequence[Quadric], x: Sequence[Lanes]) -> list[Lanes]:
    # Quadric k holds only unknowns k and k + 1, so Cramer's rule has two terms below, three above.
    q = [quadrics[i](x[i], x[j]) for i, j in CYCLE]
    own, next_ = zip(*(quadrics[i].gradient(x[i], x[j]) for i, j in CYCLE), strict=True)
    scale = 1 / (own[0] * own[1] * own[2] + next_[0] * next_[1] * next_[2])
    return [
        (q[i] * own[j] * own[i - 1] - next_[i] * (q[j] * own[i - 1] - next_[j] * q[i - 1])) * scale
        for i, j in CYCLE
    ]


def polish_on_cycle(quadrics: Sequence[Quadric], start: Sequence[Lanes], real: Mask) -> Polished:
    """Where three quadrics vanish, each in one pair of three unknowns as `CYCLE` lists them."""
    point = start
    for _ in range(2):
        steps = _newton_step(quadrics, point)
        point = [x - step for x, step in zip(point, steps, strict=True)]
    small = (jnp.abs(step) < _CONVERGED_ON_CYCLE * x for step, x in zip(steps, point, strict=True))
    return Polished(point=point, real=real, converged=every(small))
