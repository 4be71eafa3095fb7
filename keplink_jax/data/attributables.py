"""The attributables of all tracklets, with a remedy for those that a line does not fit."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Int
from scipy.special import chdtri

from keplink_jax.data.detections import DetectionTable
from keplink_jax.kernels.fits.tracklet import TrackletFit, fit_tracklet
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.runtime.devices import in_parallel

_IMPROBABLE = 1e-3  # chance of a scatter, below which a tracklet is suspect
_REMEDY_CHI2 = 25.0  # what a remedy must gain on the line: 2 dof, so chance does it once in 270,000
_MOST_TO_DROP = 4  # detections that are tried, one at a time, as the bad one
_SAME_TIME_DAYS = 1e-7  # detections this close count as one time for the degree of the fit
_CHUNK = 1 << 13  # tracklets at once, which keeps the arrays in a processor's cache


def fit_attributables(detections: DetectionTable, degree: int | None = None) -> Attributable:
    """In the order of `detections.names`. Without a `degree`: a line, with remedies."""
    groups = [
        same[start : start + _CHUNK]
        for same in (np.flatnonzero(detections.size == size) for size in np.unique(detections.size))
        for start in range(0, len(same), _CHUNK)
    ]

    def fit_group(group: np.ndarray) -> Attributable:
        rows = detections.rows_of(group).reshape(len(group), -1)
        return _fit_equal_lengths(detections, rows, degree)

    parts = in_parallel(fit_group, groups)
    order = np.argsort(np.concatenate(groups))
    whole = jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)
    for index, given in enumerate(detections.records.ready_covariance[detections.first_row]):
        if given is not None:
            whole.covariance[index] = given
    return whole


def _fit(detections: DetectionTable, rows: np.ndarray, degree: np.ndarray | int) -> TrackletFit:
    return fit_tracklet(np, detections.for_kernels(rows), np.broadcast_to(degree, len(rows)))


def _remedies(detections: DetectionTable, rows: np.ndarray, chi2: np.ndarray) -> list[TrackletFit]:
    """A line without each of the worst detections in turn, and then a quadratic."""
    count = rows.shape[1]
    worst = np.argsort(-chi2, axis=1, kind="stable")[:, :_MOST_TO_DROP]
    without = (rows[np.arange(count) != k[:, None]].reshape(-1, count - 1) for k in worst.T)
    return [*(_fit(detections, fewer, 1) for fewer in without), _fit(detections, rows, 2)]


def _fit_equal_lengths(
    detections: DetectionTable, rows: Int[np.ndarray, "tracklets count"], degree: int | None
) -> Attributable:
    count = rows.shape[1]
    times = 1 + (np.diff(detections.mjd_tt[rows], axis=1) > _SAME_TIME_DAYS).sum(axis=1)
    att, scatter = _fit(detections, rows, np.minimum(degree or 1, times - 1))
    if degree is not None or count < 3:
        return att
    line_freedom = 2.0 * count - 4
    chi2, freedom = np.asarray(scatter.sum(axis=1)), np.full(len(rows), line_freedom)
    suspect = np.flatnonzero((chi2 > chdtri(line_freedom, _IMPROBABLE)) & (times == count))
    if count > 3 and len(suspect):
        # Both remedies spend two degrees of freedom, so their chi-squares compare directly.
        worth_it = chi2[suspect] - _REMEDY_CHI2
        for trial in _remedies(detections, rows[suspect], np.asarray(scatter[suspect])):
            left = trial.chi2.sum(axis=1)
            better = left < np.minimum(chi2[suspect], worth_it)
            for field, new in zip(*map(jax.tree.leaves, (att, trial.attributable)), strict=True):
                field[suspect[better]] = new[better]
            chi2[suspect[better]], freedom[suspect[better]] = left[better], line_freedom - 2
    widening = np.where(chi2 > chdtri(freedom, _IMPROBABLE), chi2 / freedom, 1.0)
    return replace(att, covariance=att.covariance * widening[:, None, None])
