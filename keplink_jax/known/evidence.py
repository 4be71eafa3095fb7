"""The odds that a tracklet is a catalogued object's, alone and beside the object's other nights."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from keplink_jax.data.density import SKY_NEIGHBOURS, sky_density
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.dynamics.photometry import agreement_odds
from keplink_jax.known import thresholds
from keplink_jax.known.misses import Misses
from keplink_jax.runtime.groups import Ragged, median_in_groups, runs


class Evidence(NamedTuple):
    odds: Float[np.ndarray, "n"]  # against the tracklet being of no catalogued object
    chi2: Float[np.ndarray, "n"]  # of its place and rate, by the errors as expected


def _log_chance(tracklets: TrackletTable) -> Float[np.ndarray, "tracklets"]:
    """The density of tracklets like each. A lone detection has a rate of 0 +- 1 rad/day."""
    if tracklets.has_rate.all():
        return tracklets.log_density
    lone = np.log(sky_density(tracklets.sight, SKY_NEIGHBOURS) / TWO_PI)
    return np.where(tracklets.has_rate, tracklets.log_density, lone)


def _brightness_odds(tracklets: TrackletTable, misses: Misses) -> Float[np.ndarray, "n"]:
    rows = Ragged(tracklets.rows_of(misses.tracklet), tracklets.size[misses.tracklet])
    known = np.isfinite(tracklets.magnitude[rows.values])
    seen, chance = (
        median_in_groups(rows.owner[known], column[rows.values[known]], len(misses))
        for column in (tracklets.magnitude, tracklets.log_magnitude_density)
    )
    variance = thresholds.MAGNITUDE_SIGMA**2
    return agreement_odds(seen - misses.magnitude, variance, chance, thresholds.WILD_SHARE)


def _supported(
    own: Misses, alone: np.ndarray, bonus: np.ndarray, tail: np.ndarray, visit: np.ndarray
) -> np.ndarray:
    """The odds of one object's matches, where some of them agree on how its orbit is wrong.

    `alone` are their odds by themselves, and `bonus` is what they have besides a density.
    """
    best, supported = -np.inf, alone
    for seed in np.argsort(-alone)[: thresholds.MOST_SEEDS].tolist():
        white = own.changes[seed] / (sigma := np.sqrt(own.variances()[seed]))[:, None]
        turn, size, axes = np.linalg.svd(white)
        variance = np.append(1 / (size**2 + tail[seed] ** -2), [tail[seed] ** 2] * 2)
        mean = axes[:4].T @ (variance[:4] * size * (turn.T @ (own.miss[seed] / sigma)))
        given = own.log_density(axes.T * variance @ axes, mean)[0] + bonus - thresholds.NIGHT_COST
        gains = np.zeros(visit.max() + 1)
        np.maximum.at(gains, visit, np.where(visit == visit[seed], 0, given))
        if gains.any() and (total := alone[seed] + gains.sum()) > best:
            best, supported = total, np.minimum(given, total)
            supported[seed] = total
    return supported if best > alone.max() else alone


def weigh(tracklets: TrackletTable, misses: Misses, orbits: int) -> Evidence:
    """For candidates in order of their orbit, from a catalogue of so many.

    The prior is the share of the catalogue that this input turns out to hold.
    """
    tails = [misses.log_density(factor**2 * np.eye(6)) for factor, _ in thresholds.ORBIT_TAILS]
    factors, shares = np.array(thresholds.ORBIT_TAILS).T
    densities = np.array([density for density, _ in tails]) + np.log(shares)[:, None]
    bonus = _brightness_odds(tracklets, misses) - _log_chance(tracklets)[misses.tracklet]
    odds, objects = np.logaddexp.reduce(densities) + bonus, list(runs(misses.orbit))
    best = np.array([odds[own].max() for own in objects])
    held = expit(best - np.log(orbits)).sum()
    odds += np.log(min((held + 1) / orbits, 1.0))

    # Two tracklets of one night may be rivals, but its lone detections vouch for each other.
    lone = ~tracklets.has_rate[misses.tracklet]
    moment = np.where(lone, tracklets.epoch[misses.tracklet], -tracklets.night[misses.tracklet])
    for own in objects:
        if own.stop - own.start > 1 and odds[own].min() < thresholds.DOUBTFUL_ODDS:
            visit = np.unique(moment[own], return_inverse=True)[1]
            tail = factors[densities[:, own].argmax(axis=0)]
            odds[own] = _supported(misses[own], odds[own], bonus[own], tail, visit)
    return Evidence(odds, chi2=tails[0][1])
