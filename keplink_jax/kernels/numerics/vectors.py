"""Vectors in space, held as one array per component.

XLA turns arithmetic on whole batches of components into long vectorised loops, where a trailing
axis of length 3 would not vectorise.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Scalar

_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))


class Vec(NamedTuple):
    """Made from a NumPy array it stays in NumPy, so that drivers can share a formula."""

    x: Lanes
    y: Lanes
    z: Lanes

    @classmethod
    def of(cls, array: Float[AnyArray, "*lanes 3"]) -> "Vec":
        return cls._make(cast(Array, array[..., axis]) for axis in range(3))

    def stack(self) -> Float[Array, "*lanes 3"]:
        return jnp.stack(jnp.broadcast_arrays(*self), axis=-1)

    def __add__(self, other: "Vec") -> "Vec":  # type: ignore[override]
        return Vec(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Vec") -> "Vec":
        return Vec(self.x - other.x, self.y - other.y, self.z - other.z)

    def __mul__(self, factor: Scalar) -> "Vec":  # type: ignore[override]
        return Vec(self.x * factor, self.y * factor, self.z * factor)

    def dot(self, other: "Vec") -> Lanes:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Vec") -> "Vec":
        a, b = self, other
        return Vec(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)

    def norm(self) -> Lanes:
        square = self.dot(self)
        return square.__array_namespace__().sqrt(square)


def cross(a: Float[Array, "... 3"], b: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
    """On stacked components and as one operation, for graphs that are differentiated twice."""
    return jnp.einsum("ijk,...j,...k->...i", _LEVI_CIVITA, a, b)
