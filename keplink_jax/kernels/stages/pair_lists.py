"""From a list of pairs to a list of their orbits, by the tiles of `pairs.py`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.lists.buffers import (
    Buffer,
    appended,
    empty,
    filter_rows,
    numbered,
    over_chunks,
    places,
)
from keplink_jax.kernels.lists.ordering import ascending, gathered, order_by
from keplink_jax.kernels.lists.room import loops_are_fixed, room
from keplink_jax.kernels.numerics.arrays import AnyArray, Mask
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.capacities import LIGHT_LANES, scale_of
from keplink_jax.kernels.stages.pairs import ORBITS_PER_SCAN, PairFits, chord_tile, conic_tile
from keplink_jax.kernels.stages.tracklet_rows import PackedRows
from keplink_jax.kernels.thresholds import SAME_DISTANCE, SAME_VELOCITY

FIRST, SECOND = range(2)
CONIC_LANES, _CHORD_LANES = 8192, 128  # in a tile
_THINNING_MARGIN = 1.2  # of a tile's load, since the survivors are not spread evenly


class Pairs(NamedTuple):
    """With the ways in which each is to be solved."""

    ends: Int[AnyArray, "n 2"]  # rows of a table
    double: Bool[AnyArray, "n"]  # by Link2
    single: Bool[AnyArray, "n"]  # by Link2 in single precision
    scan: Bool[AnyArray, "n"]  # by the distance scan

    @classmethod
    def empty_list(cls, scale: int, overflowed: Array) -> "Buffer[Pairs]":
        flag = jnp.zeros(1, bool)
        example = cls(jnp.zeros((1, 2), jnp.int32), double=flag, single=flag, scan=flag)
        return empty(example, scale * capacities.PAIRS, overflowed)


class SolvedPair(NamedTuple):
    pair: Int[AnyArray, "n"]  # its place in the list of pairs
    ends: Int[AnyArray, "n 2"]
    fits: PairFits


class PairsBySolver(NamedTuple):
    """The places of the pairs that ask for each solver."""

    double: Buffer[Array]
    single: Buffer[Array]
    scan: Buffer[Array]


def _no_orbits(pairs: Buffer[Pairs]) -> Buffer[SolvedPair]:
    fits = PairFits(jnp.zeros(1, jnp.float32), jnp.zeros((1, 2)), jnp.zeros((1, 2, 3)))
    example = SolvedPair(places(1), pairs.rows.ends, fits)
    return empty(example, scale_of(pairs, capacities.PAIRS) * capacities.MATCHES, pairs.overflowed)


def _marked(pairs: Buffer[Pairs], flag: Bool[AnyArray, "capacity"]) -> Buffer[Array]:
    lanes = scale_of(pairs, capacities.PAIRS) * CONIC_LANES
    return filter_rows(
        lambda pair: (pair, take(jnp.asarray(flag), pair)), numbered(pairs), lanes, pairs.capacity
    )


def wanted_pairs(*, pairs: Buffer[Pairs]) -> tuple[PairsBySolver, Buffer[SolvedPair]]:
    """With an empty list for their orbits."""
    wanted = PairsBySolver._make(
        _marked(pairs, getattr(pairs.rows, way)) for way in PairsBySolver._fields
    )
    return wanted, _no_orbits(pairs)


def solve_conics(
    *,
    found: Buffer[SolvedPair],
    packed: PackedRows,
    pairs: Buffer[Pairs],
    wanted: Buffer[Array],
    gate: Float[Array, ""],
    kind: str,
    precision: str,
) -> Buffer[SolvedPair]:
    """Adds the orbits of the `wanted` pairs, by Link2 in this precision: "double" or "single"."""
    scale = scale_of(pairs, capacities.PAIRS)
    lanes = room(wanted.capacity) if loops_are_fixed() else scale * CONIC_LANES
    dtype = {"double": jnp.float64, "single": jnp.float32}[precision]

    def step(
        carried: tuple[Array, Array, Buffer[SolvedPair]],
    ) -> tuple[Array, Array, Buffer[SolvedPair]]:
        done, most, found = carried
        count = jnp.minimum(most, wanted.size - done)
        pair = take(wanted.rows, done + jnp.minimum(places(lanes), count - 1))
        ends = take(pairs.rows.ends, pair)
        first, second = (take(packed, end).astype(dtype) for end in ends.T)
        tile = conic_tile(
            gate=gate.astype(dtype), first=first, second=second, count=count, kind=kind
        )
        all_fit = tile.load <= 1

        def add(found: Buffer[SolvedPair], row: Array, present: Mask) -> Buffer[SolvedPair]:
            lane, fits = take((tile.lane, tile.fits), row)
            return appended(found, SolvedPair(*take((pair, ends), lane), fits), present)

        results = jnp.where(all_fit, tile.kept, 0)
        found = over_chunks(results, scale * LIGHT_LANES, add, found, most=len(tile.lane))
        fitting = jnp.minimum(count / (_THINNING_MARGIN * tile.load), lanes).astype(jnp.int32)
        return done + count * all_fit, jnp.maximum(fitting, 1), found

    def unfinished(carried: tuple[Array, Array, Buffer[SolvedPair]]) -> Array:
        done, _, found = carried
        return (done < wanted.size) & ~found.overflowed

    start = jnp.int32(0), jnp.int32(lanes), found.overflowed_if(wanted.overflowed)
    done, _, found = (
        step(start) if loops_are_fixed() else jax.lax.while_loop(unfinished, step, start)
    )
    return found.overflowed_if(done < wanted.size)


def solve_chords(
    *,
    found: Buffer[SolvedPair],
    packed: PackedRows,
    pairs: Buffer[Pairs],
    wanted: Buffer[Array],
    gate: Float[Array, ""],
    speed_scale: Float[Array, ""],
) -> Buffer[SolvedPair]:
    """The same by the distance scan."""

    def add(found: Buffer[SolvedPair], place: Array, present: Mask) -> Buffer[SolvedPair]:
        pair = take(wanted.rows, place)
        ends = take(pairs.rows.ends, pair)
        first, second = (take(packed, ends[:, end]) for end in (FIRST, SECOND))
        fits = chord_tile(first=first, second=second, speed_scale=speed_scale)
        fits = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), stored(fits))
        pair, ends, present = (jnp.repeat(x, ORBITS_PER_SCAN, 0) for x in (pair, ends, present))
        return appended(found, SolvedPair(pair, ends, fits), present & (fits.chi2 < gate))

    lanes = scale_of(pairs, capacities.PAIRS) * _CHORD_LANES
    size = jnp.where(found.overflowed, 0, wanted.size)
    return over_chunks(size, lanes, add, found, most=room(wanted.capacity))


def screened(
    *, pairs: Buffer[Pairs], rough: Buffer[SolvedPair]
) -> tuple[Buffer[Array], Buffer[SolvedPair]]:
    """The places of those that have a rough orbit, and an empty list for their exact ones."""
    passed = jnp.where(rough.present, rough.rows.pair, pairs.capacity)
    has_orbit = jnp.zeros(pairs.capacity, bool).at[passed].set(True, mode="drop")
    return _marked(pairs.overflowed_if(rough.overflowed), has_orbit), _no_orbits(pairs)


def distinct_orbits(*, found: Buffer[SolvedPair], reach: Float[Array, "2"]) -> Buffer[SolvedPair]:
    """Those whose distances lie within `reach`, each once: several starts often lead to one."""
    scale, fits = scale_of(found, capacities.MATCHES), found.rows.fits
    by_distance = ascending(fits.rho[:, FIRST])
    order = order_by(found, found.rows.pair, scale * capacities.PAIRS, by_distance)

    def is_new(place: Array) -> tuple[Array, Mask]:
        row, row_before = take(order.rows, place), take(order.rows, jnp.maximum(place - 1, 0))
        own, before = take(found.rows, row), take(found.rows, row_before)
        v, v_before = (Vec.of(side.fits.velocity[:, FIRST]) for side in (own, before))
        farther = jnp.log(own.fits.rho[:, FIRST] / before.fits.rho[:, FIRST])
        alike = ((v - v_before).norm() < SAME_VELOCITY * v.norm()) & (farther < SAME_DISTANCE)
        repeats = (place > 0) & (own.pair == before.pair) & alike
        nearest, farthest = reach
        within = ((own.fits.rho >= nearest) & (own.fits.rho <= farthest)).all(axis=1)
        return row, within & ~repeats

    new = filter_rows(is_new, numbered(order), scale * LIGHT_LANES, scale * capacities.SEEDS)
    return gathered(found.rows, new)
