"""A sky index: groups of tracklets, each carried to one moment and sorted along its widest axis.

A circle on the sky then lies within one range of its group, which is read in whole runs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.lists.ranges import Entries, Runs, first_above, over_matches
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask, Tree
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.numerics.vectors import Vec


class SkyPoints(NamedTuple):
    """Single precision resolves 0.02 arcsec."""

    tracklet: Int[AnyArray, "points"]
    place: Vec
    along: Float[AnyArray, "points"]  # the component by which its group is sorted


class SkyGroups(NamedTuple):
    begin: Int[AnyArray, "groups"]  # among the points
    end: Int[AnyArray, "groups"]
    axis: Int[AnyArray, "groups"]  # 0 for x, 1 for y and 2 for z


class Circles(NamedTuple):
    group: Int[Array, "lanes"]
    centre: Vec
    radius: Lanes  # rad
    asked: Mask


def over_circles(
    points: SkyPoints,
    groups: SkyGroups,
    circles: Circles,
    update: Callable[[Buffer[Tree], Entries], Buffer[Tree]],
    start: Buffer[Tree],
    *,
    most: int,
    also: Callable[[Runs], Mask | bool] = lambda _: True,
) -> Buffer[Tree]:
    """Fold `update` over the tracklets in the circles: `which` circle, and `at` the tracklet.

    `also` is a further cheap test, on columns in the order of the points. A fixed loop has room
    for `most` that pass.
    """
    group = take(groups, circles.group)
    centre = stored(Vec._make(x.astype(jnp.float32) for x in circles.centre))
    radius = stored(circles.radius.astype(jnp.float32))
    along = jnp.select([group.axis == 0, group.axis == 1], [centre.x, centre.y], centre.z)
    edges = stored(jnp.stack([along - radius, along + radius]))
    end = jnp.where(circles.asked, group.end, group.begin)
    begin, end = first_above(points.along, group.begin, end, edges)

    def within(runs: Runs) -> Mask:
        aside = runs.read(points.place) - runs.own(centre)
        return (aside.dot(aside) <= runs.own(radius) ** 2) & also(runs)

    def name(carried: Buffer[Tree], hit: Entries) -> Buffer[Tree]:
        return update(carried, hit._replace(at=take(jnp.asarray(points.tracklet), hit.at)))

    return over_matches(begin, end, len(radius) // 2, within, name, start, most=most)
