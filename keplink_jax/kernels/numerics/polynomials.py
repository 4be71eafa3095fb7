"""Polynomials whose coefficients are traced arrays.

Their algebra happens while tracing, and costs nothing later. Write a polynomial on the left of a
number: an array on the left would try to take it for an array.
"""

from dataclasses import dataclass, replace
from itertools import product, zip_longest
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.numerics.arrays import Lanes, Mask, Scalar
from keplink_jax.kernels.numerics.derivatives import slope_of
from keplink_jax.kernels.numerics.sums import horner, total


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Polynomial:
    """In one variable, lowest power first."""

    terms: tuple[Scalar, ...] = ()

    def __add__(self, other: "Polynomial | Scalar") -> "Polynomial":
        terms = other.terms if isinstance(other, Polynomial) else (other,)
        pairs = zip_longest(self.terms, terms)
        return Polynomial(tuple(b if a is None else a if b is None else a + b for a, b in pairs))

    def __neg__(self) -> "Polynomial":
        return Polynomial(tuple(-term for term in self.terms))

    def __sub__(self, other: "Polynomial | Scalar") -> "Polynomial":
        return self + -other

    def __mul__(self, other: "Polynomial | Scalar") -> "Polynomial":
        if not isinstance(other, Polynomial):
            return Polynomial(tuple(term * other for term in self.terms))
        powers: dict[int, list[Scalar]] = {}
        for (i, a), (j, b) in product(enumerate(self.terms), enumerate(other.terms)):
            powers.setdefault(i + j, []).append(a * b)
        return Polynomial(tuple(total(powers[k]) for k in range(len(powers))))

    def __call__(self, x: Lanes) -> Lanes:
        return horner(self.terms, x)

    def keeps_its_degree(self) -> Mask:
        """False where the leading term vanishes, or the ends are not finite."""
        return jnp.isfinite(self.terms[0] / self.terms[-1])


@dataclass(frozen=True)
class OnConic:
    """constant(y) + linear(y) x, modulo the conic x^2 = beta x + gamma(y).

    Products are reduced as they form, so no higher power of x ever appears.
    """

    constant: Polynomial
    linear: Polynomial
    beta: Lanes
    gamma: Polynomial

    def __add__(self, other: "OnConic | Polynomial | Scalar") -> "OnConic":
        if not isinstance(other, OnConic):
            return replace(self, constant=self.constant + other)
        return replace(
            self, constant=self.constant + other.constant, linear=self.linear + other.linear
        )

    def __neg__(self) -> "OnConic":
        return replace(self, constant=-self.constant, linear=-self.linear)

    def __sub__(self, other: "OnConic | Polynomial | Scalar") -> "OnConic":
        return self + -other

    def __mul__(self, other: "OnConic | Scalar") -> "OnConic":
        if not isinstance(other, OnConic):
            return replace(self, constant=self.constant * other, linear=self.linear * other)
        square = self.linear * other.linear
        mixed = self.constant * other.linear + self.linear * other.constant
        return replace(
            self,
            constant=self.constant * other.constant + square * self.gamma,
            linear=mixed + square * self.beta,
        )

    def resultant(self) -> Polynomial:
        """With the conic, in x: the product of this polynomial's values on its two branches."""
        constant, linear = self.constant, self.linear
        return constant * (constant + linear * self.beta) - linear * linear * self.gamma

    def in_x(self) -> "LinearInX":
        return LinearInX(self.constant, self.linear)


class LinearInX(NamedTuple):
    """constant(y) + linear(y) x."""

    constant: Polynomial
    linear: Polynomial


# One formula serves numbers, and the polynomials that the elimination multiplies out.
Term = TypeVar("Term", Array, OnConic)


class Quadric(NamedTuple):
    """x2 x^2 + x1 x + y2 y^2 + y1 y + constant."""

    x2: Lanes
    x1: Lanes
    y2: Lanes
    y1: Lanes
    constant: Lanes

    def __call__(self, x: Term, y: Term) -> Term:
        return (x * self.x2 + self.x1) * x + (y * self.y2 + self.y1) * y + self.constant

    def gradient(self, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
        return slope_of(lambda at: self(at, y), x), slope_of(lambda at: self(x, at), y)

    def swapped(self) -> "Quadric":
        """With x and y exchanged."""
        return self._replace(x2=self.y2, x1=self.y1, y2=self.x2, y1=self.x1)

    def solved_for_square(self) -> tuple[Lanes, Polynomial]:
        """beta and gamma, where the quadric vanishes on x^2 = beta x + gamma(y)."""
        scale = -1 / self.x2
        return self.x1 * scale, Polynomial((self.constant, self.y1, self.y2)) * scale

    def variables(self) -> tuple[OnConic, OnConic]:
        """x and y, as polynomials modulo this quadric."""
        beta, gamma = self.solved_for_square()
        x = OnConic(constant=Polynomial(), linear=Polynomial((1.0,)), beta=beta, gamma=gamma)
        return x, replace(x, constant=Polynomial((0.0, 1.0)), linear=Polynomial())
