"""Tracklets from raw detections, as a table that `link` reads: the job of `keplink tracklets`."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from keplink_jax.api.observations import Observations
from keplink_jax.api.reading import as_table
from keplink_jax.api.units import takes_astropy
from keplink_jax.data.assembly import ungrouped_if_lone
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.identity import names_for
from keplink_jax.io.observations.ades import note_columns, stated_columns
from keplink_jax.io.observations.recognise import Input
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.runtime.bars import progress_bars
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.search.form.forming import FormedTracklets, form_tracklets
from keplink_jax.search.form.scatter import measure_scatter
from keplink_jax.search.form.thresholds import DEFAULT_MAX_RATE_DEG_DAY
from keplink_jax.search.settings import Settings


def _table(read: DetectionTable, grouped: FormedTracklets) -> pa.Table:
    formed, in_tracklets = grouped.detections, grouped.detections.original
    lone = grouped.free[~np.isin(grouped.free, in_tracklets)]
    new = names_for(read.ids()[lone], taken=formed.names)
    records = read.records[np.concatenate([in_tracklets, lone])]
    return make_table(
        {
            "tracklet": np.concatenate([formed.names[formed.tracklet], new]),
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


@takes_astropy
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
        A tracklet's name comes from its detections, and is the same in every run.

    >>> table = {
    ...     "mjd_utc": [60000.3, 60000.3, 60000.32],
    ...     "ra_deg": [150.0, 151.0, 149.996],
    ...     "dec_deg": [10.0, 10.0, 10.001],
    ...     "station": ["F51"] * 3,
    ... }
    >>> tracklets(table).select(["tracklet", "ra_deg"]).to_pydict()
    {'tracklet': ['kzxw4gp', 'kzxw4gp', 'kw25uc6'], 'ra_deg': [150.0, 149.996, 151.0]}
    """
    settings = Settings(max_rate_deg_day=max_rate_deg_day, effort=effort)
    read = ungrouped_if_lone(as_table(observations, ungrouped=ungrouped, told=progress))
    with progress_bars(progress) as bars:
        return _table(read, form_tracklets(read, measure_scatter(read), settings, Monitor(bars)))
