"""Section 1: the attributable, a tracklet's position and motion on the sky, with its observer."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from types import EllipsisType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from keplink_jax.kernels.numerics.arrays import AnyArray, Shape
from keplink_jax.kernels.numerics.shapes import batch_shape, common_batch

RA, DEC, RA_RATE, DEC_RATE = range(4)  # along the last axes of `angles` and `covariance`
_TAILS: dict[str, Shape] = {
    "angles": (4,),
    "covariance": (4, 4),
    "epoch": (),
    "observer_position": (3,),
    "observer_velocity": (3,),
}
_Index: TypeAlias = int | np.integer | slice | EllipsisType | list[int] | AnyArray | None


@dataclass(frozen=True, eq=False)
class Attributable:
    """A pytree with any batch shape, indexed like an array.

    The fields' batch shapes broadcast, so that one covariance can serve a whole batch.

    Attributes:
        angles: (..., 4) ICRF alpha and delta (rad), then their rates (rad/day). The rate of alpha
            has no factor cos(delta).
        covariance: (..., 4, 4) of `angles`.
        epoch: (...) mean epoch, MJD in TT.
        observer_position: (..., 3) heliocentric ICRF, au.
        observer_velocity: (..., 3) heliocentric ICRF, au/day.

    >>> two = Attributable(
    ...     angles=[[1.0, 0.1, -0.003, 0.001], [2.0, 0.2, -0.004, 0.0]],
    ...     covariance=np.diag([1e-13, 1e-13, 1e-10, 1e-10]),
    ...     epoch=60000.3,
    ...     observer_position=[0.5, 0.8, 0.3],
    ...     observer_velocity=[-0.015, 0.008, 0.003],
    ... )
    >>> two.shape, two[1].angles.tolist()
    ((2,), [2.0, 0.2, -0.004, 0.0])
    """

    angles: Float[AnyArray, "... 4"]
    covariance: Float[AnyArray, "... 4 4"]
    epoch: Float[AnyArray, "..."]
    observer_position: Float[AnyArray, "... 3"]
    observer_velocity: Float[AnyArray, "... 3"]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, list | tuple | float | int):
                object.__setattr__(self, name, np.asarray(value, float))

    @property
    def shape(self) -> Shape:
        """The batch shape."""
        return batch_of("attributable", self)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single attributable has no length")
        return self.shape[0]

    def __getitem__(self, index: _Index | tuple[_Index, ...]) -> "Attributable":
        given = index if isinstance(index, tuple) else (index,)
        parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in given)
        batch = self.shape
        traced = any(isinstance(part, jax.core.Tracer) for part in parts)
        if not traced and not any(isinstance(part, jax.Array | np.ndarray) for part in parts):
            np.broadcast_to(0, batch)[parts]  # JAX clamps an index out of range; NumPy raises

        def take(leaf: AnyArray, tail: Shape) -> AnyArray:
            if traced or leaf.shape != batch + tail:
                xp = jnp if traced or isinstance(leaf, jax.Array) else np
                leaf = xp.broadcast_to(leaf, batch + tail)
            return leaf[parts + (slice(None),) * len(tail)]

        return Attributable(**{name: take(vars(self)[name], _TAILS[name]) for name in _TAILS})


def _from_leaves(_: None, leaves: Iterable[object]) -> Attributable:
    # JAX also rebuilds pytrees around axis numbers and sentinels, which must not become arrays.
    rebuilt = object.__new__(Attributable)
    vars(rebuilt).update(zip((field.name for field in fields(Attributable)), leaves, strict=True))
    return rebuilt


jax.tree_util.register_pytree_node(
    Attributable, lambda whole: (tuple(vars(whole).values()), None), _from_leaves
)


def batch_of(name: str, att: Attributable, *, weighted: bool = False) -> Shape:
    """The batch shape of a public argument, or a ValueError that names the field at fault.

    Unless it is `weighted` by its covariance, one number will do in place of that.
    """
    if not isinstance(att, Attributable):
        raise ValueError(f"{name} must be an Attributable")
    shapes = {field: np.shape(value) for field, value in vars(att).items()}
    if not weighted and not shapes["covariance"]:
        del shapes["covariance"]
    batches = {
        f"{name}.{field}": batch_shape(f"{name}.{field}", shape, _TAILS[field])
        for field, shape in shapes.items()
    }
    return common_batch(batches)


def broadcast_attributable(att: Attributable, batch: Shape) -> Attributable:
    return Attributable(
        **{
            name: jnp.broadcast_to(value, batch + _TAILS[name]).astype(float)
            for name, value in vars(att).items()
        }
    )
