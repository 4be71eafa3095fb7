"""Seeds: conics through three or four tracklets, with their odds against chance."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits.arcs import ANCHOR
from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages import capacities, matches, seed_lists
from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.kernels.stages.matches import ForecastRequest, Hit
from keplink_jax.kernels.stages.seed_lists import SLOTS, Chance, Gates, PerturbedRounds, Seed, Start
from keplink_jax.orbits.forecasts import Forecaster, forecast_batches, score_hits
from keplink_jax.orbits.two_body import all_slots, fit_on_device
from keplink_jax.runtime.groups import best_in_group, group_numbers
from keplink_jax.runtime.lists import ListStep, Unfetched, fetch, send
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.steps import Step
from keplink_jax.search import thresholds

SEED_ITERATIONS = 6  # a seed starts from an orbit that all but one of its members fit already
NO_LIMIT = 1 << 30
_SPAN_STEP_DAYS = 1024  # each span is one more compilation for an accelerator
_WEIGH = ListStep(seed_lists.weigh_seeds, sized_by="fits")
_WEIGH_PERTURBED = ListStep(seed_lists.weigh_perturbed, sized_by="lists", lengths=("span_days",))
_WITH_FOURTHS, _STARTS = Step(matches.with_fourths), Step(seed_lists.starts_of)


@dataclass
class Seeds(Rows):
    members: Int[np.ndarray, "n size"]  # the anchor first
    odds: Float[np.ndarray, "n"]
    state: Float[np.ndarray, "n 6"]  # at the anchor's epoch
    factor: Float[np.ndarray, "n 6 6"]  # F, where its covariance is F F'

    @classmethod
    def none(cls, size: int) -> "Seeds":
        members = np.zeros((0, size), np.int64)
        return cls(members, odds=np.zeros(0), state=np.zeros((0, 6)), factor=np.zeros((0, 6, 6)))

    @classmethod
    def fetched(cls, seeds: Buffer[Seed], size: int) -> "Seeds":
        members, odds, (_, state, factor) = fetch(seeds)
        return cls(*map(np.asarray, (members[:, :size].astype(np.int64), odds, state, factor)))

    @property
    def anchor(self) -> Int[np.ndarray, "n"]:
        return self.members[:, ANCHOR]

    def for_device(self) -> Seed:
        orbit = UncertainOrbit(self.anchor, self.state, self.factor)
        return Seed(all_slots(self.members), self.odds, orbit)

    def distinct(self) -> "Seeds":
        """The best orbit for each set of members, best first."""
        best = best_in_group(group_numbers(*np.sort(self.members, axis=1).T), -self.odds)
        return self[best[np.lexsort((*self.members[best].T, -self.odds[best]))]]


def distance_at_anchor(
    tracklets: TrackletTable, anchor: Int[np.ndarray, "n"], state: Float[np.ndarray, "n 6"]
) -> Float[np.ndarray, "n"]:
    """From its observer, au."""
    observer = Vec.of(tracklets.observer[anchor])
    return np.asarray(light_path(State.of(state), observer, Order.FIRST).offset.norm())


def members_of(seeds: Buffer[Start] | Buffer[Seed]) -> Unfetched:
    """For a monitor."""
    return Unfetched(seeds.of(seeds.rows.members), np.asarray)


def usual_gates(size: int) -> Gates:
    chi2, odds = thresholds.SEED_CHI2[size], thresholds.SEED_ODDS[size]
    return Gates(chi2=chi2, planets_share=0.0, odds=odds, per_anchor=NO_LIMIT)


def fit_seeds(
    tracklets: TrackletTable,
    starts: Buffer[Start],
    gates: Gates,
    log_density: AnyArray,
    iterations: int = SEED_ITERATIONS,
    slots: int = SLOTS,
    speed_scale: float = 1.0,
) -> Buffer[Seed]:
    """Those that pass the gates, against a density of unrelated tracklets that is on the device."""
    fits = fit_on_device(
        tracklets, starts, iterations=iterations, slots=slots, speed_scale=speed_scale
    )
    chance = Chance(log_density, tracklets.device_columns.magnitudes)
    return _WEIGH(starts=starts, fits=fits, chance=chance, gates=gates)


def weigh_perturbed(
    tracklets: TrackletTable, quadruplets: list[Buffer[Seed]], log_density: np.ndarray
) -> Buffer[Seed]:
    """Those that still fit with the planets' pull."""
    return _WEIGH_PERTURBED(
        packed=tracklets.device_rows,
        planets=tracklets.planets,
        epoch=tracklets.device_columns.motion.epoch,
        span_days=_SPAN_STEP_DAYS
        * math.ceil((tracklets.epoch[-1] - tracklets.epoch[0]) / _SPAN_STEP_DAYS),
        chance=Chance(log_density, tracklets.device_columns.magnitudes),
        lists=quadruplets,
        rounds=PerturbedRounds(*map(np.array, zip(*thresholds.PERTURBED_ROUNDS, strict=True))),
    )


def with_fourths(
    tracklets: TrackletTable, triplets: Buffer[Seed], hits: Buffer[Hit], least_odds: float = -np.inf
) -> Buffer[Seed]:
    """Each triplet with its likeliest hits, if their odds add up to more than `least_odds`."""
    return _WITH_FOURTHS(
        tracklets=tracklets.device_columns,
        triplets=triplets,
        matches=score_hits(tracklets, triplets.rows.orbit, hits),
        least_odds=least_odds,
        most=thresholds.FOURTHS_PER_TRIPLET,
    )


def quadruplets_of(forecaster: Forecaster, triplets: Seeds, speed_scale: float) -> Seeds:
    """Each triplet with its likeliest tracklets of a fourth night, best first."""
    tracklets, epochs = forecaster.tracklets, np.sort(forecaster.tracklets.epoch[triplets.members])
    apart = np.diff(epochs, axis=1).min(axis=1, keepdims=True) > thresholds.APART_DAYS
    reach_days = np.where(apart, np.inf, thresholds.NEARBY_DAYS)
    begin = np.searchsorted(forecaster.dates, epochs - reach_days, "left")
    end = np.searchsorted(forecaster.dates, epochs + reach_days, "right")
    begin[:, 1:] = np.maximum(begin[:, 1:], end[:, :-1])

    def extend(which: np.ndarray, scale: int) -> Seeds:
        rows = triplets[which].for_device(), begin[which], end[which]
        sent = send(rows, scale * capacities.SEEDS)
        seeds, *windows = sent.rows
        hits = forecaster.hits(sent.of(ForecastRequest(seeds.orbit, *windows)))
        extended = with_fourths(tracklets, sent.of(seeds), hits)
        starts = _STARTS(packed=tracklets.device_rows, seeds=extended)
        density = tracklets.device_columns.log_density
        fitted = fit_seeds(tracklets, starts, usual_gates(4), density, speed_scale=speed_scale)
        return Seeds.fetched(fitted, size=4)

    parts = forecast_batches(extend, (end - begin).sum(axis=1))
    return Seeds.concatenate([Seeds.none(4), *parts]).distinct()
