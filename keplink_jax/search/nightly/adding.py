"""One addition to an archive, from top to bottom.

1. What is new is stored, and what is withdrawn, corrected or catalogued is set aside.
2. The linkages are forecast onto the new detections, and those that meet any are fitted again.
3. What is left is searched with the unlinked detections of the weeks about it.
4. Its tracklets and short linkages ask for partners among those of other years.
5. The linkages get their names.

Every search is the usual one, except that it seeks only what has a new detection.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.records import Ledger
from keplink_jax.astrometry.timescales import iso_dates
from keplink_jax.astrometry.weights import ErrorTable, FaintErrors
from keplink_jax.data.assembly import assemble
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.identity import ids_of_rows
from keplink_jax.io.archive.database import AMONG, Database
from keplink_jax.io.archive.detections import Nights, Stored, Why
from keplink_jax.io.archive.results import Change
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.thresholds import SEASON_DAYS
from keplink_jax.known.setting_aside import SET_ASIDE, find_known
from keplink_jax.runtime.bars import Bars, BarsWithin
from keplink_jax.runtime.errors import Option
from keplink_jax.runtime.groups import Ragged
from keplink_jax.runtime.messages import some_names
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.runtime.processes import check_in
from keplink_jax.search import thresholds
from keplink_jax.search.form.forming import form_tracklets
from keplink_jax.search.form.scatter import measure_scatter
from keplink_jax.search.nightly.arrivals import Arrivals, Delivery, take_in
from keplink_jax.search.nightly.extending import NewTracklets, Sightings, fit_again
from keplink_jax.search.nightly.holdings import Held, Holdings
from keplink_jax.search.nightly.naming import name_linkages
from keplink_jax.search.nightly.nearby import RECENT_DAYS, days_from, may_drift_to
from keplink_jax.search.patches.division import Division
from keplink_jax.search.patches.limit import Intake, MemoryLimit, TooLarge
from keplink_jax.search.patches.linking import search_in_patches
from keplink_jax.search.pipeline import search
from keplink_jax.search.results.record import Found
from keplink_jax.search.run import News, Run

_LINKAGES_AT_ONCE = 20_000  # with the detections about them, they take about a gigabyte
_ROW_BYTES = 1000  # of a detection that waits in memory beside a search, in two tables
# A linkage asks across years on each of its first nights. The index knows an arc by three of them,
# so further ones add little.
_ASKING_NIGHTS = 6
_FORECAST, _RECENT, _YEARS = "extending linkages", "linking the last weeks", "asking across years"
_OVERLAPS = "(last_night >= ? AND first_night <= ?)"  # of a linkage, with two nights


class Catalogued(NamedTuple):
    orbits: Catalogue
    digest: str  # of its files


class Addition:
    """Nothing that it does stays unless its database is committed."""

    def __init__(
        self, database: Database, run: Run, limit: MemoryLimit, known: Catalogued | None
    ) -> None:
        self._database, self._run, self._limit, self._known = database, run, limit, known
        self.number = database.run(
            "SELECT coalesce(max(addition), 0) + 1 FROM additions"
        ).fetchone()[0]
        self.nights, self._holdings = Nights(database, self.number), Holdings(database)
        self._errors = ErrorTable.from_dict(database.setting("errors"))
        self._faint = FaintErrors.from_dict(database.setting("faint errors"))
        self._causes: dict[int, str] = {}  # why some detections left their linkages
        self.counts, self.news = Counter[str](), list[str]()  # for the user

    def link(self, delivery: Delivery, files: np.ndarray) -> dict[str, Any]:
        """Returns the record of its search of the last weeks, if there was one."""
        timing, bars = self._run.monitor.timing, self._run.monitor.bars
        with timing("storing"):
            arrivals = take_in(self._database, self.nights, delivery, files)
            self._tell_of(arrivals)
        with timing("identifying"):
            gone = Stored.concatenate([arrivals.gone, *self._identified()])
        with timing(_FORECAST):
            bars.update(_FORECAST, 0, 1)
            new = arrivals.new[~np.isin(arrivals.new.id, self.nights.aside(arrivals.new.night)[0])]
            new = self._extend(new, gone, arrivals.replaced_by)
            bars.update(_FORECAST, 1, 1)
        record: dict[str, Any] = {}
        if len(new):
            with timing(_RECENT):
                record = self._link_recent(new)
            with timing(_YEARS):
                self._link_across_years(new)
        with timing("naming"):
            self._name()
        return record

    def _table(self, stored: Stored) -> DetectionTable:
        records, sources = self.nights.with_sources(stored.records)
        return assemble(records.compacted(), self.nights.stations, Ledger(sources=sources), ())

    def _tell_of(self, arrivals: Arrivals) -> None:
        self.counts += arrivals.counts
        ids = arrivals.gone.id.tolist()
        self._causes |= {
            own: Why.CORRECTED if own in arrivals.replaced_by else Why.WITHDRAWN for own in ids
        }
        query = f"SELECT count(*) FROM sent_detections WHERE id {AMONG}"
        ((sent,),) = self._database.run(query, arrivals.gone.id)
        self.counts["of the corrected and withdrawn, sent already (tell the MPC)"] = sent
        query = "SELECT coalesce(max(night), 0) FROM parts WHERE addition < ?"
        ((latest,),) = self._database.run(query, self.number)
        added = arrivals.new.night[~np.isin(arrivals.new.id, list(arrivals.replaced_by.values()))]
        if len(late := np.unique(added[added < latest])):
            dates = some_names(iso_dates(late.astype(float), "D").tolist())
            self.news.append(f"came late, and was linked with the nights on both sides: {dates}")

    def _identified(self) -> Iterator[Stored]:
        """The detections of catalogued objects, in the nights that the catalogue has not seen."""
        if self._known is None:
            if self._database.setting("catalogue"):
                self.news.append(f"no {Option.KNOWN} this time, so known objects are linked as new")
            return
        nights = self.nights.listed(unless_compared_with=self._known.digest)
        if self.number > 1 and self._database.setting("catalogue") != {
            "digest": self._known.digest
        }:
            self.news.append(
                f"the catalogue is new, and was compared with all {len(nights):,} nights"
            )
        self._database.set("catalogue", {"digest": self._known.digest})
        for some in self.nights.in_batches(nights):
            if not len(stored := self.nights.detections(some)):
                continue
            table = self._table(stored)
            is_known, found = find_known(table, self._known.orbits, Monitor(self._within()))
            ids = ids_of_rows(found).view(np.int64)
            stale = f"DELETE FROM known WHERE night {AMONG} AND status NOT {AMONG}"
            self._database.run(stale, some, np.array(SET_ASIDE))
            own = {
                "night": stored.night[stored.rows_with(ids)],
                "id": ids,
                "addition": np.full(len(ids), self.number),
            }
            self._database.insert(
                "known", own | dict(zip(found.column_names, found.columns, strict=True))
            )
            called = dict(zip(ids.tolist(), found["object"].to_pylist(), strict=True))
            rows, ids = is_known[table.tracklet], table.ids().view(np.int64)
            for own_id, first in zip(
                ids[rows].tolist(), ids[table.first_row[table.tracklet[rows]]].tolist(), strict=True
            ):
                self._causes[own_id] = f"identified as {called[first] or 'a catalogued object'}"
            self.nights.set_aside(known := stored[np.isin(stored.id, ids[rows])], Why.KNOWN)
            self.counts["detections of catalogued objects, set aside"] += len(known)
            yield known
        self.nights.set_compared(nights, self._known.digest)

    def _within(self) -> BarsWithin:
        return BarsWithin(self._run.monitor.bars)

    def _forecast(self, new: Stored) -> Iterator[Sightings]:
        """It also notes which detections are in tracklets, for the searches of later years."""
        for nights in self.nights.in_batches(np.unique(new.night)):
            table = self._table(stored := self.nights.detections(nights))
            errors = measure_scatter(table).updated(self._errors)
            formed = form_tracklets(table, errors, self._run.settings, Monitor())
            likely = ~formed.doubtful & (formed.detections.size > 1)
            likely |= ~formed.detections.regroupable[formed.detections.first_row]
            paired = formed.detections.ids()[likely[formed.detections.tracklet]].view(np.int64)
            self.nights.set_paired(stored[np.isin(stored.id, paired)])
            tracklets = NewTracklets(table.with_errors(errors), formed, new.id)
            span = int(nights[0] - SEASON_DAYS), int(nights[-1] + SEASON_DAYS)
            keys = self._holdings.keys(_OVERLAPS, *span)
            yield tracklets.met_by(keys, self._holdings.orbits(keys))
            with self._run.monitor.timing(_YEARS):
                keys = self._holdings.keys(
                    f"arc_days > ? AND NOT {_OVERLAPS}", thresholds.NEARBY_DAYS, *span
                )
                from_afar = tracklets.met_by(keys, self._holdings.orbits(keys))
            yield from_afar

    def _recent(self, new: Stored) -> np.ndarray:
        nights = self.nights.listed()
        return nights[days_from(nights, new.night) <= RECENT_DAYS]

    def _unlinked_near(self, new: Stored) -> Stored:
        """Any tracklet may be of a fast object, and so may any pair of the last few nights."""
        nights = self._recent(new)
        free = self.nights.detections(nights, without=self._holdings.taken(nights))
        kept = np.isin(free.id, self.nights.paired(nights))
        kept |= days_from(free.night, new.night) <= thresholds.DOUBTFUL_NIGHTS
        kept[~kept] = may_drift_to(free[~kept], new)
        return free[kept]

    def _detections_of(self, held: Held) -> Stored:
        return self.nights.detections(held.nights.values, only=held.ids.values)

    def _extend(self, new: Stored, gone: Stored, replaced_by: dict[int, int]) -> Stored:
        """Returns the new detections, and those that have lost their linkage."""
        holdings, met = self._holdings, [Sightings(new.id[:0], Ragged.of([])), *self._forecast(new)]
        ids, keys = holdings.holders(gone.night)
        broken = np.unique(keys[np.isin(ids, gone.id)])
        key, hoped = (
            np.concatenate([own.key for own in met]),
            Ragged.concatenate([own.ids for own in met]),
        )
        held = holdings.held(np.union1d(key, broken))
        orbits, owner = (
            holdings.orbits(held.key).orbits,
            np.searchsorted(held.key, key)[hoped.owner],
        )
        hoped = Ragged(
            hoped.values[np.argsort(owner, kind="stable")], np.bincount(owner, minlength=len(held))
        )
        released = [holdings.remove(broken)]
        in_use = held.ids.holding(
            np.array([replaced_by.get(own, own) for own in held.ids.values.tolist()], np.int64)
        )
        for start in range(0, len(held), _LINKAGES_AT_ONCE):
            some = slice(start, start + _LINKAGES_AT_ONCE)
            own = self._detections_of(held[some])
            about = (
                Stored.concatenate([new, own[days_from(own.night, gone.night) == 0]])
                if len(gone)
                else new
            )
            free = self._unlinked_near(about) if len(about) else new
            stored = Stored.concatenate([own, free[~np.isin(free.id, own.id)]])
            if not len(stored):
                continue
            start_from = Orbit(orbits.state[some], orbits.epoch[some])
            errors, catalogue = (self._errors, self._faint), self._known and self._known.orbits
            found = fit_again(
                self._table(stored), in_use[some], hoped[some], start_from, errors, catalogue
            )
            if found is not None:
                released.append(holdings.admit(found, stored, judged=held.key[some].tolist()))
            check_in()
        was_linked = Held.concatenate(released)
        is_free = ~np.isin(was_linked.ids.values, holdings.holders(was_linked.nights.values)[0])
        freed = self.nights.detections(
            was_linked.nights.values[is_free], only=was_linked.ids.values[is_free]
        )
        return Stored.concatenate([new, freed[~np.isin(freed.id, new.id)]])

    def _search(self, stored: Stored, asking: np.ndarray, speeds: np.ndarray, bars: Bars) -> Found:
        news = News(asking.view(np.uint64), self._errors, self._faint, speeds)
        run, catalogue = (
            Run(self._run.settings, Monitor(bars), news=news),
            self._known and self._known.orbits,
        )
        intake = Intake.of(self._table(stored))._replace(held_bytes=_ROW_BYTES * len(stored))
        work = replace(self._limit, run=run).plan(intake, catalogue)
        del intake  # its table may now be on the disk
        if isinstance(work, Division):
            return search_in_patches(work, catalogue, run)
        return Found.of(search(work, None, catalogue, run), None, run)

    def _holds_any(self, found: Found, ids: np.ndarray) -> np.ndarray:
        linkages, _, residuals = found.tables
        own = Ragged(ids_of_rows(residuals).view(np.int64), linkages["n_observations"].to_numpy())
        return own.count(np.isin(own.values, ids)) > 0

    def _link_recent(self, new: Stored) -> dict[str, Any]:
        stored, nights = self._unlinked_near(new), self._recent(new)
        is_new = np.isin(stored.id, new.id)
        if not is_new.any() or len(np.unique(stored.night)) < thresholds.CANDIDATE_NIGHTS:
            return {}
        speeds = self._holdings.speeds(_OVERLAPS, int(nights[0]), int(nights[-1]))
        bars = self._run.monitor.bars
        bars.update(_RECENT, 0, 1)
        found = self._search(stored, new.id, speeds, bars if is_new.all() else self._within())
        self._holdings.admit(found.tables, stored, self._holds_any(found, new.id))
        bars.update(_RECENT, 1, 1)
        self._keep_errors(found.record)
        return found.record

    def _keep_errors(self, record: dict[str, Any]) -> None:
        learned = {
            code: (own["sigma_arcsec"], own["shared_arcsec"])
            for code, own in record["station_errors"].items()
        }
        self._errors = self._errors.updated(ErrorTable.from_dict(learned))
        self._faint = self._faint.updated(FaintErrors.from_dict(record["faint_errors"]))
        self._database.set("errors", self._errors.to_dict())
        self._database.set("faint errors", self._faint.to_dict())

    def _link_across_years(self, new: Stored) -> None:
        holdings, nights = self._holdings, self.nights.listed()
        gap = days_from(nights, new.night)
        nights, earlier = nights[gap <= self._run.settings.max_gap_days], nights[gap > RECENT_DAYS]
        if not len(earlier := np.intersect1d(earlier, nights)):
            return
        short, span = f"arc_days < {thresholds.SHORT_ARC_DAYS}", (int(nights[0]), int(nights[-1]))
        asking = holdings.held(
            holdings.keys(f"linkage IS NULL AND {short} AND n_nights <= ?", _ASKING_NIGHTS)
        )
        # No forecast reaches a night from a short linkage of another season.
        near = int(new.night.max() - SEASON_DAYS), int(new.night.min() + SEASON_DAYS)
        afar = holdings.keys(f"{short} AND {_OVERLAPS} AND NOT {_OVERLAPS}", *span, *near)
        arcs = Held.concatenate([asking, holdings.held(afar)])
        unlinked = np.setdiff1d(self.nights.paired(nights), holdings.taken(nights))
        askers = np.union1d(np.intersect1d(unlinked, new.id), asking.ids.values)
        wanted = np.union1d(unlinked, arcs.ids.values)
        if not len(askers):
            return
        bars = self._run.monitor.bars
        bars.update(_YEARS, 0, 1)
        try:
            stored = self.nights.detections(np.union1d(nights, arcs.nights.values), only=wanted)
            if np.isin(stored.night, earlier).any():
                speeds = holdings.speeds(f"key NOT {AMONG}", arcs.key)
                found = self._search(stored, askers, speeds, self._within())
                is_wanted = self._holds_any(found, askers) & (
                    found.tables.linkages["arc_days"].to_numpy() > RECENT_DAYS
                )
                holdings.admit(found.tables, stored, is_wanted)
        except TooLarge as refusal:
            self.news.append(
                f"not linked with other years ({Option.MAX_GAP} takes fewer): {refusal}"
            )
        bars.update(_YEARS, 1, 1)

    def _name(self) -> None:
        database, present = (
            self._database,
            self._holdings.held(self._holdings.keys("linkage IS NULL")),
        )
        named = database.setting("names").get("used", 0)
        sets = list(map(set, present.ids.lists()))
        names, events = name_linkages(self._holdings.former, sets, named, self._causes)
        for name, key in zip(names, present.key.tolist(), strict=True):
            database.run("UPDATE linkages SET linkage = ? WHERE key = ?", name, key)
        changes = Counter(event.change for event in events)
        database.set("names", {"used": named + changes[Change.NEW]})
        rows = [{**event._asdict(), "addition": self.number} for event in sorted(events)]
        database.insert("history", pa.Table.from_pylist(rows))
