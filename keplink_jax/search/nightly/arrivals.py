"""What a delivery holds for an archive: new detections, repeated ones, corrections, withdrawals."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from keplink_jax.astrometry.observers import place_observers
from keplink_jax.astrometry.records import Records
from keplink_jax.astrometry.timescales import iso_dates
from keplink_jax.data.assembly import ungrouped_if_lone
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.grouping import SAME_PLACE, SAME_TIME
from keplink_jax.data.identity import detection_ids
from keplink_jax.io.archive.database import AMONG, Database
from keplink_jax.io.archive.detections import Stored, StoredNights, Why
from keplink_jax.kernels.constants import ARCSEC, DAY_S
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.runtime.groups import factorize, group_numbers
from keplink_jax.search.form.field import field_of, still_and_repeated
from keplink_jax.search.grow.given import same_detections

# A key of so many letters is a survey's own, and unique. A shorter one may only number the rows of
# a file, so what comes again under it is a correction only if it keeps its time or its place.
_UNIQUE_LETTERS = 12
# If over so many keep their time and move farther than this (rad), they are of another detector.
_MOST_MOVED_FAR, _NEAR = 10, 60 * ARCSEC
_MEASURED = ("magnitude", "rms_ra", "rms_dec", "rms_correlation", "rms_time")
_SAME_VALUE = 0.01  # as a share of an error, and in mag: what another format's rounding changes
_EXACT_PLACE, _EXACT_TIME = 0.01 * ARCSEC, 0.01 / DAY_S  # likewise, in the finest formats
_NAMES = ("name", "track_id", "designation", "mpc_name", "provisional")


class Delivery(NamedTuple):
    """What `add` has read."""

    detections: DetectionTable | None
    withdrawn: Records


class Arrivals(NamedTuple):
    new: Stored  # with the corrected ones, as they now are
    gone: Stored  # withdrawn or corrected, as they were
    replaced_by: dict[int, int]  # the ids of the corrected ones, old and new
    counts: Counter[str]


def _twins(wanted: Records, held: Records) -> Int[np.ndarray, "wanted"]:
    """The row of the same detection, or -1."""
    if not (len(wanted) and len(held)):
        return np.full(len(wanted), -1)
    rows = same_detections(wanted, held)
    return np.where(held.station[rows] == wanted.station, rows, -1)


def _under_the_same_key(new: Records, held: Records) -> Int[np.ndarray, "new"]:
    """The row of the same measurement, or -1. Without a key, its name and time stand for one."""
    both = Records.concatenate([held, new])
    exposure = np.where(both.detection_id == "", np.rint(both.mjd_utc / SAME_TIME), 0)
    key = np.where(both.detection_id == "", both.name, both.detection_id)
    group = group_numbers(factorize(key).which, factorize(both.station).which, exposure)
    own, theirs = group[len(held) :], group[: len(held)]
    row = np.full(len(both), -1)
    row[theirs] = np.arange(len(held))
    # Competing tracklets list a detection several times, and so do tables whose keys are no keys.
    is_single = np.bincount(own, minlength=len(both))[own] == 1
    rows = np.where((key[len(held) :] != "") & is_single, row[own], -1)
    if not (found := np.flatnonzero(rows >= 0)).size:
        return rows
    before, now = held[rows[found]], new[found]
    moved = length(now.sight() - before.sight())
    keeps_time = np.abs(now.mjd_utc - before.mjd_utc) < SAME_TIME
    are_rows = (keeps_time & (moved > _NEAR)).sum() > _MOST_MOVED_FAR
    is_same = (moved < _EXACT_PLACE) | (keeps_time & ~(are_rows & (moved > _NEAR)))
    is_same |= np.strings.str_len(now.detection_id.astype(str)) >= _UNIQUE_LETTERS
    rows[found[~is_same]] = -1
    return rows


def _is_remeasured(new: Records, old: Records) -> Bool[np.ndarray, "n"]:
    """A value that the new one does not state is no change."""
    changed = (new.band != "") & (new.band != old.band)
    for name in _MEASURED:
        now, before = getattr(new, name), getattr(old, name)
        changed |= np.abs(now - before) > _SAME_VALUE * np.minimum(np.abs(before), 1.0)
    return np.asarray(changed)


def _with_lasting_names(database: Database, table: DetectionTable, stored: Stored) -> Stored:
    """A tracklet whose name the archive has for another station or night gets a longer one."""
    records, first = stored.records, table.first_row
    query = f"SELECT name, station, night FROM tracklets WHERE name {AMONG}"
    used = {name: visit for name, *visit in database.run(query, table.names[table.names != ""])}
    names = table.names.copy()
    for k in (k for k, name in enumerate(names.tolist() if used else ()) if name in used):
        if used[names[k]] != [station := records.station[first[k]], table.night[k]]:
            (date,) = iso_dates(table.night[k : k + 1].astype(float), "D")
            names[k] = f"{names[k]}_{station}_{date.replace('-', '')}"
    return replace(stored, records=replace(records, track_id=names[table.tracklet]))


def _continues_a_tracklet(database: Database, table: DetectionTable) -> bool:
    query = f"SELECT 1 FROM tracklets WHERE name {AMONG} AND night {AMONG}"
    return bool(database.run(query, table.names, np.unique(table.night)).fetchone())


def _as_stored(database: Database, table: DetectionTable, files: np.ndarray) -> Stored:
    if table.size.max() == 1 and not _continues_a_tracklet(database, table):
        table = ungrouped_if_lone(table)
    records = replace(table.records, source=files[table.records.source])
    stored = Stored(table.ids().view(np.int64), table.night[table.tracklet], records)
    return _with_lasting_names(database, table, stored)


def _second_copies(table: DetectionTable) -> Int[np.ndarray, "n"]:
    """Their ids. Once its twin is linked, a search could no longer tell such a one."""
    if not len(unnamed := np.flatnonzero(table.records.unnamed)):
        return unnamed
    field = field_of(table.with_floors(), unnamed)
    return np.asarray(table.ids()[field.row[still_and_repeated(field)[1]]].view(np.int64))


def _corrections(given: Stored, held: Stored, is_out: np.ndarray) -> Int[np.ndarray, "given"]:
    """The row that each corrects, or -1. Alerts repeat a detection as it was, so that is none."""
    live = np.flatnonzero(~is_out)
    if not (len(live) and len(given)):
        return np.full(len(given), -1)
    rows = _under_the_same_key(given.records, held.records[live])
    rows = np.where((rows >= 0) & ~np.isin(given.id, held.id[is_out]), live[rows], -1)
    found = np.flatnonzero(rows >= 0)
    new, old = given.records[found], held.records[rows[found]]
    moved, wait = length(new.sight() - old.sight()), np.abs(new.mjd_utc - old.mjd_utc)
    is_exact = (moved < _EXACT_PLACE) & (wait < _EXACT_TIME)
    # One near by is a mere copy if its format rounds more, or if no key says that it is meant anew.
    is_rounded = (new.detection_id == "") | (new.rounding > np.nan_to_num(old.rounding))
    is_rounded &= (moved < SAME_PLACE) & (wait < SAME_TIME)
    rows[found[np.where(is_exact, ~_is_remeasured(new, old), is_rounded)]] = -1
    return rows


def _withdrawn(void: Records, among: Stored, current: np.ndarray) -> tuple[Stored, int]:
    """Those that the void rows name, and how many of these name none.

    One that the same delivery gives as `current` is their successor, unless it is the very same.
    """
    rows = _twins(void, among.records)
    named, void = among[rows[rows >= 0]], void[rows >= 0]
    is_same = (named.id == detection_ids(void).view(np.int64)) & ~_is_remeasured(
        void, named.records
    )
    named = named[is_same | ~np.isin(named.id, current)]
    return named[np.unique(named.id, return_index=True)[1]], int((rows < 0).sum())


def take_in(
    database: Database, nights: StoredNights, delivery: Delivery, files: np.ndarray
) -> Arrivals:
    """Store what is new, and set aside what is withdrawn or corrected."""
    table, void = delivery
    given = _as_stored(database, table, files) if table else nights.detections(np.zeros(0, int))
    seen = place_observers(void, nights.stations).night if len(void) else given.night[:0]
    about = np.unique(np.unique(np.append(given.night, seen))[:, None] + np.array([-1, 0, 1]))
    held = nights.detections(about, with_set_aside=True)
    is_out = np.isin(held.id, nights.aside(about, Why.WITHDRAWN, Why.CORRECTED))

    corrected, twin = _corrections(given, held, is_out), _twins(given.records, held.records)
    is_new, corrects = (corrected >= 0) | (twin < 0), corrected >= 0
    old, counts = held[corrected[corrects]], Counter[str]()
    names = {name: np.array(getattr(given.records, name)) for name in _NAMES} if len(old) else {}
    for name, column in names.items():  # a correction stays in its tracklet
        column[corrects] = getattr(old.records, name)
    given = replace(given, records=replace(given.records, **names))
    replaced_by = dict(zip(old.id.tolist(), given.id[corrects].tolist(), strict=True))
    nights.set_aside(old[old.id != given.id[corrects]], Why.CORRECTED)

    nights.add(new := given[is_new])
    named = new[new.records.track_id != ""]
    visits = {"station": named.records.station, "night": named.night}
    database.insert("tracklets", {"name": named.records.track_id} | visits)
    is_copy = np.isin(new.id, _second_copies(table) if table else ())
    nights.set_aside(new[is_copy], Why.REPEATED)

    current = np.append(new.id, held.id[twin[~is_new]])
    withdrawn, unknown = _withdrawn(void, Stored.concatenate([new, held]), current)
    withdrawn = withdrawn[~np.isin(withdrawn.id, np.append(held.id[is_out], old.id))]
    nights.set_aside(withdrawn, Why.WITHDRAWN)

    stays_out = int(is_out[twin[~is_new]].sum())
    counts["detections added"] = len(new) - len(old)
    counts["of those, second copies from one exposure"] = int(is_copy.sum())
    counts["detections that the archive had already"] = int((~is_new).sum()) - stays_out
    counts["detections that were withdrawn or corrected before, and stay out"] = stays_out
    counts["detections corrected"], counts["detections withdrawn"] = len(old), len(withdrawn)
    counts["withdrawn detections that the archive never had"] = unknown
    return Arrivals(new[~is_copy], Stored.concatenate([old, withdrawn]), replaced_by, +counts)
