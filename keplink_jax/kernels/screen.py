"""The stages of the blind search, each for one tile of lanes. Costly work is done for survivors only.

Tracks arrive as rows of a table: the packed track, then the Sun's barycentric state.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from keplink_jax.kernels import arcs as arc
from keplink_jax.kernels import two_arc
from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.constants import MU, TWO_PI
from keplink_jax.kernels.fusion import stored
from keplink_jax.kernels.integrals import Sight, energy
from keplink_jax.kernels.kepler import split_state
from keplink_jax.kernels.link2 import link2_candidates
from keplink_jax.kernels.refinement import NEAREST
from keplink_jax.kernels.roots import bracketed_roots
from keplink_jax.kernels.solutions import Candidates, every, is_bound
from keplink_jax.kernels.track import pack, take, track_of, unpack
from keplink_jax.kernels.vectors import Tile, Vec, cholesky, inner, linearize, total, whiten

_GEOMETRY_CHI2, _PHASE_CHI2 = 25.0, 36.0
_ESCAPE_MARGIN = 1.6  # noise can make the root of a bound orbit look this much more energetic
_LANES = 512


def table_rows(att: Attributable, sun: Array) -> Array:
    return jnp.concatenate([pack(track_of(att)), sun], axis=-1)


def _sun(rows: Array) -> arc.Sun:
    return arc.Sun(*stored(split_state(rows[..., -6:])))


def _survivors(mask: Array, room: int) -> tuple[Array, Array]:
    """The flat indices of the first `room` true elements, padded with 0, and how many are true in all."""
    flat = stored(mask).reshape(-1, mask.shape[-1]).astype(jnp.int32)
    within = [flat[0]]
    for row in flat[1:]:
        within.append(within[-1] + row)
    before = jnp.cumsum(within[-1], dtype=jnp.int32) - within[-1]
    place = stored(jnp.where(flat > 0, before + jnp.stack(within) - 1, room)).ravel()
    index = jnp.zeros(room, jnp.int32).at[place].set(jnp.arange(flat.size, dtype=jnp.int32), mode="drop")
    return index, before[-1] + within[-1][-1]


def _for_survivors(function: Callable[[Array], Any], mask: Array, room: int) -> tuple[Array, Array, Any]:
    """Apply `function` to the indices where `mask` holds, a few hundred at a time and only as far as they go.

    Returns the indices, their count (which may exceed `room`) and the results, zero beyond the count.
    """
    index, count = _survivors(mask, room)

    def chunk(k: Array, results: Any) -> Any:
        new = stored(function(jax.lax.dynamic_slice_in_dim(index, k * _LANES, _LANES)))
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, k * _LANES, 0), results, new
        )

    function = jax.jit(function)
    blank = jax.tree.map(lambda leaf: jnp.zeros(room, leaf.dtype), jax.eval_shape(function, index[:_LANES]))
    return index, count, jax.lax.fori_loop(0, (jnp.minimum(count, room) + _LANES - 1) // _LANES, chunk, blank)


class Edges(NamedTuple):
    """The pair orbits of a tile. If `load` exceeds 1 some did not fit, and the tile must be split."""

    load: Array
    kept: Array
    lane: Array
    values: Array  # chi2, rho1, rho2, v1, v2


def _edge_values(chi2: Array, pair: two_arc.Pair) -> list[Array]:
    return [chi2, *jax.tree.leaves(pair)]


def worth_refining(found: Candidates, sights: Sequence[Sight]) -> Array:
    """Real roots, and complex pairs near the real axis, that noise could have made out of a bound orbit."""
    usable = [
        (rho > NEAREST) & is_bound(s, rho, rate, _ESCAPE_MARGIN)
        for s, rho, rate in zip(sights, found.rho, found.rho_dot, strict=True)
    ]
    return (found.roots.real | found.roots.near) & every(usable)


def screen_conics(gate: Array, rows1: Array, rows2: Array, live: Array) -> Edges:
    """Link2, then the refinement of every plausible root, with a gate and compaction before each stage."""
    lanes = len(live)
    first, second = unpack(rows1), unpack(rows2)

    def start(sights: Any) -> Any:
        found, _ = link2_candidates(sights[0], sights[1], bracketed_roots)
        return stored((worth_refining(found, sights), (found.rho, found.rho_dot)))

    blocks = jax.lax.map(start, jax.tree.map(lambda leaf: leaf.reshape(-1, _LANES), (first.sight, second.sight)))
    hopeful, roots = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(-1, lanes), blocks)
    roots = jax.tree.map(jnp.ravel, roots)

    def geometry(index: Array) -> Any:
        tracks = take((first, second), index % lanes)
        x, sense = two_arc.conic_start(*take(roots, index), *tracks)
        return sense, *two_arc.fit_geometry(x, sense, *tracks)

    room = 2 * lanes
    root, tried, (sense, x, chi2, phase, variance) = _for_survivors(geometry, hopeful & live, room)
    # The nearest whole number of revolutions, and the next nearest.
    missed = jnp.stack([phase, TWO_PI - jnp.abs(phase)])
    on_time = (jnp.arange(room) < tried) & (chi2 < _GEOMETRY_CHI2) & (chi2 + missed**2 / variance < _PHASE_CHI2)

    def timed(index: Array) -> Any:
        source, way, guess, late = take((root, sense, x, phase), index % room)
        tracks = take((first, second), source % lanes)
        best, cost = two_arc.fit_timed(guess, way, jnp.where(index < room, 0.0, -jnp.sign(late)), *tracks)
        return source % lanes, _edge_values(cost, two_arc.conic(best, way, *tracks)[2])

    _, refined, (lane, values) = _for_survivors(timed, on_time, lanes)
    kept = (jnp.arange(lanes) < refined) & (values[0] < gate) & (jnp.minimum(values[1], values[2]) > NEAREST)
    index, count = _survivors(kept.reshape(8, -1), lanes // 8)
    load = jnp.maximum(jnp.maximum(tried / room, refined / lanes), count / len(index))
    return Edges(load[None], count[None], lane[index], jnp.stack([value[index] for value in values], axis=-1))


def screen_chords(rows1: Array, rows2: Array) -> Array:
    """The chord model from each distance of the scan: (lanes, 2, 9), for the best and the best different orbit."""
    first, second = unpack(rows1), unpack(rows2)
    scan = np.array(two_arc.SCAN, rows1.dtype)[:, None]
    x, cost = two_arc.fit_chord(two_arc.scan_start(scan, first, second), first, second)
    residuals, pair, turn = two_arc.chord(x, first, second)
    cost, values = stored(
        (jnp.where(turn < two_arc.MAX_TURN, cost, jnp.inf), _edge_values(inner(residuals, residuals), pair))
    )
    chosen = []
    for _ in range(2):
        best = jnp.argmin(cost, axis=0)[None]
        found = jnp.stack([jnp.take_along_axis(value, best, 0)[0] for value in values], axis=-1)
        chosen.append(jnp.where(jnp.isfinite(cost.min(axis=0))[:, None], found, jnp.inf))
        cost = jnp.where(jnp.abs(jnp.log(pair.rho1 / found[:, 1])) > 0.4, cost, jnp.inf)
    return jnp.stack(chosen, axis=1)


class Fitted(NamedTuple):
    chi2: Tile
    evidence: Tile
    state: Tile  # heliocentric, at the anchor's epoch
    factor: Tile  # (lanes, 6, 6): covariance = F F'
    free: Tile  # (lanes, 5): what the anchor's position leaves open (velocity over distance, 1 / distance), and 1 / a
    free_factor: Tile
    distance: Tile  # (lanes, members)


def fit_members(iterations: Array, prior: Array, rows: Array, used: Array, rho: Array, velocity: Array) -> Fitted:
    """A two-body fit to rows shaped (lanes, members, columns), from a distance and velocity at the anchor."""
    rows = rows.swapaxes(0, 1)
    tracks = unpack(rows)
    anchor = jax.tree.map(lambda leaf: leaf[0], tracks)
    model = arc.model_for((anchor.sight.q + anchor.sight.e * rho).norm())
    arcs = arc.Arcs(tracks, _sun(rows), stored(used.T.astype(float)), model, prior)
    fit = arc.fit_arcs(arc.chart_of(rho, Vec.of(velocity), anchor), arcs, iterations)
    columns = jnp.stack([jnp.stack(column) for column in stored(arc.covariance_factor(fit.normal))])

    def described(x: list[Array]) -> list[Array]:
        r, v = arc.state_of(x, anchor)
        return stored([*r, *v, *x[2:], -2 / MU * energy(r, v)])

    values, slopes = linearize(described, fit.chart)
    factor = jnp.stack([stored(inner(list(slope), list(columns.swapaxes(0, 1)))) for slope in slopes]).transpose(
        2, 0, 1
    )
    values = jnp.stack(values, axis=-1)
    return Fitted(
        fit.chi2,
        arc.log_evidence(fit, arcs),
        values[:, :6],
        factor[:, :6],
        values[:, 6:],
        factor[:, 6:],
        fit.distance.T,
    )


def _spread(function: Callable[[Vec, Vec], Any], state: Array, factor: Array) -> tuple[Any, Any]:
    """A function of the state, and its change along each of the six columns of the covariance's factor."""
    centre, columns = stored(list(state.T)), stored([list(row) for row in factor.transpose(1, 2, 0)])

    def displaced(amounts: list[Array]) -> Any:
        moved = [x + inner(row, amounts) for x, row in zip(centre, columns, strict=True)]
        return function(Vec(*moved[:3]), Vec(*moved[3:]))

    return linearize(displaced, [jnp.zeros((), state.dtype)] * 6)


def forecast(state: Array, factor: Array, epoch: Array, origin: Array, rows: Array) -> Array:
    """Where each orbit is at the epochs of a few tracks, and how sure that is from their observers.

    `rows` is shaped (lanes, columns). Returns r, v, and the variances of the position and rate on the sky.
    """
    track, there, sun = unpack(rows), _sun(rows), _sun(origin)
    model, elapsed = arc.model_for(Vec.of(state).norm()), track.epoch - epoch
    (r, v), (dr, dv) = _spread(lambda r, v: arc.carry(r, v, sun, elapsed, there, model), state, factor)
    offset = r - track.sight.q
    inverse = jax.lax.rsqrt(offset.dot(offset))
    unit, motion = offset * inverse, (v - track.sight.q_dot) * inverse
    across = dr - unit * dr.dot(unit)
    swing = dv - unit * dv.dot(unit) - (motion - unit * motion.dot(unit)) * dr.dot(unit) - across * motion.dot(unit)
    drift = 2 * arc.drift_covariance(model, elapsed, elapsed)
    variances = [
        (total(stored(part.dot(part))) + extra) * inverse**2 for part, extra in ((across, drift), (swing, 0.0))
    ]
    return jnp.stack(stored([*r, *v, *variances]), axis=-1)


def attribute(state: Array, factor: Array, epoch: Array, origin: Array, rows: Array) -> Array:
    """The penalty K4 of a track against an orbit, and the log likelihood; then both with the track's rate errors
    tripled, as one bad detection would make them. Shaped (lanes, 4)."""
    track, there, sun = unpack(rows), _sun(rows), _sun(origin)
    model, elapsed = arc.model_for(Vec.of(state).norm()), track.epoch - epoch

    def offsets(r: Vec, v: Vec) -> Any:
        return stored(arc.sky_residuals(*arc.carry(r, v, sun, elapsed, there, model), track))

    (miss, distance), (slopes, _) = _spread(offsets, state, factor)
    predicted = [[total(stored(a * b)) for b in slopes[: i + 1]] for i, a in enumerate(slopes)]
    # A long error ellipse is really a curve, which leaves its axis by about the square of its length.
    length = predicted[0][0] + predicted[1][1]
    position = track.position_variance + arc.drift_covariance(model, elapsed, elapsed) / distance**2 + 0.25 * length**2
    rate = np.array([[1.0], [9.0]])
    noise = [position + 0 * rate] * 2 + [rate + 0.01 * (predicted[2][2] + predicted[3][3])] * 2
    root = cholesky([[*row[:-1], row[-1] + own] for row, own in zip(predicted, noise, strict=True)])
    white = whiten(root, miss)
    penalty = inner(white, white)
    likelihood = -0.5 * penalty + jnp.log(
        root[0][0] * root[1][1] * root[2][2] * root[3][3] * track.rate_weight / TWO_PI**2
    )
    return jnp.concatenate(stored([penalty, likelihood])).T
