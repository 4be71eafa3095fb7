"""Checks on the shapes of public arguments. They run while tracing, and cost nothing after.

JAX clamps an index that is out of range, so a wrong shape would otherwise give plausible nonsense.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from keplink_jax.kernels.numerics.arrays import Shape


def _pattern(tail: Shape) -> str:
    return f"({', '.join(['...', *map(str, tail)])})"


def batch_shape(name: str, shape: Shape, tail: Shape) -> Shape:
    """The axes before `tail`, in which the shape must end."""
    batch = shape[: max(len(shape) - len(tail), 0)]
    if batch + tail != shape:
        raise ValueError(f"{name} must have the shape {_pattern(tail)}, not {shape}")
    return batch


def as_array(name: str, value: ArrayLike, *tail: int) -> Array:
    """The argument as an array whose last axes are `tail`."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, shaped {_pattern(tail)}") from None
    batch_shape(name, array.shape, tail)
    return array


def common_batch(shapes: Mapping[str, Shape]) -> Shape:
    """What the batch shapes of some named arguments broadcast to."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"these batch shapes do not broadcast: {listed}") from None


def stretched(name: str, value: ArrayLike, shape: Shape) -> Array:
    """The argument, broadcast to exactly this shape."""
    array = as_array(name, value)
    try:
        return jnp.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} must broadcast to {shape}, and {array.shape} does not") from None
