"""Positive roots of many polynomials at once. Coefficients come lowest power first, one array each."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from keplink_jax.kernels.fusion import stored
from keplink_jax.kernels.vectors import horner, with_slope

SMALLEST, LARGEST = 2.0**-22, 2.0**12  # au: 36 km from the observer, and the inner Oort cloud
TWINS = 2e-4  # relative distance below which rounding can merge two roots, or make them complex
_BISECTIONS = (22, 16, 12, 11, 10, 8)  # for the polynomial and its derivatives; clusters of five roots are rare


class Roots(NamedTuple):
    """One slot per degree, on the first axis."""

    value: Array
    real: Array
    near: Array  # stands for a complex pair, which noise may have pushed off the real axis
    twin: Array  # -1 or 1 for the lower or upper of what may be two roots too close to resolve; else 0


def companion_roots(coefficients: Sequence[Array]) -> Roots:
    """The reference: eigenvalues of the companion matrix, by LAPACK on a CPU."""

    def eigenvalues(polynomial: Array) -> Array:
        monic = polynomial[:-1] / polynomial[-1]
        companion = jnp.eye(len(monic), k=-1).at[0].set(-jnp.where(jnp.isfinite(monic).all(), monic, 0.0)[::-1])
        return jnp.sort(jnp.linalg.eigvals(companion))

    roots = jnp.moveaxis(jnp.vectorize(eigenvalues, signature="(m)->(n)")(jnp.stack(coefficients, axis=-1)), -1, 0)
    inside = (roots.real > SMALLEST) & (roots.real < LARGEST)
    close = jnp.abs(jnp.diff(roots, axis=0)) < TWINS * roots.real[1:]
    none = jnp.zeros_like(close[:1])
    twin = jnp.select([jnp.concatenate([close, none]), jnp.concatenate([none, close])], [-1.0, 1.0], 0.0)
    return Roots(roots.real, inside & (roots.imag == 0), inside & (roots.imag > 0), twin * inside)


def bracketed_roots(coefficients: Sequence[Array]) -> Roots:
    """Every lane does the same real arithmetic, so this vectorises on a CPU and runs on any accelerator.

    A polynomial is monotonic between the roots of its derivative, so each such interval holds one root or
    none. Start from the linear derivative and work up. Bisection acts on the bits of a float32, which
    halves the logarithm of an interval.
    """
    degree, dtype, shape = len(coefficients) - 1, coefficients[0].dtype, coefficients[0].shape
    floor, ceiling = (jnp.full((1, *shape), np.float32(x).view(np.int32)) for x in (SMALLEST, LARGEST))

    def value(bits: Array) -> Array:
        return jax.lax.bitcast_convert_type(bits, jnp.float32).astype(dtype)

    def bisect(terms: Sequence[Array], low: Array, high: Array, steps: int) -> Array:
        negative, width = horner(terms, value(low)) < 0, high - low

        def halve(step: Array, below: Array) -> Array:
            middle = below + (width >> (step + 1).astype(jnp.int32))
            return jnp.where((horner(terms, value(middle)) < 0) == negative, middle, below)

        return jax.lax.fori_loop(0, steps, halve, low) + (width >> (steps + 1))

    def newton(terms: Sequence[Array], x: Array) -> Array:
        residual, slope = with_slope(lambda at: horner(terms, at), x)
        return x - residual / slope

    found = floor[:0]
    for order in reversed(range(degree)):
        derivative = [math.comb(k, order) * coefficients[k] for k in range(order, degree + 1)]
        low, high = jnp.concatenate([floor, found]), jnp.concatenate([found, ceiling])
        steps = _BISECTIONS[min(order, 5)]
        found = bisect(derivative, low, high, steps)
        if 0 < order < 5:
            sharper = newton(derivative, value(found)).astype(jnp.float32)
            half_cell = (high - low) >> (steps + 1)
            found = jnp.clip(jax.lax.bitcast_convert_type(sharper, jnp.int32), found - half_cell, found + half_cell)

    left, right, x = value(low), value(high), value(found)
    at_left, at_right = horner(coefficients, left), horner(coefficients, right)
    real = (at_left < 0) != (at_right < 0)
    falling = jnp.abs(at_right) < jnp.abs(at_left)
    x = jnp.where(
        real, jnp.clip(newton(coefficients, x), (1 - 2e-5) * x, (1 + 2e-5) * x), jnp.where(falling, right, left)
    )
    near = ~real & falling & (right > 1.001 * left) & (high < ceiling)
    twin = jnp.where(jnp.minimum(right - x, x - left) < TWINS * x, jnp.where(right - x < x - left, -1.0, 1.0), 0.0)
    return stored(Roots(x, real, near, twin.astype(dtype)))


Solver = Callable[[Sequence[Array]], Roots]


def solver_named(method: str) -> Solver:
    solvers = {"bracket": bracketed_roots, "eig": companion_roots}
    if method not in solvers:
        raise ValueError(f"method must be 'bracket' or 'eig', not {method!r}")
    return solvers[method]
