"""Positive roots of many polynomials at once. Coefficients come lowest power first."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.numerics.arrays import Lanes, Scalar
from keplink_jax.kernels.numerics.derivatives import with_slope
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.sums import horner

SMALLEST, LARGEST = 2.0**-22, 2.0**12  # au: 36 km from the observer, and the inner Oort cloud
TWINS = 2e-4  # relative distance below which rounding can merge two roots, or make them complex
# For the polynomial and each of its derivatives; the last serves all higher ones, and gets no
# Newton step. Only a cluster of five roots needs those sharp, and that is rare.
_BISECTIONS = (22, 16, 12, 11, 10, 8)
# A little more than the relative width that 22 bisections leave. Newton's step must stay within it.
_LAST_CELL = 2e-5
_EMPTY_INTERVAL = 1.001  # ratio of its ends, below which an interval is only a repeated end

_Bits: TypeAlias = Int[Array, "slots *lanes"]  # of a positive float32: nearly its logarithm


class Roots(NamedTuple):
    """One slot per degree."""

    value: Float[Array, "slots *lanes"]
    real: Bool[Array, "slots *lanes"]
    # Stands for a complex pair, which noise may have pushed off the real axis.
    near: Bool[Array, "slots *lanes"]
    # -1 or 1 for the lower or upper of what may be two roots too close to resolve; else 0.
    twin: Float[Array, "slots *lanes"]


def companion_roots(coefficients: Sequence[Scalar]) -> Roots:
    """The reference: eigenvalues of the companion matrix, by LAPACK on a CPU."""

    def eigenvalues(polynomial: Array) -> Array:
        monic = polynomial[:-1] / polynomial[-1]
        monic = jnp.where(jnp.isfinite(monic).all(), monic, 0.0)
        return jnp.sort(jnp.linalg.eigvals(jnp.eye(len(monic), k=-1).at[0].set(-monic[::-1])))

    roots = jnp.vectorize(eigenvalues, signature="(m)->(n)")(jnp.stack(coefficients, axis=-1))
    roots = jnp.moveaxis(roots, -1, 0)
    inside = (roots.real > SMALLEST) & (roots.real < LARGEST)
    close = jnp.abs(jnp.diff(roots, axis=0)) < TWINS * roots.real[1:]
    none = jnp.zeros_like(close[:1])
    lower, upper = jnp.concatenate([close, none]), jnp.concatenate([none, close])
    return Roots(
        value=roots.real,
        real=inside & (roots.imag == 0),
        near=inside & (roots.imag > 0),
        twin=jnp.select([lower, upper], [-1.0, 1.0], 0.0) * inside,
    )


def _newton(terms: Sequence[Scalar], x: Lanes) -> Lanes:
    residual, slope = with_slope(lambda at: horner(terms, at), x)
    return x - residual / slope


def bracketed_roots(coefficients: Sequence[Scalar]) -> Roots:
    """Every lane does the same real arithmetic, so this vectorises and runs on any accelerator.

    A polynomial is monotonic between the roots of its derivative, so each such interval holds one
    root or none. Start from the linear derivative and work up. Bisection acts on the bits of a
    float32, which halves the logarithm of an interval.
    """
    degree, example = len(coefficients) - 1, jnp.asarray(coefficients[0])
    floor, ceiling = (
        jnp.full((1, *example.shape), np.float32(x).view(np.int32)) for x in (SMALLEST, LARGEST)
    )

    def value(bits: _Bits) -> Array:
        return jax.lax.bitcast_convert_type(bits, jnp.float32).astype(example.dtype)

    def bisect(terms: Sequence[Scalar], low: _Bits, high: _Bits, steps: int) -> _Bits:
        width = high - low
        uphill = jnp.where(horner(terms, value(low)) < 0, width, -width)

        # Each step moves the middle. To keep an end or not would compile to a masked store, which
        # makes the whole loop four times slower on AMD's processors.
        def halve(step: Array, middle: _Bits) -> _Bits:
            stride = uphill >> (step + 2).astype(jnp.int32)
            return middle + jnp.where(horner(terms, value(middle)) < 0, stride, -stride)

        return jnp.clip(jax.lax.fori_loop(0, steps, halve, low + (width >> 1)), low, high)

    found, roughest = floor[:0], len(_BISECTIONS) - 1
    for order in reversed(range(degree)):
        derivative = [math.comb(k, order) * coefficients[k] for k in range(order, degree + 1)]
        low, high = jnp.concatenate([floor, found]), jnp.concatenate([found, ceiling])
        steps = _BISECTIONS[min(order, roughest)]
        found = bisect(derivative, low, high, steps)
        if 0 < order < roughest:
            sharper = _newton(derivative, value(found)).astype(jnp.float32)
            bits = jax.lax.bitcast_convert_type(sharper, jnp.int32)
            half_cell = (high - low) >> (steps + 1)
            found = jnp.clip(bits, found - half_cell, found + half_cell)

    left, right, x = value(low), value(high), value(found)
    at_left, at_right = horner(coefficients, left), horner(coefficients, right)
    real = (at_left < 0) != (at_right < 0)
    # With no root in the interval, the end nearer to zero is where a complex pair lies.
    falling = jnp.abs(at_right) < jnp.abs(at_left)
    sharpened = jnp.clip(_newton(coefficients, x), (1 - _LAST_CELL) * x, (1 + _LAST_CELL) * x)
    x = jnp.where(real, sharpened, jnp.where(falling, right, left))
    near = ~real & falling & (right > _EMPTY_INTERVAL * left) & (high < ceiling)
    # Twins lie on both sides of a root of the derivative, which is the end of an interval.
    at_an_end = jnp.minimum(right - x, x - left) < TWINS * x
    twin = jnp.where(at_an_end, jnp.where(right - x < x - left, -1.0, 1.0), 0.0)
    return stored(Roots(value=x, real=real, near=near, twin=twin.astype(example.dtype)))


Solver: TypeAlias = Callable[[Sequence[Scalar]], Roots]


def solver_named(method: str) -> Solver:
    solvers = {"bracket": bracketed_roots, "eig": companion_roots}
    if method not in solvers:
        raise ValueError(f"method must be 'bracket' or 'eig', not {method!r}")
    return solvers[method]
