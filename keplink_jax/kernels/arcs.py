"""Two-body orbits through a few attributables, with an allowance for the planets and the odds against chance.

The first attributable is the anchor. The unknowns are those of Bernstein and Khushalani (2000): the offset
from its line of sight, the velocity relative to its observer over the distance, and the inverse distance.
Positions on the sky are nearly linear in them, however short the arc. Arrays are shaped (members, lanes).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.constants import LIGHT_SPEED, MU, PLANET_MU, TWO_PI
from keplink_jax.kernels.fusion import stored
from keplink_jax.kernels.kepler import kepler_flow
from keplink_jax.kernels.nbody import solar_pull
from keplink_jax.kernels.track import Track
from keplink_jax.kernels.two_arc import bound_residuals, distance_residual
from keplink_jax.kernels.vectors import Matrix, Vec, cholesky, inner, linearize, select, solve, total, whiten

BARYCENTRIC_BEYOND = 9.0  # au; out there the Sun's own wobble is most of the perturbation
_DRIFT = 2.0e-3  # au that the planets move an asteroid from its best conic in 1,000 days
_LONGEST_STEP = 0.4


class Sun(NamedTuple):
    """Barycentric, at a track's epoch."""

    r: Vec
    v: Vec


class Model(NamedTuple):
    """Which two-body problem stands in for the solar system, and how far it may be off."""

    barycentric: Array  # 0 or 1
    drift: Array


def model_for(distance: Array) -> Model:
    far = distance > BARYCENTRIC_BEYOND
    return Model(
        far.astype(distance.dtype), _DRIFT * jnp.where(far, 0.5 * (BARYCENTRIC_BEYOND / distance) ** 3 + 0.01, 1.0)
    )


def drift_covariance(model: Model, elapsed1: Array, elapsed2: Array) -> Array:
    """Of the model's error in position (au^2), as if the planets' pull were white noise from the anchor on."""
    early, late = jnp.minimum(jnp.abs(elapsed1), jnp.abs(elapsed2)), jnp.maximum(jnp.abs(elapsed1), jnp.abs(elapsed2))
    return jnp.where(elapsed1 * elapsed2 > 0, model.drift**2 * early**2 * (3 * late - early) / 2e9, 0.0)


def carry(r: Vec, v: Vec, origin: Sun, elapsed: Array, there: Sun, model: Model) -> tuple[Vec, Vec]:
    """Heliocentric in, heliocentric out."""
    far = model.barycentric
    r, v = kepler_flow(r + origin.r * far, v + origin.v * far, elapsed, MU + far * sum(PLANET_MU), 5)
    return (r - there.r * far, v - there.v * far)


def sky_residuals(r: Vec, v: Vec, track: Track) -> tuple[list[Array], Array]:
    """The offset east and north (rad) and the two rate residuals (sigmas) of a state; and its distance."""
    offset = r - track.sight.q
    delay = offset.norm() / LIGHT_SPEED
    path = offset - v * delay
    inverse = jax.lax.rsqrt(path.dot(path))
    unit, motion = (path * inverse, (v - solar_pull(r) * delay - track.sight.q_dot) * inverse)
    scale = 2 / (1 + unit.dot(track.sight.e))
    rates = track.rate_residuals(motion - unit * unit.dot(motion))
    return [unit.dot(track.east) * scale, unit.dot(track.north) * scale, *rates], 1 / inverse


def chart_of(rho: Array, v: Vec, anchor: Track) -> list[Array]:
    motion = (v - anchor.sight.q_dot) * (1 / rho)
    return [0 * rho, 0 * rho, motion.dot(anchor.east), motion.dot(anchor.north), motion.dot(anchor.sight.e), 1 / rho]


def state_of(x: Sequence[Array], anchor: Track) -> tuple[Vec, Vec]:
    """At the anchor's epoch; the chart describes the body when the light left it."""
    rho, s = 1 / x[5], anchor.sight
    r = s.q + (anchor.east * x[0] + anchor.north * x[1] + s.e) * rho
    v = s.q_dot + (anchor.east * x[2] + anchor.north * x[3] + s.e * x[4]) * rho
    return (r + v * (rho / LIGHT_SPEED), v + solar_pull(r) * (rho / LIGHT_SPEED))


class Arcs(NamedTuple):
    tracks: Track
    suns: Sun
    used: Array  # 0 or 1
    model: Model
    prior: Any  # the weight of the priors that favour ordinary orbits
    distance: Array | None = None  # at which the model's error becomes an angle; by default the orbit's own

    @property
    def anchor(self) -> Track:
        return jax.tree.map(lambda leaf: leaf[0], self.tracks)


def _position_noise(arcs: Arcs, distance: Array) -> Matrix:
    """The Cholesky factor of the errors in position: measurement, plus drift that close epochs share."""
    elapsed, count = arcs.tracks.epoch - arcs.tracks.epoch[0], len(arcs.used)
    reach = arcs.used / distance
    return cholesky(
        [
            [
                drift_covariance(arcs.model, elapsed[i], elapsed[j]) * reach[i] * reach[j]
                + (arcs.tracks.position_variance[i] if i == j else 0.0)
                for j in range(i + 1)
            ]
            for i in range(count)
        ]
    )


def arc_residuals(x: Sequence[Array], arcs: Arcs) -> tuple[list[Array], tuple[Matrix, Array]]:
    """In sigmas: four for each member, then three priors. Also the positions' whitening, and the distances."""
    r, v = state_of(x, arcs.anchor)
    origin = jax.tree.map(lambda leaf: leaf[0], arcs.suns)
    there = carry(r, v, origin, arcs.tracks.epoch - arcs.tracks.epoch[0], arcs.suns, arcs.model)
    offsets, distance = sky_residuals(*there, arcs.tracks)
    east, north, *rates = (list(stored(part * arcs.used)) for part in offsets)
    noise = _position_noise(arcs, jax.lax.stop_gradient(distance) if arcs.distance is None else arcs.distance)
    priors = [arcs.prior * part for part in (*bound_residuals(r, v), distance_residual(-jnp.log(x[5])))]
    return [*whiten(noise, east), *whiten(noise, north), *rates[0], *rates[1], *priors], (noise, distance)


class ArcFit(NamedTuple):
    chart: list[Array]
    chi2: Array  # priors included, but for the one on distance
    cost: Array
    normal: Matrix  # the Cholesky factor of the normal matrix
    log_weight: Array  # of the determinant that whitens the measurements
    distance: Array  # of each member


def fit_arcs(start: list[Array], arcs: Arcs, iterations: Any) -> ArcFit:
    """Gauss-Newton. Returns the best of the points at which it looked; the first of them is `start`."""

    def look(x: list[Array]) -> tuple[ArcFit, list[Array]]:
        values, slopes, (noise, distance) = linearize(lambda at: arc_residuals(at, arcs), x, True)
        slopes = [stored(slope) for slope in slopes]
        normal = stored(total(slope[:, None] * slope for slope in slopes))
        factor = cholesky([list(row) for row in normal])
        change = solve(factor, list(stored(inner(slopes, values))))
        weights = jnp.stack([row[-1] ** 2 for row in noise]) * arcs.tracks.rate_weight
        chi2 = inner(values[:-1], values[:-1])
        return ArcFit(x, chi2, chi2 + values[-1] ** 2, factor, total(arcs.used * jnp.log(weights)), distance), change

    def step(_: Array, carried: tuple[list[Array], ArcFit]) -> tuple[list[Array], ArcFit]:
        x, best = carried
        here, change = look(x)
        speed = jnp.sqrt(MU * x[5] / (1 + x[5])) * x[5]
        size = (change[5] / x[5]) ** 2 + (change[4] / speed) ** 2
        shrink = jax.lax.rsqrt(jnp.maximum(1.0, size / _LONGEST_STEP**2))
        return [a - shrink * b for a, b in zip(x, change, strict=True)], select(here.cost < best.cost, here, best)

    worst = jnp.full_like(start[0], jnp.inf)
    blank = ArcFit(start, worst, worst, [[worst] * (i + 1) for i in range(6)], worst, arcs.used * worst)
    return jax.lax.fori_loop(0, iterations, step, (start, blank))[1]


def covariance_factor(normal: Matrix) -> list[list[Array]]:
    """Columns F with covariance = sum of F F', from the Cholesky factor of the normal matrix."""
    zero = jnp.zeros_like(normal[0][0])
    rows = [[zero] * i + whiten([row[i:] for row in normal[i:]], [zero + 1] + [zero] * (5 - i)) for i in range(6)]
    return [list(column) for column in zip(*rows, strict=True)]


def log_evidence(fit: ArcFit, arcs: Arcs) -> Array:
    """Laplace's approximation to the likelihood of the members, averaged over distance and radial velocity.

    Less the log density of tracklets near every member but the anchor, it is the log odds against chance.
    """
    gamma = fit.chart[5]
    distance = state_of(fit.chart, arcs.anchor)[0].norm()
    prior_volume = TWO_PI * 1.5 * gamma * 0.6 * jnp.sqrt(MU / distance) * gamma
    occam = total(jnp.log(row[-1]) for row in fit.normal) + 3 * math.log(TWO_PI) - jnp.log(prior_volume)
    return -0.5 * fit.cost + fit.log_weight - 2 * math.log(TWO_PI) * total(arcs.used) + occam
