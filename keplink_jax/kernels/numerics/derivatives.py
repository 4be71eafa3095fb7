"""Derivatives of functions that treat every lane alone. All Jacobians come from `jax.jacfwd`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.numerics.arrays import Lanes

Point = TypeVar("Point")
Value = TypeVar("Value")
Extra = TypeVar("Extra")


def linearize_with_extra(
    function: Callable[[Point], tuple[Value, Extra]], point: Point
) -> tuple[Value, Value, Extra]:
    """`linearize`, for a function with a second result that is not differentiated."""
    unknowns, structure = jax.tree.flatten(point)

    def shifted(shift: Array) -> tuple[Value, tuple[Value, Extra]]:
        moved = [unknown + shift[k] for k, unknown in enumerate(unknowns)]
        value, extra = function(jax.tree.unflatten(structure, moved))
        return value, (value, extra)

    no_shift = jnp.zeros(len(unknowns), jnp.result_type(*unknowns))
    jacobian, (value, extra) = jax.jacfwd(shifted, has_aux=True)(no_shift)
    return value, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), jacobian), extra


def linearize(function: Callable[[Point], Value], point: Point) -> tuple[Value, Value]:
    """The value, and the derivatives along a new first axis, one for each leaf of `point`.

    Every lane gets the same shift, so one `jax.jacfwd` yields the Jacobians of all lanes.
    """
    value, slopes, _ = linearize_with_extra(lambda at: (function(at), None), point)
    return value, slopes


def with_slope(function: Callable[[Lanes], Value], x: Lanes) -> tuple[Value, Value]:
    """The same for one unknown. Without the extra axis, value and slope fuse into one loop."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def slope_of(function: Callable[[Lanes], Lanes], x: Lanes) -> Lanes:
    _, slope = with_slope(function, x)
    return slope
