"""N-body fits to a list of groups of detections, and the odds of their splits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.fits.corrections import Controls, Correction, OrbitProblem
from keplink_jax.kernels.fits.splits import ChanceDensity, SplitOdds, weigh_splits
from keplink_jax.kernels.lists.buffers import Buffer, map_rows, numbered
from keplink_jax.kernels.lists.ordering import kept
from keplink_jax.kernels.numerics.arrays import AnyArray, Mask, Scalar, Tree
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import select_rows, take
from keplink_jax.kernels.stages.matches import ForecastEpochs, ForecastRequest, request_forecasts
from keplink_jax.kernels.status import Status

TILES = 16  # in a buffer


class Group(NamedTuple):
    guess: Orbit  # its state may be followed by parameters of the forces
    outliers: Bool[AnyArray, "n k"]
    seen: Detections
    member: Int[AnyArray, "n k"]  # of each detection, from 0 on; a split never parts one
    chance: ChanceDensity


class Rounds(NamedTuple):
    """Between two rounds the unfinished fits are packed into full tiles."""

    iterations: Int[AnyArray, "rounds"]
    most_rejected: Scalar  # share of the detections; a fit that sheds more gets no further round
    weigh: Bool[Array, ""] | bool  # whether the splits of a fit that converges are wanted


class Corrected(NamedTuple):
    fit: Correction
    splits: SplitOdds | None


class Unfinished(NamedTuple):
    fits: Correction
    busy: Buffer[Array]  # the places of those that go on


def _updated(function: Callable[[Array], Tree], table: Buffer[Tree], wanted: Mask) -> Tree:
    """`function` gives new values for the `wanted` rows, by their numbers, a tile at a time."""
    wanted = stored(wanted & table.present)
    numbers = kept(numbered(table), wanted, table.capacity)
    new = map_rows(function, numbers, max(table.capacity // TILES, 1))
    place = stored(jnp.maximum(jnp.cumsum(wanted, dtype=jnp.int32) - 1, 0))
    return select_rows(wanted, take(new.rows, place), table.rows)


def _iterated(
    forces: Forces,
    how: Controls,
    groups: Buffer[Group],
    fits: Correction,
    wanted: Mask,
    iterations: Array | int,
) -> Correction:
    def correct(row: Array) -> Correction:
        start, rejected = take((fits.unknowns, fits.rejected), row)
        epoch, seen = take((groups.rows.guess.epoch, groups.rows.seen), row)
        return OrbitProblem(forces, how, epoch, seen).fit(start, rejected, iterations)

    return _updated(correct, groups.of(fits), wanted)


def _is_hopeful(groups: Buffer[Group], fits: Correction, most_rejected: Scalar) -> Mask:
    return fits.rejected.sum(axis=1) <= most_rejected * groups.rows.seen.used.sum(axis=1)


def _after_rounds(
    forces: Forces, how: Controls, rounds: Rounds, groups: Buffer[Group], wanted: Mask | bool
) -> Correction:
    def one_round(number: Array, fits: Correction) -> Correction:
        hopeful = (number == 0) | _is_hopeful(groups, fits, rounds.most_rejected)
        iterations = jnp.asarray(rounds.iterations)[number]
        return _iterated(forces, how, groups, fits, wanted & fits.busy & hopeful, iterations)

    blank = Correction.blank(groups.rows.guess.state, groups.rows.outliers)
    return jax.lax.fori_loop(0, jnp.count_nonzero(rounds.iterations), one_round, blank)


def weigh_fits(
    *, groups: Buffer[Group], fits: Correction, weigh: Bool[Array, ""] | bool
) -> Buffer[Corrected]:
    _, outliers, seen, member, chance = groups.rows
    by_member, by_group = jnp.zeros(outliers.shape), jnp.zeros(groups.capacity)
    splits = _updated(
        lambda row: weigh_splits(*take((fits, seen._replace(tracklet=member), chance), row)),
        groups.of(SplitOdds(by_member, by_member, by_group, by_group, dimming=by_member)),
        jnp.equal(fits.status, Status.OK) & weigh,
    )
    return groups.of(Corrected(fits, splits))


def correct_groups(
    *, forces: Forces, how: Controls, rounds: Rounds, groups: Buffer[Group]
) -> Buffer[Corrected]:
    """All in one call. Where loops are fixed, the next three and `weigh_fits` do the same."""
    fits = _after_rounds(forces, how, rounds, groups, wanted=True)
    return weigh_fits(groups=groups, fits=fits, weigh=rounds.weigh)


def blank_fits(*, groups: Buffer[Group]) -> Unfinished:
    blank = Correction.blank(groups.rows.guess.state, groups.rows.outliers)
    return Unfinished(blank, numbered(groups))


def correct_once(
    *,
    forces: Forces,
    how: Controls,
    groups: Buffer[Group],
    fits: Correction,
    busy: Buffer[Array],
    most_rejected: Scalar,
) -> Unfinished:
    listed = jnp.where(busy.present, busy.rows, groups.capacity)
    wanted = jnp.zeros(groups.capacity, bool).at[listed].set(True, mode="drop")
    fits = _iterated(forces, how, groups, fits, wanted, iterations=1)
    goes_on = wanted & fits.busy & _is_hopeful(groups, fits, most_rejected)
    return Unfinished(fits, kept(numbered(groups), goes_on, groups.capacity))


def correct_stragglers(
    *, forces: Forces, how: Controls, rounds: Rounds, groups: Buffer[Group], fits: Correction
) -> Correction:
    """Those that ran out of steps begin again, as close approaches must."""
    ran_out = jnp.equal(fits.status, Status.TOO_MANY_STEPS)
    return select_rows(ran_out, _after_rounds(forces, how, rounds, groups, ran_out), fits)


def unseen_groups(*, orbits: Buffer[Orbit], unused: Detections) -> Buffer[Group]:
    """Groups of k unused detections, at whose times `correct_groups` gives the orbits' states.

    It gives their derivatives too, and a kernel for that alone would take 5 s more to compile.
    """
    seen = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (orbits.capacity, *leaf.shape)), unused)
    void = jnp.zeros(seen.used.shape)
    return orbits.of(Group(orbits.rows, seen.used, seen, seen.tracklet, ChanceDensity(void, void)))


def linkage_requests(
    *, paths: Buffer[Correction], factor: Float[Array, "n 6 6"], epochs: ForecastEpochs, scale: int
) -> Buffer[ForecastRequest]:
    """From the paths of `unseen_groups`, which are at those epochs."""

    def at_epoch(orbit: Array, slot: Array) -> tuple[Array, Array, Mask]:
        state = stored(jnp.asarray(paths.rows.path)[orbit, slot])
        transition = stored(jnp.asarray(paths.rows.transition)[orbit, slot])
        spread = (transition[..., None] * take(factor, orbit)[:, None]).sum(axis=2)
        return state, spread, jnp.bool(True)

    return request_forecasts(at_epoch, paths, epochs, scale)
