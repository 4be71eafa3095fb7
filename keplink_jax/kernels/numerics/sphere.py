"""Directions on the sky as stacked arrays, in NumPy or in JAX as they are given."""

from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.numerics.arrays import AnyArray, Numbers


class SkyBasis(NamedTuple, Generic[Numbers]):
    """Unit vectors, each shaped (..., 3)."""

    east: Numbers
    north: Numbers
    sight: Numbers

    @property
    def across(self) -> Numbers:
        """East and north, shaped (..., 2, 3)."""
        return self.east.__array_namespace__().stack([self.east, self.north], axis=-2)


def sky_basis(ra: Numbers, dec: Numbers) -> SkyBasis[Numbers]:
    xp = ra.__array_namespace__()
    cos_ra, sin_ra, cos_dec, sin_dec = xp.cos(ra), xp.sin(ra), xp.cos(dec), xp.sin(dec)
    return SkyBasis(
        east=xp.stack([-sin_ra, cos_ra, xp.zeros_like(ra)], axis=-1),
        north=xp.stack([-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec], axis=-1),
        sight=xp.stack([cos_dec * cos_ra, cos_dec * sin_ra, sin_dec], axis=-1),
    )


def sky_angles(vector: Float[AnyArray, "... 3"]) -> tuple[np.ndarray, np.ndarray]:
    """Right ascension in [0, 2 pi), and declination."""
    xp = vector.__array_namespace__()
    x, y, z = xp.moveaxis(vector, -1, 0)
    # A tiny negative angle rounds up to 2 pi, which the second remainder takes to zero.
    return xp.arctan2(y, x) % TWO_PI % TWO_PI, xp.arctan2(z, xp.hypot(x, y))


def dot(a: Float[AnyArray, "... 3"], b: Float[AnyArray, "... 3"]) -> Float[np.ndarray, "..."]:
    """On the host."""
    return np.einsum("...i,...i->...", a, b)


def length(a: Float[AnyArray, "... 3"]) -> Float[np.ndarray, "..."]:
    """On the host."""
    return np.sqrt(dot(a, a))


def angle_between(
    a: Float[AnyArray, "... 3"], b: Float[AnyArray, "... 3"]
) -> Float[np.ndarray, "..."]:
    """On the host, in rad. Neither need be a unit vector."""
    return np.arctan2(length(np.cross(a, b)), dot(a, b))
