"""Polynomials whose coefficients are traced arrays. Their algebra happens while tracing and costs nothing later."""

from dataclasses import dataclass
from itertools import product, zip_longest
from typing import Any

from keplink_jax.kernels.vectors import horner, total


@dataclass(frozen=True)
class Polynomial:
    """In one variable, lowest power first. Write it on the left of a scalar."""

    terms: tuple[Any, ...] = ()

    def __add__(self, other: Any) -> "Polynomial":
        terms = other.terms if isinstance(other, Polynomial) else (other,)
        return Polynomial(
            tuple(b if a is None else a if b is None else a + b for a, b in zip_longest(self.terms, terms))
        )

    def __neg__(self) -> "Polynomial":
        return Polynomial(tuple(-term for term in self.terms))

    def __sub__(self, other: Any) -> "Polynomial":
        return self + -other

    def __mul__(self, other: Any) -> "Polynomial":
        if not isinstance(other, Polynomial):
            return Polynomial(tuple(term * other for term in self.terms))
        powers: dict[int, list[Any]] = {}
        for (i, a), (j, b) in product(enumerate(self.terms), enumerate(other.terms)):
            powers.setdefault(i + j, []).append(a * b)
        return Polynomial(tuple(total(powers[k]) for k in range(len(powers))))

    def __call__(self, x: Any) -> Any:
        return horner(self.terms, x)


@dataclass(frozen=True)
class OnConic:
    """constant(y) + linear(y) x, modulo the conic x^2 = beta x + gamma(y). Products are reduced as they form."""

    constant: Polynomial
    linear: Polynomial
    beta: Any
    gamma: Polynomial

    @classmethod
    def variables(cls, beta: Any, gamma: Polynomial) -> tuple["OnConic", "OnConic"]:
        """x and y."""
        return cls(Polynomial(), Polynomial((1.0,)), beta, gamma), cls(
            Polynomial((0.0, 1.0)), Polynomial(), beta, gamma
        )

    def _with(self, constant: Polynomial, linear: Polynomial) -> "OnConic":
        return OnConic(constant, linear, self.beta, self.gamma)

    def __add__(self, other: Any) -> "OnConic":
        if isinstance(other, OnConic):
            return self._with(self.constant + other.constant, self.linear + other.linear)
        return self._with(self.constant + other, self.linear)

    def __neg__(self) -> "OnConic":
        return self._with(-self.constant, -self.linear)

    def __sub__(self, other: Any) -> "OnConic":
        return self + -other

    def __mul__(self, other: Any) -> "OnConic":
        if not isinstance(other, OnConic):
            return self._with(self.constant * other, self.linear * other)
        square = self.linear * other.linear
        return self._with(
            self.constant * other.constant + square * self.gamma,
            self.constant * other.linear + self.linear * other.constant + square * self.beta,
        )

    def resultant(self) -> Polynomial:
        """With the conic, in x: the product of this polynomial's values on its two branches."""
        return self.constant * (self.constant + self.linear * self.beta) - self.linear * self.linear * self.gamma
