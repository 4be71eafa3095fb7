"""The distance scan. Over a small part of an orbit the path is nearly its chord.

The two distances then fix it. Short gaps and distant objects need this, since their roots of Link2
drown in noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.forces import solar_pull
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits.pair import PairFit, PairOrbit, PairProblem, TrackPair
from keplink_jax.kernels.fits.prior import distance_residual, speed_residuals
from keplink_jax.kernels.numerics.arrays import Lanes, Scalar

_STEPS = 7  # at their longest, enough to cross the widest gap between two starts of the scan
_LEAST_RATIO = 0.5  # of a start's second distance to its first, which keeps it positive


class Chord(NamedTuple):
    """The unknowns."""

    log_rho1: Lanes
    log_rho2: Lanes


class ChordFlight(NamedTuple):
    orbit: PairOrbit
    residuals: list[Lanes]  # sigmas: the four rates, and the prior on speed
    turn: Lanes  # rad about the Sun, at most


def fly_chord(chord: Chord, tracks: TrackPair, speed_scale: Scalar) -> ChordFlight:
    """The velocity at each end is the mean one, less Simpson's rule on the Sun's pull."""
    rho1, rho2 = jnp.exp(chord.log_rho1), jnp.exp(chord.log_rho2)
    (r1, r2), days = tracks.positions(rho1, rho2), tracks.flight_days(rho1, rho2)
    pull1, pull2 = solar_pull(r1), solar_pull(r2)
    halfway = (r1 + r2) * 0.5 - (pull1 + pull2) * (days * days / 16)
    middle = State(r=halfway, v=(r2 - r1) * (1 / days))
    bend = solar_pull(middle.r) * 2.0
    v1, v2 = middle.v - (pull1 + bend) * (days / 6), middle.v + (pull2 + bend) * (days / 6)
    orbit = PairOrbit(rho1=rho1, rho2=rho2, v1=v1, v2=v2)
    nearest = jnp.minimum(middle.r.norm(), jnp.minimum(r1.norm(), r2.norm()))
    return ChordFlight(
        orbit=orbit,
        residuals=[*tracks.rate_residuals(orbit), *speed_residuals(middle, speed_scale)],
        turn=jnp.abs(days) * jax.lax.rsqrt(nearest**3 / MU),
    )


def start_at_distance(rho1: Lanes, tracks: TrackPair) -> Chord:
    """With the second end as far from the Sun as the first, and on the same side of it."""
    first, second = (track.sight for track in tracks)
    r, along = first.position(rho1), second.q.dot(second.e)
    root = jnp.sqrt(jnp.maximum(along**2 + r.dot(r) - second.q.dot(second.q), 0.0))
    rho2 = jnp.where(r.dot(first.e) > 0, root, -root) - along
    return Chord(jnp.log(rho1 + 0 * rho2), jnp.log(jnp.maximum(rho2, _LEAST_RATIO * rho1)))


def fit_chord(start: Chord, tracks: TrackPair, speed_scale: Scalar) -> PairFit[Chord]:
    """Its chi-square includes the prior on distance."""

    def residuals(chord: Chord, _: Array) -> tuple[list[Lanes], None]:
        distance = distance_residual(0.5 * (chord.log_rho1 + chord.log_rho2))
        return [*fly_chord(chord, tracks, speed_scale).residuals, distance], None

    return PairProblem(residuals).fit(start, _STEPS)
