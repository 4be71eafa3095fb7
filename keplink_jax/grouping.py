"""Tracklets from raw detections, as a table that `link` reads: the job of `keplink tracklets`."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.observations import Observations, details_of, with_station_errors
from keplink_jax.io.observations.ades import note_columns, stated_columns
from keplink_jax.io.observations.recognise import Input
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.reading import as_observations, ungrouped_if_lone
from keplink_jax.runtime.messages import warn
from keplink_jax.search.settings import Settings
from keplink_jax.tracking.forming import Grouped, form_tracklets, invented_names
from keplink_jax.tracking.scatter import first_errors
from keplink_jax.tracking.thresholds import DEFAULT_MAX_RATE_DEG_DAY


def _table(read: Observations, grouped: Grouped) -> pa.Table:
    formed = grouped.observations
    in_tracklets = details_of(formed).detection
    lone = grouped.free[~np.isin(grouped.free, in_tracklets)]
    new = np.array(list(islice(invented_names(set(formed.tracklets)), len(lone))), object)
    records = details_of(read).records[np.concatenate([in_tracklets, lone])]
    return make_table(
        {
            "tracklet": np.concatenate([formed.tracklets[formed.tracklet], new]),
            "detection_id": records.keys(),  # by which `link` knows the copies of one
            "mjd_utc": records.mjd_utc,
            "ra_deg": records.ra_deg,
            "dec_deg": records.dec_deg,
            "station": records.station,
            **stated_columns(records),
            "rmsTime": records.rms_time,
            "format_version": np.full(len(records), FORMAT_VERSION),
            **note_columns(records),
        }
    )


def tracklets(
    observations: Observations | Input | Sequence[Input],
    *,
    max_rate_deg_day: float = DEFAULT_MAX_RATE_DEG_DAY,
    effort: float = 1.0,
    ungrouped: bool = False,
    progress: bool = True,
) -> pa.Table:
    """Group detections into tracklets, as `link` does first.

    Args:
        observations: From `read_observations`, or anything that it reads.
        max_rate_deg_day: The fastest motion to look for. Dense fields limit it for pairs.
        effort: Multiplies the chance pairs that are allowed before that limit applies.
        ungrouped: Do so although the detections have names. Otherwise those tracklets stay.
        progress: Say on stderr what was formed, left out and limited.

    Returns:
        A row for each detection of each tracklet, in degrees and MJD (UTC). Tracklets that compete
        for a detection each have it, under its `detection_id`; one without a key gets its file's
        and line's number. A lone detection is a tracklet by itself; a stationary one is left out.

    >>> table = {
    ...     "mjd_utc": [60000.3, 60000.3, 60000.32],
    ...     "ra_deg": [150.0, 151.0, 149.996],
    ...     "dec_deg": [10.0, 10.0, 10.001],
    ...     "station": ["F51"] * 3,
    ... }
    >>> tracklets(table).select(["tracklet", "ra_deg"]).to_pydict()
    {'tracklet': ['k000001', 'k000001', 'k000002'], 'ra_deg': [150.0, 149.996, 151.0]}
    """
    Settings(max_rate_deg_day=max_rate_deg_day, effort=effort)  # refuses what `link` would
    read = ungrouped_if_lone(as_observations(observations, ungrouped=ungrouped, told=progress))
    weighed = with_station_errors(read, first_errors(read, max_rate_deg_day))
    grouped = form_tracklets(weighed, max_rate_deg_day=max_rate_deg_day, effort=effort)
    if progress and grouped.account is not None:
        for line in grouped.account.lines():
            warn(line)
    return _table(read, grouped)
