"""The search in patches, from top to bottom.

1. Each patch is searched as any input is. A linkage whose path stays within it is *settled*, and
   takes its detections away from all that follows. So no object comes out twice.
2. The tracklets that drift fast are searched again, over the whole sky.
3. Whatever either step found and did not settle is linked anew, among the detections that lie along
   its path. So it comes out whole.
"""

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.weights import ErrorTable
from keplink_jax.data.identity import ids_of_rows
from keplink_jax.io.results.link_result import LinkResult, believed, orbits_of
from keplink_jax.runtime.bars import BarsWithin
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.groups import Ragged, take_in_turn
from keplink_jax.runtime.memory import release_freed_memory
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.runtime.processes import check_in
from keplink_jax.search.form.forming import Account, FormedTracklets, tabulate_tracklets
from keplink_jax.search.grow.moons import follow_moons
from keplink_jax.search.patches import fast, merging
from keplink_jax.search.patches.division import Division, folder_of
from keplink_jax.search.patches.parts import Drifting, Leads, PartFindings, SavedParts
from keplink_jax.search.patches.sky import Patch, divide
from keplink_jax.search.pipeline import Share, search, sweep
from keplink_jax.search.propose.budget import plan_budget
from keplink_jax.search.propose.sparse_tracks import SparseAccount
from keplink_jax.search.results.record import Found, describe_work
from keplink_jax.search.run import Run

_DROPPED_AT_A_TIME = 0.1  # of the drifting tracklets, if no patches can hold them


class _PatchSearch:
    def __init__(self, division: Division, catalogue: Catalogue | None, run: Run) -> None:
        self.stock, self.patches, self.capacity = division
        self.catalogue, self.run, self.bars = catalogue, run, run.monitor.bars
        kept = run.checkpoint.path and folder_of(run.checkpoint.path)
        self.parts = SavedParts(self.stock, kept, overwrite=run.checkpoint.overwrite)
        self.errors = ErrorTable.from_dict({})  # a later part need not find them out again
        self.done: list[str] = []
        self.unsettled: list[Leads] = [Leads.none()]

    def _run_of(self, name: str) -> Run:
        monitor, checkpoint = Monitor(BarsWithin(self.bars)), self.parts.checkpoint(name)
        return Run(self.run.settings, monitor, checkpoint, news=self.run.news)

    def _take_up(self, name: str) -> None:
        release_freed_memory()
        if name in self.parts and name not in self.done:
            found = self.parts.findings(name)
            self.stock.take(found.rows_taken())
            self.errors = found.errors.updated(self.errors)
            self.unsettled.append(found.leads[found.believed & ~found.settled])
            self.done.append(name)

    def _is_due(self, name: str) -> bool:
        return name not in self.parts and not self.run.so_far

    def _leads(self, result: LinkResult) -> Leads:
        rows = self.stock.rows_with(ids_of_rows(result.residuals))
        sizes = result.linkages["n_observations"].to_numpy()
        return Leads(Ragged(rows, sizes), *map(np.asarray, orbits_of(result)))

    def _link(self, name: str, rows: np.ndarray, within: Patch | Leads) -> None:
        """All that is `within` a patch, or else only the objects of some leads."""
        run, drifting = self._run_of(name), [Drifting.none()]

        def sift(formed: FormedTracklets) -> FormedTracklets:
            searched, drifting[0] = fast.sift(self.stock, formed)
            return searched

        share = Share(self.errors, sift) if isinstance(within, Patch) else Share(self.errors)
        with run.saving_if_stopped():
            outcome = search(self.stock.table(rows), None, self.catalogue, run, share=share)
        tables, record = outcome.tables._asdict(), Found.of(outcome, None, run).record
        result = LinkResult(**tables, record=record)
        leads = self._leads(result)
        if isinstance(within, Patch):
            wanted = np.ones(len(leads), bool)
            is_whole = fast.stays_within(self.stock, leads, within)
            tables |= {} if outcome.searched.known is None else {"known": outcome.searched.known}
        else:  # away from the paths, chance is not measured well
            wanted = is_whole = leads.rows.count(np.isin(leads.rows.values, within.rows.values)) > 0
            record = describe_work(run)
        likely, errors = wanted & believed(result), outcome.searched.assumed
        found = PartFindings(leads, wanted, likely, likely & is_whole, drifting[0], errors)
        self.parts.save(name, found, tables, record)

    def link_patches(self) -> list[str]:
        """The names of the parts, as for `complete`."""
        for k, patch in enumerate(self.patches):
            self.bars.update("linking patches", k, len(self.patches))
            rows = self.stock.rows_in(patch)
            if self._is_due(name := self.parts.name("patch", rows)) and len(rows):
                self._link(name, rows, patch)
            self._take_up(name)
        self.bars.update("linking patches", 1, 1)
        return list(self.done)

    def _shared_out(self, drifting: Drifting) -> Iterator[Drifting]:
        """The fastest would be in every patch. If that leaves no room, doubtful ones go first."""
        items = fast.as_items(self.stock, drifting)
        kept = np.lexsort((items.reach, drifting.doubtful))
        while (patches := divide(items.at(kept), self.capacity)) is None:
            kept = kept[: int(len(kept) * (1 - _DROPPED_AT_A_TIME))]
        if dropped := len(drifting) - len(kept):
            self.bars.say(f"fast tracklets left out for lack of {Option.MEMORY}: {dropped:,}")
        place, reach, _ = items.at(kept := np.sort(kept))
        for k, patch in enumerate(patches):
            self.bars.update("linking fast ones", k, len(patches))
            yield drifting[kept[patch.holds(place, reach)]]
        self.bars.update("linking fast ones", 1, 1)

    def _sweep(self, name: str, drifting: Drifting) -> None:
        run, (table, formed) = self._run_of(name), fast.as_formed(self.stock, drifting)
        run.checkpoint.path = None
        tracklets = run.stage(tabulate_tracklets, formed, table, self.errors)
        linkages = sweep(tracklets, None, plan_budget(tracklets, run.settings), run)
        linkages = run.stage(follow_moons, tracklets, linkages)
        rows = tracklets.detections_of(linkages.members) if len(linkages) else linkages.members
        rows = rows.holding(self.stock.rows_with(tracklets.stated.ids()[rows.values]))
        leads = Leads(rows, *map(np.asarray, linkages.orbits(tracklets)))
        everyone = np.ones(len(leads), bool)
        found = PartFindings(leads, everyone, everyone, ~everyone, Drifting.none(), self.errors)
        self.parts.save(name, found, {}, describe_work(run))

    def link_fast_ones(self, patches: list[str]) -> None:
        handed_on = (
            fast.still_free(self.stock, self.parts.findings(own).drifting) for own in patches
        )
        drifting = fast.still_free(self.stock, Drifting.concatenate(list(handed_on)))
        for own in self._shared_out(drifting) if len(drifting) else ():
            if self._is_due(name := self.parts.name("fast", own.rows.values)) and len(own):
                self._sweep(name, own)
            self._take_up(name)

    def complete(self) -> list[str]:
        leads, before = Leads.concatenate(self.unsettled), len(self.done)
        leads = leads[2 * self.stock.count_taken(leads.rows) <= leads.rows.length]
        leads, done = leads[np.argsort(-leads.rows.length, kind="stable")], 0
        leads = leads[take_in_turn(leads.rows, most_taken=1 / 2)] if len(leads) else leads
        for own, rows in fast.along_paths(self.stock, leads, self.capacity):
            self.bars.update("completing", done, len(leads))
            if self._is_due(name := self.parts.name("paths", rows)) and len(rows):
                self._link(name, rows, own)
            self._take_up(name)
            self.bars.update("completing", done := done + len(own), len(leads))
        return self.done[before:]


def search_in_patches(division: Division, catalogue: Catalogue | None, run: Run) -> Found:
    work, stock = _PatchSearch(division, catalogue, run), division.stock
    folder, say = run.checkpoint.path and run.checkpoint.path.parent, run.monitor.bars.say
    with closing(work.parts) as parts:
        say(f"to keep within its memory, this run takes {len(division.patches)} patches of sky")
        if run.checkpoint.was_resumed and not run.so_far:
            say("resuming from the checkpoint")
        if not (patches := work.link_patches()):
            raise InputError(f"{run.checkpoint.path}: the run has not finished a patch yet")
        work.link_fast_ones(patches)
        tables = merging.merged_tables(stock, parts, patches + work.complete(), folder)
        has_known = catalogue is not None and not run.news
        known = merging.merged_known(parts, patches, folder) if has_known else None
        record = merging.merged_record(stock, list(map(parts.record, work.done)), tables.linkages)
        check_in()  # or the first process might remove what another still reads
    lines = [*Account(**record["forming"]).lines()] if record["forming"] else []
    for k, line in enumerate([*lines, *SparseAccount(**record["sparse_tracks"]).lines()]):
        say("in all the patches, whose overlaps count twice: " * (k == 0) + line)
    return Found(tables, known, record | {"patches": len(division.patches)}, stock.account)
