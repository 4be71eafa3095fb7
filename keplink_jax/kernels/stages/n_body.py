"""N-body fits to a list of groups of detections, and the weighing of their joints."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.fits.corrections import Controls, Correction, correct_tile, unfitted
from keplink_jax.kernels.fits.evidence import Chance, Joints, weigh_joints
from keplink_jax.kernels.numerics.arrays import AnyArray, Mask, Scalar, Tree
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import select_rows, take
from keplink_jax.kernels.numerics.lists import Held, mapped, numbered, places, sifted
from keplink_jax.kernels.numerics.ordering import kept
from keplink_jax.kernels.stages import rooms
from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.kernels.stages.offers import WINDOWS, Outlook
from keplink_jax.kernels.status import Status

TILES = 16  # in a list's room


class Group(NamedTuple):
    guess: Orbit
    outliers: Bool[AnyArray, "n k"]
    seen: Detections  # `tracklet` is the place among the members
    chance: Chance


class Rounds(NamedTuple):
    """Between two rounds the unfinished fits are packed into full tiles."""

    iterations: Int[AnyArray, "rounds"]
    most_rejected: Scalar  # share of the detections; a fit that sheds more gets no further round
    weigh: Bool[Array, ""] | bool  # whether the joints of a fit that converges are wanted


class Corrected(NamedTuple):
    fit: Correction
    joints: Joints


class Stops(NamedTuple):
    """Tracklets to whose epochs orbits are carried, each with the visits of its season."""

    tracklet: Int[AnyArray, "k"]
    begin: Int[AnyArray, "k"]
    end: Int[AnyArray, "k"]


def _updated(function: Callable[[Array], Tree], table: Held[Tree], wanted: Mask) -> Held[Tree]:
    """`function` gives new values for the `wanted` rows, by their numbers, a tile at a time."""
    wanted = stored(wanted & table.present)
    new = mapped(function, kept(numbered(table), wanted, table.room), max(table.room // TILES, 1))
    place = stored(jnp.maximum(jnp.cumsum(wanted, dtype=jnp.int32) - 1, 0))
    return table.of(select_rows(wanted, take(new.rows, place), table.rows))


def correct_groups(
    *, planets: Planets, how: Controls, rounds: Rounds, groups: Held[Group]
) -> Held[Corrected]:
    guess, outliers, seen, chance = groups.rows
    allowed = rounds.most_rejected * seen.used.sum(axis=1)

    def one_round(number: Array, fits: Correction) -> Correction:
        iterations = jnp.asarray(rounds.iterations)[number]

        def correct(row: Array) -> Correction:
            start, rejected, own = take((Orbit(fits.state, guess.epoch), fits.rejected, seen), row)
            now = how._replace(iterations=iterations)
            return correct_tile(planets=planets, how=now, guess=start, outliers=rejected, seen=own)

        hopeful = (number == 0) | (fits.rejected.sum(axis=1) <= allowed)
        busy = jnp.equal(fits.status, Status.NOT_CONVERGED) & hopeful
        return _updated(correct, groups.of(fits), busy).rows

    count = jnp.count_nonzero(rounds.iterations)
    fits = jax.lax.fori_loop(0, count, one_round, unfitted(guess, outliers))
    by_member, by_group = jnp.zeros(outliers.shape), jnp.zeros(groups.room)
    joints = _updated(
        lambda row: weigh_joints(*take((fits, seen, chance), row)),
        groups.of(Joints(by_member, by_member, by_group, by_group, dimming=by_member)),
        jnp.equal(fits.status, Status.OK) & rounds.weigh,
    )
    return groups.of(Corrected(fits, joints.rows))


def unseen_groups(*, orbits: Held[Orbit], unused: Detections) -> Held[Group]:
    """The corrector works out an orbit's state at any detection, used or not.

    So k of those carry orbits to k times, and spare compiling another integrator.
    """
    seen = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (orbits.room, *leaf.shape)), unused)
    void = jnp.zeros(seen.used.shape)
    return orbits.of(Group(orbits.rows, seen.used, seen, Chance(void, void)))


def carried_outlooks(
    *, carried: Held[Correction], factor: Float[Array, "n 6 6"], stops: Stops, scale: int
) -> Held[Outlook]:
    """Each orbit at each of the k stops in turn."""
    slots = len(stops.tracklet)

    def at_stop(number: Array) -> tuple[Outlook, Mask]:
        orbit, slot = jnp.divmod(number, slots)
        stop, own = take(stops, slot), take(factor, orbit)
        state, transition = (
            stored(jnp.asarray(leaf)[orbit, slot])
            for leaf in (carried.rows.path, carried.rows.transition)
        )
        spread = (transition[..., None] * own[:, None]).sum(axis=2)
        begin, end = (jnp.pad(x[:, None], ((0, 0), (0, WINDOWS - 1))) for x in stop[1:])
        return Outlook(UncertainOrbit(stop.tracklet, state, spread), begin, end), jnp.bool(True)

    everyone = Held(places(carried.room * slots), carried.size * slots, carried.spilled)
    return sifted(at_stop, everyone, scale * rooms.LIGHT_LANES, scale * rooms.SEEDS)
