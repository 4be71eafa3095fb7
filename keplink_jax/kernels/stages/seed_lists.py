"""Fitting lists of seeds, and keeping those that beat chance."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.photometry import Magnitudes
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.state import VELOCITY, State
from keplink_jax.kernels.fits.arcs import ANCHOR
from keplink_jax.kernels.lists.buffers import Buffer, filter_rows, map_rows
from keplink_jax.kernels.lists.ordering import ascending, first_in_groups, gathered, kept, order_by
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask, Scalar
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.kernels.stages.capacities import scale_of
from keplink_jax.kernels.stages.seeds import (
    ConicFit,
    fit_perturbed_tile,
    fit_seed_tile,
    same_magnitude_odds,
)
from keplink_jax.kernels.stages.tracklet_rows import PackedRows, tracks_at

SLOTS = 4  # for a seed's members. One that repeats the one before it is padding.
_FIT_LANES = 256  # in a tile
_HASH_FACTOR = 0x9E3779B1  # Knuth's, from the golden ratio


class Start(NamedTuple):
    """Tracklets, with a guess at the first of them, the anchor."""

    members: Int[AnyArray, "n slots"]
    rho: Float[AnyArray, "n"]  # au
    velocity: Float[AnyArray, "n 3"]  # heliocentric, au/day


class Seed(NamedTuple):
    members: Int[AnyArray, "n slots"]
    odds: Float[AnyArray, "n"]
    orbit: UncertainOrbit


class Chance(NamedTuple):
    """What a seed's members are weighed against."""

    log_density: Float[AnyArray, "tracklets"]  # of unrelated tracklets like each
    magnitudes: Magnitudes


class PerturbedRounds(NamedTuple):
    drift_share: Float[AnyArray, "rounds"]  # of the allowance for the planets, what is left
    least_odds: Float[AnyArray, "rounds"]


class Gates(NamedTuple):
    chi2: Scalar
    # The share of a chi-square's excess over its degrees of freedom that is blamed on the planets.
    planets_share: Scalar
    odds: Scalar
    per_anchor: Int[Array, ""] | int


def padded_members(*members: AnyArray) -> Int[Array, "n slots"]:
    return jnp.stack([*members, *members[-1:] * (SLOTS - len(members))], 1).astype(jnp.int32)


def _used(members: AnyArray) -> Bool[Array, "n slots"]:
    return jnp.diff(members, axis=1, prepend=-1) != 0


def start_of(packed: PackedRows, seed: Seed) -> Start:
    observer = tracks_at(packed, jnp.asarray(seed.orbit.anchor)).sight.q
    rho = light_path(State.of(seed.orbit.state), observer, Order.FIRST).offset.norm()
    return Start(seed.members, rho=stored(rho), velocity=seed.orbit.state[:, VELOCITY])


def starts_of(*, packed: PackedRows, seeds: Buffer[Seed]) -> Buffer[Start]:
    lanes = scale_of(seeds, capacities.SEEDS) * _FIT_LANES
    return map_rows(lambda seed: start_of(packed, seed), seeds, lanes)


def fit_conics(
    *,
    packed: PackedRows,
    starts: Buffer[Start],
    iterations: Int[Array, ""] | int,
    prior_weight: Float[Array, ""],
    speed_scale: Float[Array, ""],
    slots: int,
) -> Buffer[ConicFit]:
    """Through the members in so many first `slots`. The rest must be padding."""

    def fit(start: Start) -> ConicFit:
        members = jnp.asarray(start.members[:, :slots])
        return fit_seed_tile(
            iterations=iterations,
            prior_weight=prior_weight,
            speed_scale=speed_scale,
            rows=take(jnp.asarray(packed), members),
            used=_used(members),
            rho=jnp.asarray(start.rho),
            velocity=jnp.asarray(start.velocity),
        )

    return map_rows(fit, starts, scale_of(starts, capacities.SEEDS) * _FIT_LANES)


def seed_odds(members: AnyArray, fit: ConicFit, chance: Chance) -> Lanes:
    """That the members after the anchor are its object's, by their astrometry and brightness."""
    members = jnp.asarray(members[:, : fit.dimming.shape[1]])
    (log_density, seen), used = take(chance, members), _used(members)
    unrelated = (log_density * used)[:, 1:].sum(axis=1)
    return jnp.asarray(fit.log_evidence) - unrelated + same_magnitude_odds(fit, seen, used)


def all_seed_odds(members: AnyArray, fits: Buffer[ConicFit], chance: Chance) -> Lanes:
    lanes = scale_of(fits, capacities.SEEDS) * _FIT_LANES
    return map_rows(lambda own: seed_odds(*own, chance), fits.of((members, fits.rows)), lanes).rows


def _without_repeats(order: Buffer[Array], members: Array, tracklets: int) -> Buffer[Array]:
    """The first of an anchor's seeds with the same members."""
    members = take(members, order.rows)
    mixed = members.astype(jnp.uint32) * jnp.uint32(_HASH_FACTOR)
    digest = ((mixed ^ mixed >> 15) * jnp.uint32(_HASH_FACTOR) * _used(members)).sum(axis=1)
    alike = order_by(order, members[:, ANCHOR], tracklets, digest.astype(jnp.uint32)).rows
    own = take(members, alike)
    shared = stored(own[:, :, None] == jnp.roll(own, 1, axis=0)[:, None])
    repeats = shared.any(axis=1).all(axis=1) & shared.any(axis=2).all(axis=1)
    repeats = stored(repeats.at[0].set(False))
    return kept(order, ~jnp.zeros_like(repeats).at[alike].set(repeats), order.capacity)


def weigh_seeds(
    *, starts: Buffer[Start], fits: Buffer[ConicFit], chance: Chance, gates: Gates
) -> Buffer[Seed]:
    """Each anchor's best that pass the gates."""
    members, fit, groups = jnp.asarray(starts.rows.members), fits.rows, len(chance.log_density)
    anchor, freedom = stored((members[:, ANCHOR], 4 * _used(members).sum(axis=1) - 6))
    perturbation = gates.planets_share * jnp.clip(fit.chi2 - freedom, 0, jnp.finfo(float).max)
    odds = stored(all_seed_odds(members, fits, chance) + perturbation / 2)
    passing = jnp.isfinite(odds) & (fit.chi2 - perturbation < gates.chi2) & (odds > gates.odds)
    order = order_by(fits, anchor, groups, ascending(-odds), among=passing)
    order = _without_repeats(order, members, groups)
    best = first_in_groups(order, anchor, gates.per_anchor, order.capacity)
    return gathered(Seed(members, odds, UncertainOrbit(anchor, fit.state, fit.factor)), best)


def weigh_perturbed(
    *,
    packed: PackedRows,
    planets: Planets,
    epoch: Float[Array, "tracklets"],
    span_days: int,
    chance: Chance,
    lists: Sequence[Buffer[Seed]],
    rounds: PerturbedRounds,
) -> Buffer[Seed]:
    """The quadruplets that still fit with the planets' pull. Their states become osculating."""
    seeds, *others = lists
    scale = scale_of(seeds, capacities.SEEDS)
    for other in others:
        seeds = filter_rows(lambda seed: (seed, jnp.bool(True)), other, scale * _FIT_LANES, seeds)

    def weigh(seeds: Buffer[Seed], how: PerturbedRounds) -> tuple[Buffer[Seed], None]:
        def refit(row: Array) -> tuple[Seed, Mask]:
            seed = take(seeds.rows, row)
            members, rho, velocity = map(jnp.asarray, start_of(packed, seed))
            rows = take(jnp.asarray(packed), members)
            fit = fit_perturbed_tile(
                planets=planets,
                span_days=span_days,
                drift_share=jnp.asarray(how.drift_share),
                rows=rows,
                rho=rho,
                velocity=velocity,
            )
            odds = seed_odds(members, fit, chance)
            refitted = Seed(members, odds, UncertainOrbit(seed.orbit.anchor, fit.state, fit.factor))
            return refitted, jnp.isfinite(fit.chi2) & (odds > how.least_odds)

        start = take(epoch, jnp.asarray(seeds.rows.orbit.anchor))  # as `mapped` likes them
        order = order_by(seeds, jnp.zeros(seeds.capacity, jnp.int32), 1, ascending(start))
        return filter_rows(refit, order, scale * _FIT_LANES, seeds.capacity), None

    seeds, _ = jax.lax.scan(weigh, seeds, rounds)
    return seeds
