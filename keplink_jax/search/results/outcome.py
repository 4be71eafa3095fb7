"""What a search ends with."""

from typing import NamedTuple

import pyarrow as pa

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.weights import ErrorTable, FaintErrors
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.linkages import JudgedLinkages
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.search.form.forming import FormedTracklets
from keplink_jax.search.propose.budget import Budget
from keplink_jax.search.results.tables import ResultTables


class Searched(NamedTuple):
    """What the sweeps work on, and where it came from."""

    detections: DetectionTable
    others: DetectionTable  # those that a linkage's detections may be near-duplicates of
    catalogue: Catalogue | None
    known: pa.Table | None  # what `identify` says of the tracklets that are not unknown
    formed: FormedTracklets
    assumed: ErrorTable  # in place of the stations' defaults
    tracklets: TrackletTable
    budget: Budget


class Outcome(NamedTuple):
    searched: Searched
    tables: ResultTables
    judged: JudgedLinkages
    learned: ErrorTable  # from the linkages; they replace those that were assumed
    faint: FaintErrors
