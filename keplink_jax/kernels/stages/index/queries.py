"""The stages by which arcs take their turn at the index, and which only that sweep needs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt8

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.elements import ecliptic_state
from keplink_jax.kernels.lists.buffers import (
    Buffer,
    appended,
    filter_rows,
    map_rows,
    numbered,
    over_chunks,
)
from keplink_jax.kernels.lists.room import room
from keplink_jax.kernels.numerics.arrays import AnyArray, Mask, Scalar
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.capacities import LIGHT_LANES, scale_of
from keplink_jax.kernels.stages.index.cells import BLANK
from keplink_jax.kernels.stages.index.draws import ArcGaussian, draw_cells
from keplink_jax.kernels.stages.index.table import (
    NOBODY,
    QUERY_ROUNDS,
    CellEntries,
    Gaps,
    Index,
    QueryTile,
    arcs_near_orbits,
    likeliest_partners,
)
from keplink_jax.kernels.stages.matches import Hit
from keplink_jax.kernels.stages.motion import chord_applies
from keplink_jax.kernels.stages.pair_lists import FIRST, SECOND, Pairs, SolvedPair
from keplink_jax.kernels.stages.seed_lists import Seed, Start, padded_members
from keplink_jax.kernels.stages.tracklet_rows import Tracklets
from keplink_jax.kernels.thresholds import SEASON_DAYS

GAUSS = MU**0.5  # rad/day; the index's unit of time is its inverse
HEAD, NEXT, LAST = range(3)  # among an arc's members
_DRAW_LANES, _LOOKUP_LANES = 16, 256  # in a tile
# Takes a state to the index's frame and units.
_TO_INDEX = ecliptic_state(np.eye(6)) / np.repeat([1.0, GAUSS], 3)


class IndexedArcs(NamedTuple):
    """The columns are those of `ArcTable`. The last row is spare."""

    members: Int[AnyArray, "arcs 3"]
    size: Int[AnyArray, "arcs"]
    time: Float[AnyArray, "arcs"]
    astrometry: Float[AnyArray, "arcs columns"]


class Query(NamedTuple):
    arc: Int[AnyArray, "n"]
    after: Int[AnyArray, "n"]  # only arcs of higher numbers can be its partners
    quota: Int[AnyArray, "n"]


class SeedStarts(NamedTuple):
    """Each pair orbit with the other nights of its two arcs, by how many that makes."""

    two: Buffer[Start]
    three: Buffer[Start]
    four: Buffer[Start]


class KeptOdds(NamedTuple):
    """The odds above which a triplet is of use although it found no fourth."""

    candidate: Scalar
    tentative: Scalar  # within one season, and against that season's tracklets


def draw_arcs(*, gaussians: ArcGaussian, arcs: Buffer[Array]) -> Buffer[Array]:
    lanes = scale_of(arcs, capacities.ANCHORS) * _DRAW_LANES
    return map_rows(lambda arc: draw_cells(take(gaussians, arc)), arcs, lanes)


def chosen_pairs(
    *,
    index: Index,
    arcs: IndexedArcs,
    tracklets: Tracklets,
    active: UInt8[Array, "bytes"],
    turns: Buffer[Query],
    words: Buffer[Array],
    gaps: Gaps,
    double_from: Int[Array, ""],
    places: int,
) -> Buffer[Pairs]:
    """Each arc with its likeliest partners that are still `active`: a bit for each tracklet.

    A pair with `double_from` nights or more asks for Link2 in double precision.
    """
    scale, time = scale_of(turns, capacities.ANCHORS), jnp.asarray(arcs.time)

    def ask(ends: Buffer[Array], row: Array, present: Mask) -> Buffer[Array]:
        turn = take(turns.rows, row)
        own_time = take(time, jnp.asarray(turn.arc))
        own_words = jnp.where(present[:, None], take(words.rows, row), BLANK)
        asking = QueryTile(own_words, own_time, after=turn.after, quota=turn.quota)
        found = likeliest_partners(index=index, times=time, gaps=gaps, asking=asking, places=places)
        new = jnp.stack([jnp.repeat(turn.arc, places), found.arc.ravel()], axis=1)
        return appended(ends, new, found.arc.ravel() != NOBODY).overflowed_if(found.overflowed)

    def judge(ends: Array) -> tuple[Pairs, Mask]:
        members, size = take((jnp.asarray(arcs.members), arcs.size), ends)
        head, night = members[..., HEAD], take(tracklets.night, members)
        # The index has kept only the two heads apart.
        apart = (night[:, FIRST, :, None] != night[:, SECOND, None]).all(axis=(1, 2))
        is_active = take(active, head[:, SECOND] >> 3) >> (head[:, SECOND] & 7) & 1 > 0
        scan = chord_applies(*(take(tracklets.motion, head[:, k]) for k in (FIRST, SECOND)))
        double = size.sum(axis=1) >= double_from
        return Pairs(ends, double=double, single=~double, scan=scan), apart & is_active

    none = Pairs.empty_list(scale, turns.overflowed)
    ends = none.of(jnp.asarray(none.rows.ends)).overflowed_if(words.overflowed)
    ends = over_chunks(turns.size, scale * QUERY_ROUNDS, ask, ends, most=room(turns.capacity))
    return filter_rows(judge, ends, scale * LIGHT_LANES, none)


def seed_starts(*, arcs: IndexedArcs, orbits: Buffer[SolvedPair]) -> SeedStarts:
    def with_members(count: int) -> Buffer[Start]:
        def start(found: SolvedPair) -> tuple[Start, Mask]:
            members, size = take((arcs.members, arcs.size), jnp.asarray(found.ends))
            own, other = members[:, FIRST], members[:, SECOND]
            fourth = jnp.where(size[:, SECOND] > 1, other[:, NEXT], own[:, LAST])
            everyone = (own[:, HEAD], other[:, HEAD], own[:, NEXT], fourth)
            nights = jnp.where(size[:, FIRST] == 1, 2, 3 + (fourth != own[:, NEXT]))
            rho, velocity = found.fits.rho[:, FIRST], found.fits.velocity[:, FIRST]
            return Start(padded_members(*everyone[:count]), rho, velocity), nights == count

        lanes = scale_of(orbits, capacities.SEEDS) * LIGHT_LANES
        return filter_rows(start, orbits, lanes, orbits.capacity)

    return SeedStarts(two=with_members(2), three=with_members(3), four=with_members(4))


def hits_in_index(
    *,
    contents: CellEntries,
    arcs: IndexedArcs,
    arc_of: Int[Array, "tracklets"],
    tracklets: Tracklets,
    middle: Float[Array, ""],
    triplets: Buffer[Seed],
) -> Buffer[Hit]:
    """The heads of a few arcs near each triplet's path. The index's times run from `middle`."""
    scale = scale_of(triplets, capacities.SEEDS)

    def look_up(hits: Buffer[Hit], row: Array, present: Mask) -> Buffer[Hit]:
        members, _, orbit = take(triplets.rows, row)
        epoch = take(tracklets.motion.epoch, jnp.asarray(orbit.anchor))
        found, overflowed = arcs_near_orbits(
            contents=contents,
            astrometry=jnp.asarray(arcs.astrometry),
            state=jnp.matmul(orbit.state, _TO_INDEX).astype(jnp.float32),
            time=(GAUSS * (epoch - middle)).astype(jnp.float32),
            known=take(arc_of, jnp.asarray(members[:, :3])),
            asked=present,
        )
        head = take(arcs.members, jnp.maximum(found, 0).ravel())[:, HEAD]
        new = Hit(jnp.repeat(row, found.shape[1]), head)
        return appended(hits, new, found.ravel() != NOBODY).overflowed_if(overflowed)

    none = Hit.empty_list(scale, triplets.overflowed)
    lanes, most = scale * _LOOKUP_LANES, room(triplets.capacity)
    return over_chunks(triplets.size, lanes, look_up, none, most=most)


def triplets_to_keep(
    *, tracklets: Tracklets, triplets: Buffer[Seed], least: KeptOdds
) -> Buffer[Seed]:
    def judge(row: Array) -> tuple[Seed, Mask]:
        seed = take(triplets.rows, row)
        span = jnp.ptp(take(tracklets.motion.epoch, jnp.asarray(seed.members)), axis=1)
        in_season = seed.odds + take(tracklets.season_odds, jnp.asarray(seed.orbit.anchor))
        tentative = (span < SEASON_DAYS) & (in_season > least.tentative)
        return seed, tentative | (seed.odds > least.candidate)

    lanes = scale_of(triplets, capacities.SEEDS) * LIGHT_LANES
    return filter_rows(judge, numbered(triplets), lanes, triplets.capacity)
