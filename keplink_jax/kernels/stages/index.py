"""The arcs filed by cell, and the two questions that the search asks of them.

Words and units are those of `cells.py`. Filing is a counting sort in two passes, which needs no
memory beyond the index itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, UInt32
from scipy.special import ndtri

from keplink_jax.kernels.dynamics.kepler import kepler_flow
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask, Scalar, Tree
from keplink_jax.kernels.numerics.compaction import survivors
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import every, take
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages import cells
from keplink_jax.kernels.stages.draws import even_points

NOBODY = -1
RUN = 16  # a cell's entries are read in runs of so many: one line of a processor's cache
_RUNS_AT_ONCE = 256
ASKING_TURNS = 32  # in a tile. One lane's sums at a time fit a processor's cache.
# Of the mean weight for each entry read. Cells that yield less hold 60% of the entries that an arc
# would read, and 5% of its weight.
_LEAST_YIELD = 0.25
_ALWAYS_READ = 4 * RUN  # entries. An unusual orbit is light in its own cloud, but has few rivals.
# Added to each cell's weight, so that two faint entries alone in a cell do not count as a match.
_LEAST_CELL_WEIGHT = 1e-3
# Each of so many buckets, for every place in the answer, gives only its best arc. That is cheap on
# any device, and loses one in 16 of the partners halfway down the list.
BUCKETS_PER_PLACE = 8
_ROW_BITS = 12  # of a score's 32, which hold its place in the bucket instead

# An orbit asks in its own cell and those next to it: so many draws, moved by this share of a cell.
_ORBIT_DRAWS, _ORBIT_NUDGE = 32, 0.35
_PLACES_PER_ORBIT = 32
_KEPLER_ITERATIONS = 3  # enough for a tenth of the errors below
# About how far an orbit through three tracklets is out at another apparition: along its path and
# across it as shares of the distance from the Sun, and as a share of its velocity.
_ALONG, _ACROSS, _VELOCITY = 0.025, 0.005, 0.02
_MOST_MISS = 32.0  # in squares of those; K4 judges what is left


class Tally(NamedTuple):
    """By cell, with one more for the blanks."""

    size: UInt32[Array, "cells"]
    weight: Float[Array, "cells"]


class Filing(NamedTuple):
    ends: UInt32[Array, "cells"]  # of each cell's entries so far
    entries: UInt32[Array, "room"]  # words that name an arc; a last run is left spare


class Index(NamedTuple):
    filed: Filing
    weight: Float[Array, "cells"]  # of all its entries


class Sightings(NamedTuple):
    """One for each arc. They are the columns of a table, in this order."""

    time: Lanes
    observer: Vec
    observer_velocity: Vec
    sight: Vec
    rate: Vec
    rate_sigma: Lanes


class Asking(NamedTuple):
    words: UInt32[AnyArray, "lanes draws"]
    time: Float[AnyArray, "lanes"]
    after: Int[AnyArray, "lanes"]  # only arcs of higher numbers can be its partners
    quota: Int[AnyArray, "lanes"]


class Gaps(NamedTuple):
    """Of time between partners."""

    least: Scalar
    most: Scalar
    season: Scalar
    season_favour: Scalar  # multiplies the score of a partner within that


class _Runs(NamedTuple):
    asked: Int[Array, "runs"]  # which of the flattened cells each is from
    words: UInt32[Array, "runs run"]
    present: Mask


_SIGHTINGS = jax.tree.structure(Sightings._make([0, *[Vec._make(range(3))] * 4, 0]))


def tally_cells(*, held: Tally, words: UInt32[Array, "lanes draws"]) -> Tally:
    cell, weight = stored((cells.number_in(words), cells.weight_in(words)))
    size = held.size.at[cell].add(stored((weight > 0).astype(jnp.uint32)))
    return Tally(size, held.weight.at[cell].add(weight))


def file_cells(
    *, held: Filing, first: Int[Array, ""], words: UInt32[Array, "lanes draws"]
) -> Filing:
    """The lanes are arcs numbered from `first`. One at a time, since two may share a cell."""

    def claim(ends: Array, cell: Array) -> tuple[Array, Array]:
        place = stored(ends[cell])
        return ends.at[cell].set(place + (cell < cells.CELLS)), place

    ends, place = jax.lax.scan(claim, held.ends, cells.number_in(words))
    own = cells.renumbered(words, first + jnp.arange(len(words))[:, None])
    return Filing(ends, held.entries.at[place.astype(jnp.int64)].set(stored(own)))


def _over_entries(
    filed: Filing, cell: Int[Array, "asked"], update: Callable[[Tree, _Runs], Tree], start: Tree
) -> Tree:
    """Fold `update` over all the entries of these cells, a fixed number of runs at a time."""
    begin = stored(jnp.where(cell > 0, filed.ends[cell - 1], 0).astype(jnp.int64))
    end = stored(filed.ends[cell].astype(jnp.int64))
    runs = ((end - begin + RUN - 1) // RUN).astype(jnp.int32)
    reached = stored(jnp.cumsum(runs, dtype=jnp.int32))
    origin = stored(begin - RUN * (reached - runs).astype(jnp.int64))

    def read(at: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(filed.entries, at, RUN)

    def step(turn: Array, carried: Tree) -> Tree:
        run = turn * _RUNS_AT_ONCE + jnp.arange(_RUNS_AT_ONCE, dtype=jnp.int32)
        asked = jnp.searchsorted(reached, run, side="right", method="scan_unrolled")
        asked = stored(jnp.minimum(asked, len(cell) - 1))
        at = stored(origin[asked] + RUN * run.astype(jnp.int64))
        left = stored((end[asked] - at).astype(jnp.int32))
        present = jnp.arange(RUN, dtype=jnp.int32) < left[:, None]
        return update(carried, _Runs(asked, stored(jax.vmap(read)(at)), present))

    return jax.lax.fori_loop(0, (reached[-1] + _RUNS_AT_ONCE - 1) // _RUNS_AT_ONCE, step, start)


def _highest(keys: Int[Array, "lanes buckets"], quota: Int[Array, "lanes"]) -> Mask:
    """At most `quota` of each lane's positive keys, by bisection on their leading bits."""
    bar = jnp.zeros_like(keys[:, 0])

    def try_bit(bit: Array, bar: Array) -> Array:
        higher = bar | 1 << (30 - bit).astype(jnp.int32)
        above = stored((keys >= higher[:, None]).astype(jnp.int32)).sum(axis=1)
        return jnp.where(above > quota, higher, bar)

    bar = jax.lax.fori_loop(0, 31 - _ROW_BITS, try_bit, bar)
    return keys >= (bar + (1 << _ROW_BITS))[:, None]


def _worth_reading(index: Index, words: UInt32[Array, "lanes draws"]) -> tuple[Array, Lanes]:
    """Each lane's cells, with P(cell | own) / P(cell). Those that are too dear become blanks."""
    cell, weight = stored((cells.number_in(words), cells.weight_in(words)))
    ends = index.filed.ends
    size = stored((ends[cell] - jnp.where(cell > 0, ends[cell - 1], 0)).astype(weight.dtype))
    worth = (size <= _ALWAYS_READ) | (
        weight * size.sum(axis=1, keepdims=True) > _LEAST_YIELD * size
    )
    share = weight / (stored(index.weight[cell]) + _LEAST_CELL_WEIGHT)
    return stored((jnp.where(worth, cell, cells.CELLS), share))


def likeliest_partners(
    *,
    index: Index,
    times: Float[Array, "arcs"],
    gaps: Gaps,
    asking: Asking,
    places: int,
) -> Int[Array, "lanes places"]:
    """The arcs with the highest sum over cells of P(cell | own) P(cell | other) / P(cell).

    The lanes take turns at one array of sums. Each clears what it touched, so that it costs only as
    much as its cells hold.

    Args:
        times: The last is padding, and not a number.
    """
    (lanes, draws), arcs, buckets = asking.words.shape, len(times), BUCKETS_PER_PLACE * places
    together = lanes // ASKING_TURNS

    def take_turn(scores: Array, own: list[Array]) -> tuple[Array, Array]:
        cell, share, after, time = (part.ravel() for part in own)

        def eligible(runs: _Runs) -> tuple[Array, Array]:
            """The lane and the arc. What is not eligible goes to the padding."""
            lane, arc = runs.asked[:, None] // draws, cells.number_in(runs.words)
            return lane, stored(jnp.where(runs.present & (arc > after[lane]), arc, arcs - 1))

        def add(scores: Array, runs: _Runs) -> Array:
            lane, arc = eligible(runs)
            gain = stored(share[runs.asked])[:, None] * cells.weight_in(runs.words)
            return scores.at[stored(lane * arcs + arc)].add(stored(gain), mode="promise_in_bounds")

        def collect(carried: tuple[Array, Array], runs: _Runs) -> tuple[Array, Array]:
            (scores, best), (lane, arc) = carried, eligible(runs)
            place = stored(lane * arcs + arc)
            score = stored(scores.at[place].get(mode="promise_in_bounds"))
            gap = jnp.abs(stored(times.at[arc].get(mode="promise_in_bounds")) - time[lane])
            score = score * jnp.where(gap < gaps.season, gaps.season_favour, 1.0)
            # Positive floats are in the same order as their bits.
            key = score.view(jnp.int32) >> _ROW_BITS << _ROW_BITS | arc // buckets
            key = stored(jnp.where((gap > gaps.least) & (gap <= gaps.most), key, 0))
            bucket = stored(lane * buckets + arc % buckets)
            best = best.at[bucket].max(key, mode="promise_in_bounds")
            # Zeros that depend on the reading, or else XLA would copy the sums to be safe.
            return scores.at[place].set(jnp.minimum(score, 0.0), mode="promise_in_bounds"), best

        scores = _over_entries(index.filed, cell, add, scores)
        none = jnp.zeros(together * buckets, jnp.int32)
        return _over_entries(index.filed, cell, collect, (scores, none))

    by_lane = [*_worth_reading(index, jnp.asarray(asking.words)), asking.after, asking.time]
    turns = [jnp.reshape(part, (ASKING_TURNS, together, -1)) for part in by_lane]
    _, best = jax.lax.scan(take_turn, jnp.zeros(together * arcs, jnp.float32), turns)
    best = best.reshape(lanes, buckets)
    arc = (best & (1 << _ROW_BITS) - 1) * buckets + jnp.arange(buckets, dtype=jnp.int32)

    def listed(chosen: Mask, arc: Array) -> Array:
        kept = survivors(chosen.reshape(BUCKETS_PER_PLACE, -1), places)
        return jnp.where(kept.present, arc[kept.indices], NOBODY)

    return jax.vmap(listed)(_highest(best, jnp.asarray(asking.quota)), stored(arc))


def _miss(state: State, seen: Sightings) -> Lanes:
    """A rough chi-square of a sighting about an orbit's state at its time."""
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
    filed: Filing,
    sightings: Float[Array, "arcs columns"],
    state: Float[Array, "lanes 6"],
    time: Float[Array, "lanes"],
    known: Int[Array, "lanes members"],
) -> Int[Array, "lanes places"]:
    """Among the arcs in and beside each orbit's cell, a few new ones that lie near its path."""
    lanes, start = len(time), stored(State.of(state))
    at = jax.tree.map(lambda x: x[:, None], stored(cells.coordinates_of(start, time)))
    nudges = _ORBIT_NUDGE * ndtri(even_points(_ORBIT_DRAWS, len(at)))
    near = cells.cell_of(at, list(nudges))
    cell = stored(cells.number_in(cells.merged(near, jnp.ones(near.shape, time.dtype))).ravel())
    arc_bits = 32 - cells.WEIGHT_BITS
    vacant = jnp.iinfo(jnp.uint32).max

    def keep_nearest(nearest: Array, runs: _Runs) -> Array:
        lane = runs.asked // _ORBIT_DRAWS
        arc = stored(jnp.where(runs.present, cells.number_in(runs.words), 0))
        rows = stored(sightings.at[arc].get(mode="promise_in_bounds"))
        seen = jax.tree.unflatten(_SIGHTINGS, [stored(rows[..., k]) for k in range(rows.shape[-1])])
        own, then = jax.tree.map(lambda x: x[:, None], take((start, time), lane))
        there = kepler_flow(own, seen.time - then, mu=1.0, iterations=_KEPLER_ITERATIONS)
        miss = _miss(stored(there), seen)
        key = (miss * ((1 << cells.WEIGHT_BITS) / _MOST_MISS)).astype(jnp.uint32) << arc_bits
        new = every(arc != member[:, None] for member in take(list(known.T), lane))
        offered = runs.present & new & (miss < _MOST_MISS)
        key = jnp.where(offered, key | arc.astype(jnp.uint32), vacant)
        # An arc has one place, however many of the cells it is in.
        place = lane[:, None] * _PLACES_PER_ORBIT + arc % _PLACES_PER_ORBIT
        return nearest.at[stored(place)].min(stored(key), mode="promise_in_bounds")

    nearest = jnp.full(lanes * _PLACES_PER_ORBIT, vacant, jnp.uint32)
    nearest = _over_entries(filed, cell, keep_nearest, nearest).reshape(lanes, -1)
    return jnp.where(nearest < vacant, (nearest & (1 << arc_bits) - 1).astype(jnp.int32), NOBODY)
