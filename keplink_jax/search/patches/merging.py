"""From the patches' results to one: which linkages stay, their names, and the run's record."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

from keplink_jax.data.identity import other_names
from keplink_jax.data.linkages import NOTE_TEXTS, Note
from keplink_jax.io.results.mpc_tracklets import FORMED_NAME
from keplink_jax.runtime.groups import Ragged
from keplink_jax.runtime.memory import kept_on_disk, release_freed_memory
from keplink_jax.search.patches.parts import SavedParts
from keplink_jax.search.patches.stock import Stock
from keplink_jax.search.results.tables import ResultTables, linkage_names

_SUMMED = ("counts", "seconds", "stage_seconds", "sparse_tracks", "forming", "estimate")


class _PartChoice(NamedTuple):
    """Of one part."""

    name: str
    linkage: pa.Array  # each linkage's name in the whole; null if it does not stay
    is_confirmed: Bool[np.ndarray, "linkages"]
    renamed: dict[str, str]  # tracklets whose names an earlier part has


def _kept(
    stock: Stock, parts: SavedParts, names: Sequence[str]
) -> list[Bool[np.ndarray, "linkages"]]:
    """The settled ones, and then any other whose detections are still free, the longest first.

    As within one search, a linkage that lost a conflict may share up to half of them.
    """
    kept, is_spare, spare, may_share, believed = [], [], [], [], []
    for name in names:
        found, note = parts.findings(name), parts.table(name, "linkages")["note"].to_numpy()
        kept.append(found.settled)
        is_spare.append(own := found.wanted & ~found.settled)
        spare.append(found.leads.rows[own])
        believed.append(found.believed[own])
        may_share.append((note == NOTE_TEXTS[Note.CONFLICT])[own])
    rows, stays = Ragged.concatenate(spare), np.zeros(sum(map(len, spare)), bool)
    allowed, first = np.concatenate(may_share) * rows.length / 2, rows.first
    order = np.lexsort((-rows.length, ~np.concatenate(believed)))
    for k in order[(stock.count_taken(rows) <= allowed)[order]].tolist():
        own = rows.values[first[k] : first[k] + rows.length[k]]
        if stock.is_taken(own).sum() <= allowed[k]:
            stays[k] = True
            stock.take(own)
    by_part = np.split(stays, np.cumsum(list(map(len, spare)))[:-1])
    for own, which, theirs in zip(kept, is_spare, by_part, strict=True):
        own[which] = theirs
    return kept


def _clashing(own: pa.Array, used: list[pa.Array]) -> dict[str, str]:
    """New names for the formed tracklets among `own` whose names are `used`."""
    everyone = pa.chunked_array([*used, own])
    earlier = everyone[: len(everyone) - len(own)]
    clashes = earlier.filter(pc.is_in(earlier, own)).to_pylist()
    renamed = {name: name for name in clashes if FORMED_NAME.fullmatch(name)}
    while True:
        new = pa.array(list(renamed.values()), pa.string())
        taken, again = set(everyone.filter(pc.is_in(everyone, new)).to_pylist()), []
        for old, name in renamed.items():
            again += [old] * (name in taken)
            taken.add(name)
        if not again:
            return renamed
        renamed |= dict(zip(again, other_names([renamed[old] for old in again]), strict=True))


def _choices(stock: Stock, parts: SavedParts, names: Sequence[str]) -> list[_PartChoice]:
    """The confirmed of all parts come first."""
    kept = _kept(stock, parts, names)
    confirmed = [
        parts.table(name, "linkages")["status"].to_numpy() == "confirmed" for name in names
    ]
    done = {True: 0, False: sum(int((a & b).sum()) for a, b in zip(kept, confirmed, strict=True))}
    choices, used = [], list[pa.Array]()
    for name, stays, is_confirmed in zip(names, kept, confirmed, strict=True):
        new = np.full(len(stays), None, object)
        for status in done:
            rows = np.flatnonzero(stays & (is_confirmed == status))
            new[rows] = linkage_names(len(rows), first=done[status])
            done[status] += len(rows)
        members = parts.table(name, "members")
        held = members["tracklet"].filter(stays[_numbers(members)]).unique()
        renamed = _clashing(held, used)
        used.append(_replaced(held, renamed))
        choices.append(_PartChoice(name, pa.array(new, pa.string()), is_confirmed, renamed))
    return choices


def _numbers(table: pa.Table) -> np.ndarray:
    """Of each row's linkage within its part, from 0."""
    return pc.utf8_slice_codeunits(table["linkage"], 1).cast(pa.int64()).to_numpy() - 1


def _replaced(names: pa.Array, renamed: dict[str, str]) -> pa.Array:
    old, new = (pa.array(list(own), pa.string()) for own in (renamed, renamed.values()))
    return pc.coalesce(new.take(pc.index_in(names, old)), names)


def _chunks(parts: SavedParts, choices: Sequence[_PartChoice], kind: str) -> Iterator[pa.Table]:
    for status in (True, False):
        for choice in choices:
            table = parts.table(choice.name, kind)
            number = _numbers(table)
            new = {"linkage": choice.linkage.take(number)}
            for name in {"tracklet", "trkSub"} & set(table.column_names):
                new[name] = _replaced(table[name], choice.renamed)
            for name, column in new.items():
                table = table.set_column(table.column_names.index(name), name, column)
            stays = new["linkage"].is_valid().to_numpy(zero_copy_only=False)
            yield table.filter(stays & (choice.is_confirmed[number] == status))
            release_freed_memory()


def merged_tables(
    stock: Stock, parts: SavedParts, names: Sequence[str], folder: Path | None
) -> ResultTables:
    """Those of the parts of these names. They stay on the disk, in the `folder` if one is given."""
    choices = _choices(stock, parts, names)
    return ResultTables._make(
        kept_on_disk(_chunks(parts, choices, kind), parts.table(names[0], kind).schema, folder)
        for kind in ResultTables._fields
    )


def merged_known(parts: SavedParts, names: Sequence[str], folder: Path | None) -> pa.Table:
    """Each tracklet as the first patch that had it identified it."""

    def chunks() -> Iterator[pa.Table]:
        seen = list[pa.Array]()
        for name in names:
            table = parts.table(name, "known")
            earlier = pa.chunked_array(seen, pa.string())
            again = earlier.filter(pc.is_in(earlier, table["tracklet"].combine_chunks()))
            yield table.filter(pc.invert(pc.is_in(table["tracklet"], again.combine_chunks())))
            seen += table["tracklet"].chunks

    return kept_on_disk(chunks(), parts.table(names[0], "known").schema, folder)


def merged_record(
    stock: Stock, records: Sequence[dict[str, Any]], linkages: pa.Table
) -> dict[str, Any]:
    """Counts of work and times are sums over the parts, and so count their overlaps twice."""
    record, patches = dict(records[0]), [own for own in records if "station_errors" in own]
    for key in _SUMMED:
        total = Counter[str]()
        for own in records:
            total.update({name: value or 0 for name, value in (own.get(key) or {}).items()})
        record[key] = {name: round(value, 3) for name, value in total.items()} or None
    if record["forming"]:
        rates = [own["forming"]["limited_to_deg_day"] for own in patches if own["forming"]]
        rate = round(float(np.median(limits)), 2) if (limits := list(filter(None, rates))) else None
        record["forming"] |= {"limited_to_deg_day": rate}
    record["estimate"]["peak_gb"] = max(own["estimate"]["peak_gb"] for own in patches)
    long_pairs = [own["pairs_over_long_gaps"] for own in patches]
    confirmed = linkages["probability"].filter(pc.equal(linkages["status"], "confirmed")).to_numpy()
    record["counts"] |= {
        "observations": stock.named + stock.unnamed,
        "confirmed": len(confirmed),
        "candidates": len(linkages) - len(confirmed),
    }
    return record | {
        "station_errors": {k: v for own in patches[::-1] for k, v in own["station_errors"].items()},
        "pairs_over_long_gaps": {
            "all": sum(own["all"] for own in long_pairs),
            "chosen_by_index": any(own["chosen_by_index"] for own in long_pairs),
        },
        "expected_false_linkages": float(f"{(1 - confirmed).sum():.3g}"),
        "suspicions": record["suspicions"] if all(own["suspicions"] for own in patches) else [],
    }
