"""A search with the errors that the data bear out: once, or twice if it began with wrong ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keplink_jax.astrometry.observations import (
    Observations,
    details_of,
    regrouped,
    with_station_errors,
)
from keplink_jax.astrometry.weights import StationErrors, default_errors
from keplink_jax.errors import InputError
from keplink_jax.io.results.link_result import LinkResult
from keplink_jax.runtime.groups import Ragged
from keplink_jax.runtime.processes import check_in, own_share
from keplink_jax.search import thresholds
from keplink_jax.search.budget import Budget, plan_budget
from keplink_jax.search.checkpoint import Assumed, Checkpoint, assumed_in, describe_run
from keplink_jax.search.conflicts import Settled
from keplink_jax.search.designations import designated_proposals
from keplink_jax.search.earlier_run import earlier_proposals
from keplink_jax.search.findings import Findings
from keplink_jax.search.monitor import REFITTED, Monitor
from keplink_jax.search.progress import Progress
from keplink_jax.search.rehearsal import rehearsing
from keplink_jax.search.settings import Settings
from keplink_jax.search.station_errors import learn_errors
from keplink_jax.search.sweep import run_sweeps
from keplink_jax.tracking.forming import Grouped, form_tracklets
from keplink_jax.tracking.scatter import first_errors
from keplink_jax.tracking.table import TrackletTable


@dataclass(frozen=True, kw_only=True)
class Request:
    observations: Observations  # with those of the `earlier` result
    settings: Settings
    monitor: Monitor
    earlier: LinkResult | None
    checkpoint: Path | None
    overwrite: bool  # a checkpoint that does not apply is replaced rather than refused
    so_far: bool  # the result is what the checkpoint holds: nothing is searched or saved


class Searched(NamedTuple):
    grouped: Grouped
    tracklets: TrackletTable
    budget: Budget
    settled: list[Settled]
    assumed: Mapping[str, StationErrors]  # by the search, in place of those stations' defaults
    learned: Mapping[str, StationErrors]  # from its linkages

    def assumed_for(self, station: str) -> StationErrors:
        return self.assumed.get(station, default_errors(station))

    @property
    def errors(self) -> dict[str, StationErrors]:
        return dict(sorted({**self.assumed, **self.learned}.items()))


def _table_of(grouped: Grouped, read: Observations) -> TrackletTable:
    """A table cannot be empty, so where no tracklet was formed it holds one detection."""
    if len(grouped.observations):
        return TrackletTable(grouped.observations, doubtful=grouped.doubtful)
    return TrackletTable(regrouped(read, Ragged.of([[0]]), read.tracklets[:1]))


class _Round:
    def __init__(self, request: Request, assumed: Assumed) -> None:
        self.request, self.assumed = request, assumed
        settings, monitor, earlier = request.settings, request.monitor, request.earlier
        with monitor.timing("forming tracklets"):
            self.grouped = form_tracklets(
                with_station_errors(request.observations, assumed.errors),
                max_rate_deg_day=settings.max_rate_deg_day,
                effort=settings.effort,
            )
        with monitor.timing("attributables"):
            self.tracklets = tracklets = _table_of(self.grouped, request.observations)
        self.proposals = [] if earlier is None else earlier_proposals(tracklets, earlier)
        self.budget = plan_budget(tracklets, settings)
        run = describe_run(tracklets, settings, self.proposals)
        self.saved = Checkpoint(request.checkpoint, run, assumed, monitor)

    def search(self, resumed: Progress | None) -> Searched:
        request, tracklets, settled = self.request, self.tracklets, []
        if not request.so_far:
            if self.grouped.account is not None:
                request.monitor.formed(self.grouped.account)
            request.monitor.plan(tracklets, budget=self.budget, resumed=resumed is not None)
        if tracklets.has_rate.sum() > 2:
            try:
                settled = self._sweep(resumed)
            except (KeyboardInterrupt, InputError):
                self.saved.flush()
                raise
        with request.monitor.timing("learning errors"):
            learned = learn_errors(tracklets, [item.linkage for item in settled if not item.note])
        return Searched(self.grouped, tracklets, self.budget, settled, self.assumed.errors, learned)

    def _sweep(self, resumed: Progress | None) -> list[Settled]:
        request, monitor, budget = self.request, self.request.monitor, self.budget
        progress = resumed or Progress()
        findings = Findings(
            self.tracklets, progress=progress, monitor=monitor, indexed=budget.indexed
        )
        check_in()
        if resumed is None:
            with findings.pooled():
                monitor.counts[REFITTED] += findings.adopt(own_share(self.proposals))
                with monitor.timing("designated objects"):
                    designated = designated_proposals(self.tracklets)
                findings.adopt(own_share(designated))
        if not request.so_far:
            with rehearsing(findings.forecaster):
                run_sweeps(
                    findings, settings=request.settings, budget=budget, save=self.saved.offer
                )
        return findings.settled()


def _first_round(request: Request) -> tuple[_Round, Progress | None]:
    try:
        if (assumed := assumed_in(request.checkpoint)) is not None:
            resumed = _Round(request, assumed)
            return resumed, resumed.saved.load(indexed=resumed.budget.indexed)
    except InputError:
        if request.so_far or not request.overwrite:
            raise
    with request.monitor.timing("learning errors"):
        errors = first_errors(request.observations, request.settings.max_rate_deg_day)
    return _Round(request, Assumed(errors, from_linkages=False)), None


def _was_misled(observations: Observations, found: Searched) -> bool:
    least, most = thresholds.BEARABLE_ERROR_RATIOS
    ratios = {
        code: errors.independent / found.assumed_for(code).independent
        for code, errors in found.learned.items()
    }
    if not (far_off := [code for code, ratio in ratios.items() if not least < ratio < most]):
        return False
    affected = np.isin(observations.station, far_off) & details_of(observations).by_default
    return bool(affected.mean() > thresholds.MISLEADING_SHARE)


def search(request: Request) -> Searched:
    current, resumed = _first_round(request)
    found = current.search(resumed)
    is_last = request.so_far or current.assumed.from_linkages
    if is_last or not _was_misled(request.observations, found):
        return found
    request.monitor.searching_again(found.learned)
    request.monitor.counts[REFITTED] = 0
    again = Assumed(found.errors, from_linkages=True)
    del current, found
    return _Round(request, again).search(None)
