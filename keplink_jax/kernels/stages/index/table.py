"""The index of arcs by cell, and the two questions that the search asks of them.

Words and units are those of `cells.py`. A counting sort in two passes builds it, which needs no
memory beyond the index itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32
from scipy.special import ndtri

from keplink_jax.kernels.dynamics.kepler import kepler_flow
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.lists.compaction import highest
from keplink_jax.kernels.lists.ordering import order_by, ranks_in_groups
from keplink_jax.kernels.lists.ranges import RUN, Runs, over_runs
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Scalar
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import every, take
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages.index import cells
from keplink_jax.kernels.stages.index.draws import even_points

NOBODY = -1
_RUNS_AT_ONCE = 128
# That a fixed loop has room for. With 100,000 tracklets each reads about half as many.
_RUNS_PER_ARC, _RUNS_PER_ORBIT = 2048, 32
# Sums are of integers, so that their order cannot matter. These are their units to a weight of 1.
# A cell holds far fewer than 16,384 whole arcs, and a score stays below the asking arc's weight.
_CELL_UNITS, _SCORE_UNITS = 2.0**18, 2.0**30
QUERY_ROUNDS = 32  # in a tile. One lane's sums at a time fit a processor's cache.
# Of the mean weight for each entry read. Cells that yield less hold about half of the entries that
# an arc would read, and lose it under 1% of its true partners.
_LEAST_YIELD = 0.5
_ALWAYS_READ = RUN  # entries. An unusual orbit is light in its own cells, but has few rivals.
# Added to each cell's weight, so that two faint entries alone in a cell do not count as a match.
_LEAST_CELL_WEIGHT = 1e-3
# Each of so many buckets, for every place in the answer, gives only its best arc. That is cheap on
# any device, and loses one in 16 of the partners halfway down the list.
BUCKETS_PER_PLACE = 8
_ROW_BITS = 12  # of a score's 32, which hold its place in the bucket instead

# An orbit asks in its own cell and those next to it: so many draws, moved by this share of a cell.
_ORBIT_DRAWS, _ORBIT_NUDGE = 32, 0.35
# It reads its likeliest cell, which has the true arc nine times in ten, and any other that is no
# larger than its share of so many entries. That bounds the cost in a crowd.
_ENTRIES_PER_ORBIT = 1000
_PLACES_PER_ORBIT = 32
_KEPLER_ITERATIONS = 3  # enough for a tenth of the errors below
# About how far an orbit through three tracklets is out at another apparition: along its path and
# across it as shares of the distance from the Sun, and as a share of its velocity.
_ALONG, _ACROSS, _VELOCITY = 0.025, 0.005, 0.02
_MOST_MISS = 32.0  # in squares of those; K4 judges what is left


class CellCounts(NamedTuple):
    """By cell, with one more for the blanks."""

    size: UInt32[Array, "cells"]
    weight: UInt32[Array, "cells"]
    entries: Int[Array, ""]  # in all


class CellEntries(NamedTuple):
    ends: UInt32[Array, "cells"]  # of each cell's entries so far
    entries: UInt32[Array, "capacity"]  # words that name an arc; a last run is left spare


class Index(NamedTuple):
    contents: CellEntries
    weight: UInt32[Array, "cells"]  # of all its entries


class ArcAstrometry(NamedTuple):
    """One for each arc. They are the columns of a table, in this order."""

    time: Lanes
    observer: Vec
    observer_velocity: Vec
    sight: Vec
    rate: Vec
    rate_sigma: Lanes


class QueryTile(NamedTuple):
    words: UInt32[AnyArray, "lanes cells"]
    time: Float[AnyArray, "lanes"]
    after: Int[AnyArray, "lanes"]  # only arcs of higher numbers can be its partners
    quota: Int[AnyArray, "lanes"]


class Gaps(NamedTuple):
    """Of time between partners."""

    least: Scalar
    most: Scalar
    season: Scalar
    season_favour: Scalar  # multiplies the score of a partner within that


class Answers(NamedTuple):
    arc: Int[Array, "lanes places"]  # NOBODY in the places that are left
    overflowed: Bool[Array, ""]


_ASTROMETRY = jax.tree.structure(ArcAstrometry._make([0, *[Vec._make(range(3))] * 4, 0]))


def empty_counts() -> CellCounts:
    return CellCounts(
        size=jnp.zeros(cells.CELLS + 1, jnp.uint32),
        weight=jnp.zeros(cells.CELLS + 1, jnp.uint32),
        entries=jnp.zeros((), jnp.int64),
    )


def _present(words: Buffer[Array]) -> UInt32[Array, "lanes cells"]:
    return stored(jnp.where(words.present[:, None], words.rows, cells.BLANK))


def count_cells(*, counts: CellCounts, words: Buffer[Array]) -> CellCounts:
    own = _present(words)
    cell, weight = stored((cells.number_in(own), cells.weight_in(own)))
    filled = stored((weight > 0).astype(jnp.uint32))
    return CellCounts(
        size=counts.size.at[cell].add(filled),
        weight=counts.weight.at[cell].add(
            stored(jnp.round(weight * _CELL_UNITS).astype(jnp.uint32))
        ),
        entries=counts.entries + filled.sum(dtype=jnp.int64),
    )


def claim_in_turn(ends: Array, cell: Int[Array, "lanes cells"]) -> tuple[Array, Array]:
    """The cells' new ends, and each entry's place. One arc at a time, since two may share a cell.

    The blanks' cell does not grow.
    """

    def claim(ends: Array, cell: Array) -> tuple[Array, Array]:
        place = stored(ends[cell])
        return ends.at[cell].set(place + (cell < cells.CELLS)), place

    return jax.lax.scan(claim, ends, cell)


def claim_at_once(ends: Array, cell: Int[Array, "lanes cells"]) -> tuple[Array, Array]:
    """The same by a sort, for a device on which each arc's turn would cost several launches."""
    flat = cell.ravel()
    order = order_by(Buffer.whole(flat), flat, len(ends), cost=jnp.zeros(cell.size, jnp.uint32))
    ahead = jnp.zeros_like(flat).at[order.rows].set(ranks_in_groups(order, flat))
    grows = (cell < cells.CELLS).astype(ends.dtype)
    place = ends[cell] + grows * ahead.reshape(cell.shape).astype(ends.dtype)
    return ends.at[cell].add(grows), place


def fill_cells(
    *, contents: CellEntries, first: Int[Array, ""], words: Buffer[Array]
) -> CellEntries:
    """The lanes are arcs numbered from `first`."""
    own = _present(words)
    ends, place = jax.lax.platform_dependent(
        contents.ends, cells.number_in(own), cpu=claim_in_turn, default=claim_at_once
    )
    own = cells.renumbered(own, first + jnp.arange(words.capacity)[:, None])
    return CellEntries(ends, contents.entries.at[place.astype(jnp.int64)].set(stored(own)))


def empty_entries(*, counts: CellCounts, capacity: int) -> CellEntries:
    """An index of this capacity, in which every cell is still empty."""
    begins = jnp.cumsum(counts.size, dtype=jnp.uint32) - counts.size
    return CellEntries(ends=begins, entries=jnp.zeros(capacity, jnp.uint32))


def _bounds(contents: CellEntries, cell: Array) -> tuple[Array, Array]:
    """Where each one's entries begin and end."""
    begin, end = jnp.where(cell > 0, contents.ends[cell - 1], 0), contents.ends[cell]
    return stored((begin.astype(jnp.int64), end.astype(jnp.int64)))


def _worth_reading(index: Index, words: UInt32[Array, "lanes cells"]) -> tuple[Array, Array, Lanes]:
    """The bounds of each lane's cells, with P(cell | own) / P(cell). Dear ones become empty."""
    cell, weight = stored((cells.number_in(words), cells.weight_in(words)))
    begin, end = _bounds(index.contents, cell)
    size = stored((end - begin).astype(weight.dtype))
    is_rich = weight * size.sum(axis=1, keepdims=True) > _LEAST_YIELD * size
    worth = (size <= _ALWAYS_READ) | is_rich
    share = weight / (
        stored(index.weight[cell]).astype(weight.dtype) / _CELL_UNITS + _LEAST_CELL_WEIGHT
    )
    return stored((begin, jnp.where(worth, end, begin), share))


def likeliest_partners(
    *,
    index: Index,
    times: Float[Array, "arcs"],
    gaps: Gaps,
    asking: QueryTile,
    places: int,
) -> Answers:
    """The arcs with the highest sum over cells of P(cell | own) P(cell | other) / P(cell).

    The lanes take turns at one array of sums. Each clears what it touched, so that it costs only as
    much as its cells hold.

    Args:
        times: The last is padding.
    """
    (lanes, width), arcs, buckets = asking.words.shape, len(times), BUCKETS_PER_PLACE * places
    together = lanes // QUERY_ROUNDS

    def take_turn(scores: Buffer[Array], own: list[Array]) -> tuple[Buffer[Array], Array]:
        begin, end, share, after, time = (part.ravel() for part in own)

        def eligible(runs: Runs, words: Array) -> tuple[Array, Array]:
            """The lane and the arc. What is not eligible goes to the padding."""
            lane, arc = runs.which[:, None] // width, cells.number_in(words)
            return lane, stored(jnp.where(runs.present & (arc > after[lane]), arc, arcs - 1))

        def add(scores: Buffer[Array], runs: Runs) -> Buffer[Array]:
            words = runs.read(index.contents.entries)
            lane, arc = eligible(runs, words)
            gain = jnp.ceil(runs.own(share) * _SCORE_UNITS * cells.weight_in(words))
            place, gain = stored((lane * arcs + arc, gain.astype(jnp.int32)))
            return scores.of(scores.rows.at[place].add(gain, mode="promise_in_bounds"))

        def collect(carried: Buffer[list[Array]], runs: Runs) -> Buffer[list[Array]]:
            scores, best = carried.rows
            lane, arc = eligible(runs, runs.read(index.contents.entries))
            place = stored(lane * arcs + arc)
            score = stored(scores.at[place].get(mode="promise_in_bounds"))
            gap = jnp.abs(stored(times.at[arc].get(mode="promise_in_bounds")) - time[lane])
            favour = jnp.where(gap < gaps.season, gaps.season_favour, 1.0)
            # Positive floats are in the same order as their bits.
            key = (score.astype(jnp.float32) * favour).view(
                jnp.int32
            ) >> _ROW_BITS << _ROW_BITS | arc // buckets
            allowed = (gap > gaps.least) & (gap <= gaps.most) & (arc < arcs - 1)
            key = stored(jnp.where(allowed, key, 0))
            bucket = stored(lane * buckets + arc % buckets)
            best = best.at[bucket].max(key, mode="promise_in_bounds")
            # Zeros that depend on the reading, or else XLA would copy the sums to be safe.
            zeros = (score == jnp.iinfo(jnp.int32).min).astype(jnp.int32)
            return carried.of([scores.at[place].set(zeros, mode="promise_in_bounds"), best])

        at_once, most = together * _RUNS_AT_ONCE, together * _RUNS_PER_ARC
        scores = over_runs(begin, end, at_once, add, scores, most=most)
        start = scores.of([scores.rows, jnp.zeros(together * buckets, jnp.int32)])
        cleared, best = over_runs(begin, end, at_once, collect, start, most=most).rows
        return scores.of(cleared), best

    by_lane = [*_worth_reading(index, jnp.asarray(asking.words)), asking.after, asking.time]
    # Neighbours go into different rounds, so that those of a half-empty tile are all half empty.
    turns = [jnp.reshape(part, (together, QUERY_ROUNDS, -1)).swapaxes(0, 1) for part in by_lane]
    scores, best = jax.lax.scan(
        take_turn, Buffer.whole(jnp.zeros(together * arcs, jnp.int32)), turns
    )
    best = best.reshape(QUERY_ROUNDS, together, buckets).swapaxes(0, 1).reshape(lanes, buckets)
    arc = (best & (1 << _ROW_BITS) - 1) * buckets + jnp.arange(buckets, dtype=jnp.int32)
    score, quota = stored(best >> _ROW_BITS), jnp.asarray(asking.quota)
    bucket, present = highest(score, quota, places, bits=31 - _ROW_BITS)
    chosen = jnp.take_along_axis(stored(arc), bucket, axis=1)
    return Answers(jnp.where(present, chosen, NOBODY), scores.overflowed)


def _miss(state: State, seen: ArcAstrometry) -> Lanes:
    """A rough chi-square of an arc about an orbit's state at its time."""
    offset = state.r - seen.observer
    inverse = jax.lax.rsqrt(offset.dot(offset))
    unit, motion = offset * inverse, (state.v - seen.observer_velocity) * inverse
    aside, path = seen.sight - unit, state.v - unit * unit.dot(state.v)
    along = aside.dot(path) ** 2 / path.dot(path)
    place = along / _ALONG**2 + jnp.maximum(aside.dot(aside) - along, 0.0) / _ACROSS**2
    unlike = motion - seen.sight * seen.sight.dot(motion) - seen.rate
    doubt = seen.rate_sigma**2 + (_VELOCITY * inverse) ** 2 * state.v.dot(state.v)
    return place / (state.r.dot(state.r) * inverse**2) + unlike.dot(unlike) / doubt


def arcs_near_orbits(
    *,
    contents: CellEntries,
    astrometry: Float[Array, "arcs columns"],
    state: Float[Array, "lanes 6"],
    time: Float[Array, "lanes"],
    known: Int[Array, "lanes members"],
    asked: Bool[Array, "lanes"],
) -> Answers:
    """Among the arcs in and beside each orbit's cell, a few new ones that lie near its path."""
    lanes, start = len(time), stored(State.of(state))
    at = jax.tree.map(lambda x: x[:, None], stored(cells.coordinates_of(start, time)))
    nudges = _ORBIT_NUDGE * ndtri(even_points(_ORBIT_DRAWS, len(at)))
    near = cells.cell_of(at, list(nudges))
    each = jnp.broadcast_to(asked[:, None], near.shape).astype(time.dtype) / _ORBIT_DRAWS
    words = stored(cells.merged(near, each))
    weight, (begin, end) = stored(cells.weight_in(words)), _bounds(contents, cells.number_in(words))
    is_likeliest = weight == weight.max(axis=1, keepdims=True)
    end = stored(jnp.where(is_likeliest | (end - begin <= _ENTRIES_PER_ORBIT * weight), end, begin))
    arc_bits = 32 - cells.WEIGHT_BITS
    vacant = jnp.iinfo(jnp.uint32).max

    def keep_nearest(nearest: Buffer[Array], runs: Runs) -> Buffer[Array]:
        lane = runs.which // _ORBIT_DRAWS
        arc = stored(jnp.where(runs.present, cells.number_in(runs.read(contents.entries)), 0))
        rows = stored(astrometry.at[arc].get(mode="promise_in_bounds"))
        columns = [stored(rows[..., k]) for k in range(rows.shape[-1])]
        seen = jax.tree.unflatten(_ASTROMETRY, columns)
        own, then = jax.tree.map(lambda x: x[:, None], take((start, time), lane))
        there = kepler_flow(own, seen.time - then, mu=1.0, iterations=_KEPLER_ITERATIONS)
        miss = _miss(stored(there), seen)
        key = (miss * ((1 << cells.WEIGHT_BITS) / _MOST_MISS)).astype(jnp.uint32) << arc_bits
        new = every(arc != member[:, None] for member in take(list(known.T), lane))
        is_near = runs.present & new & (miss < _MOST_MISS)
        key = jnp.where(is_near, key | arc.astype(jnp.uint32), vacant)
        # An arc has one place, however many of the cells it is in.
        place = lane[:, None] * _PLACES_PER_ORBIT + arc % _PLACES_PER_ORBIT
        return nearest.of(nearest.rows.at[stored(place)].min(stored(key), mode="promise_in_bounds"))

    none = Buffer.whole(jnp.full(lanes * _PLACES_PER_ORBIT, vacant, jnp.uint32))
    most = lanes * _RUNS_PER_ORBIT
    found = over_runs(begin.ravel(), end.ravel(), lanes, keep_nearest, none, most=most)
    nearest = found.rows.reshape(lanes, -1)
    arc = (nearest & (1 << arc_bits) - 1).astype(jnp.int32)
    return Answers(jnp.where(nearest < vacant, arc, NOBODY), found.overflowed)
