"""Which tracklets could belong to an orbit: a forecast for each visit, a sky index, then K4."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.stages import capacities, matches
from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.kernels.stages.matches import WINDOWS, ForecastEpochs, ForecastRequest, Hit, Match
from keplink_jax.kernels.stages.n_body import linkage_requests
from keplink_jax.kernels.stages.seed_lists import Seed, Start
from keplink_jax.kernels.thresholds import SEASON_DAYS
from keplink_jax.orbits.n_body import CARRIED_AT_ONCE, FEWEST_SLOTS, carry_on_device
from keplink_jax.runtime.groups import best_in_group, run_starts
from keplink_jax.runtime.lists import fetch, in_batches, send
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.steps import Step
from keplink_jax.search import thresholds
from keplink_jax.search.seeds import Seeds, fit_seeds, usual_gates
from keplink_jax.search.sky_index import index_visits
from keplink_jax.tracking.table import TrackletTable

Result = TypeVar("Result")
_FORECAST, _SCORE = Step(matches.forecast_hits), Step(matches.score_hits)
_WITH_FOURTHS, _CARRIED = Step(matches.with_fourths), Step(linkage_requests, static=("scale",))
# In a batch. These leave each orbit room for 16 offers, and each forecast for one hit.
_ORBITS_AT_ONCE, _FORECASTS_AT_ONCE = capacities.MATCHES // 16, capacities.PAIRS
_FEWEST_ORBITS = 16  # that are worth a worker of their own: one tile of the integrator


@dataclass
class Matches(Rows):
    orbit: Int[np.ndarray, "n"]
    tracklet: Int[np.ndarray, "n"]
    odds: Float[np.ndarray, "n"]  # that the tracklet is that orbit's rather than chance


def _score(tracklets: TrackletTable, orbits: UncertainOrbit, hits: Buffer[Hit]) -> Buffer[Match]:
    columns = tracklets.device_columns
    return _SCORE(packed=tracklets.device_rows, tracklets=columns, orbits=orbits, hits=hits)


def with_fourths(
    tracklets: TrackletTable,
    triplets: Buffer[Seed],
    hits: Buffer[Hit],
    least_odds: float = -np.inf,
) -> Buffer[Start]:
    """Each triplet with its likeliest hits, if their odds add up to more than `least_odds`."""
    return _WITH_FOURTHS(
        packed=tracklets.device_rows,
        tracklets=tracklets.device_columns,
        triplets=triplets,
        matches=_score(tracklets, triplets.rows.orbit, hits),
        least_odds=least_odds,
        most=thresholds.FOURTHS_PER_TRIPLET,
    )


def in_slots(stops: ForecastEpochs, slots: int) -> Iterator[ForecastEpochs]:
    """So many at a time. Spare ones repeat the last, and have no visits."""
    count = len(stops.tracklet)
    for part in np.array_split(np.arange(count), -(-count // slots)):
        row = part[np.minimum(np.arange(slots), len(part) - 1)]
        spare = np.arange(slots) >= len(part)
        tracklet, begin, end = (np.asarray(column, np.int32)[row] for column in stops)
        yield ForecastEpochs(tracklet, begin, np.where(spare, begin, end))


class Forecaster:
    def __init__(self, tracklets: TrackletTable, among: Bool[np.ndarray, "tracklets"]) -> None:
        self.tracklets, self._index = tracklets, index_visits(tracklets, np.flatnonzero(among))
        self._dates = tracklets.epoch[self._index.leader]

    def quadruplets(self, triplets: Seeds) -> Seeds:
        """Each triplet with its likeliest tracklets of a fourth night, best first."""
        tracklets, epochs = self.tracklets, np.sort(self.tracklets.epoch[triplets.members], axis=1)
        apart = np.diff(epochs, axis=1).min(axis=1, keepdims=True) > thresholds.APART_DAYS
        reach_days = np.where(apart, np.inf, thresholds.NEARBY_DAYS)
        begin = np.searchsorted(self._dates, epochs - reach_days, "left")
        end = np.searchsorted(self._dates, epochs + reach_days, "right")
        begin[:, 1:] = np.maximum(begin[:, 1:], end[:, :-1])

        def extend(which: np.ndarray, scale: int) -> Seeds:
            rows = (triplets[which].for_device(), begin[which], end[which])
            sent = send(rows, scale * capacities.SEEDS)
            seeds, *windows = sent.rows
            hits = self._hits(sent.of(ForecastRequest(seeds.orbit, *windows)))
            starts = with_fourths(tracklets, sent.of(seeds), hits)
            density = tracklets.device_columns.log_density
            found = fit_seeds(tracklets, starts, size=4, gates=usual_gates(4), log_density=density)
            return Seeds.fetched(found, size=4)

        parts = self._in_batches(extend, (end - begin).sum(axis=1), most=_ORBITS_AT_ONCE)
        return Seeds.concatenate([Seeds.none(4), *parts]).distinct()

    def in_n_body(self, orbits: UncertainOrbit) -> Matches:
        """In every visit. An orbit is integrated to each season, and on a conic within it."""
        one_season = len(self._seasons.tracklet) == 1

        def match(which: np.ndarray, scale: int) -> Matches:
            own, found = jax.tree.map(lambda leaf: leaf[which], orbits), []
            looks = [self._as_they_are(own, scale)] if one_season else self._carried(own, scale)
            for requests in looks:
                found.append(offered := self.matches(requests))
                offered.orbit = which[offered.orbit // (1 if one_season else FEWEST_SLOTS)]
            return Matches.concatenate(found)

        forecasts = np.full(len(orbits.anchor), len(self._dates))
        most = _ORBITS_AT_ONCE if one_season else CARRIED_AT_ONCE
        return Matches.concatenate(self._in_batches(match, forecasts, most))

    def matches(self, requests: Buffer[ForecastRequest]) -> Matches:
        """Each under the place of its outlook."""
        found = fetch(_score(self.tracklets, requests.rows.orbit, self._hits(requests)))
        return Matches(*map(np.asarray, found))

    @staticmethod
    def _in_batches(
        work: Callable[[np.ndarray, int], Result], forecasts: Int[np.ndarray, "orbits"], most: int
    ) -> list[Result]:
        return in_batches(
            work,
            len(forecasts),
            most=most,
            least=_FEWEST_ORBITS,
            load=forecasts,
            capacity=_FORECASTS_AT_ONCE,
        )

    def _hits(self, requests: Buffer[ForecastRequest]) -> Buffer[Hit]:
        return _FORECAST(
            packed=self.tracklets.device_rows,
            tracklets=self.tracklets.device_columns,
            points=self._index.points,
            visits=self._index.visits,
            requests=requests,
        )

    @cached_property
    def _seasons(self) -> ForecastEpochs:
        return self.stops(SEASON_DAYS)

    def stops(self, days: float) -> ForecastEpochs:
        """Each stretch of so many days has one, at the visit that is nearest to its middle."""
        season = (self._dates - self._dates[0]) // days
        middle = self._dates[0] + days * (season + 0.5)
        central, begin = best_in_group(season, np.abs(self._dates - middle)), run_starts(season)
        return ForecastEpochs(self._index.leader[central], begin, np.append(begin[1:], len(season)))

    def _as_they_are(self, orbits: UncertainOrbit, scale: int) -> Buffer[ForecastRequest]:
        begin, end = np.zeros((2, len(orbits.anchor), WINDOWS), int)
        end[:, 0] = len(self._dates)
        return send(ForecastRequest(orbits, begin, end), scale * capacities.SEEDS)

    def _carried(self, orbits: UncertainOrbit, scale: int) -> Iterator[Buffer[ForecastRequest]]:
        """Each orbit at FEWEST_SLOTS stops in turn."""
        epoch = self.tracklets.epoch
        start = Orbit(orbits.state, epoch[orbits.anchor])
        sent = send((start, orbits.factor), scale * CARRIED_AT_ONCE)
        start, factor = sent.rows
        for stops in in_slots(self._seasons, FEWEST_SLOTS):
            carried = carry_on_device(self.tracklets, sent.of(start), epoch[stops.tracklet])
            yield _CARRIED(paths=carried, factor=factor, epochs=stops, scale=scale)
