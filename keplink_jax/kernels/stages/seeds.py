"""A conic through two to four tracklets, with its covariance and evidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.mapping import mapped
from keplink_jax.kernels.dynamics.photometry import NIGHT_SIGMA, Magnitudes, agreement_odds, dimming
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits.arcs import (
    ANCHOR,
    ArcFit,
    Arcs,
    Pulls,
    SkyState,
    fit_arcs,
    log_evidence,
)
from keplink_jax.kernels.fits.drift import ConicModel
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Scalar
from keplink_jax.kernels.numerics.derivatives import linearize
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import row_of
from keplink_jax.kernels.numerics.sums import inner
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages.tracklet_rows import unpack
from keplink_jax.kernels.thresholds import INNER_PERIHELION_AU

# Along the last axis of `ConicFit.free`: what the anchor's position leaves open, as in `SkyState`,
# and 1 / a. That follows from the others, but it is what a long gap measures best.
EAST_RATE, NORTH_RATE, RADIAL_RATE, INVERSE_DISTANCE, INVERSE_AXIS = FREE = range(5)
_PERTURBED_ITERATIONS = 5  # from a conic that nearly fits


class ConicFit(NamedTuple):
    """Each factor F is such that the covariance of the field before it is F F'."""

    chi2: Float[AnyArray, "lanes"]
    log_evidence: Float[AnyArray, "lanes"]
    state: Float[AnyArray, "lanes 6"]  # heliocentric, at the anchor's epoch
    factor: Float[AnyArray, "lanes 6 6"]
    free: Float[AnyArray, "lanes 5"]
    free_factor: Float[AnyArray, "lanes 5 6"]
    distance: Float[AnyArray, "lanes members"]  # au
    dimming: Float[AnyArray, "lanes members"]  # mag


def _arcs(
    rows: Float[Array, "lanes members columns"], used: Array, rho: Lanes, prior_weight: Scalar
) -> Arcs:
    tracks, suns = unpack(rows.swapaxes(0, 1))
    return Arcs(
        tracks=tracks,
        suns=suns,
        used=stored(used.T.astype(float)),
        model=ConicModel.at(row_of(tracks, ANCHOR).sight.position(rho).norm()),
        prior_weight=prior_weight,
    )


def _described(fit: ArcFit, arcs: Arcs) -> ConicFit:
    anchor = arcs.anchor
    inverse = stored(fit.normal.inverse_factor())
    unknown_columns = jnp.stack([jnp.stack(column) for column in inverse])

    def described(unknowns: SkyState) -> tuple[list[Lanes], list[Lanes]]:
        state = unknowns.state(anchor)
        rates = [unknowns.east_rate, unknowns.north_rate, unknowns.radial_rate]
        free = [*rates, unknowns.inverse_distance, -2 / MU * state.energy()]
        return stored(([*state.r, *state.v], free))

    def factor(slopes: list[Array]) -> Float[Array, "lanes n 6"]:
        rows = [stored(inner(slope, unknown_columns.swapaxes(0, 1))) for slope in slopes]
        return jnp.stack(rows).transpose(2, 0, 1)

    place = arcs.tracks.sight.position(fit.distance)
    (state, free), (state_slopes, free_slopes) = linearize(described, fit.unknowns)
    return ConicFit(
        chi2=fit.chi2,
        log_evidence=log_evidence(fit, arcs),
        state=jnp.stack(state, axis=-1),
        factor=factor(state_slopes),
        free=jnp.stack(free, axis=-1),
        free_factor=factor(free_slopes),
        distance=fit.distance.T,
        dimming=stored(dimming(place.stack(), arcs.tracks.sight.q.stack())).T,
    )


def fit_seed_tile(
    *,
    iterations: Int[Array, ""] | int,
    prior_weight: Float[Array, ""],
    speed_scale: Float[Array, ""],
    rows: Float[Array, "lanes members columns"],
    used: Bool[Array, "lanes members"],
    rho: Float[Array, "lanes"],
    velocity: Float[Array, "lanes 3"],
) -> ConicFit:
    """From a distance and a heliocentric velocity at the anchor, which is the first member."""
    arcs = _arcs(rows, used, rho, prior_weight)._replace(speed_scale=speed_scale)
    start = SkyState.on_sight(arcs.anchor, rho, Vec.of(velocity))
    return _described(fit_arcs(start, arcs, iterations), arcs)


def _perihelion(state: State) -> Lanes:
    momentum = state.angular_momentum()
    latus = momentum.dot(momentum) / MU
    return latus / (1 + jnp.sqrt(jnp.abs(1 + 2 * state.energy() * latus / MU)))


def _pulls(state: State, arcs: Arcs, planets: Planets, span_days: int) -> Pulls:
    real = stored(mapped(state, arcs.anchor.epoch, arcs.tracks.epoch, planets, span_days))
    conic = stored(arcs.model.propagate(state, arcs.legs))
    ahead = stored((real.r - conic.r).dot(conic.v) / conic.v.dot(conic.v))
    conic = arcs.model.propagate(state, arcs.legs._replace(days=arcs.days + ahead))
    return stored(Pulls(ahead, jax.tree.map(jnp.subtract, real, conic)))


def fit_perturbed_tile(
    *,
    planets: Planets,
    span_days: int,
    drift_share: Scalar,
    rows: Float[Array, "lanes members columns"],
    rho: Float[Array, "lanes"],
    velocity: Float[Array, "lanes 3"],
) -> ConicFit:
    """The same from a conic that nearly fits, with the giant planets' pull on it worked out once.

    That pull changes little as the fit moves, so this tells nearly what an n-body fit would. The
    state becomes osculating, and `drift_share` of the allowance for the planets is left.
    """
    arcs = _arcs(rows, jnp.ones(rows.shape[:2]), rho, prior_weight=1.0)
    start = SkyState.on_sight(arcs.anchor, rho, Vec.of(velocity))
    state = stored(start.state(arcs.anchor))
    is_inner = _perihelion(state) < INNER_PERIHELION_AU
    drift = arcs.model.drift * jnp.where(is_inner, 1.0, drift_share)
    pulls = _pulls(state, arcs, planets, span_days)
    arcs = arcs._replace(model=arcs.model._replace(drift=drift), pulls=pulls)
    return _described(fit_arcs(start, arcs, _PERTURBED_ITERATIONS), arcs)


def same_magnitude_odds(
    fit: ConicFit, seen: Magnitudes, used: Bool[Array, "lanes members"]
) -> Lanes:
    """That the members have one absolute magnitude: each in turn against those before it."""
    absolute, log_chance = stored((jnp.transpose(seen.visual - fit.dimming), seen.log_chance.T))
    odds = summed = count = jnp.zeros(len(used))
    for own, chance, is_used in zip(absolute, log_chance, used.T, strict=True):
        variance = NIGHT_SIGMA**2 * (1 + 1 / count)
        odds += is_used * agreement_odds(own - summed / count, variance, chance)
        is_known = is_used & jnp.isfinite(own)
        summed, count = summed + jnp.where(is_known, own, 0.0), count + is_known
    return stored(odds)
