"""Differential corrections: from a first guess to the least-squares orbit, with its covariance and outliers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.implicit import implicit_root
from keplink_jax.kernels.integrals import sky_axes
from keplink_jax.kernels.kepler import Orbit, join_state
from keplink_jax.kernels.nbody import Planets
from keplink_jax.kernels.prediction import flow, light_path
from keplink_jax.kernels.solutions import Status, unflatten_batch
from keplink_jax.kernels.vectors import Tile, Vec, linearize

REJECT_CHI2, _RECOVER_CHI2 = 12.0, 10.0  # two degrees of freedom: one good detection in 400 is lost
_NEARLY_THERE = 25.0  # outliers are judged once the step is within five sigma, where residuals are linear in it
_LONGEST_STEP = 0.3  # of the distance from the observer, and of the circular speed


class Detections(NamedTuple):
    """The k observations of each orbit. Everything after `sigma` may be one number for all.

    Attributes:
        mjd_tt, ra, dec: (..., k); ICRF, in radians.
        observer_position: (..., k, 3) heliocentric ICRF, au.
        sigma: (..., k, 2) errors to the east and north, rad.
        used: False for padding, which must still hold finite values.
        correlation: Of the two errors.
        shared_sigma, tracklet: An error (rad) common to all detections with the same `tracklet` number.
    """

    mjd_tt: Float[ArrayLike, "... k"]
    ra: Float[ArrayLike, "... k"]
    dec: Float[ArrayLike, "... k"]
    observer_position: Float[ArrayLike, "... k 3"]
    sigma: Float[ArrayLike, "... k 2"]
    used: Any = True
    correlation: Any = 0.0
    shared_sigma: Any = 0.0
    tracklet: Any = 0


class OrbitFit(NamedTuple):
    """Attributes:

    orbit: At the epoch of the first guess.
    covariance: Of its state.
    residuals: Observed minus computed, to the east and north, rad.
    rejected: The outliers.
    chi2: Of the other detections.
    status: A `Status`; the rest means little unless it is OK.
    """

    orbit: Orbit
    covariance: Float[Array, "... 6 6"]
    residuals: Float[Array, "... k 2"]
    rejected: Bool[Array, "... k"]
    chi2: Float[Array, "..."]
    status: Int[Array, "..."]


class Correction(NamedTuple):
    """Where the iteration stands, lanes first."""

    state: Tile
    rejected: Tile
    chi2: Tile
    status: Tile
    factor: Tile  # covariance = factor factor'
    residuals: Tile
    design: Tile  # (lanes, k, 2, 7): whitened derivatives, then the whitened residual
    path: Tile  # (lanes, k, 6): the states at the detections
    transition: Tile  # (lanes, k, 6, 6): their derivatives


def _offsets(x: Sequence[Array], epoch: Array, seen: Detections, planets: Planets | None) -> tuple[Any, Array]:
    """Residuals, the radial speed in units of the circular one, and the states; then the status."""
    r0, v0 = Vec(*x[:3]), Vec(*x[3:])
    r, v, status = flow(r0, v0, epoch, jnp.transpose(seen.mjd_tt), planets)
    path = light_path(r, v, Vec(*jnp.transpose(seen.observer_position)))
    sight, east, north = sky_axes(jnp.transpose(seen.ra), jnp.transpose(seen.dec))
    scale = -2 / (path.norm() + path.dot(sight))  # stereographic: the far side of the sky is far
    residuals = jnp.stack([(path.dot(axis) * scale).T for axis in (east, north)], axis=-1)
    return (
        residuals,
        r0.dot(v0) / jnp.sqrt(MU * r0.norm()),
        jnp.where((status == Status.OK)[:, None], join_state(r, v), jnp.nan).swapaxes(0, 1),
    ), status


def _standardize(columns: Array, seen: Any) -> Array:
    """Columns shaped (lanes, k, 2, m) in units of each detection's own error."""
    east, north = jnp.moveaxis(columns / seen.sigma[..., None], 2, 0)
    correlation = seen.correlation[..., None]
    return jnp.stack([east, (north - correlation * east) * jax.lax.rsqrt(1 - correlation**2)], axis=2)


def _share(standard: Array, seen: Any, kept: Array) -> tuple[Array, Array]:
    """Whitened for the error that a tracklet shares, and as each detection deviates from that error's estimate."""
    together = (seen.tracklet[:, :, None] == seen.tracklet[:, None, :]).astype(float)
    ratio = (seen.shared_sigma[..., None] / seen.sigma)[..., None]
    weighted = jnp.where(kept[..., None, None], jnp.concatenate([standard, ratio], axis=-1) * ratio, 0.0)
    sums = jnp.einsum("bjk,bkcm->bjcm", together, weighted)
    common, root = ratio * sums[..., :-1], jnp.sqrt(1 + sums[..., -1:])
    return jnp.where(kept[..., None, None], standard - common / (root * (root + 1)), 0.0), standard - common / root**2


def _solve(rows: Array) -> tuple[Array, Array, Array]:
    """Modified Gram-Schmidt on [J | r]; short arcs are too ill-conditioned for normal equations.

    Returns the step, its squared length in sigmas, and the factor of the covariance.
    """
    count = rows.shape[1]

    def orthogonalize(k: Array, table: Array) -> Array:
        column = jax.lax.dynamic_index_in_dim(table, k, axis=2)
        products = jnp.einsum("br,brm->bm", column[:, :count, 0], table[:, :count])[:, None]
        inverse = jax.lax.rsqrt(jax.lax.dynamic_index_in_dim(products, k, axis=2))
        later = jnp.where(jnp.arange(7) > k, products * inverse**2, 0.0)
        return jnp.where(jnp.arange(7) == k, column * inverse, table - column * later)

    # The identity rides along and records the column operations.
    table = jnp.concatenate([rows, jnp.broadcast_to(jnp.eye(6, 7), (len(rows), 6, 7))], axis=1)
    table = jax.lax.fori_loop(0, 6, orthogonalize, table)
    gain = ((rows[..., 6] - table[:, :count, 6]) ** 2).sum(axis=1)
    return table[:, count:, 6], gain, table[:, count:, :6]


def _outliers(deviation: Array, seen: Any, rejected: Array, leniency: Array) -> Array:
    """Only the worst offenders go in one round, and one to a tracklet: they drag the others with them."""
    chi2 = jnp.where(seen.used, (deviation**2).sum(axis=-1), 0.0)
    typical = jnp.exp(jnp.log(chi2 + 1e-3).mean(axis=-1, keepdims=True, where=seen.used))
    chi2 = chi2 / jnp.clip(typical / 2, 1.0, leniency)
    active = jnp.where(rejected, 0.0, chi2)
    together = seen.tracklet[:, :, None] == seen.tracklet[:, None, :]
    worst_nearby = jnp.where(together, active[:, None, :], 0.0).max(axis=-1)
    limit = jnp.maximum(REJECT_CHI2, 0.25 * active.max(axis=-1, keepdims=True))
    spare = (seen.used & ~rejected).sum(axis=-1, keepdims=True) > jnp.maximum(
        4, seen.used.sum(axis=-1, keepdims=True) // 2
    )
    return jnp.where(rejected, chi2 > _RECOVER_CHI2, (active > limit) & (active >= worst_nearby) & spare)


def correct_tile(
    planets: Planets | None,
    iterations: Any,
    tolerance: Any,
    leniency: Any,
    prior_weight: Any,
    guess: Array,
    outliers: Array,
    epoch: Array,
    seen: Any,
) -> Correction:
    """Gauss-Newton until each lane's squared step, in sigmas, is below `tolerance` and its outliers stay put.

    `leniency` is the most by which a scatter above the sigmas raises the limit for outliers; 0 leaves them as given.
    `prior_weight` holds the radial speed near zero, in inverse circular speeds, for arcs too short to fix it.
    """

    def iterate(carry: tuple[Array, Correction]) -> tuple[Array, Correction]:
        count, now = carry
        (offsets, prior, path), slopes, status = linearize(
            lambda x: _offsets(x, epoch, seen, planets), list(now.state.T), True
        )
        slope, prior_slope, transition = (jnp.moveaxis(leaf, 0, -1) for leaf in slopes)
        standard = _standardize(jnp.concatenate([slope, offsets[..., None]], axis=-1), seen)
        design, deviation = _share(standard, seen, seen.used & ~now.rejected)
        prior_row = jnp.concatenate([prior_slope, prior[:, None]], axis=-1) * jnp.reshape(prior_weight, (-1, 1))
        step, gain, factor = _solve(jnp.concatenate([design.reshape(len(epoch), -1, 7), prior_row[:, None]], axis=1))

        def after_step(columns: Array) -> Array:
            return jnp.einsum("bkcm,bm->bkc", columns[..., :6], step) + columns[..., 6]

        chi2 = (after_step(design) ** 2).sum(axis=(1, 2))
        scale = jnp.maximum(1.0, chi2 / (2 * seen.used.sum(axis=1)))
        judge = (leniency > 0) & (gain < _NEARLY_THERE * scale)
        rejected = jnp.where(
            judge[:, None], _outliers(after_step(deviation), seen, now.rejected, leniency), now.rejected
        )
        settled = (gain < tolerance * scale) & (rejected == now.rejected).all(axis=1)
        status = jnp.select(
            [status != Status.OK, ~jnp.isfinite(gain), settled],
            [status, Status.NOT_FINITE, Status.OK],
            Status.NOT_CONVERGED,
        )

        reach = jnp.linalg.norm(path[..., :3] - seen.observer_position, axis=-1).max(axis=1)
        circular = jnp.sqrt(MU / jnp.linalg.norm(now.state[:, :3], axis=-1))
        size = jnp.maximum(
            jnp.linalg.norm(step[:, :3], axis=-1) / reach, jnp.linalg.norm(step[:, 3:], axis=-1) / circular
        )
        state = now.state + jnp.nan_to_num(step / jnp.maximum(1.0, size / _LONGEST_STEP)[:, None])
        residuals = offsets + jnp.einsum("bkcm,bm->bkc", slope, step)
        new = Correction(
            state,
            rejected,
            chi2,
            status,
            factor,
            residuals,
            design.at[..., 6].set(after_step(design)),
            path,
            transition,
        )
        busy = now.status == Status.NOT_CONVERGED
        return count + 1, jax.tree.map(lambda a, b: jnp.where(busy.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, now)

    def unfinished(carry: tuple[Array, Correction]) -> Array:
        return (carry[0] < iterations) & (carry[1].status == Status.NOT_CONVERGED).any()

    lanes, k = outliers.shape
    blanks = (jnp.zeros((lanes, *tail)) for tail in ((6, 6), (k, 2), (k, 2, 7), (k, 6), (k, 6, 6)))
    start = Correction(
        guess, outliers, jnp.full(lanes, jnp.inf), jnp.full(lanes, int(Status.NOT_CONVERGED), int), *blanks
    )
    return jax.lax.while_loop(unfinished, iterate, (jnp.zeros((), int), start))[1]


def _half_chi2(state: Array, seen: Detections, epoch: Array, kept: Array, planets: Planets | None) -> Array:
    seen = jax.tree.map(lambda leaf: leaf[None], seen)
    offsets = _offsets(list(state[:, None]), epoch[None], seen, planets)[0][0]
    return 0.5 * (_share(_standardize(offsets[..., None], seen), seen, kept[None])[0] ** 2).sum()


def _normal_equations(state: Array, seen: Detections, fixed: Any) -> Array:
    return jax.jacfwd(_half_chi2)(state, seen, *jax.lax.stop_gradient(fixed))


@jax.jit
def fit_orbit(
    guess: Orbit, detections: Detections, planets: Planets | None = None, *, reject: bool = True, iterations: int = 40
) -> OrbitFit:
    """The orbit that minimises chi-square, by Gauss-Newton from `guess`; n-body if `planets` is given.

    The state is differentiable in the detections, through the normal equations and never through the iteration.
    The epoch is held fixed, and is best inside the arc; the other results carry no derivatives.
    """
    k = jnp.shape(detections.mjd_tt)[-1]
    shape = jnp.broadcast_shapes(
        jnp.shape(guess.state)[:-1], jnp.shape(detections.mjd_tt)[:-1], jnp.shape(detections.ra)[:-1]
    )

    def flat(value: Any, *tail: int, dtype: type = float) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype), shape + tail).reshape(math.prod(shape), *tail)

    d = detections
    seen = Detections._make(
        [
            *(flat(value, k) for value in d[:3]),
            flat(d.observer_position, k, 3),
            flat(d.sigma, k, 2),
            flat(d.used, k, dtype=bool),
            *(flat(value, k) for value in d[6:8]),
            flat(d.tracklet, k, dtype=int),
        ]
    )
    state, epoch, frozen = jax.lax.stop_gradient((flat(guess.state, 6), flat(guess.epoch), seen))
    end = correct_tile(planets, iterations, 1e-7, 1.0 * reject, 0.0, state, jnp.zeros_like(seen.used), epoch, frozen)

    def differentiable(root: Array, given: Detections, at: Array, kept: Array, status: Array) -> Array:
        return implicit_root(_normal_equations, root, given, (at, kept, planets), status == Status.OK)

    state = jax.vmap(differentiable)(end.state, seen, epoch, seen.used & ~end.rejected, end.status)
    covariance = end.factor @ end.factor.swapaxes(1, 2)
    return unflatten_batch(
        OrbitFit(Orbit(state, epoch), covariance, end.residuals, end.rejected, end.chi2, end.status), shape
    )
