"""Sums written out term by term, which XLA fuses into one loop over the lanes."""

from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np
from jax import Array

from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Scalar


def total(terms: Iterable[Scalar] | Array) -> Lanes:
    """A sum that does not start from zero, which would cost an operation."""
    first, *rest = terms
    return cast(Array, sum(rest, first))


def inner(a: Sequence[Scalar] | Array, b: Sequence[Scalar] | Array) -> Lanes:
    return total(x * y for x, y in zip(a, b, strict=True))


def horner(coefficients: Sequence[Scalar] | np.ndarray, x: AnyArray) -> Lanes:
    """The polynomial at x. Coefficients come lowest power first."""
    value: AnyArray | float = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return cast(Array, value)
