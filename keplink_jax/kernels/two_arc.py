"""The two-arc refinement: the orbit through two lines of sight that best fits the four measured rates.

A tracklet's position is far better known than its rate, so both lines of sight are held fixed. The conics
through the two points then have three unknowns, and the time of flight is a fifth residual. What is left has
two degrees of freedom.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.constants import LIGHT_SPEED, MU, TWO_PI
from keplink_jax.kernels.fusion import stored
from keplink_jax.kernels.integrals import laplace_lenz
from keplink_jax.kernels.nbody import solar_pull
from keplink_jax.kernels.track import Track
from keplink_jax.kernels.vectors import Vec, arctan2, cholesky, inner, linearize, mahalanobis, select, solve, wrap

PHASE_SIGMA = 0.002  # rad of mean anomaly left to the planets' perturbations
MAX_TURN = 0.7  # rad about the Sun, up to which the chord model holds
_DAMPING, _LONGEST_STEP = 4.0, 0.35  # all unknowns are logarithms or eccentricities
_MAX_ECCENTRICITY = 0.995
SCAN = (0.04, 0.15, 0.4, 0.9, 1.8, 3.2, 9.0, 40.0)  # au


class Pair(NamedTuple):
    """Distances and heliocentric velocities at both ends."""

    rho1: Array
    rho2: Array
    v1: Vec
    v2: Vec


def _ends(x: Sequence[Array], first: Track, second: Track) -> tuple[Array, Array, Vec, Vec, Array]:
    rho1, rho2 = jnp.exp(x[0]), jnp.exp(x[1])
    a, b = first.sight, second.sight
    return rho1, rho2, a.q + a.e * rho1, b.q + b.e * rho2, second.epoch - first.epoch - (rho2 - rho1) / LIGHT_SPEED


def _rate_residuals(pair: Pair, first: Track, second: Track) -> list[Array]:
    return [
        *first.rate_residuals((pair.v1 - first.sight.q_dot) * (1 / pair.rho1)),
        *second.rate_residuals((pair.v2 - second.sight.q_dot) * (1 / pair.rho2)),
    ]


def conic(x: Sequence[Array], sense: Array, first: Track, second: Track) -> tuple[list[Array], Array, Pair]:
    """Rate residuals and the error in mean anomaly, at x = (log rho1, log rho2, eccentricity across the chord).

    The third unknown is a share of what keeps the orbit bound. `sense` is 1 for the short way round, else -1.
    """
    rho1, rho2, r1, r2, flight = _ends(x, first, second)
    d1, d2, chord, normal = r1.norm(), r2.norm(), r2 - r1, r1.cross(r2)
    inverse_chord = jax.lax.rsqrt(chord.dot(chord))
    normal = normal * (sense * jax.lax.rsqrt(normal.dot(normal)))
    along = (d1 - d2) * inverse_chord
    lenz = (chord * along + normal.cross(chord) * (x[2] * jnp.sqrt(1 - along * along))) * inverse_chord
    p = d1 + lenz.dot(r1)
    speed = jax.lax.rsqrt(p / MU)
    v1, v2 = [normal.cross(lenz + r * (1 / d)) * speed for r, d in ((r1, d1), (r2, d2))]

    alpha = (1 - lenz.dot(lenz)) / p
    scale = jnp.sqrt(alpha / MU)
    sine = d1 * d2 * v1.cross(v2).dot(normal) * scale * speed / MU
    turn = arctan2(sine, 1 - (d1 * d2 - r1.dot(r2)) * alpha / p) - (r2.dot(v2) - r1.dot(v1)) * scale
    pair = Pair(rho1, rho2, v1, v2)
    return _rate_residuals(pair, first, second), wrap(turn - MU * alpha * scale * flight), pair


def conic_start(
    rho: Sequence[Array], rho_dot: Sequence[Array], first: Track, second: Track
) -> tuple[list[Array], Array]:
    """The unknowns and sense nearest to a root of Link2."""
    (r1, v1), (r2, v2) = first.sight.state(rho[0], rho_dot[0]), second.sight.state(rho[1], rho_dot[1])
    normal, chord = r1.cross(r2), r2 - r1
    sense = jnp.where(normal.dot(r1.cross(v1) + r2.cross(v2)) < 0, -1.0, 1.0).astype(rho[0].dtype)
    across = (laplace_lenz(r1, v1) + laplace_lenz(r2, v2)).dot(normal.cross(chord)) * 0.5 * sense
    room = normal.dot(normal) * (chord.dot(chord) - (r1.norm() - r2.norm()) ** 2)
    return [jnp.log(rho[0]), jnp.log(rho[1]), jnp.clip(across * jax.lax.rsqrt(room), -0.97, 0.97)], sense


def _normal_matrix(slopes: Sequence[Array], damping: float) -> list[list[Array]]:
    columns = [[slope[i] for slope in slopes] for i in range(len(slopes[0]))]
    return [[inner(a, b) + (damping if a is b else 0) for b in columns[: i + 1]] for i, a in enumerate(columns)]


def _descend(
    residuals: Callable[[list[Array], Array], tuple[list[Array], Any]], start: list[Array], steps: int
) -> tuple[list[Array], Array, Any]:
    """Gauss-Newton with a limit on the step. Returns the best point met, its chi-square and the extras.

    `residuals(x, step)` gives the residuals and a list of other quantities, which come back with their variances.
    """

    def step(count: Array, carry: Any) -> Any:
        x, best = carry
        values, slopes = linearize(lambda at: residuals(at, count), x)
        (value, extra), (slope, extra_slope) = values, stored(slopes)
        normal = _normal_matrix(slope, _DAMPING)
        change = solve(cholesky(normal), [inner([s[i] for s in slope], value) for i in range(len(x))])
        shrink = jax.lax.rsqrt(jnp.maximum(1.0, inner(change, change) / _LONGEST_STEP**2))
        moved = [a - shrink * b for a, b in zip(x, change, strict=True)]
        moved[2:] = [jnp.clip(share, -_MAX_ECCENTRICITY, _MAX_ECCENTRICITY) for share in moved[2:]]
        spread = [mahalanobis(normal, list(s)) for s in extra_slope]
        here = (x, inner(value, value), [*extra, *spread])
        return moved, select(here[1] < best[1], here, best)

    extras = jax.eval_shape(residuals, start, 0)[1]
    worst = jnp.full_like(start[0], jnp.inf)
    return jax.lax.fori_loop(0, steps, step, (start, (start, worst, [worst] * 2 * len(extras))))[1]


def fit_geometry(x: list[Array], sense: Array, first: Track, second: Track) -> tuple[list[Array], Array, Array, Array]:
    """Fit the rates alone. Returns the unknowns, chi-square, and the error in mean anomaly with its variance."""

    def residuals(at: list[Array], _: Array) -> tuple[list[Array], list[Array]]:
        rates, phase = conic(at, sense, first, second)[:2]
        return rates, [phase]

    x, chi2, (phase, variance) = _descend(residuals, x, 4)
    return x, chi2, phase, variance + PHASE_SIGMA**2


def timed_residuals(x: Sequence[Array], sense: Array, first: Track, second: Track) -> list[Array]:
    rates, phase, _ = conic(x, sense, first, second)
    return [*rates, phase / PHASE_SIGMA]


def fit_timed(
    x: list[Array], sense: Array, turns: Array, first: Track, second: Track, steps: int = 7
) -> tuple[list[Array], Array]:
    """Fit the rates and the time of flight, `turns` revolutions away from the nearest whole number."""

    def residuals(at: list[Array], step: Array) -> tuple[list[Array], list[Array]]:
        *rates, phase = timed_residuals(at, sense, first, second)
        return [*rates, phase + jnp.where(step == 0, TWO_PI / PHASE_SIGMA * turns, 0.0)], []

    return _descend(residuals, x, steps)[:2]


def chord(x: Sequence[Array], first: Track, second: Track) -> tuple[list[Array], Pair, Array]:
    """Over a small part of an orbit the path is nearly its chord, and x = (log rho1, log rho2) fixes it.

    Returns the four rate residuals and two that favour bound orbits, the pair, and the turn about the Sun.
    Short gaps and distant objects need this: their Link2 roots drown in noise.
    """
    rho1, rho2, r1, r2, flight = _ends(x, first, second)
    a1, a2 = (solar_pull(r1), solar_pull(r2))
    middle = (r1 + r2) * 0.5 - (a1 + a2) * (flight * flight / 16)
    mean, bend = ((r2 - r1) * (1 / flight), solar_pull(middle) * 2.0)
    pair = Pair(rho1, rho2, mean - (a1 + bend) * (flight / 6), mean + (a2 + bend) * (flight / 6))
    nearest = jnp.minimum(middle.norm(), jnp.minimum(r1.norm(), r2.norm()))
    turn = jnp.abs(flight) * jax.lax.rsqrt(nearest**3 / MU)
    return [*_rate_residuals(pair, first, second), *bound_residuals(middle, mean)], pair, turn


def bound_residuals(r: Vec, v: Vec) -> list[Array]:
    """A weak prior for what a short arc leaves free: radial speeds are modest, and escape is rare."""
    distance = r.norm()
    return [r.dot(v) * jax.lax.rsqrt(MU * distance) / 0.6, 4 * jnp.maximum(v.dot(v) * distance / MU - 1.8, 0.0)]


def distance_residual(log_rho: Array) -> Array:
    """Steers a distance that the data do not fix towards the main belt."""
    return (log_rho - 0.6) / 1.5


def scan_start(rho: Any, first: Track, second: Track) -> list[Array]:
    """From a distance at the first epoch, the nearest one at the second with the same distance from the Sun."""
    r, b = first.sight.q + first.sight.e * rho, second.sight
    along = b.q.dot(b.e)
    root = jnp.sqrt(jnp.maximum(along**2 + r.dot(r) - b.q.dot(b.q), 0.0))
    other = jnp.where(r.dot(first.sight.e) > 0, root, -root) - along
    return [jnp.log(rho + 0 * other), jnp.log(jnp.maximum(other, 0.5 * rho))]


def fit_chord(x: list[Array], first: Track, second: Track) -> tuple[list[Array], Array]:
    def residuals(at: list[Array], _: Array) -> tuple[list[Array], list[Array]]:
        return [*chord(at, first, second)[0], distance_residual(0.5 * (at[0] + at[1]))], []

    x, cost, _ = _descend(residuals, x, 7)
    return x, cost
