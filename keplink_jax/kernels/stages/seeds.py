"""A conic through two to four tracklets, with its covariance and evidence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.fits.arcs import ANCHOR, Arcs, Chart, fit_arcs, log_evidence
from keplink_jax.kernels.fits.drift import Model
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes
from keplink_jax.kernels.numerics.derivatives import linearize
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import row_of
from keplink_jax.kernels.numerics.sums import inner
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages.tracklet_rows import unpack

# Along the last axis of `ConicFit.free`: what the anchor's position leaves open, as in `Chart`, and
# 1 / a. That follows from the others, but it is what a long gap measures best.
EAST_RATE, NORTH_RATE, RADIAL_RATE, INVERSE_DISTANCE, INVERSE_AXIS = FREE = range(5)


class ConicFit(NamedTuple):
    """Each factor F is such that the covariance of the field before it is F F'."""

    chi2: Float[AnyArray, "lanes"]
    log_evidence: Float[AnyArray, "lanes"]
    state: Float[AnyArray, "lanes 6"]  # heliocentric, at the anchor's epoch
    factor: Float[AnyArray, "lanes 6 6"]
    free: Float[AnyArray, "lanes 5"]
    free_factor: Float[AnyArray, "lanes 5 6"]
    distance: Float[AnyArray, "lanes members"]  # au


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
    tracks, suns = unpack(rows.swapaxes(0, 1))
    anchor = row_of(tracks, ANCHOR)
    arcs = Arcs(
        tracks=tracks,
        suns=suns,
        used=stored(used.T.astype(float)),
        model=Model.at(anchor.sight.position(rho).norm()),
        prior_weight=prior_weight,
    )
    fit = fit_arcs(Chart.on_sight(anchor, rho, Vec.of(velocity)), arcs, iterations)
    chart_columns = jnp.stack([jnp.stack(column) for column in stored(fit.normal.inverse_factor())])

    def described(chart: Chart) -> tuple[list[Lanes], list[Lanes]]:
        state = chart.state(anchor)
        rates = [chart.east_rate, chart.north_rate, chart.radial_rate]
        free = [*rates, chart.inverse_distance, -2 / MU * state.energy()]
        return stored(([*state.r, *state.v], free))

    def factor(slopes: list[Array]) -> Float[Array, "lanes n 6"]:
        rows = [stored(inner(slope, chart_columns.swapaxes(0, 1))) for slope in slopes]
        return jnp.stack(rows).transpose(2, 0, 1)

    (state, free), (state_slopes, free_slopes) = linearize(described, fit.chart)
    return ConicFit(
        chi2=fit.chi2,
        log_evidence=log_evidence(fit, arcs),
        state=jnp.stack(state, axis=-1),
        factor=factor(state_slopes),
        free=jnp.stack(free, axis=-1),
        free_factor=factor(free_slopes),
        distance=fit.distance.T,
    )
