"""An archive as the tables of a result: all of it, or what some additions changed."""

import json
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.io.archive.database import AMONG, Database, reading
from keplink_jax.io.results.members import members_of, with_evidence
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.runtime.messages import warn


class Change(StrEnum):
    NEW = "new"
    GROWN = "grown"
    MERGED = "merged"
    SPLIT = "split"  # it lost detections, and gained none or lost them to another linkage
    DROPPED = "dropped"


class ArchivedTables(NamedTuple):
    linkages: pa.Table
    members: pa.Table
    residuals: pa.Table
    known: pa.Table | None
    changes: pa.Table
    record: dict[str, Any]


def _from(database: Database, table: str, first: str) -> list[str]:
    """The columns of the result, which follow the archive's own."""
    names = list(database.columns(table))
    return names[names.index(first) :]


def linkages_in(database: Database, names: np.ndarray | None = None) -> pa.Table:
    """All, or those of these names; the oldest first, and each with its `key`."""
    columns = ["key", *_from(database, "linkages", "linkage")]
    which, given = ("", ()) if names is None else (f"WHERE linkage {AMONG}", (names,))
    return database.select(
        "linkages", columns, f"{which} ORDER BY length(linkage), linkage", *given
    )


def _residuals(database: Database, linkages: pa.Table) -> pa.Table:
    keys, columns = linkages["key"], ["key", *_from(database, "residuals", "tracklet")]
    rest = f"WHERE key {AMONG} ORDER BY key, rowid"
    table = database.select("residuals", columns, rest, keys.to_numpy())
    owner = pc.index_in(table["key"], keys.combine_chunks())
    table = table.set_column(0, "linkage", linkages["linkage"].take(owner))
    return with_evidence(table.take(pc.sort_indices(owner)))


def _record(database: Database, linkages: pa.Table, since: int) -> dict[str, Any]:
    """That of the last addition, with the files of all and the counts of these linkages."""
    last = database.run("SELECT record FROM additions ORDER BY addition DESC").fetchone()
    record: dict[str, Any] = {"format_version": FORMAT_VERSION, "counts": {}, "archive": {}}
    record |= json.loads(last[0]) if last else {}
    files = database.select("files", ["name", "sha256"], "WHERE addition >= ?", since)
    chance = linkages["probability"].filter(pc.equal(linkages["status"], "confirmed")).to_numpy()
    counts = {"confirmed": len(chance), "candidates": len(linkages) - len(chance)}
    return record | {
        "inputs": files.to_pylist(),
        "counts": record["counts"] | counts,
        "expected_false_linkages": float(f"{(1 - chance).sum():.3g}"),
    }


def _tables(
    database: Database, linkages: pa.Table, changes: pa.Table, since: int
) -> ArchivedTables:
    residuals, columns = _residuals(database, linkages), _from(database, "known", "tracklet")
    known = database.select("known", columns, "WHERE addition >= ? ORDER BY mjd_utc, id", since)
    has_known = database.run("SELECT 1 FROM nights WHERE catalogue != ''").fetchone() or len(known)
    changes = changes.append_column(
        "format_version", pa.array(np.full(len(changes), FORMAT_VERSION))
    )
    return ArchivedTables(
        linkages=linkages.drop_columns("key"),
        members=members_of(residuals),
        residuals=residuals,
        known=known if has_known else None,
        changes=changes,
        record=_record(database, linkages, since),
    )


def whole_archive(database: Database) -> ArchivedTables:
    """Its changes are its whole history, the oldest first."""
    history = database.select("history", None, "ORDER BY rowid")
    tables = _tables(database, linkages_in(database), history, since=0)
    ((size,),) = database.run("SELECT coalesce(sum(size), 0) FROM parts")
    counts = {name: tables.record["counts"][name] for name in ("confirmed", "candidates")}
    tables.record["counts"] = {"observations": size} | counts
    return tables


def changes_since(database: Database, addition: int) -> ArchivedTables:
    """What this addition and the later ones changed, with one row of changes for each linkage."""
    history = database.select("history", None, "WHERE addition >= ? ORDER BY rowid", addition)
    net: dict[str, dict[str, Any]] = {}
    for row in history.to_pylist():
        if before := net.get(row["linkage"]):
            row |= {name: row[name] + before[name] for name in ("gained", "lost")}
            is_alive = row["change"] in (Change.GROWN, Change.SPLIT)
            if is_alive and before["change"] != Change.GROWN:
                row["change"] = before["change"]
        net[row["linkage"]] = row
    changes = pa.Table.from_pylist(list(net.values()), history.schema)
    return _tables(database, linkages_in(database, np.array(list(net))), changes, addition)


def present_names(names: Sequence[str], history: pa.Table | None) -> list[str]:
    """That of a linkage which was merged leads to its successor's, with a word."""
    merges = [] if history is None else history.filter(pc.field("into") != "").to_pylist()
    now: dict[str, str] = {}
    for row in reversed(merges):
        now[row["linkage"]] = now.get(row["into"], row["into"])
    for name in (name for name in names if name in now):
        warn(f"{name} was merged, and is now {now[name]}")
    return [now.get(name, name) for name in names]


def history_of(folder: Path) -> pa.Table:
    with reading(folder) as database:
        return database.select("history", None, "ORDER BY rowid")
