"""The attributable: a tracklet's position and motion on the sky, with its observer."""

from dataclasses import dataclass, fields
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from keplink_jax.kernels.constants import TWO_PI


@dataclass(frozen=True, eq=False)
class Attributable:
    """A pytree with any batch shape, indexed like an array.

    Attributes:
        angles: (..., 4) ICRF alpha, delta (rad) and their rates (rad/day, without a factor cos(delta)).
        covariance: (..., 4, 4) of `angles`.
        epoch: (...) mean epoch, MJD in TT.
        observer_position: (..., 3) heliocentric ICRF, au.
        observer_velocity: (..., 3) heliocentric ICRF, au/day.
    """

    angles: Any
    covariance: Any
    epoch: Any
    observer_position: Any
    observer_velocity: Any

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, list | tuple | float | int):
                object.__setattr__(self, name, np.asarray(value, float))

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape. Fields broadcast, so that one covariance can serve a whole batch."""
        return np.broadcast_shapes(*(leaf.shape[: leaf.ndim - len(tail)] for leaf, tail in self._with_tails()))

    def _with_tails(self) -> Any:
        return zip(vars(self).values(), ((4,), (4, 4), (), (3,), (3,)), strict=True)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single attributable has no length")
        return self.shape[0]

    def __getitem__(self, index: Any) -> "Attributable":
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(np.asarray(part) if isinstance(part, list) else part for part in index)
        traced = any(isinstance(part, jax.core.Tracer) for part in index)
        if not traced and not any(isinstance(part, jax.Array | np.ndarray) for part in index):
            np.broadcast_to(0, self.shape)[index]  # JAX clamps an index that is out of range; NumPy raises

        def take(leaf: Any, tail: tuple[int, ...]) -> Any:
            xp = jnp if traced or isinstance(leaf, jax.Array) else np
            whole = leaf if leaf.shape == self.shape + tail and not traced else xp.broadcast_to(leaf, self.shape + tail)
            return whole[index + (slice(None),) * len(tail)]

        return Attributable(*(take(leaf, tail) for leaf, tail in self._with_tails()))


def _from_leaves(_: None, leaves: Any) -> Attributable:
    # JAX also rebuilds pytrees around axis numbers and sentinels, which must not be turned into arrays.
    rebuilt = object.__new__(Attributable)
    vars(rebuilt).update(zip((field.name for field in fields(Attributable)), leaves, strict=True))
    return rebuilt


jax.tree_util.register_pytree_node(Attributable, lambda whole: (tuple(vars(whole).values()), None), _from_leaves)


def fit_tracklet(
    xp: ModuleType, degree: Any, time: Any, ra: Any, dec: Any, observer: Any, sigma: Any, correlation: Any, shared: Any
) -> tuple[Attributable, Any]:
    """The fit behind `fit_attributable`, with each detection's chi-square. `xp` is numpy or jax.numpy.

    Files hold tracklets of every length; NumPy takes them without a compilation for each.
    `degree` is 0, 1 or 2 for each tracklet.
    """
    epoch = time[..., 0] + (time - time[..., :1]).mean(axis=-1)
    offset = time - epoch[..., None]
    scale = xp.sqrt((offset**2).mean(axis=-1) + 1e-18)
    used = xp.arange(3) <= degree[..., None]
    reduced = offset / scale[..., None]
    powers = xp.stack([xp.ones_like(reduced), reduced, reduced**2], axis=-1) * used[..., None, :]

    def basis(ra: Any, dec: Any) -> Any:
        ca, sa, cd, sd = xp.cos(ra), xp.sin(ra), xp.cos(dec), xp.sin(dec)
        rows = [[-sa, ca, 0 * ca], [-sd * ca, -sd * sa, cd], [cd * ca, cd * sa, sd]]
        return xp.stack([xp.stack(row, axis=-1) for row in rows], axis=-2)

    def angles_of(vector: Any) -> tuple[Any, Any]:
        x, y, z = vector[..., 0], vector[..., 1], vector[..., 2]
        return xp.arctan2(y, x) % TWO_PI, xp.arctan2(z, xp.hypot(x, y))

    # Fitting in the plane tangent to the mean direction leaves no seam and no pole.
    local = basis(ra, dec)
    plane = basis(*angles_of(local[..., 2, :].sum(axis=-2)))
    turn = local @ xp.swapaxes(plane, -1, -2)[..., None, :, :]
    points = turn[..., 2, :2] / xp.maximum(turn[..., 2, 2:], 0.01)

    east, north = turn[..., 0, :2] / sigma[..., :1], turn[..., 1, :2] / sigma[..., 1:]
    whiten = xp.stack([east, (north - correlation[..., None] * east) / xp.sqrt(1 - correlation**2)[..., None]], axis=-2)
    design = (powers[..., :, None, :, None] * whiten[..., :, :, None, :]).reshape(*time.shape[:-1], -1, 6)
    target = (whiten @ points[..., None]).reshape(*time.shape[:-1], -1, 1)
    unused = xp.repeat(~used, 2, axis=-1)
    typical = (design[..., :2] ** 2).sum(axis=(-1, -2))[..., None, None]
    normal = xp.swapaxes(design, -1, -2) @ design + xp.eye(6) * typical * (unused[..., None] + 1e-16)
    inverse = xp.linalg.inv(normal)
    solution = inverse @ (xp.swapaxes(design, -1, -2) @ target)
    chi2 = ((target - design @ solution) ** 2).reshape(*time.shape, 2).sum(axis=-1)

    sight = plane[..., 2, :] + (solution[..., :2, :] * plane[..., :2, :]).sum(axis=-2)
    motion = (solution[..., 2:4, :] * plane[..., :2, :]).sum(axis=-2) / xp.linalg.norm(sight, axis=-1)[..., None]
    alpha, delta = angles_of(sight)
    stretch = xp.stack([1 / xp.cos(delta), xp.ones_like(delta)], axis=-1)
    to_angles = stretch[..., None] * basis(alpha, delta)[..., :2, :]
    rates = (to_angles @ motion[..., None])[..., 0] / scale[..., None]

    per_day = xp.stack([xp.ones_like(scale)] * 2 + [1 / scale] * 2, axis=-1) * ~unused[..., :4]
    extra = xp.stack([(shared**2).mean(axis=-1)] * 2 + [1.0 * (degree == 0)] * 2, axis=-1)
    in_plane = inverse[..., :4, :4] * per_day[..., None] * per_day[..., None, :] + xp.eye(4) * extra[..., None]
    block = to_angles @ xp.swapaxes(plane[..., :2, :], -1, -2)
    both = (xp.eye(2)[:, None, :, None] * block[..., None, :, None, :]).reshape(*epoch.shape, 4, 4)

    # Poincare's interpolation: the observer goes through the same fit, so that the parallax stays consistent.
    weighted = xp.swapaxes(powers / (sigma**2).sum(axis=-1, keepdims=True), -1, -2)
    normal = weighted @ powers
    normal = normal + xp.eye(3) * normal[..., :1, :1] * (~used[..., None] + 1e-16)
    path = xp.linalg.solve(normal, weighted @ (observer - observer[..., :1, :]))
    return Attributable(
        xp.concatenate([alpha[..., None], delta[..., None], rates], axis=-1),
        both @ in_plane @ xp.swapaxes(both, -1, -2),
        epoch,
        observer[..., 0, :] + path[..., 0, :],
        path[..., 1, :] / scale[..., None],
    ), chi2


@jax.jit(static_argnames="degree")
def fit_attributable(
    mjd_tt: Float[ArrayLike, "... n"],
    ra: Float[ArrayLike, "... n"],
    dec: Float[ArrayLike, "... n"],
    observer_position: Float[ArrayLike, "... n 3"],
    sigma: Float[ArrayLike, "... n 2"],
    *,
    degree: int = 1,
) -> Attributable:
    """The attributable of n detections, differentiable in every argument.

    A weighted polynomial of `degree` 1 or 2 is fitted to the directions and to the observer's positions, and
    read at the mean time. `sigma` is the error to the east and north in radians, or one number for all.

    >>> time = jnp.array([0.0, 0.01, 0.02])
    >>> fit_attributable(time, 1 + 0.004 * time, 0 * time, jnp.ones((3, 3)), 1e-6).angles.round(6).tolist()
    [1.00004, 0.0, 0.004, 0.0]
    """
    time = jnp.asarray(mjd_tt)
    if degree not in (1, 2) or time.shape[-1] <= degree:
        raise ValueError(f"a fit of degree {degree} to {time.shape[-1]} detections: use degree 1 or 2, and more points")
    zero = jnp.zeros_like(time)
    sigma = jnp.broadcast_to(sigma, (*time.shape, 2))
    return fit_tracklet(jnp, jnp.full(time.shape[:-1], degree), time, ra, dec, observer_position, sigma, zero, zero)[0]
