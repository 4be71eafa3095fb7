"""What `link` does with a catalogue: its objects' tracklets stay out of the search."""

from functools import partial

import numpy as np
import pyarrow as pa
from jaxtyping import Bool

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.data.assembly import reassembled
from keplink_jax.data.detections import DetectionTable
from keplink_jax.known.identities import STAGE, IdentityStatus, identify_tracklets
from keplink_jax.known.tables import identity_table
from keplink_jax.runtime.monitor import Monitor

SET_ASIDE = (IdentityStatus.IDENTIFIED.value, IdentityStatus.AMBIGUOUS.value)


def find_known(
    detections: DetectionTable, catalogue: Catalogue, monitor: Monitor
) -> tuple[Bool[np.ndarray, "tracklets"], pa.Table]:
    """Those to set aside, and what `identify` says of the tracklets that are not unknown.

    An ambiguous tracklet is some catalogued object's, and goes too. A possible one stays.
    """
    found = identify_tracklets(detections, catalogue, partial(monitor.bars.update, STAGE))
    is_listed = found.status != IdentityStatus.UNKNOWN
    table = identity_table(detections, catalogue, found).filter(is_listed)
    return np.isin(found.status, SET_ASIDE), table


def set_known_aside(
    detections: DetectionTable, catalogue: Catalogue | None, monitor: Monitor
) -> tuple[DetectionTable, pa.Table | None]:
    """The other detections, and the table of `find_known`."""
    if catalogue is None:
        return detections, None
    gone, table = find_known(detections, catalogue, monitor)
    kept = ~np.isin(detections.original, detections.original[gone[detections.tracklet]])
    kept[0] |= not kept.any()  # a table cannot be empty, and one detection links to nothing
    monitor.bars.say(f"tracklets or detections of catalogued objects, set aside: {gone.sum():,}")
    return reassembled(detections, detections.keyed_records()[kept]), table
