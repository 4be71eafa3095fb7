"""Forecasting an archive's linkages onto new detections, and growing those that meet any."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.archive.detections import Stored
from keplink_jax.kernels.thresholds import SEASON_DAYS
from keplink_jax.known.candidates import find_candidates
from keplink_jax.orbits.forecasts import Forecaster
from keplink_jax.runtime.groups import Ragged, best_in_group
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.runtime.rows import Rows
from keplink_jax.search.form.forming import FormedTracklets, form_tracklets
from keplink_jax.search.form.scatter import measure_scatter
from keplink_jax.search.nightly.addition import ACROSS_YEARS, Addition
from keplink_jax.search.nightly.holdings import OVERLAPS, Held, Holdings
from keplink_jax.search.nightly.nearby import may_drift_to, with_their_tracklets
from keplink_jax.search.nightly.refitting import fit_again
from keplink_jax.search.propose.memory import Tally
from keplink_jax.search.thresholds import NEARBY_DAYS, SURE_ODDS, WORTH_A_FIT_ODDS

# In a month of ZTF, a linkage takes so much while it is fitted among the detections about it.
_LINKAGE_BYTES = 120_000
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 1000, 20_000


@dataclass
class Encounters(Rows):
    """Where a linkage's forecast meets a new tracklet or detection."""

    key: Int[np.ndarray, "n"]
    ids: Ragged
    odds: np.ndarray

    @classmethod
    def none(cls) -> "Encounters":
        return cls(np.zeros(0, np.int64), Ragged.of([]), np.zeros(0))

    def nearly_certain(self, keys: np.ndarray) -> Ragged:
        """For each of these keys in ascending order, the ids of its best one if that is so."""
        best = self[best_in_group(self.key, -self.odds)]
        best, size = best[best.odds >= SURE_ODDS], np.zeros(len(keys), np.int64)
        size[np.searchsorted(keys, best.key)] = best.ids.length
        return Ragged(best.ids.values, size)


def _with_singles(table: DetectionTable, formed: FormedTracklets, new: Stored) -> DetectionTable:
    """The tracklets that have a new detection, and each such detection that was free to pair."""
    tracklets = Ragged(formed.detections.original, formed.detections.size)
    groups = Ragged.concatenate([tracklets, Ragged(formed.free, np.ones_like(formed.free))])
    names = np.append(formed.detections.names, np.full(len(formed.free), "", object))
    is_new = groups.count(np.isin(table.ids().view(np.int64), new.id)[groups.values]) > 0
    return table.regrouped(groups[is_new], names[is_new])


def _met(holdings: Holdings, keys: np.ndarray, table: DetectionTable) -> Encounters:
    if not (len(keys) and len(table)):
        return Encounters.none()
    orbits = holdings.orbits(keys)
    tracklets = TrackletTable(table, (orbits.epoch.min(), orbits.epoch.max())).with_lone_chance()
    forecaster = Forecaster(tracklets, np.ones(len(tracklets), bool))
    found = find_candidates(forecaster, orbits, lambda _: None)
    found = found[found.odds >= WORTH_A_FIT_ODDS]
    found = found[np.lexsort((found.tracklet, found.orbit))]  # whatever the batches
    ids = table.ids().view(np.int64)[tracklets.rows_of(found.tracklet)]
    return Encounters(keys[found.orbit], Ragged(ids, tracklets.size[found.tracklet]), found.odds)


def _likely_pairs(formed: FormedTracklets) -> Int[np.ndarray, "n"]:
    """The ids of the detections in tracklets that were given, or are not most likely chance's."""
    table = formed.detections
    return np.asarray(table.ids()[~formed.doubtful[table.tracklet]].view(np.int64))


def _encounters(addition: Addition, new: Stored) -> Iterator[Encounters]:
    """This forms the nights' tracklets, and notes them for the searches of later years."""
    holdings = addition.holdings
    for nights in addition.nights.in_batches(np.unique(new.night)):
        table = addition.table(stored := addition.nights.detections(nights))
        errors = measure_scatter(table).updated(addition.errors)
        formed = form_tracklets(table, errors, addition.run.settings, Monitor())
        addition.nights.set_paired(stored[np.isin(stored.id, _likely_pairs(formed))])
        table = _with_singles(table.with_errors(errors), formed, new)
        season = int(nights[0] - SEASON_DAYS), int(nights[-1] + SEASON_DAYS)
        yield _met(holdings, holdings.keys(OVERLAPS, *season), table)
        with addition.run.monitor.timing(ACROSS_YEARS):
            afar = holdings.keys(f"arc_days > ? AND NOT {OVERLAPS}", NEARBY_DAYS, *season)
            from_afar = _met(holdings, afar, table)
        yield from_afar


def _in_pieces(state: np.ndarray, addition: Addition) -> list[np.ndarray]:
    """The rows of these orbits, ascending in each piece. A piece is a slice of the sky."""
    room = addition.limit.bytes - Tally().peak_bytes(addition.run.settings)
    at_once = np.clip(room // _LINKAGE_BYTES, _FEWEST_AT_ONCE, _MOST_AT_ONCE)
    order = np.argsort(np.arctan2(state[:, 1], state[:, 0]), kind="stable")
    return list(map(np.sort, np.array_split(order, int(-(-len(state) // at_once)))))


def _grow(
    addition: Addition,
    keys: np.ndarray,
    met: Encounters,
    new: Stored,
    gone: Stored,
    replaced_by: Mapping[int, int],
) -> Iterator[Held]:
    """Yields the linkages that are replaced."""
    holdings, nights = addition.holdings, addition.nights
    held, orbits = holdings.held(keys), holdings.orbits(keys)
    yield holdings.remove(held.key[held.ids.count(np.isin(held.ids.values, gone.id)) > 0])
    ids = np.array([replaced_by.get(own, own) for own in held.ids.values.tolist()], np.int64)
    recent = addition.recent_nights(Stored.concatenate([new, gone]))
    for rows in _in_pieces(orbits.state, addition):
        own, theirs = held[rows], met[np.isin(met.key, keys[rows])]
        sought = new[np.isin(new.id, theirs.ids.values)]
        about = Stored.concatenate([sought, gone[np.isin(gone.id, own.ids.values)]])
        free = addition.unlinked(recent)
        free = free[with_their_tracklets(free, may_drift_to(free, about))]
        linked = nights.detections(own.nights.values, only=own.ids.values)
        if not len(stored := Stored.concatenate([linked, free[~np.isin(free.id, linked.id)]])):
            continue
        found = fit_again(
            addition.table(stored),
            held=held.ids.holding(ids)[rows],
            hoped=theirs.nearly_certain(own.key),
            orbits=orbits[rows].orbits,
            errors=(addition.errors, addition.faint),
            catalogue=addition.catalogue,
        )
        if found is not None:
            yield holdings.admit(found, stored, judged=own.key.tolist())


def extend_linkages(
    addition: Addition, new: Stored, gone: Stored, replaced_by: Mapping[int, int]
) -> Stored:
    """Those that meet a `new` detection, or had one that is `gone`.

    Returns the new detections, with any that have lost their linkage and so are news again.
    """
    holdings = addition.holdings
    met = Encounters.concatenate([Encounters.none(), *_encounters(addition, new)])
    ids, holder = holdings.holders(gone.night)
    if not len(keys := np.union1d(met.key, holder[np.isin(ids, gone.id)])):
        return new
    before = Held.concatenate(list(_grow(addition, keys, met, new, gone, replaced_by)))
    ids, nights = before.ids.values, before.nights.values
    is_free = ~np.isin(ids, holdings.holders(nights)[0])
    freed = addition.nights.detections(nights[is_free], only=ids[is_free])
    return Stored.concatenate([new, freed[~np.isin(freed.id, new.id)]])
