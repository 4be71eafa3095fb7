"""From a list of pairs to a list of their orbits, by the tiles of `pairs.py`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.numerics.arrays import AnyArray, Mask
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.numerics.lists import (
    Held,
    appended,
    empty,
    numbered,
    over_chunks,
    places,
    sifted,
)
from keplink_jax.kernels.numerics.ordering import ascending, gathered, order_by
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages import rooms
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
    def room_for(cls, scale: int, spilled: Array) -> "Held[Pairs]":
        flag = jnp.zeros(1, bool)
        example = cls(jnp.zeros((1, 2), jnp.int32), double=flag, single=flag, scan=flag)
        return empty(example, scale * rooms.PAIRS, spilled)


class Found(NamedTuple):
    pair: Int[AnyArray, "n"]  # its place in the list of pairs
    ends: Int[AnyArray, "n 2"]
    fits: PairFits


def no_orbits(*, pairs: Held[Pairs]) -> Held[Found]:
    fits = PairFits(jnp.zeros(1, jnp.float32), jnp.zeros((1, 2)), jnp.zeros((1, 2, 3)))
    example = Found(places(1), pairs.rows.ends, fits)
    return empty(example, rooms.scale_of(pairs, rooms.PAIRS) * rooms.OFFERS, pairs.spilled)


def _wanted(pairs: Held[Pairs], flag: Bool[AnyArray, "room"]) -> Held[Array]:
    lanes = rooms.scale_of(pairs, rooms.PAIRS) * CONIC_LANES
    return sifted(
        lambda pair: (pair, take(jnp.asarray(flag), pair)), numbered(pairs), lanes, pairs.room
    )


def solve_conics(
    *,
    found: Held[Found],
    packed: PackedRows,
    pairs: Held[Pairs],
    gate: Float[Array, ""],
    kind: str,
    precision: str,
) -> Held[Found]:
    """Adds the orbits of the pairs that ask for Link2 in this precision: "double" or "single"."""
    wanted = _wanted(pairs, getattr(pairs.rows, precision))
    scale = rooms.scale_of(pairs, rooms.PAIRS)
    lanes = scale * CONIC_LANES
    dtype = {"double": jnp.float64, "single": jnp.float32}[precision]

    def step(carried: tuple[Array, Array, Held[Found]]) -> tuple[Array, Array, Held[Found]]:
        done, most, found = carried
        count = jnp.minimum(most, wanted.size - done)
        pair = take(wanted.rows, done + jnp.minimum(places(lanes), count - 1))
        ends = take(pairs.rows.ends, pair)
        first, second = (take(packed, end).astype(dtype) for end in ends.T)
        tile = conic_tile(
            gate=gate.astype(dtype), first=first, second=second, count=count, kind=kind
        )
        roomy = tile.load <= 1

        def add(found: Held[Found], row: Array, present: Mask) -> Held[Found]:
            lane, fits = take((tile.lane, tile.fits), row)
            return appended(found, Found(*take((pair, ends), lane), fits), present)

        found = over_chunks(jnp.where(roomy, tile.kept, 0), scale * rooms.LIGHT_LANES, add, found)
        fitting = jnp.minimum(count / (_THINNING_MARGIN * tile.load), lanes).astype(jnp.int32)
        return done + count * roomy, jnp.maximum(fitting, 1), found

    def unfinished(carried: tuple[Array, Array, Held[Found]]) -> Array:
        done, _, found = carried
        return (done < wanted.size) & ~found.spilled

    *_, found = jax.lax.while_loop(unfinished, step, (jnp.int32(0), jnp.int32(lanes), found))
    return found


def solve_chords(
    *, found: Held[Found], packed: PackedRows, pairs: Held[Pairs], gate: Float[Array, ""]
) -> Held[Found]:
    """Adds the orbits of the pairs that ask for the distance scan."""
    wanted = _wanted(pairs, pairs.rows.scan)

    def add(found: Held[Found], place: Array, present: Mask) -> Held[Found]:
        pair = take(wanted.rows, place)
        ends = take(pairs.rows.ends, pair)
        fits = chord_tile(first=take(packed, ends[:, FIRST]), second=take(packed, ends[:, SECOND]))
        fits = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), stored(fits))
        pair, ends, present = (jnp.repeat(x, ORBITS_PER_SCAN, 0) for x in (pair, ends, present))
        return appended(found, Found(pair, ends, fits), present & (fits.chi2 < gate))

    lanes = rooms.scale_of(pairs, rooms.PAIRS) * _CHORD_LANES
    return over_chunks(jnp.where(found.spilled, 0, wanted.size), lanes, add, found)


def screened(*, pairs: Held[Pairs], rough: Held[Found]) -> Held[Pairs]:
    """Those with a rough orbit now ask for double precision."""
    passed = jnp.where(rough.present, rough.rows.pair, pairs.room)
    double = jnp.zeros_like(pairs.rows.double).at[passed].set(True, mode="drop")
    return Held(pairs.rows._replace(double=double), pairs.size, rough.spilled)


def distinct_orbits(*, found: Held[Found], reach: Float[Array, "2"]) -> Held[Found]:
    """Those whose distances lie within `reach`, each once: several starts often lead to one."""
    scale, fits = rooms.scale_of(found, rooms.OFFERS), found.rows.fits
    order = order_by(found, found.rows.pair, scale * rooms.PAIRS, ascending(fits.rho[:, FIRST]))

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

    new = sifted(is_new, numbered(order), scale * rooms.LIGHT_LANES, scale * rooms.SEEDS)
    return gathered(found.rows, new)
