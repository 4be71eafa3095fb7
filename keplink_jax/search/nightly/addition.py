"""One addition to an archive: what all its steps share."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.records import Ledger
from keplink_jax.astrometry.weights import ErrorTable, FaintErrors
from keplink_jax.data.assembly import assemble
from keplink_jax.data.detections import DetectionTable
from keplink_jax.io.archive.database import Database
from keplink_jax.io.archive.detections import Stored, StoredNights
from keplink_jax.search.nightly.holdings import Holdings
from keplink_jax.search.nightly.nearby import RECENT_DAYS, days_from
from keplink_jax.search.patches.limit import MemoryLimit
from keplink_jax.search.run import Run

ACROSS_YEARS = "asking across years"  # timed apart, since it grows with an archive's age


class Catalogued(NamedTuple):
    orbits: Catalogue
    digest: str  # of its files


class Addition:
    """Nothing that is done to it stays unless its database is committed."""

    def __init__(
        self, database: Database, run: Run, limit: MemoryLimit, known: Catalogued | None
    ) -> None:
        self.database, self.run, self.limit, self.known = database, run, limit, known
        self.catalogue = None if known is None else known.orbits
        ((self.number,),) = database.run("SELECT coalesce(max(addition), 0) + 1 FROM additions")
        self.nights, self.holdings = StoredNights(database, self.number), Holdings(database)
        self.errors = ErrorTable.from_dict(database.setting("errors"))
        self.faint = FaintErrors.from_dict(database.setting("faint errors"))
        self.causes: dict[int, str] = {}  # why some detections left their linkages, by id
        self.counts, self.remarks = Counter[str](), list[str]()  # for the user

    def table(self, stored: Stored) -> DetectionTable:
        records, sources = self.nights.with_sources(stored.records)
        return assemble(records.compacted(), self.nights.stations, Ledger(sources=sources), ())

    def recent_nights(self, new: Stored) -> Int[np.ndarray, "nights"]:
        """Those of the weeks about these detections, before and after."""
        nights = self.nights.listed()
        return nights[days_from(nights, new.night) <= RECENT_DAYS]

    def unlinked(self, nights: np.ndarray) -> Stored:
        """Their detections that are in no sure linkage."""
        return self.nights.detections(nights, without=self.holdings.taken(nights))

    def keep_errors(self, record: dict[str, Any]) -> None:
        """Those that a search has learned, since a night may have too few linkages for that."""
        stations = record["station_errors"].items()
        learned = {code: (own["sigma_arcsec"], own["shared_arcsec"]) for code, own in stations}
        self.errors = self.errors.updated(ErrorTable.from_dict(learned))
        self.faint = self.faint.updated(FaintErrors.from_dict(record["faint_errors"]))
        self.database.set("errors", self.errors.to_dict())
        self.database.set("faint errors", self.faint.to_dict())
