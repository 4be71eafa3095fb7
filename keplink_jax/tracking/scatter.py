"""Each station's errors before any linking, from how its tracklets scatter about their lines."""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtri

from keplink_jax.astrometry.observations import (
    Observations,
    details_of,
    detections_at,
    regrouped,
    with_station_errors,
)
from keplink_jax.astrometry.weights import StationErrors, default_errors
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.fits.tracklet import fit_tracklet
from keplink_jax.runtime.groups import Ragged, factorize, group_numbers
from keplink_jax.tracking import thresholds
from keplink_jax.tracking.forming import form_tracklets

_ROBUST_SIZE = 3  # detections of a tracklet that are used: its first, middle and last


def _sample(observations: Observations) -> Observations:
    """The named tracklets, and each station's richest nights of detections without names."""
    details, unnamed = details_of(observations), observations.tracklets == ""
    station = factorize(observations.station[details.first_row]).which
    visit = group_numbers(station, details.night)
    _, first, size = np.unique(visit, return_index=True, return_counts=True)
    order = np.lexsort((details.night[first], -size, station[first]))
    before = np.cumsum(size[order]) - size[order]
    before -= before[np.searchsorted(station[first][order], station[first][order])]
    wanted = np.isin(visit, order[before < thresholds.SCATTER_SAMPLE])
    kept = np.flatnonzero(wanted | ~unnamed)
    groups = Ragged(details.rows_of(kept), details.size[kept])
    return regrouped(observations, groups, observations.tracklets[kept])


def _scatter(tracklets: Observations) -> dict[str, float]:
    """In arcsec, by the median, for each station that has enough tracklets of three detections."""
    details = details_of(tracklets)
    long = (details.size >= _ROBUST_SIZE) & details.by_default[details.first_row]
    first, size = details.first_row[long], details.size[long]
    rows = np.column_stack([first, first + size // 2, first + size - 1])
    rows = rows[(np.diff(tracklets.mjd_tt[rows], axis=1) > 0).all(axis=1)]
    if not len(rows):
        return {}
    seen = detections_at(tracklets, rows)._replace(sigma=np.full((*rows.shape, 2), ARCSEC))
    chi2 = fit_tracklet(np, seen, np.ones(len(rows), int)).chi2.sum(axis=1)
    codes, which = factorize(tracklets.station[rows[:, 0]])
    enough = np.flatnonzero(np.bincount(which) >= thresholds.FEWEST_SCATTERED)
    return {codes[k]: float(np.sqrt(np.median(chi2[which == k]) / chdtri(2, 0.5))) for k in enough}


def first_errors(
    observations: Observations, max_rate_deg_day: float
) -> Mapping[str, StationErrors]:
    """For the stations whose defaults do not suit it. The shared part is scaled with the other."""
    details = details_of(observations)
    codes = factorize(observations.station[details.by_default]).distinct
    if not len(codes):
        return {}
    sample = _sample(observations)
    # Forming tracklets cuts off what scatters more than it expects, so it is told to expect much.
    generous = {
        code: StationErrors(max(default_errors(code).independent, thresholds.GENEROUS_ARCSEC), 0.0)
        for code in codes
    }
    trial = form_tracklets(with_station_errors(sample, generous), max_rate_deg_day=max_rate_deg_day)
    found = {}
    for code, median in _scatter(trial.observations).items():
        default, (least, most) = default_errors(code), thresholds.SEARCH_SIGMA_RATIOS
        median = max(median, thresholds.LEAST_ARCSEC)
        scale = np.clip(
            1.0, least * median / default.independent, most * median / default.independent
        )
        if scale != 1:
            found[code] = StationErrors(*np.round(scale * np.array(default), 3).tolist())
    return found
