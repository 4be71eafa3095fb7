"""A conic through two to four tracklets, with its covariance and evidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.propagation import flow
from keplink_jax.kernels.fits.arcs import ANCHOR, Arcs, SkyState, fit_arcs, log_evidence
from keplink_jax.kernels.fits.drift import ConicModel
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Scalar
from keplink_jax.kernels.numerics.derivatives import linearize
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import row_of
from keplink_jax.kernels.numerics.sums import inner
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages.tracklet_rows import unpack
from keplink_jax.kernels.thresholds import PERTURBED_DRIFT

# Along the last axis of `ConicFit.free`: what the anchor's position leaves open, as in `SkyState`,
# and 1 / a. That follows from the others, but it is what a long gap measures best.
EAST_RATE, NORTH_RATE, RADIAL_RATE, INVERSE_DISTANCE, INVERSE_AXIS = FREE = range(5)
_PERTURBED_ITERATIONS = 3  # the planets move an orbit by little, so its fit is nearly linear


class ConicFit(NamedTuple):
    """Each factor F is such that the covariance of the field before it is F F'."""

    chi2: Float[AnyArray, "lanes"]
    log_evidence: Float[AnyArray, "lanes"]
    state: Float[AnyArray, "lanes 6"]  # heliocentric, at the anchor's epoch
    factor: Float[AnyArray, "lanes 6 6"]
    free: Float[AnyArray, "lanes 5"]
    free_factor: Float[AnyArray, "lanes 5 6"]
    distance: Float[AnyArray, "lanes members"]  # au


class PerturbedFit(NamedTuple):
    chi2: Float[AnyArray, "lanes"]
    log_evidence: Float[AnyArray, "lanes"]
    state: Float[AnyArray, "lanes 6"]  # osculating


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


def fit_seed_tile(
    *,
    iterations: Int[Array, ""],
    prior_weight: Float[Array, ""],
    rows: Float[Array, "lanes members columns"],
    used: Bool[Array, "lanes members"],
    rho: Float[Array, "lanes"],
    velocity: Float[Array, "lanes 3"],
) -> ConicFit:
    """From a distance and a heliocentric velocity at the anchor, which is the first member."""
    arcs = _arcs(rows, used, rho, prior_weight)
    anchor = arcs.anchor
    fit = fit_arcs(SkyState.on_sight(anchor, rho, Vec.of(velocity)), arcs, iterations)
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

    (state, free), (state_slopes, free_slopes) = linearize(described, fit.unknowns)
    return ConicFit(
        chi2=fit.chi2,
        log_evidence=log_evidence(fit, arcs),
        state=jnp.stack(state, axis=-1),
        factor=factor(state_slopes),
        free=jnp.stack(free, axis=-1),
        free_factor=factor(free_slopes),
        distance=fit.distance.T,
    )


def fit_perturbed_tile(
    *,
    planets: Planets,
    rows: Float[Array, "lanes members columns"],
    rho: Float[Array, "lanes"],
    velocity: Float[Array, "lanes 3"],
) -> PerturbedFit:
    """The same from a conic that fits already, with the planets' pull on it worked out once.

    That pull changes little as the fit moves, so this tells nearly what an n-body fit would, for
    one integration without derivatives.
    """
    arcs = _arcs(rows, jnp.ones(rows.shape[:2]), rho, prior_weight=1.0)
    anchor, start = arcs.anchor, SkyState.on_sight(arcs.anchor, rho, Vec.of(velocity))
    state = stored(start.state(anchor))
    path = flow(state, anchor.epoch, arcs.tracks.epoch, Forces(planets))
    pulls = jax.tree.map(jnp.subtract, path.states, arcs.model.propagate(state, arcs.legs))
    model = arcs.model._replace(drift=PERTURBED_DRIFT * arcs.model.drift)
    arcs = arcs._replace(model=model, pulls=stored(pulls))
    fit = fit_arcs(start, arcs, _PERTURBED_ITERATIONS)
    return PerturbedFit(
        chi2=jnp.where(path.reached.all(axis=0), fit.chi2, jnp.inf),
        log_evidence=log_evidence(fit, arcs),
        state=stored(fit.unknowns.state(anchor)).stack(),
    )
