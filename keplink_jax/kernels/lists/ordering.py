"""Sorting a list by groups, and keeping the best of each."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from keplink_jax.kernels.lists.buffers import Buffer, appended, empty, map_rows, places
from keplink_jax.kernels.numerics.arrays import AnyArray, Tree
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take

_KEY_BITS = 63
_COST_BITS = 24  # of its 32. Costs that agree in those, to 3e-5, are ties.
_GATHERS = 16  # a list is gathered in so many parts, and only as far as it goes


def ascending(cost: Float[AnyArray, "capacity"]) -> UInt32[Array, "capacity"]:
    """Integers in the same order."""
    bits = jnp.asarray(cost, jnp.float32).view(jnp.uint32)
    return jnp.where(bits >> 31 > 0, ~bits, bits | jnp.uint32(1 << 31))


def order_by(
    buffer: Buffer[Tree],
    group: Int[AnyArray, "capacity"],
    groups: int,
    cost: UInt32[Array, "capacity"],
    among: Bool[Array, "capacity"] | bool = True,
) -> Buffer[Array]:
    """The places of its rows `among` those, by group and then by cost. Ties keep their order.

    Where they fit, all three go into one integer: a CPU sorts those ten times faster than records.
    """
    present, place_bits = stored(buffer.present & among), (buffer.capacity - 1).bit_length()
    key = jnp.asarray(group, jnp.int64) << _COST_BITS | (cost >> 32 - _COST_BITS).astype(jnp.int64)
    key = jnp.where(present, key, groups << _COST_BITS)
    if groups.bit_length() + _COST_BITS + place_bits > _KEY_BITS:
        place = jnp.argsort(stored(key), stable=True)
    else:
        key = key << place_bits | places(buffer.capacity)
        place = jax.lax.sort(stored(key), is_stable=False) & (1 << place_bits) - 1
    return Buffer(stored(place.astype(jnp.int32)), present.sum(dtype=jnp.int32), buffer.overflowed)


def group_starts(order: Buffer[Array], group: Int[Array, "capacity"]) -> Int[Array, "capacity"]:
    """For each place in an order by group, the first place of that group."""
    group = take(group, order.rows)
    begins = group != jnp.roll(group, 1)
    return stored(jax.lax.cummax(stored(jnp.where(begins, places(order.capacity), 0))))


def ranks_in_groups(order: Buffer[Array], group: Int[Array, "capacity"]) -> Int[Array, "capacity"]:
    """For each place in an order by group, how many of that group come before it."""
    return places(order.capacity) - group_starts(order, group)


def kept(order: Buffer[Array], keep: Bool[Array, "capacity"], capacity: int) -> Buffer[Array]:
    return appended(empty(order.rows, capacity, order.overflowed), order.rows, keep & order.present)


def first_in_groups(
    order: Buffer[Array], group: Int[Array, "capacity"], most: Array | int, capacity: int
) -> Buffer[Array]:
    return kept(order, ranks_in_groups(order, group) < most, capacity)


def gathered(rows: Tree, order: Buffer[Array]) -> Buffer[Tree]:
    return map_rows(lambda place: take(rows, place), order, order.capacity // _GATHERS)


def best_in_groups(
    buffer: Buffer[Tree],
    *,
    group: Int[Array, "capacity"],
    groups: int,
    cost: Float[Array, "capacity"],
    most: Array | int,
    among: Bool[Array, "capacity"] | bool = True,
    capacity: int | None = None,
) -> Buffer[Tree]:
    """The `most` cheapest rows of each group, by group and cost. Groups are below `groups`."""
    order = order_by(buffer, group, groups, ascending(cost), among)
    return gathered(buffer.rows, first_in_groups(order, group, most, capacity or buffer.capacity))
