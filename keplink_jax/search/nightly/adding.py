"""One addition to an archive, from top to bottom.

1. What is new is stored, and what is withdrawn, corrected or catalogued is set aside.
2. The linkages are forecast onto the new detections, and those that meet any are fitted again.
3. What is left is searched with the unlinked detections of the weeks about it.
4. Its tracklets and short linkages ask for partners among those of other years.
5. The linkages get their names.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.timescales import iso_dates
from keplink_jax.io.archive.detections import Stored, Why
from keplink_jax.io.archive.results import Change
from keplink_jax.io.archive.sent import tracklets_sent
from keplink_jax.runtime.messages import some_names
from keplink_jax.search.nightly.addition import ACROSS_YEARS, Addition
from keplink_jax.search.nightly.arrivals import Arrivals, Delivery, take_in
from keplink_jax.search.nightly.catalogued import set_catalogued_aside
from keplink_jax.search.nightly.extending import extend_linkages
from keplink_jax.search.nightly.naming import name_linkages
from keplink_jax.search.nightly.searching import link_across_years, link_recent


def add_delivery(addition: Addition, delivery: Delivery, files: np.ndarray) -> dict[str, Any]:
    """`files` numbers its sources. Returns the record of the third step's search, if any."""
    monitor, nights, record = addition.run.monitor, addition.nights, {}

    @contextmanager
    def step(name: str) -> Iterator[None]:
        monitor.bars.update(name, 0, 1)
        with monitor.timing(name):
            yield
        monitor.bars.update(name, 1, 1)

    with step("storing"):
        arrivals = take_in(addition.database, nights, delivery, files)
        _tell_of(arrivals, addition)
        gone = Stored.concatenate([arrivals.gone, *set_catalogued_aside(addition)])
        new = arrivals.new[~np.isin(arrivals.new.id, nights.aside(arrivals.new.night))]
    with step("extending linkages"):
        new = extend_linkages(addition, new, gone, arrivals.replaced_by)
    monitor.seconds["extending linkages"] -= monitor.seconds[ACROSS_YEARS]
    if len(new):
        with step("linking recent nights"):
            record = link_recent(addition, new)
        with step(ACROSS_YEARS):
            link_across_years(addition, new)
    with monitor.timing("naming"):
        _name(addition)
    return record


def _tell_of(arrivals: Arrivals, addition: Addition) -> None:
    run, (new, gone, replaced_by, counts) = addition.database.run, arrivals
    addition.counts += counts
    for own in gone.id.tolist():
        addition.causes[own] = Why.CORRECTED if own in replaced_by else Why.WITHDRAWN
    sent = len(tracklets_sent(addition.database, gone.id))
    addition.counts["of the corrected and withdrawn, sent already (tell the MPC)"] = sent
    ((latest,),) = run("SELECT max(night) FROM parts WHERE addition < ?", addition.number)
    nights = np.unique(new.night[~np.isin(new.id, list(replaced_by.values()))])
    if latest is not None and len(late := nights[nights < latest]):
        dates = some_names(iso_dates(late.astype(float), "D").tolist())
        addition.remarks.append(f"nights that came late, and were linked both ways: {dates}")


def _name(addition: Addition) -> None:
    database, holdings = addition.database, addition.holdings
    present = holdings.held(holdings.keys("linkage IS NULL"))
    used, sets = database.setting("names").get("used", 0), list(map(set, present.ids.lists()))
    names, events = name_linkages(holdings.former, sets, used, addition.causes)
    for name, key in zip(names, present.key.tolist(), strict=True):
        database.run("UPDATE linkages SET linkage = ? WHERE key = ?", name, key)
    database.set("names", {"used": used + Counter(own.change for own in events)[Change.NEW]})
    rows = [{**event._asdict(), "addition": addition.number} for event in sorted(events)]
    database.insert("history", pa.Table.from_pylist(rows))
