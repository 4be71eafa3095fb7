"""Which tracklets could belong to an orbit: a forecast for each visit, a sky index, then K4.

A visit is one station on one night.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.stages import capacities, matches
from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.kernels.stages.matches import WINDOWS, ForecastEpochs, ForecastRequest, Hit, Match
from keplink_jax.kernels.stages.n_body import linkage_requests
from keplink_jax.kernels.thresholds import SEASON_DAYS
from keplink_jax.orbits.n_body import FEWEST_SLOTS, PROPAGATED_AT_ONCE, paths_on_device
from keplink_jax.orbits.sky_index import index_visits
from keplink_jax.runtime.groups import best_in_group, run_starts
from keplink_jax.runtime.lists import ListStep, fetch, in_batches, send
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.steps import Step

Result = TypeVar("Result")
_FORECAST = ListStep(matches.forecast_hits, sized_by="requests")
_SCORE = ListStep(matches.score_hits, sized_by="hits")
_REQUESTS = Step(linkage_requests, static=("scale",))
_ORBITS_AT_ONCE = capacities.MATCHES // 16  # in a batch, which allows for 16 matches of each
_FEWEST_ORBITS = 16  # that are worth a worker of their own: one tile of the integrator


@dataclass
class Matches(Rows):
    orbit: Int[np.ndarray, "n"]
    tracklet: Int[np.ndarray, "n"]
    odds: Float[np.ndarray, "n"]  # that the tracklet is that orbit's rather than chance

    @classmethod
    def none(cls) -> "Matches":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


def score_hits(
    tracklets: TrackletTable, orbits: UncertainOrbit, hits: Buffer[Hit]
) -> Buffer[Match]:
    columns = tracklets.device_columns
    return _SCORE(packed=tracklets.device_rows, tracklets=columns, orbits=orbits, hits=hits)


def in_slots(epochs: ForecastEpochs, slots: int) -> Iterator[ForecastEpochs]:
    """So many at a time. Spare ones repeat the last, and have no visits."""
    count = len(epochs.tracklet)
    for part in np.array_split(np.arange(count), -(-count // slots)):
        row = part[np.minimum(np.arange(slots), len(part) - 1)]
        spare = np.arange(slots) >= len(part)
        tracklet, begin, end = (np.asarray(column, np.int32)[row] for column in epochs)
        yield ForecastEpochs(tracklet, begin, np.where(spare, begin, end))


def forecast_batches(
    work: Callable[[np.ndarray, int], Result], visits: Int[np.ndarray, "orbits"]
) -> list[Result]:
    """`in_batches`, for orbits that are forecast to so many visits. Each may bring one hit."""
    limits = {"most": _ORBITS_AT_ONCE, "least": _FEWEST_ORBITS, "capacity": capacities.PAIRS}
    return in_batches(work, len(visits), load=visits, **limits)


class Forecaster:
    """Looks for orbits `among` some tracklets. `dates` are those of their visits, in order."""

    def __init__(self, tracklets: TrackletTable, among: Bool[np.ndarray, "tracklets"]) -> None:
        self.tracklets, self.among = tracklets, np.flatnonzero(among)
        self._index = index_visits(tracklets, self.among)
        self.dates = tracklets.epoch[self._index.leader]
        tracklets.send()

    def epochs(self, days: float) -> ForecastEpochs:
        """Each stretch of so many days has one, at the visit that is nearest to its middle."""
        stretch = (self.dates - self.dates[0]) // days
        middle = self.dates[0] + days * (stretch + 0.5)
        central, begin = best_in_group(stretch, np.abs(self.dates - middle)), run_starts(stretch)
        end = np.append(begin[1:], len(stretch))
        return ForecastEpochs(self._index.leader[central], begin, end)

    def hits(self, requests: Buffer[ForecastRequest]) -> Buffer[Hit]:
        return _FORECAST(
            packed=self.tracklets.device_rows,
            tracklets=self.tracklets.device_columns,
            points=self._index.points,
            visits=self._index.visits,
            requests=requests,
        )

    def answer(self, requests: Buffer[ForecastRequest]) -> Matches:
        """Each match has the place of its request for its orbit."""
        scored = score_hits(self.tracklets, requests.rows.orbit, self.hits(requests))
        orbit, tracklet, odds = map(np.asarray, fetch(scored))
        return Matches(orbit.astype(np.int64), tracklet.astype(np.int64), odds)

    def matches(self, orbits: UncertainOrbit) -> Matches:
        """In every visit. An orbit is integrated to each season, and follows a conic within it."""
        seasons, epoch = self.epochs(SEASON_DAYS), self.tracklets.epoch

        def in_one_season(which: np.ndarray, scale: int) -> Matches:
            begin, end = np.zeros((2, len(which), WINDOWS), int)
            end[:, 0] = len(self.dates)
            request = ForecastRequest(jax.tree.map(lambda leaf: leaf[which], orbits), begin, end)
            found = self.answer(send(request, scale * capacities.SEEDS))
            return Matches(which[found.orbit], found.tracklet, found.odds)

        def in_seasons(which: np.ndarray, scale: int) -> Matches:
            start = Orbit(orbits.state[which], epoch[orbits.anchor[which]])
            sent, parts = send((start, orbits.factor[which]), scale * PROPAGATED_AT_ONCE), []
            start, factor = sent.rows
            for some in in_slots(seasons, FEWEST_SLOTS):
                paths = paths_on_device(self.tracklets, sent.of(start), epoch[some.tracklet])
                requests = _REQUESTS(paths=paths, factor=factor, epochs=some, scale=scale)
                parts.append(self.answer(requests))
            found = Matches.concatenate(parts)
            return Matches(which[found.orbit // FEWEST_SLOTS], found.tracklet, found.odds)

        visits = np.full(len(orbits.anchor), len(self.dates))
        if len(seasons.tracklet) == 1:
            return Matches.concatenate(forecast_batches(in_one_season, visits))
        limits = {
            "most": PROPAGATED_AT_ONCE,
            "least": _FEWEST_ORBITS,
            "capacity": capacities.FORECASTS,
        }
        return Matches.concatenate(in_batches(in_seasons, len(visits), load=visits, **limits))
