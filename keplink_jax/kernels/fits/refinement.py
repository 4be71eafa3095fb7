"""From a root of Link2 or Link3 to the nearest conic that fits all the data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from keplink_jax.kernels.dynamics.light_time import light_time
from keplink_jax.kernels.dynamics.state import Orbit, State
from keplink_jax.kernels.fits.arcs import Arcs, SkyState, arc_residuals, fit_arcs
from keplink_jax.kernels.fits.conic import (
    Transfer,
    TwoPointConic,
    fit_geometry,
    fit_timed,
    fly,
    start_at_root,
    timed_residuals,
)
from keplink_jax.kernels.fits.drift import ConicModel
from keplink_jax.kernels.fits.pair import TrackPair
from keplink_jax.kernels.fits.track import track_of
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.kernels.gronchi.batches import for_valid_slots
from keplink_jax.kernels.gronchi.solutions import Root, Solutions
from keplink_jax.kernels.numerics.arrays import AnyArray, Mask, Tree
from keplink_jax.kernels.numerics.implicit import implicit_root, mask_inputs
from keplink_jax.kernels.numerics.lanes import row_of, select
from keplink_jax.kernels.numerics.sums import inner
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.thresholds import ACCEPT_CHI2, NEAREST_AU

# More than the search takes: these results are differentiated, so they must be at the minimum.
_PAIR_STEPS, _TRIPLET_STEPS = 12, 16
_TURNS = (0.0, 1.0, -1.0)  # revolutions from the nearest whole number, in order of preference
_CLEARLY_BETTER = 1e-6  # in chi-square; rounding must not choose between two ways to one minimum
_MIDDLE = 1
_MIDDLE_FIRST = (1, 0, 2)  # the order of a triplet's members as arcs; it is its own inverse


class Refined(NamedTuple):
    """The best conic near each solution.

    Attributes:
        chi2: (..., slots) with 2 degrees of freedom for a pair, and 6 for a triplet.
        accepted: (..., slots) the slot is valid, and `chi2` is small enough for one object.
        rho: (..., slots, n) the refined distances, au.
        orbit: (..., slots) at the first of two attributables, or the second of three.
    """

    chi2: Float[Array, "... slots"]
    accepted: Bool[Array, "... slots"]
    rho: Float[Array, "... slots n"]
    orbit: Orbit


def _at_minimum(
    gradient: Callable[[Array, PyTree], Array], unknowns: Tree, data: PyTree, valid: Mask
) -> Tree:
    """The unknowns with their implicit derivative. The leaves of `data` have the lanes first."""
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(unknowns))
    solved = jax.vmap(lambda x, given, sound: implicit_root(gradient, x, given, valid=sound))
    return jax.tree.unflatten(structure, solved(jnp.stack(leaves, axis=-1), data, valid).T)


def _pair_chi2(conic: TwoPointConic, transfer: Transfer) -> Array:
    residuals = timed_residuals(conic, transfer)
    return inner(residuals, residuals)


def _pair_gradient(unknowns: Float[Array, "3"], transfer: Transfer) -> Float[Array, "3"]:
    return jax.jacfwd(lambda at: _pair_chi2(TwoPointConic._make(at), transfer))(unknowns)


def refine_pairs(atts: Sequence[Attributable], root: Root) -> Refined:
    """For one axis of lanes."""
    frozen, root = jax.lax.stop_gradient((TrackPair._make(map(track_of, atts)), root))
    start, transfer = start_at_root(list(root.rho.T), list(root.rho_dot.T), frozen)
    turns = jnp.array(_TURNS)[:, None]
    starts = TwoPointConic._make(x + 0 * turns for x in fit_geometry(start, transfer).unknowns)
    trials = fit_timed(starts, transfer, turns=turns, steps=_PAIR_STEPS)
    best, *others = (row_of(trials, k) for k in range(len(_TURNS)))
    for other in others:
        best = select(other.chi2 < best.chi2 - _CLEARLY_BETTER, other, best)

    sound = jnp.isfinite(best.chi2)
    transfer = transfer._replace(tracks=TrackPair._make(map(track_of, mask_inputs(sound, atts))))
    # At a minimum chi-square does not feel the unknowns move, so it needs no implicit step.
    chi2 = jnp.where(sound, _pair_chi2(best.unknowns, transfer), jnp.inf)
    unknowns = _at_minimum(_pair_gradient, best.unknowns, data=transfer, valid=sound)
    pair = fly(unknowns, transfer).orbit
    state = State(transfer.tracks.first.sight.position(pair.rho1), pair.v1)
    first, _ = atts
    return Refined(
        chi2=chi2,
        accepted=(chi2 < ACCEPT_CHI2[2]) & (jnp.minimum(pair.rho1, pair.rho2) > NEAREST_AU),
        rho=jnp.stack([pair.rho1, pair.rho2], axis=-1),
        orbit=Orbit(state.stack(), first.epoch - light_time(pair.rho1)),
    )


class _Triplet(NamedTuple):
    atts: Sequence[Attributable]
    rho: Float[AnyArray, "... 3"]  # the root's

    def arcs(self) -> Arcs:
        """Always heliocentric, since this kernel has no table of the Sun's motion."""
        tracks = (track_of(self.atts[k]) for k in _MIDDLE_FIRST)
        members = jax.tree.map(lambda *leaves: jnp.stack(leaves), *tracks)
        distance = jnp.stack([self.rho[..., k] for k in _MIDDLE_FIRST])
        still = Vec._make([jnp.zeros_like(distance)] * 3)
        return Arcs(
            tracks=members,
            suns=State(still, still),
            used=jnp.ones_like(distance),
            model=ConicModel.at(jnp.ones(distance.shape[1:])),
            prior_weight=0.0,
            distance=distance,
        )


def _triplet_chi2(unknowns: SkyState, arcs: Arcs) -> Array:
    residuals, _ = arc_residuals(unknowns, arcs)
    return residuals.chi2


def _triplet_gradient(unknowns: Float[Array, "6"], triplet: _Triplet) -> Float[Array, "6"]:
    return jax.jacfwd(lambda at: _triplet_chi2(SkyState._make(at), triplet.arcs()))(unknowns)


def refine_triplets(atts: Sequence[Attributable], root: Root) -> Refined:
    """For one axis of lanes."""
    triplet = _Triplet(atts, root.rho)
    frozen = jax.lax.stop_gradient(triplet.arcs())
    rho, rho_dot = (jax.lax.stop_gradient(jnp.asarray(part[:, _MIDDLE])) for part in root)
    start = SkyState.on_sight(frozen.anchor, rho, frozen.anchor.sight.state(rho, rho_dot).v)
    fit = fit_arcs(start, frozen, _TRIPLET_STEPS)

    sound = jnp.isfinite(fit.cost)
    triplet = mask_inputs(sound, triplet)
    unknowns = _at_minimum(_triplet_gradient, fit.unknowns, data=triplet, valid=sound)
    arcs = triplet.arcs()
    chi2 = jnp.where(sound, _triplet_chi2(fit.unknowns, arcs), jnp.inf)
    _, viewing = arc_residuals(unknowns, arcs)
    return Refined(
        chi2=chi2,
        accepted=chi2 < ACCEPT_CHI2[3],
        rho=jnp.stack([viewing.distance[k] for k in _MIDDLE_FIRST], axis=-1),
        orbit=Orbit(unknowns.state(arcs.anchor).stack(), atts[_MIDDLE].epoch),
    )


@jax.jit
def refine(attributables: Sequence[Attributable], solutions: Solutions) -> Refined:
    """Move each solution to the conic that best fits the measured rates and the times between.

    Noise moves a root too far for the linear test of `compatibility`, which on real astrometry
    loses a sixth of true pairs and most true triplets. This does not.

    Args:
        attributables: The n that were given to `link2` or `link3`, with the batch shape (...).
        solutions: What that returned.

    Returns:
        `chi2` and `accepted` (..., slots), the distances `rho` (..., slots, n) in au, and an
        `orbit` for each slot. A slot that is not valid holds zeros.

    >>> import keplink_jax as kl
    >>> pair = kl.paper.MOSSOTTI.attributables()
    >>> refined = refine(pair, kl.link2(*pair))
    >>> [f"{rho:.2f}" for rho in refined.rho[refined.accepted][0]]
    ['1.90', '2.21']
    """
    lanewise = refine_pairs if len(attributables) == 2 else refine_triplets
    return for_valid_slots(lanewise, attributables, solutions)
