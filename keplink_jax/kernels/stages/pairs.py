"""From pairs of tracklets to the orbits that join them: by Link2, or by the distance scan."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels import thresholds
from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.fits.chord import fit_chord, fly_chord, start_at_distance
from keplink_jax.kernels.fits.conic import (
    Transfer,
    TwoPointConic,
    fit_geometry,
    fit_timed,
    fly,
    start_at_root,
)
from keplink_jax.kernels.fits.pair import PairFit, PairOrbit, TrackPair
from keplink_jax.kernels.gronchi.integrals import Sight
from keplink_jax.kernels.gronchi.link2 import link2_candidates
from keplink_jax.kernels.gronchi.solutions import Candidates, is_bound
from keplink_jax.kernels.lists.compaction import for_survivors, survivors
from keplink_jax.kernels.lists.room import loops_are_fixed
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask, Scalar
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import every, row_of, select, take
from keplink_jax.kernels.numerics.roots import bracketed_roots
from keplink_jax.kernels.numerics.sums import inner
from keplink_jax.kernels.stages.tracklet_rows import PackedRows, unpack

_CHUNKS = 16  # in a tile. On a CPU each is long enough to vectorise, and stays in the cache.
_RESULT_ROWS = 8  # of the mask from which results are gathered; see `survivors`
_TIMED_STEPS = 7  # enough to tell whether a fit will pass the gate
ORBITS_PER_SCAN = 2  # a short arc often fits both a near and a far object


class TileCapacity(NamedTuple):
    """In a tile, for each of its lanes. A tile that overflows is done again with fewer pairs."""

    roots: int
    timed_fits: int
    results: float


# One unrelated pair in a hundred has an orbit, and about half of those that the index chose.
TILE_CAPACITIES = {"any": TileCapacity(2, 1, 1 / 8), "chosen": TileCapacity(4, 2, 1.25)}


class PairFits(NamedTuple):
    """The axis of length 2 is over the two tracklets."""

    chi2: Float[AnyArray, "..."]
    rho: Float[AnyArray, "... 2"]  # au
    velocity: Float[AnyArray, "... 2 3"]  # heliocentric, au/day


class ConicTile(NamedTuple):
    load: Float[AnyArray, ""]  # above 1, some survivors did not fit, and the rest are void
    kept: Int[AnyArray, ""]  # how many of the rows below are results
    lane: Int[AnyArray, "capacity"]  # the pair that each is from
    fits: PairFits


class _Scored(NamedTuple):
    chi2: Lanes
    orbit: PairOrbit

    def stack(self) -> PairFits:
        orbit = self.orbit
        return PairFits(
            chi2=self.chi2,
            rho=jnp.stack([orbit.rho1, orbit.rho2], axis=-1),
            velocity=jnp.stack([orbit.v1.stack(), orbit.v2.stack()], axis=-2),
        )


class _RootStarts(NamedTuple):
    """Arrays are shaped (slots, lanes)."""

    hopeful: Mask
    rho: Sequence[Lanes]
    rho_dot: Sequence[Lanes]


def worth_refining(found: Candidates, sights: Sequence[Sight]) -> Bool[Array, "slots lanes"]:
    """Real roots, and complex pairs near the axis, that noise could have made of a bound orbit."""
    usable = [
        (rho > thresholds.NEAREST_AU)
        & is_bound(sight, rho, rho_dot, margin=thresholds.ESCAPE_MARGIN)
        for sight, rho, rho_dot in zip(sights, found.rho, found.rho_dot, strict=True)
    ]
    return (found.roots.real | found.roots.near) & every(usable)


def _link2_starts(tracks: TrackPair, count: Array) -> _RootStarts:
    @jax.jit
    def solve(sights: list[Sight]) -> _RootStarts:
        found = link2_candidates(sights, bracketed_roots)
        return stored(_RootStarts(worth_refining(found, sights), found.rho, found.rho_dot))

    sights, lanes = [track.sight for track in tracks], len(tracks.first.epoch)
    if loops_are_fixed():
        return solve(sights)
    chunks = jax.tree.map(lambda leaf: leaf.reshape(_CHUNKS, -1), sights)

    def step(chunk: Array, found: _RootStarts) -> _RootStarts:
        new = solve(row_of(chunks, chunk))
        return jax.tree.map(lambda whole, part: whole.at[:, chunk].set(part), found, new)

    blank = jax.tree.map(
        lambda leaf: jnp.zeros((len(leaf), _CHUNKS, lanes // _CHUNKS), leaf.dtype),
        jax.eval_shape(solve, row_of(chunks, 0)),
    )
    found = jax.lax.fori_loop(0, (count * _CHUNKS + lanes - 1) // lanes, step, blank)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, lanes), found)


def _could_be_on_time(geometry: PairFit[TwoPointConic]) -> Bool[Array, "2 roots"]:
    """For the nearest whole number of revolutions, and for the next nearest."""
    missed = jnp.stack([geometry.phase, TWO_PI - jnp.abs(geometry.phase)])
    expected_chi2 = geometry.chi2 + missed**2 / geometry.phase_variance
    return (geometry.chi2 < thresholds.GEOMETRY_CHI2) & (expected_chi2 < thresholds.PHASE_CHI2)


def conic_tile(
    *,
    gate: Float[Array, ""],
    first: PackedRows,
    second: PackedRows,
    count: Int[Array, ""],
    kind: str,
) -> ConicTile:
    """Orbits with a chi-square below `gate`, for the first `count` pairs of this `kind`.

    Three steps, each dearer than the last and taken only by its survivors: Link2's roots, a fit of
    each to the rates, and a fit to the rates and the time of flight.
    """
    lanes, chunk, capacity = len(first), len(first) // _CHUNKS, TILE_CAPACITIES[kind]
    tracks = TrackPair(unpack(first).track, unpack(second).track)
    starts = _link2_starts(tracks, count)
    distances = jax.tree.map(jnp.ravel, (starts.rho, starts.rho_dot))
    root_capacity = capacity.roots * lanes

    def fit_rates(slot_and_lane: Array) -> tuple[Lanes, PairFit[TwoPointConic]]:
        rho, rho_dot = take(distances, slot_and_lane)
        start, transfer = start_at_root(rho, rho_dot, take(tracks, slot_and_lane % lanes))
        return transfer.sense, fit_geometry(start, transfer)

    roots = survivors(starts.hopeful & (jnp.arange(lanes) < count), root_capacity)
    sense, geometry = for_survivors(fit_rates, roots, chunk)

    def fit_time(turn_and_root: Array) -> tuple[Array, _Scored]:
        root, nearest_turn = turn_and_root % root_capacity, turn_and_root < root_capacity
        lane = take(roots.indices, root) % lanes
        transfer = Transfer(take(tracks, lane), take(sense, root))
        turns = jnp.where(nearest_turn, 0.0, -jnp.sign(take(geometry.phase, root)))
        best = fit_timed(take(geometry.unknowns, root), transfer, turns=turns, steps=_TIMED_STEPS)
        return lane, _Scored(best.chi2, fly(best.unknowns, transfer).orbit)

    on_time = survivors(roots.present & _could_be_on_time(geometry), capacity.timed_fits * lanes)
    lane, scored = for_survivors(fit_time, on_time, chunk)

    nearest = jnp.minimum(scored.orbit.rho1, scored.orbit.rho2)
    good = on_time.present & (scored.chi2 < gate) & (nearest > thresholds.NEAREST_AU)
    kept = survivors(good.reshape(_RESULT_ROWS, -1), int(capacity.results * lanes))
    own_lane, own_fit = for_survivors(lambda rows: take((lane, scored), rows), kept, chunk)
    return ConicTile(
        load=jnp.maximum(jnp.maximum(roots.load, on_time.load), kept.load),
        kept=kept.number,
        lane=own_lane,
        fits=own_fit.stack(),
    )


def chord_tile(*, first: PackedRows, second: PackedRows, speed_scale: Scalar) -> PairFits:
    """The distance scan, shaped (lanes, 2): the best orbit, and the best different one.

    Where there is none, every value is infinite.
    """
    tracks = TrackPair(unpack(first).track, unpack(second).track)
    scan = jnp.array(thresholds.SCAN_AU, first.dtype)[:, None]
    fit = fit_chord(start_at_distance(scan, tracks), tracks, speed_scale)
    flight = fly_chord(fit.unknowns, tracks, speed_scale)
    cost = stored(jnp.where(flight.turn < thresholds.CHORD_MAX_TURN, fit.chi2, jnp.inf))
    scored = stored(_Scored(inner(flight.residuals, flight.residuals), flight.orbit))

    def cheapest(cost: Float[Array, "starts lanes"]) -> _Scored:
        start = jnp.argmin(cost, axis=0)[None]
        best = jax.tree.map(lambda leaf: jnp.take_along_axis(leaf, start, 0).squeeze(0), scored)
        return select(jnp.isfinite(cost.min(axis=0)), best, jax.tree.map(lambda _: jnp.inf, best))

    chosen = []
    for _ in range(ORBITS_PER_SCAN):
        chosen.append(cheapest(cost))
        apart = jnp.abs(jnp.log(flight.orbit.rho1 / chosen[-1].orbit.rho1))
        cost = jnp.where(apart > thresholds.SCAN_SAME_ORBIT, cost, jnp.inf)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=1), *chosen).stack()
