"""The linkages that an archive holds, while an addition replaces some of them."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.records import Ledger, Source
from keplink_jax.data.identity import group_ids, ids_of_rows, other_names
from keplink_jax.io.archive.database import AMONG, Database
from keplink_jax.io.archive.detections import Stored
from keplink_jax.io.archive.sent import tracklets_sent
from keplink_jax.io.orbits.own_tables import EPOCH, read_own_table
from keplink_jax.io.results.mpc_tracklets import FORMED_NAME
from keplink_jax.io.results.orbit_columns import COVARIANCE, STATE
from keplink_jax.io.results.pieces import LINKAGES_AT_ONCE
from keplink_jax.io.tabular.arrow import table_of_arrow
from keplink_jax.kernels.numerics.sphere import length, sky_basis
from keplink_jax.runtime.groups import Ragged, factorize, mean_in_groups, run_starts
from keplink_jax.runtime.rows import Rows
from keplink_jax.search.results.tables import ResultTables
from keplink_jax.search.thresholds import RETIRE_ODDS

# As in one search, only such a linkage keeps its detections from all the others.
_SURE = f"(status = 'confirmed' AND log_odds > {RETIRE_ODDS})"
OVERLAPS = "(last_night >= ? AND first_night <= ?)"  # the nights from one to another
_RANKED_BY = ("status", "n_nights", "probability")


@dataclass
class Held(Rows):
    """Linkages of the archive, with their detections."""

    key: Int[np.ndarray, "n"]
    ids: Ragged
    nights: Ragged


class Former(NamedTuple):
    """A linkage as it was before this addition."""

    name: str
    night_of: dict[int, int]  # for the id of each detection


class _Rank(NamedTuple):
    """Of two linkages that share a detection, the greater stays."""

    confirmed: bool
    nights: int
    probability: float


def ids_in(found: ResultTables) -> Ragged:
    """Of each linkage's detections."""
    sizes = found.linkages["n_observations"].to_numpy()
    return Ragged(ids_of_rows(found.residuals).view(np.int64), sizes)


def _ranks(linkages: pa.Table) -> list[_Rank]:
    status, *others = (linkages[name].to_pylist() for name in _RANKED_BY)
    return list(map(_Rank, (own == "confirmed" for own in status), *others))


def _motions(residuals: pa.Table, owner: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """How many tracklets of each linkage show its motion, and their mean speed."""
    first = run_starts(factorize(residuals["tracklet"].combine_chunks()).which)
    last, time = np.append(first[1:], len(owner)) - 1, residuals["mjd_tt"].to_numpy()
    first, last = (own[time[last] > time[first]] for own in (first, last))
    ra, dec = (np.radians(residuals[name].to_numpy()) for name in ("ra_deg", "dec_deg"))
    sight = sky_basis(ra, dec).sight
    speed = length(sight[last] - sight[first]) / (time[last] - time[first])
    paired = np.bincount(owner[first], minlength=count)
    return {"paired": paired, "speed": mean_in_groups(owner[first], speed, count)}


class Holdings:
    """What is admitted has no name until `naming.py` has compared it with the `former` ones."""

    def __init__(self, database: Database) -> None:
        self._database, self.former = database, list[Former]()

    def keys(self, condition: str, *parameters: object) -> Int[np.ndarray, "n"]:
        query = f"SELECT key FROM linkages WHERE {condition} ORDER BY key"
        return np.asarray(self._database.integers(query, *parameters)[0])

    def held(self, keys: np.ndarray) -> Held:
        query = f"SELECT key, id, night FROM residuals WHERE key {AMONG} ORDER BY key, rowid"
        key, ids, nights = self._database.integers(query, keys)
        key, size = np.unique(key, return_counts=True)
        return Held(key, Ragged(ids, size), Ragged(nights, size))

    def orbits(self, keys: np.ndarray) -> Catalogue:
        """In the order of their keys."""
        columns, rest = ["key", EPOCH, *STATE, *COVARIANCE], f"WHERE key {AMONG} ORDER BY key"
        table = self._database.select("linkages", columns, rest, keys)
        ledger = Ledger(sources=[Source(str(self._database.folder), "", "row")])
        table = table.rename_columns(["object", *columns[1:]])
        orbits = read_own_table(table_of_arrow(table, ledger))
        ledger.stop_if_bad()
        return orbits

    def holders(self, nights: np.ndarray) -> np.ndarray:
        """The ids of the linked detections of these nights, and the keys of their linkages."""
        query = f"SELECT id, key FROM residuals WHERE night {AMONG}"
        return self._database.integers(query, np.unique(nights))

    def taken(self, nights: np.ndarray) -> Int[np.ndarray, "n"]:
        """The ids of the detections of these nights that are in sure linkages."""
        ids, keys = self.holders(nights)
        unsure = self.keys(f"key {AMONG} AND NOT {_SURE}", np.unique(keys))
        return np.asarray(ids[~np.isin(keys, unsure)])

    def speeds(self, condition: str, *parameters: object) -> Float[np.ndarray, "tracklets"]:
        """Of the tracklets in sure linkages."""
        rest = f"WHERE {_SURE} AND paired AND {condition}"
        table = self._database.select("linkages", ["speed", "paired"], rest, *parameters)
        return np.repeat(table["speed"].to_numpy(), table["paired"].to_numpy())

    def remove(self, keys: np.ndarray) -> Held:
        held, run = self.held(keys), self._database.run
        name = dict(run(f"SELECT key, linkage FROM linkages WHERE key {AMONG}", keys).fetchall())
        columns = held.key.tolist(), held.ids.lists(), held.nights.lists()
        for key, ids, nights in zip(*columns, strict=True):
            if name[key]:
                self.former.append(Former(name[key], dict(zip(ids, nights, strict=True))))
        for table in ("linkages", "residuals"):
            run(f"DELETE FROM {table} WHERE key {AMONG}", keys)
        return held

    def admit(
        self,
        found: ResultTables,
        among: Stored,
        wanted: Bool[np.ndarray, "linkages"] | bool = True,
        judged: Collection[int] = (),
    ) -> Held:
        """Take in linkages of detections that are `among` these. Returns those that they displace.

        The linkages of the `judged` keys had their say in the search, and give way. Any other does
        so only to a better one.
        """
        ids = ids_in(found)
        nights = ids.holding(among.night[among.rows_with(ids.values)])
        held_ids, held_keys = self.holders(nights.values)
        rivals = self.held(np.unique(held_keys[np.isin(held_ids, ids.values)]))
        # One that is found again as it was stays as it is, unless it now has a rival.
        is_alone = ~ids.holding(np.unique(ids.values, return_inverse=True)[1]).overlapping()
        is_same = is_alone & np.isin(group_ids(ids), group_ids(rivals.ids))
        stays, beaten = self._contest(found.linkages, ids, wanted & ~is_same, rivals, set(judged))
        displaced, rows = self.remove(beaten), ids.holding(np.arange(len(ids.values)))
        for start in range(0, len(chosen := np.flatnonzero(stays)), LINKAGES_AT_ONCE):
            some = chosen[start : start + LINKAGES_AT_ONCE]
            tables = found.linkages.take(some), found.residuals.take(rows[some].values)
            self._insert(*tables, ids[some], nights[some])
        return displaced

    def _contest(
        self, linkages: pa.Table, ids: Ragged, wanted: np.ndarray, rivals: Held, judged: set[int]
    ) -> tuple[Bool[np.ndarray, "linkages"], Int[np.ndarray, "some"]]:
        """The wanted ones that beat all their rivals, and the keys of those."""
        holders, beaten, stays = defaultdict(list), set[int](), wanted.copy()
        held_by = rivals.key[rivals.ids.owner].tolist()
        for detection, key in zip(rivals.ids.values.tolist(), held_by, strict=True):
            holders[detection].append(key)
        rest = f"WHERE key {AMONG} ORDER BY key"
        theirs = _ranks(self._database.select("linkages", _RANKED_BY, rest, rivals.key))
        rank_of, ranks = dict(zip(rivals.key.tolist(), theirs, strict=True)), _ranks(linkages)
        disputed = np.flatnonzero(wanted & (ids.count(np.isin(ids.values, rivals.ids.values)) > 0))
        for k, own in zip(disputed.tolist(), ids[disputed].lists(), strict=True):
            met = {key for detection in own for key in holders.get(detection, ())}
            stays[k] = all(key in judged or ranks[k] > rank_of[key] for key in met)
            beaten |= met if stays[k] else set()
        return stays, np.array(sorted(beaten), np.int64)

    def _insert(self, linkages: pa.Table, residuals: pa.Table, ids: Ragged, nights: Ragged) -> None:
        ((used,),) = self._database.run("SELECT coalesce(max(seq), 0) FROM sqlite_sequence")
        keys = used + 1 + np.arange(len(linkages))
        span = {"first_night": nights.fold(np.minimum), "last_night": nights.fold(np.maximum)}
        own = {"key": keys} | span | _motions(residuals, ids.owner, len(keys))
        self._database.insert("linkages", own | _unnamed(linkages))
        own = {"key": keys[ids.owner], "id": ids.values, "night": nights.values}
        columns = _unnamed(residuals) | self._lasting_names(residuals, ids.values, nights.values)
        self._database.insert("residuals", own | columns)

    def _lasting_names(
        self, residuals: pa.Table, ids: np.ndarray, nights: np.ndarray
    ) -> dict[str, object]:
        """A formed tracklet keeps the name that it was sent under, and takes no other's."""
        names, which = factorize(residuals["tracklet"].combine_chunks())
        first, run = np.unique(which, return_index=True)[1], self._database.run
        station = residuals["station"].take(first).to_pylist()
        visits = list(zip(station, nights[first].tolist(), strict=True))
        todo = [k for k, name in enumerate(names.tolist()) if FORMED_NAME.fullmatch(name)]
        sent = tracklets_sent(self._database, ids)
        lasting, formed = names.copy(), np.array(todo, np.int64)
        for row in np.flatnonzero(np.isin(ids, list(sent)) & np.isin(which, formed)).tolist():
            lasting[which[row]] = sent[int(ids[row])]
        while todo:
            query = f"SELECT name, station, night FROM tracklets WHERE name {AMONG}"
            used = {name: tuple(visit) for name, *visit in run(query, lasting[todo])}
            todo = [k for k in todo if used.get(lasting[k], visits[k]) != visits[k]]
            lasting[todo] = other_names(lasting[todo].tolist())
        entries = {"name": lasting[formed], "station": np.array(station, object)[formed]}
        self._database.insert("tracklets", entries | {"night": nights[first[formed]]})
        new = pa.array(lasting[which], pa.string())
        is_own = pc.equal(residuals["trkSub"], residuals["tracklet"])
        return {"tracklet": new, "trkSub": pc.if_else(is_own, new, residuals["trkSub"])}


def _unnamed(table: pa.Table) -> dict[str, object]:
    return {name: table[name] for name in table.column_names if name != "linkage"}
