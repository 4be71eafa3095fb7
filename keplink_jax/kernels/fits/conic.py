"""The two-arc refinement: the conic through two lines of sight that best fits the four rates.

The conics through two points have three unknowns. With the time of flight as a fifth residual,
what is left has two degrees of freedom.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.constants import MU, TWO_PI
from keplink_jax.kernels.fits.pair import PairFit, PairOrbit, PairProblem, TrackPair
from keplink_jax.kernels.numerics.angles import arctan2, wrap
from keplink_jax.kernels.numerics.arrays import Lanes, Scalar
from keplink_jax.kernels.thresholds import PHASE_SIGMA

# Limits on `across`, where 1 is a parabola: for a start, which must be free to move, and after.
_WIDEST_START, _WIDEST = 0.97, 0.995
_GEOMETRY_STEPS = 4  # a root of Link2 is close already


class TwoPointConic(NamedTuple):
    """The unknowns. The two points fix the eccentricity vector's component along their chord."""

    log_rho1: Lanes
    log_rho2: Lanes
    across: Lanes  # its other component, as a share of the most that keeps the orbit bound


class Transfer(NamedTuple):
    """What stays fixed in a fit."""

    tracks: TrackPair
    sense: Lanes  # 1 for the short way round the Sun, and -1 for the long way


class Flight(NamedTuple):
    orbit: PairOrbit
    phase: Lanes  # rad of mean anomaly by which the conic misses the time, less whole turns


def fly(conic: TwoPointConic, transfer: Transfer) -> Flight:
    """Every conic has |r| + L . r = p, and the velocity sqrt(mu / p) n x (L + r / |r|)."""
    rho1, rho2 = jnp.exp(conic.log_rho1), jnp.exp(conic.log_rho2)
    r1, r2 = transfer.tracks.positions(rho1, rho2)
    d1, d2, chord, normal = r1.norm(), r2.norm(), r2 - r1, r1.cross(r2)
    inverse_chord = jax.lax.rsqrt(chord.dot(chord))
    normal = normal * (transfer.sense * jax.lax.rsqrt(normal.dot(normal)))
    along = (d1 - d2) * inverse_chord
    across = conic.across * jnp.sqrt(1 - along * along)
    lenz = (chord * along + normal.cross(chord) * across) * inverse_chord
    p = d1 + lenz.dot(r1)
    speed = jax.lax.rsqrt(p / MU)
    v1, v2 = (normal.cross(lenz + r * (1 / d)) * speed for r, d in ((r1, d1), (r2, d2)))

    # Kepler's equation between the two points, from the sine and cosine of E2 - E1.
    alpha = (1 - lenz.dot(lenz)) / p  # 1 / a
    scale = jnp.sqrt(alpha / MU)
    sine = d1 * d2 * v1.cross(v2).dot(normal) * scale * speed / MU
    cosine = 1 - (d1 * d2 - r1.dot(r2)) * alpha / p
    mean_anomaly = arctan2(sine, cosine) - (r2.dot(v2) - r1.dot(v1)) * scale
    phase = wrap(mean_anomaly - MU * alpha * scale * transfer.tracks.flight_days(rho1, rho2))
    return Flight(PairOrbit(rho1=rho1, rho2=rho2, v1=v1, v2=v2), phase)


def start_at_root(
    rho: Sequence[Lanes], rho_dot: Sequence[Lanes], tracks: TrackPair
) -> tuple[TwoPointConic, Transfer]:
    """The conic nearest to a root of Link2, whose two ends have different ones."""
    first, second = (track.sight.state(rho[k], rho_dot[k]) for k, track in enumerate(tracks))
    normal, chord = first.r.cross(second.r), second.r - first.r
    backward = normal.dot(first.angular_momentum() + second.angular_momentum()) < 0
    sense = jnp.where(backward, -1.0, 1.0).astype(normal.x.dtype)
    across = (first.laplace_lenz() + second.laplace_lenz()).dot(normal.cross(chord)) * 0.5 * sense
    widest = normal.dot(normal) * (chord.dot(chord) - (first.r.norm() - second.r.norm()) ** 2)
    share = jnp.clip(across * jax.lax.rsqrt(widest), -_WIDEST_START, _WIDEST_START)
    log_rho1, log_rho2 = map(jnp.log, rho)
    return TwoPointConic(log_rho1, log_rho2, across=share), Transfer(tracks, sense)


def _bound(conic: TwoPointConic) -> TwoPointConic:
    return conic._replace(across=jnp.clip(conic.across, -_WIDEST, _WIDEST))


def fit_geometry(start: TwoPointConic, transfer: Transfer) -> PairFit[TwoPointConic]:
    """Fit the rates alone, and note the phase. Its variance includes the planets' share."""

    def residuals(conic: TwoPointConic, _: Array) -> tuple[list[Lanes], Lanes]:
        flight = fly(conic, transfer)
        return transfer.tracks.rate_residuals(flight.orbit), flight.phase

    best = PairProblem(residuals, _bound).fit(start, _GEOMETRY_STEPS)
    return best._replace(phase_variance=best.phase_variance + PHASE_SIGMA**2)


def timed_residuals(conic: TwoPointConic, transfer: Transfer) -> list[Lanes]:
    """In sigmas: the four rates, and the phase."""
    flight = fly(conic, transfer)
    return [*transfer.tracks.rate_residuals(flight.orbit), flight.phase / PHASE_SIGMA]


def fit_timed(
    start: TwoPointConic, transfer: Transfer, *, turns: Scalar, steps: int
) -> PairFit[TwoPointConic]:
    """Fit the rates and the time of flight, `turns` revolutions away from the nearest number."""

    def residuals(conic: TwoPointConic, step: Array) -> tuple[list[Lanes], None]:
        # The first step aims at the other revolution; after it, that one is the nearest.
        *rates, phase = timed_residuals(conic, transfer)
        return [*rates, phase + jnp.where(step == 0, TWO_PI / PHASE_SIGMA * turns, 0.0)], None

    return PairProblem(residuals, _bound).fit(start, steps)
