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
from keplink_jax.orbits.forecasts import Forecaster, Matches, in_slots
from keplink_jax.runtime.lists import in_batches, send
from keplink_jax.runtime.steps import Step

_REQUESTS = Step(catalogue_requests)
_SLOTS = 32  # epochs in one integration, unless there is only one
_ORBITS_AT_ONCE = 1 << 16  # between two reports
_FEWEST_ORBITS = 256  # that are worth a worker of their own


def _matches(
    forecaster: Forecaster,
    catalogue: Catalogue,
    epochs: ForecastEpochs,
    which: Int[np.ndarray, "n"],
    some: np.ndarray,
    scale: int,
) -> Matches:
    tracklets, own = forecaster.tracklets, catalogue[which[some]]
    slots = 1 if len(epochs.tracklet) == 1 else _SLOTS
    factor = thresholds.FIRST_WIDENING * own.factors(thresholds.FIRST_LEAST_RELATIVE_SIGMA)
    sent = send(KnownOrbit(own.state, own.epoch, factor), scale * capacities.SEEDS // slots)
    found = []
    for part in in_slots(epochs, slots):
        mjd_tt, observer = tracklets.epoch[part.tracklet], tracklets.observer[part.tracklet]
        seen = {"epochs": part, "mjd_tt": mjd_tt, "observer": observer}
        near = forecaster.answer(_REQUESTS(planets=tracklets.planets, orbits=sent, **seen))
        found.append(Matches(which[some][near.orbit // slots], near.tracklet, near.odds))
    return Matches.concatenate(found)


def find_candidates(
    forecaster: Forecaster, catalogue: Catalogue, report: Callable[[int], None]
) -> Matches:
    """`report` hears how many orbits are done."""
    shape, span = shape_of(catalogue.state), np.ptp(forecaster.tracklets.epoch)
    near_days = max(thresholds.NEAR_EPOCH_DAYS, span / thresholds.MOST_NEAR_EPOCHS)
    found, done = [Matches.none()], 0
    # A tile waits for its slowest lane.
    days_away = np.abs(catalogue.epoch - forecaster.tracklets.epoch.mean())
    steps = days_away / np.minimum(shape.q, 2.5) ** 1.5
    for kind, days in (
        (shape.q < NEAR_EARTH_AU, near_days),
        (shape.q >= NEAR_EARTH_AU, SEASON_DAYS),
    ):
        epochs, everyone = forecaster.epochs(days), np.flatnonzero(kind)
        everyone = everyone[np.argsort(steps[everyone], kind="stable")]
        most = capacities.SEEDS // (1 if len(epochs.tracklet) == 1 else _SLOTS)
        for start in range(0, len(everyone), _ORBITS_AT_ONCE):
            which = everyone[start : start + _ORBITS_AT_ONCE]
            work = partial(_matches, forecaster, catalogue, epochs, which)
            load, capacity = int(epochs.end[-1]), capacities.FORECASTS
            found += in_batches(
                work, len(which), most=most, least=_FEWEST_ORBITS, load=load, capacity=capacity
            )
            report(done := done + len(which))
    return Matches.concatenate(found)
