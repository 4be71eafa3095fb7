"""From tracklets to attributables, by a weighted polynomial fit."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.special import chdtri

from keplink_jax.astrometry.observations import Observations
from keplink_jax.errors import InputError
from keplink_jax.kernels.attributable import Attributable, fit_tracklet

_IMPROBABLE = 1e-3
_CURVED_CHI2 = 25.0  # what a quadratic must gain on a line
_CHUNK = 1 << 13


def attributables(observations: Observations, *, degree: int | None = None) -> Attributable:
    """One attributable per tracklet, in the order of `observations.tracklets`.

    Args:
        observations: From `read_observations`.
        degree: 1 or 2 for a plain linear or quadratic fit (lower where a tracklet has too few times).
            By default a line; where the scatter about it is improbable, the fit drops one bad detection,
            turns quadratic or widens its covariance.

    A single detection has rates of zero, with an error of 1 rad/day.
    """
    if degree not in (None, 1, 2):
        raise InputError(f"degree must be 1, 2 or None, not {degree!r}")
    counts = observations._counts
    groups = [
        same[start : start + _CHUNK]
        for same in (np.flatnonzero(counts == count) for count in np.unique(counts))
        for start in range(0, len(same), _CHUNK)
    ]
    with ThreadPoolExecutor(2) as pool:
        parts = list(pool.map(lambda group: _fit_equal_lengths(observations, group, degree), groups))
    order = np.argsort(np.concatenate(groups))
    whole = Attributable(*(np.concatenate(field)[order] for field in zip(*parts, strict=True)))
    for index, given in enumerate(observations._records.ready_covariance[observations._starts]):
        if given is not None:
            whole.covariance[index] = given
    return whole


def _fit_equal_lengths(obs: Observations, tracklets: np.ndarray, degree: int | None) -> list[np.ndarray]:
    rows = obs._rows_of(tracklets).reshape(len(tracklets), -1)
    count = rows.shape[1]
    times = 1 + (np.diff(obs.mjd_tt[rows], axis=1) > 1e-7).sum(axis=1)

    def fit(rows: np.ndarray, degrees: Any) -> tuple[list[np.ndarray], np.ndarray]:
        columns = (obs.mjd_tt, obs.ra, obs.dec, obs.observer_position, obs.sigma, obs._correlation, obs._shared_sigma)
        degrees = np.broadcast_to(degrees, len(rows))
        attributable, chi2 = fit_tracklet(np, degrees, *(column[rows] for column in columns))
        return list(vars(attributable).values()), chi2

    fields, scatter = fit(rows, np.minimum(degree or 1, times - 1))
    if degree is not None or count < 3:
        return fields
    chi2, freedom = scatter.sum(axis=1), np.full(len(rows), 2.0 * count - 4)
    suspect = np.flatnonzero((chi2 > chdtri(2 * count - 4, _IMPROBABLE)) & (times == count))
    if count > 3 and len(suspect):
        # Both remedies spend two degrees of freedom, so their chi-squares compare directly.
        worst = np.argsort(-scatter[suspect], axis=1, kind="stable")[:, :4]
        trials = [fit(rows[suspect][np.arange(count) != k[:, None]].reshape(-1, count - 1), 1) for k in worst.T]
        line_chi2 = chi2[suspect]
        for trial, left in [*trials, fit(rows[suspect], 2)]:
            better = left.sum(axis=1) < np.minimum(chi2[suspect], line_chi2 - _CURVED_CHI2)
            for field, new in zip(fields, trial, strict=True):
                field[suspect[better]] = new[better]
            chi2[suspect[better]], freedom[suspect[better]] = left.sum(axis=1)[better], 2 * count - 6
    fields[1] *= np.where(chi2 > chdtri(freedom, _IMPROBABLE), chi2 / freedom, 1.0)[:, None, None]
    return fields
