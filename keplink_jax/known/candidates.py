"""The first look: which tracklets lie about where each catalogued orbit is, and move as it does."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Int

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.kernels.constants import NEAR_EARTH_AU
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.known import KnownOrbit, catalogue_requests
from keplink_jax.kernels.stages.matches import ForecastEpochs
from keplink_jax.kernels.thresholds import SEASON_DAYS
from keplink_jax.known import thresholds
from keplink_jax.runtime.lists import in_batches, send
from keplink_jax.runtime.steps import Step
from keplink_jax.search.attribution import Forecaster, Matches, in_slots

_REQUESTS = Step(catalogue_requests)
_SLOTS = 32  # stops in one integration, unless there is only one
_ORBITS_AT_ONCE = 1 << 16  # between two reports
_FEWEST_ORBITS = 256  # that are worth a worker of their own
_FORECASTS_PER_HIT = 4  # in a batch; far fewer of a catalogue's hit anything than of a linkage's


def _matches(
    forecaster: Forecaster,
    catalogue: Catalogue,
    stops: ForecastEpochs,
    which: Int[np.ndarray, "n"],
    some: np.ndarray,
    scale: int,
) -> Matches:
    tracklets, own = forecaster.tracklets, catalogue[which[some]]
    slots = 1 if len(stops.tracklet) == 1 else _SLOTS
    factor = thresholds.FIRST_WIDENING * own.factors(thresholds.FIRST_LEAST_BLUR)
    sent, found = (
        send(KnownOrbit(own.state, own.epoch, factor), scale * capacities.SEEDS // slots),
        [],
    )
    for part in in_slots(stops, slots):
        seen = {
            "mjd_tt": tracklets.epoch[part.tracklet],
            "observer": tracklets.observer[part.tracklet],
        }
        offered = forecaster.matches(
            _REQUESTS(planets=tracklets.planets, epochs=part, orbits=sent, **seen)
        )
        found.append(Matches(which[some][offered.orbit // slots], offered.tracklet, offered.odds))
    return Matches.concatenate(found)


def find_candidates(
    forecaster: Forecaster, catalogue: Catalogue, report: Callable[[int], None]
) -> Matches:
    """`report` hears how many orbits are done."""
    shape, span = shape_of(catalogue.state), np.ptp(forecaster.tracklets.epoch)
    near_days = max(thresholds.NEAR_STOP_DAYS, span / thresholds.MOST_NEAR_STOPS)
    found, done = [Matches(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))], 0
    # A tile waits for its slowest lane.
    steps = (
        np.abs(catalogue.epoch - forecaster.tracklets.epoch.mean())
        / np.minimum(shape.q, 2.5) ** 1.5
    )
    for kind, days in (
        (shape.q < NEAR_EARTH_AU, near_days),
        (shape.q >= NEAR_EARTH_AU, SEASON_DAYS),
    ):
        stops, everyone = forecaster.stops(days), np.flatnonzero(kind)
        everyone = everyone[np.argsort(steps[everyone], kind="stable")]
        most = capacities.SEEDS // (1 if len(stops.tracklet) == 1 else _SLOTS)
        for start in range(0, len(everyone), _ORBITS_AT_ONCE):
            which = everyone[start : start + _ORBITS_AT_ONCE]
            work = partial(_matches, forecaster, catalogue, stops, which)
            load, capacity = int(stops.end[-1]), _FORECASTS_PER_HIT * capacities.PAIRS
            found += in_batches(
                work, len(which), most=most, least=_FEWEST_ORBITS, load=load, capacity=capacity
            )
            report(done := done + len(which))
    return Matches.concatenate(found)
