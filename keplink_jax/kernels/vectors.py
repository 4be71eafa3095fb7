"""Small vectors and matrices held as one array per component.

XLA turns arithmetic on whole batches of components into long vectorised loops, where a trailing axis of
length 3 or a batched LAPACK call would not vectorise.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Matrix = Sequence[Sequence[Any]]
Tile = Any  # a JAX array inside a kernel, and a NumPy array once a driver has fetched it


class Vec(NamedTuple):
    x: Any
    y: Any
    z: Any

    @classmethod
    def of(cls, array: Any) -> "Vec":
        return cls(array[..., 0], array[..., 1], array[..., 2])

    def stack(self) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*self), axis=-1)

    def __add__(self, other: "Vec") -> "Vec":  # type: ignore[override]
        return Vec(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Vec") -> "Vec":
        return Vec(self.x - other.x, self.y - other.y, self.z - other.z)

    def __mul__(self, factor: Any) -> "Vec":  # type: ignore[override]
        return Vec(self.x * factor, self.y * factor, self.z * factor)

    def dot(self, other: "Vec") -> Any:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Vec") -> "Vec":
        a, b = self, other
        return Vec(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)

    def norm(self) -> Array:
        return jnp.sqrt(self.dot(self))


def total(terms: Any) -> Any:
    """A sum that does not start from zero, which would cost an operation."""
    first, *rest = terms
    return sum(rest, first)


def inner(a: Sequence[Any], b: Sequence[Any]) -> Any:
    return total(x * y for x, y in zip(a, b, strict=True))


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor, with the reciprocals of its diagonal. Reads only the lower triangle."""
    factor: list[list[Any]] = []
    for i, given in enumerate(matrix):
        row: list[Any] = []
        for j in range(i):
            row.append((given[j] - inner(row, factor[j][:j]) if j else given[0]) * factor[j][j])
        factor.append([*row, jax.lax.rsqrt(given[i] - inner(row, row) if i else given[0])])
    return factor


def whiten(factor: Matrix, vector: Sequence[Any]) -> list[Any]:
    """Solve L y = vector."""
    y: list[Any] = []
    for i, row in enumerate(factor):
        y.append((vector[i] - inner(row[:i], y) if i else vector[0]) * row[i])
    return y


def solve(factor: Matrix, vector: Sequence[Any]) -> list[Any]:
    """Solve L L' x = vector."""
    x = whiten(factor, vector)
    for i in reversed(range(len(x))):
        x[i] = x[i] * factor[i][i]
        x[:i] = [x[j] - factor[i][j] * x[i] for j in range(i)]
    return x


def mahalanobis(covariance: Matrix, vector: Sequence[Any]) -> Array:
    y = whiten(cholesky(covariance), vector)
    return inner(y, y)


def linearize(function: Callable[[list[Any]], Any], point: Sequence[Any], has_aux: bool = False) -> Any:
    """The value of a lane-wise function, and its derivatives along a new first axis, one per unknown.

    Every lane gets the same shift, so one `jax.jacfwd` yields the Jacobians of all lanes. With `has_aux` the
    function returns a second result, which is passed on as a third.
    """

    def shifted(shift: Array) -> tuple[Any, Any]:
        value = function([x + shift[k] for k, x in enumerate(point)])
        return value[0] if has_aux else value, value

    jacobian, value = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(point), jnp.result_type(*point)))
    slopes = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), jacobian)
    return (value[0], slopes, value[1]) if has_aux else (value, slopes)


def with_slope(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """The same for one unknown. Without the extra axis, value and slope fuse into one loop."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def horner(coefficients: Any, x: Any) -> Any:
    """Lowest power first."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


@jax.custom_jvp
def sin_cos(angle: Array) -> tuple[Array, Array]:
    """To rounding error for angles of a few turns. XLA's own call libm once per element on a CPU."""
    half_turns = jnp.round(angle * (1 / math.pi))
    x = angle - half_turns * math.pi
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(0.5 * half_turns))
    sine, cosine = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(11)] for odd in (1, 0))
    return (sign * x * horner(sine, x * x), sign * horner(cosine, x * x))


@sin_cos.defjvp
def _sin_cos_jvp(primals: Any, tangents: Any) -> Any:
    sine, cosine = sin_cos(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


def arctan2(y: Array, x: Array) -> Array:
    """To 1e-10, by two halvings and a series: vectorised, like `sin_cos`."""
    run = jnp.sqrt(x * x + y * y) + jnp.abs(x)
    t = y / (run + jnp.sqrt(run * run + y * y))
    angle = 4 * t * horner([(-1) ** k / (2 * k + 1) for k in range(12)], t * t)
    return jnp.where(x >= 0, angle, jnp.where(y >= 0, math.pi, -math.pi) - angle)


def wrap(angle: Array) -> Array:
    """Into (-pi, pi]."""
    return angle - 2 * math.pi * jnp.ceil(angle / (2 * math.pi) - 0.5)
