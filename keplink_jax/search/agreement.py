"""Triplets from two pair orbits that say the same about the anchor that they share.

A pair orbit gives x, the anchor's three rates, 1 / rho and 1 / a, with a covariance G. Two agree if

    chi2 = (x2 - x1)' (G1 + G2)^-1 (x2 - x1) < AGREEMENT_CHI2,

and their weighted mean x1 + G1 (G1 + G2)^-1 (x2 - x1) then starts the triplet's own fit. The last
of the five follows from the others, so chi2 has four degrees of freedom; but only through a curved
relation, which a linear covariance follows badly. Holding it apart keeps what a long gap measures.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.state import VELOCITY
from keplink_jax.kernels.fits.arcs import ANCHOR
from keplink_jax.kernels.stages.seeds import (
    EAST_RATE,
    FREE,
    INVERSE_AXIS,
    INVERSE_DISTANCE,
    NORTH_RATE,
    RADIAL_RATE,
)
from keplink_jax.orbits.pairs import PairOrbits
from keplink_jax.orbits.two_body import Starts, fit_two_body
from keplink_jax.runtime.groups import best_in_group, runs
from keplink_jax.runtime.rows import Rows
from keplink_jax.search.short_arcs import ShortArcs
from keplink_jax.search.thresholds import (
    AGREEMENT_CHI2,
    AXIS_SCATTER,
    ORBITS_PER_ANCHOR,
    SEASON_DAYS,
    SHEET_THICKNESS,
)
from keplink_jax.tracklets.table import TrackletTable

_TESTS_AT_ONCE = 50_000  # bounds the memory for their matrices
# What one tracklet leaves open. Its own two rates are measured, and so are alike in all its pairs.
_UNMEASURED = [RADIAL_RATE, INVERSE_DISTANCE, INVERSE_AXIS]


@dataclass
class Estimates(Rows):
    """What each pair orbit says of its anchor. They are sorted by anchor."""

    anchor: Int[np.ndarray, "n"]
    partner: Int[np.ndarray, "n"]
    odds: Float[np.ndarray, "n"]  # that the two are one object
    x: Float[np.ndarray, "n 5"]
    covariance: Float[np.ndarray, "n 5 5"]


class _Joined(NamedTuple):
    chi2: Float[np.ndarray, "n"]
    cost: Float[np.ndarray, "n"]  # -2 log likelihood, roughly: a sharp agreement counts for more
    mean: Float[np.ndarray, "n 5"]


def estimates_of(tracklets: TrackletTable, orbits: PairOrbits) -> Estimates:
    """The anchor is the first end of an orbit."""
    if not len(orbits):
        x, covariance = np.zeros((0, len(FREE))), np.zeros((0, len(FREE), len(FREE)))
        return Estimates(orbits.first, orbits.second, np.zeros(0), x, covariance)
    orbits = orbits[best_in_group(orbits.first, orbits.chi2, ORBITS_PER_ANCHOR)]
    orbits = orbits[np.lexsort((orbits.first_rho, orbits.second, orbits.first))]
    starts = Starts(orbits.ends, orbits.first_rho, orbits.first_velocity)
    fit = fit_two_body(tracklets, starts, iterations=1)
    sound = np.isfinite(fit.free_factor).all(axis=(1, 2)) & np.isfinite(fit.free).all(axis=1)
    x, factor = np.asarray(fit.free[sound]), np.asarray(fit.free_factor[sound])
    covariance = (factor @ factor.mT) * (1 + SHEET_THICKNESS * np.eye(len(FREE)))
    # 1 / a = 2 / r - v^2 / mu is quadratic in the velocity, whose variance s^2 thus adds up to
    # 2 (s^2 / mu)^2 that the linear covariance misses.
    curvature = 2 * ((fit.factor[sound, VELOCITY] ** 2).sum(axis=(1, 2)) / MU) ** 2
    perturbation = (AXIS_SCATTER * x[:, INVERSE_AXIS]) ** 2
    covariance[:, INVERSE_AXIS, INVERSE_AXIS] += curvature + perturbation
    return Estimates(
        anchor=orbits.first[sound],
        partner=orbits.second[sound],
        odds=(fit.log_evidence - tracklets.log_density[orbits.second])[sound],
        x=x,
        covariance=covariance,
    )


def _plausible(estimates: Estimates, night: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of one anchor that pass on each unknown alone, as they must to pass on all."""
    x, variance = estimates.x.T, np.diagonal(estimates.covariance, axis1=1, axis2=2).T.copy()
    found = [np.zeros((2, 0), np.int64)]
    for rows in runs(estimates.anchor):
        value, spread = x[INVERSE_AXIS, rows], AGREEMENT_CHI2 * variance[INVERSE_AXIS, rows]
        a, b = np.nonzero(np.triu((value[:, None] - value) ** 2 < spread[:, None] + spread, 1))
        a, b = a + rows.start, b + rows.start
        for k in (INVERSE_DISTANCE, RADIAL_RATE):
            close = (x[k, a] - x[k, b]) ** 2 < AGREEMENT_CHI2 * (variance[k, a] + variance[k, b])
            a, b = a[close], b[close]
        found.append(np.stack([a, b])[:, night[a] != night[b]])
    a, b = np.hstack(found)
    return a, b


def _join(one: Estimates, other: Estimates) -> _Joined:
    joint, difference = one.covariance + other.covariance, other.x - one.x
    pull = np.linalg.solve(joint, difference[..., None])
    chi2 = (difference * pull.squeeze(-1)).sum(axis=1)
    return _Joined(
        chi2=chi2,
        cost=chi2 + np.log(joint[:, _UNMEASURED, _UNMEASURED]).sum(axis=1),
        mean=one.x + (one.covariance @ pull).squeeze(-1),
    )


def _starts(tracklets: TrackletTable, members: np.ndarray, x: Float[np.ndarray, "n 5"]) -> Starts:
    anchor, rho = members[:, ANCHOR], 1 / x[:, INVERSE_DISTANCE]
    axes = np.stack([axis[anchor] for axis in tracklets.axes], axis=1)
    motion = np.einsum("nk,nki->ni", x[:, [EAST_RATE, NORTH_RATE, RADIAL_RATE]], axes)
    velocity = tracklets.observer_velocity[anchor] + motion * rho[:, None]
    return Starts(members=members.astype(np.int64), rho=rho, velocity=velocity)


def best_pairs(tracklets: TrackletTable, estimates: Estimates) -> ShortArcs:
    """Each anchor with its likeliest partner of its season, if that is likelier than chance."""
    gap = np.abs(tracklets.epoch[estimates.partner] - tracklets.epoch[estimates.anchor])
    odds = estimates.odds + tracklets.season_odds[estimates.anchor]
    likely = estimates[(gap < SEASON_DAYS) & (odds > 0)]
    best = likely[best_in_group(likely.anchor, -likely.odds)]
    pairs = _starts(tracklets, np.column_stack([best.anchor, best.partner]), best.x)
    return ShortArcs.of(pairs.members, odds=best.odds, rho=pairs.rho, velocity=pairs.velocity)


def agreeing_pairs(
    tracklets: TrackletTable, estimates: Estimates, *, most: int, by_odds: bool = False
) -> Starts:
    """Each anchor's `most` best triplets on three nights. `by_odds` counts the pairs' own too."""
    a, b = _plausible(estimates, tracklets.night[estimates.partner])
    parts = np.array_split(np.arange(len(a)), len(a) // _TESTS_AT_ONCE + 1)
    joins = [_join(estimates[a[part]], estimates[b[part]]) for part in parts]
    joined = _Joined._make(map(np.concatenate, zip(*joins, strict=True)))
    keep = np.flatnonzero((joined.chi2 < AGREEMENT_CHI2) & (joined.mean[:, INVERSE_DISTANCE] > 0))
    cost = joined.cost - 2 * by_odds * (estimates.odds[a] + estimates.odds[b])
    keep = keep[best_in_group(estimates.anchor[a[keep]], cost[keep], most)]
    a, b = a[keep], b[keep]
    members = np.column_stack([estimates.anchor[a], estimates.partner[a], estimates.partner[b]])
    return _starts(tracklets, members, joined.mean[keep])
