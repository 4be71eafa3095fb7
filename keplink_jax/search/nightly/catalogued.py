"""Setting aside an archive's detections of catalogued objects."""

import numpy as np

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.data.identity import ids_of_rows
from keplink_jax.io.archive.database import AMONG
from keplink_jax.io.archive.detections import Stored, Why
from keplink_jax.known.setting_aside import SET_ASIDE, find_known
from keplink_jax.runtime.bars import BarsWithin
from keplink_jax.runtime.errors import Option
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.search.nightly.addition import Addition


def _identified(addition: Addition, stored: Stored, catalogue: Catalogue) -> Stored:
    table, monitor = addition.table(stored), Monitor(BarsWithin(addition.run.monitor.bars))
    is_known, found = find_known(table, catalogue, monitor)
    stale = f"DELETE FROM known WHERE night {AMONG} AND status NOT {AMONG}"
    addition.database.run(stale, np.unique(stored.night), np.array(SET_ASIDE))
    listed = ids_of_rows(found).view(np.int64)
    own = {"night": stored.night[stored.rows_with(listed)], "id": listed}
    own["addition"] = np.full(len(listed), addition.number)
    addition.database.insert("known", own | {name: found[name] for name in found.column_names})

    ids, rows = table.ids().view(np.int64), is_known[table.tracklet]
    called = dict(zip(listed.tolist(), found["object"].to_pylist(), strict=True))
    firsts = ids[table.first_row[table.tracklet[rows]]]
    for detection, first in zip(ids[rows].tolist(), firsts.tolist(), strict=True):
        addition.causes[detection] = f"identified as {called[first] or 'a catalogued object'}"
    return stored[np.isin(stored.id, ids[rows])]


def set_catalogued_aside(addition: Addition) -> list[Stored]:
    """In every night that the catalogue has not seen: the new ones, or all if it is new itself."""
    database, nights, gone = addition.database, addition.nights, []
    before = database.setting("catalogue").get("digest")
    if addition.known is None:
        lacking = f"no {Option.KNOWN} this time, so catalogued objects may be linked as new ones"
        addition.remarks += [lacking] * bool(before)
        return []
    catalogue, digest = addition.known
    unseen = nights.listed(unless_compared_with=digest)
    if addition.number > 1 and digest != before:
        addition.remarks.append(f"the catalogue is new; nights compared with it: {len(unseen):,}")
    for stored in filter(len, map(nights.detections, nights.in_batches(unseen))):
        gone.append(_identified(addition, stored, catalogue))
        nights.set_aside(gone[-1], Why.KNOWN)
    nights.set_compared(unseen, digest)
    database.set("catalogue", {"digest": digest})
    addition.counts["detections of catalogued objects, set aside"] = sum(map(len, gone))
    return gone
