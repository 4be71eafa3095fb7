"""What `link` does with a catalogue: its objects' tracklets stay out of the search."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.observations import Observations, details_of, keyed_records
from keplink_jax.known.identities import STAGE, IdentityStatus, identify_tracklets
from keplink_jax.known.tables import identity_table
from keplink_jax.search.monitor import Monitor
from keplink_jax.tracking.assembly import reassembled


class Parted(NamedTuple):
    known: pa.Table  # as `identify` gives it, without the unknown tracklets
    rest: Observations
    set_aside: int  # tracklets


def set_known_aside(observations: Observations, catalogue: Catalogue, monitor: Monitor) -> Parted:
    """An ambiguous tracklet is some catalogued object's, and goes too. A possible one stays."""
    with monitor.timing(STAGE):
        found = identify_tracklets(observations, catalogue, partial(monitor.progress, STAGE))
    details = details_of(observations)
    table = identity_table(observations, catalogue, found).filter(
        found.status != IdentityStatus.UNKNOWN
    )
    gone = (found.status == IdentityStatus.IDENTIFIED) | (found.status == IdentityStatus.AMBIGUOUS)
    kept = ~np.isin(details.detection, details.detection[gone[observations.tracklet]])
    kept[0] |= not kept.any()  # observations cannot be empty, and one detection links to nothing
    monitor.set_aside(int(gone.sum()))
    return Parted(
        table, reassembled(observations, keyed_records(observations)[kept]), int(gone.sum())
    )
