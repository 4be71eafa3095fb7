"""Seeds: conics through three or four tracklets, with their odds against chance."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.state import VELOCITY, State
from keplink_jax.kernels.fits.arcs import ANCHOR
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.orbits.two_body import Starts, fit_perturbed, fit_two_body
from keplink_jax.runtime.groups import best_in_group, group_numbers
from keplink_jax.runtime.rows import Rows
from keplink_jax.search import thresholds
from keplink_jax.search.attribution import AnchoredOrbits, Forecaster, Matches
from keplink_jax.tracklets.table import TrackletTable

SEED_ITERATIONS = 6  # a seed starts from an orbit that all but one of its members fit already


@dataclass
class Seeds(Rows):
    """Checkpoints store these columns."""

    members: Int[np.ndarray, "n size"]  # the anchor first
    odds: Float[np.ndarray, "n"]
    state: Float[np.ndarray, "n 6"]  # at the anchor's epoch
    factor: Float[np.ndarray, "n 6 6"]  # F, where its covariance is F F'

    @classmethod
    def none(cls, size: int) -> "Seeds":
        return cls(
            members=np.zeros((0, size), np.int64),
            odds=np.zeros(0),
            state=np.zeros((0, 6)),
            factor=np.zeros((0, 6, 6)),
        )

    @property
    def anchor(self) -> Int[np.ndarray, "n"]:
        return self.members[:, ANCHOR]

    @property
    def orbits(self) -> AnchoredOrbits:
        return AnchoredOrbits(self.anchor, self.state, self.factor)

    def distinct(self) -> "Seeds":
        """The best orbit for each set of members, best first."""
        best = best_in_group(group_numbers(*np.sort(self.members, axis=1).T), -self.odds)
        return self[best[np.argsort(-self.odds[best], kind="stable")]]


def distance_at_anchor(
    tracklets: TrackletTable, anchor: Int[np.ndarray, "n"], state: Float[np.ndarray, "n 6"]
) -> Float[np.ndarray, "n"]:
    """From its observer, au."""
    observer = Vec.of(tracklets.observer[anchor])
    return np.asarray(light_path(State.of(state), observer, Order.FIRST).offset.norm())


def starts_at(tracklets: TrackletTable, seeds: Seeds) -> Starts:
    rho = distance_at_anchor(tracklets, seeds.anchor, seeds.state)
    return Starts(members=seeds.members, rho=rho, velocity=seeds.state[:, VELOCITY])


def _chance(starts: Starts, log_density: np.ndarray) -> Float[np.ndarray, "n"]:
    return np.asarray(log_density[np.delete(starts.members, ANCHOR, axis=1)].sum(axis=1))


def weigh_seeds(
    tracklets: TrackletTable,
    starts: Starts,
    log_density: np.ndarray,
    iterations: int = SEED_ITERATIONS,
    pardon: float = 0.0,
) -> Seeds:
    """Those that fit, best first.

    Their odds compare the density of the members after the anchor if they are its object
    (`arcs.log_evidence`) with `log_density`, that of unrelated tracklets like them. `pardon` is
    the share of a chi-square's excess over its degrees of freedom that is blamed on the planets.
    """
    size = starts.members.shape[1]
    if not len(starts):
        return Seeds.none(size)
    fit = fit_two_body(tracklets, starts, iterations=iterations)
    chi2 = np.asarray(fit.chi2)
    pardoned = pardon * np.clip(chi2 - (4 * size - 6), 0, np.finfo(float).max)
    seeds = Seeds(
        members=starts.members,
        odds=np.asarray(fit.log_evidence) + pardoned / 2 - _chance(starts, log_density),
        state=np.asarray(fit.state),
        factor=np.asarray(fit.factor),
    )
    fitting = np.isfinite(seeds.odds) & (chi2 - pardoned < thresholds.SEED_CHI2[size])
    return seeds[fitting].distinct()


def weigh_perturbed(tracklets: TrackletTable, seeds: Seeds, log_density: np.ndarray) -> Seeds:
    """Those that still fit with the planets' pull, best first. Their states become osculating."""
    for least_odds in thresholds.PERTURBED_ODDS:
        if not len(seeds):
            break
        starts = starts_at(tracklets, seeds)
        fit = fit_perturbed(tracklets, starts)
        odds = np.asarray(fit.log_evidence) - _chance(starts, log_density)
        seeds = replace(seeds, odds=odds, state=np.asarray(fit.state))
        seeds = seeds[np.isfinite(fit.chi2) & (odds > least_odds)]
    return seeds.distinct()


def fit_seeds(tracklets: TrackletTable, starts: Starts) -> Seeds:
    """Those that pass the gates."""
    seeds = weigh_seeds(tracklets, starts, tracklets.log_density)
    return seeds[seeds.odds > thresholds.SEED_ODDS[starts.members.shape[1]]]


def matched_quadruplets(tracklets: TrackletTable, seeds: Seeds, matches: Matches) -> Starts:
    """Each triplet with each of its likeliest matches."""
    matches = matches[best_in_group(matches.orbit, -matches.odds, thresholds.FOURTHS_PER_TRIPLET)]
    starts = starts_at(tracklets, seeds[matches.orbit])
    return replace(starts, members=np.column_stack([starts.members, matches.tracklet]))


def forecast_quadruplets(forecaster: Forecaster, triplets: Seeds) -> Seeds:
    """Each triplet with its likeliest tracklets of a fourth night, by a forecast for each visit."""
    tracklets = forecaster.tracklets
    epochs = np.sort(tracklets.epoch[triplets.members], axis=1)
    apart = np.diff(epochs, axis=1).min(axis=1) > thresholds.APART_DAYS
    reach_days = np.where(apart, np.inf, thresholds.NEARBY_DAYS)
    matches = forecaster.on_conics(triplets.orbits, epochs=epochs, reach_days=reach_days)
    own_nights = tracklets.night[triplets.members[matches.orbit]]
    matches = matches[(own_nights != tracklets.night[matches.tracklet, None]).all(axis=1)]
    return fit_seeds(tracklets, matched_quadruplets(tracklets, triplets, matches))
