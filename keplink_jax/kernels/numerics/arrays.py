"""Names for the kinds of array that kernels pass around.

A *lane* is one of the independent problems in a batch: a pair, a triplet or an orbit.
"""

from typing import TypeAlias, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

# A JAX array inside a kernel, and a NumPy array before a driver sends it or once it has fetched it.
AnyArray: TypeAlias = Array | np.ndarray
# Either kind, for a formula that gives back the kind that it was given.
Numbers = TypeVar("Numbers", Array, np.ndarray)
Lanes: TypeAlias = Float[Array, "*lanes"]
Mask: TypeAlias = Bool[Array, "*lanes"]
Scalar: TypeAlias = Lanes | float
Shape: TypeAlias = tuple[int, ...]
# Any pytree of arrays, for functions that keep its structure.
Tree = TypeVar("Tree")
