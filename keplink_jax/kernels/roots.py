"""Positive roots of many polynomials at once. Coefficients come lowest power first, one array each."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from keplink_jax.kernels.fusion import stored
from keplink_jax.kernels.vectors import horner

SMALLEST, LARGEST = 2.0**-22, 2.0**12  # au: 36 km from the observer, and the inner Oort cloud
_BISECTIONS = (12, 18, 22)  # for the high derivatives, the first derivative and the polynomial itself


class Roots(NamedTuple):
    """One slot per degree, on the first axis."""

    value: Array
    real: Array
    near: Array  # stands for a complex pair, which noise may have pushed off the real axis


def companion_roots(coefficients: Sequence[Array]) -> Roots:
    """The reference: eigenvalues of the companion matrix, by LAPACK on a CPU."""

    def eigenvalues(polynomial: Array) -> Array:
        monic = polynomial[:-1] / polynomial[-1]
        companion = jnp.eye(len(monic), k=-1).at[0].set(-jnp.where(jnp.isfinite(monic).all(), monic, 0.0)[::-1])
        return jnp.sort(jnp.linalg.eigvals(companion))

    roots = jnp.moveaxis(jnp.vectorize(eigenvalues, signature="(m)->(n)")(jnp.stack(coefficients, axis=-1)), -1, 0)
    inside = (roots.real > SMALLEST) & (roots.real < LARGEST)
    return Roots(roots.real, inside & (roots.imag == 0), inside & (roots.imag > 0))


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

    found = floor[:0]
    for order in reversed(range(degree)):
        derivative = [math.comb(k, order) * coefficients[k] for k in range(order, degree + 1)]
        low, high = jnp.concatenate([floor, found]), jnp.concatenate([found, ceiling])
        found = bisect(derivative, low, high, _BISECTIONS[2 - min(order, 2)])

    left, right, x = value(low), value(high), value(found)
    at_left, at_right = horner(coefficients, left), horner(coefficients, right)
    real = (at_left < 0) != (at_right < 0)
    residual, slope = jax.jvp(lambda at: horner(coefficients, at), (x,), (jnp.ones_like(x),))
    polished = jnp.clip(x - residual / slope, left, right)
    near = ~real & (jnp.abs(at_right) < jnp.abs(at_left)) & (right > 1.001 * left) & (high < ceiling)
    return stored(Roots(jnp.where(real, polished, right), real, near))


Solver = Callable[[Sequence[Array]], Roots]


def solver_named(method: str) -> Solver:
    solvers = {"bracket": bracketed_roots, "eig": companion_roots}
    if method not in solvers:
        raise ValueError(f"method must be 'bracket' or 'eig', not {method!r}")
    return solvers[method]
