"""From a root of Link2 or Link3 to the nearest orbit that fits all the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from keplink_jax.kernels import arcs as arc
from keplink_jax.kernels import two_arc
from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.constants import LIGHT_SPEED
from keplink_jax.kernels.implicit import implicit_root, mask_inputs
from keplink_jax.kernels.kepler import Orbit, join_state
from keplink_jax.kernels.selection import for_valid_slots
from keplink_jax.kernels.solutions import Solutions
from keplink_jax.kernels.track import track_of
from keplink_jax.kernels.vectors import Vec, inner, select

# For 2 and 6 degrees of freedom. Real errors have long tails, and a pair has no other tracklet to make up for one.
ACCEPT_CHI2 = {2: 20.0, 3: 22.5}
NEAREST = 0.02  # au; every pair has a root near the observer's own orbit


class Refined(NamedTuple):
    """Attributes:

    chi2: With 2 degrees of freedom for a pair, and 6 for a triplet.
    accepted: The slot is valid, and `chi2` is small enough for one object.
    rho: The refined distances, au.
    orbit: At the first of two attributables, or the second of three.
    """

    chi2: Float[Array, "... slots"]
    accepted: Bool[Array, "... slots"]
    rho: Float[Array, "... slots n"]
    orbit: Orbit


def _at_minimum(equations: Any, x: Sequence[Array], data: Any, valid: Array) -> list[Array]:
    """`x` with its implicit derivative. The leaves of `data` have the lanes first."""
    solved = jax.vmap(lambda root, given, ok: implicit_root(equations, root, given, None, ok))
    return list(solved(jax.lax.stop_gradient(jnp.stack(x, axis=-1)), data, valid).T)


def _pair_gradient(x: Array, data: Any, _: None) -> Array:
    return jax.jacfwd(lambda at: inner(residuals := two_arc.timed_residuals(list(at), *data), residuals))(x)


def refine_pairs(atts: Sequence[Attributable], root: Array) -> Refined:
    tracks = jax.lax.stop_gradient([track_of(att) for att in atts])
    rho, rho_dot = jax.lax.stop_gradient(root.T.reshape(2, 2, -1))
    x, sense = two_arc.conic_start(list(rho), list(rho_dot), *tracks)
    x = two_arc.fit_geometry(x, sense, *tracks)[0]
    turns = jnp.array([[0.0], [1.0], [-1.0]])
    trials = two_arc.fit_timed([part + 0 * turns for part in x], sense, turns, tracks[0], tracks[1], steps=12)
    best, *others = (jax.tree.map(lambda leaf, k=k: leaf[k], trials) for k in range(3))
    for other in others:
        best = select(other[1] < best[1] - 1e-6, other, best)
    sound = jnp.isfinite(best[1])
    data: Any = (sense, *map(track_of, mask_inputs(sound, atts)))
    # At a minimum chi-square does not feel the unknowns move, which spares its gradient the implicit step.
    residuals = two_arc.timed_residuals(best[0], *data)
    pair = two_arc.conic(_at_minimum(_pair_gradient, best[0], data, sound), *data)[2]
    chi2, sight = jnp.where(sound, inner(residuals, residuals), jnp.inf), data[1].sight
    orbit = Orbit(join_state(sight.q + sight.e * pair.rho1, pair.v1), atts[0].epoch - pair.rho1 / LIGHT_SPEED)
    accepted = (chi2 < ACCEPT_CHI2[2]) & (jnp.minimum(pair.rho1, pair.rho2) > NEAREST)
    return Refined(chi2, accepted, jnp.stack([pair.rho1, pair.rho2], axis=-1), orbit)


def _arcs(atts: Sequence[Attributable], rho: Array) -> arc.Arcs:
    """Anchored at the second attributable, and heliocentric: a kernel has no table of the Sun's motion."""
    tracks = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(track_of(atts[k]) for k in (1, 0, 2)))
    zero = Vec(*[0 * tracks.epoch] * 3)
    model = arc.model_for(0 * atts[0].epoch + 1)
    distance = jnp.stack([rho[..., k] for k in (1, 0, 2)])
    return arc.Arcs(tracks, arc.Sun(zero, zero), jnp.ones_like(distance), model, 0.0, distance)


def _triplet_gradient(x: Array, data: Any, _: None) -> Array:
    return jax.jacfwd(lambda at: inner(residuals := arc.arc_residuals(list(at), _arcs(*data))[0], residuals))(x)


def refine_triplets(atts: Sequence[Attributable], root: Array) -> Refined:
    frozen, rho, rho_dot = jax.lax.stop_gradient((_arcs(atts, root[:, :3]), root[:, 1], root[:, 4]))
    fit = arc.fit_arcs(arc.chart_of(rho, frozen.anchor.sight.state(rho, rho_dot)[1], frozen.anchor), frozen, 16)
    sound = jnp.isfinite(fit.cost)
    data = mask_inputs(sound, (atts, root[:, :3]))
    x, arcs = _at_minimum(_triplet_gradient, fit.chart, data, sound), _arcs(*data)
    residuals, distance = arc.arc_residuals(fit.chart, arcs)[0], arc.arc_residuals(x, arcs)[1][1]
    chi2 = jnp.where(sound, inner(residuals, residuals), jnp.inf)
    orbit = Orbit(join_state(*arc.state_of(x, arcs.anchor)), atts[1].epoch)
    return Refined(chi2, chi2 < ACCEPT_CHI2[3], jnp.stack([distance[k] for k in (1, 0, 2)], axis=-1), orbit)


@jax.jit
def refine(attributables: Sequence[Attributable], solutions: Solutions) -> Refined:
    """Move each solution to the conic that best fits the measured rates and the times between the attributables.

    Noise moves a root too far for the linear `compatibility` test, which loses a fifth of true pairs. This does not.
    """
    return for_valid_slots(refine_pairs if len(attributables) == 2 else refine_triplets, attributables, solutions)
