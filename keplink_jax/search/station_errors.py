"""Each station's errors, from the residuals of a run's sure linkages."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtri

from keplink_jax.astrometry.observations import details_of
from keplink_jax.astrometry.weights import StationErrors
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.orbits.n_body import ONE_ITERATION, FitBatch, Path, fit_groups, orbits_at_anchors
from keplink_jax.runtime.groups import Ragged, best_in_group, factorize
from keplink_jax.runtime.rows import Rows
from keplink_jax.search import thresholds
from keplink_jax.search.linkage import Linkage, is_confirmable
from keplink_jax.tracking.table import TrackletTable
from keplink_jax.tracking.thresholds import LEAST_ARCSEC


@dataclass
class _Residuals(Rows):
    """For each detection, in arcsec^2 over both coordinates, allowing for what a fit absorbs."""

    row: Int[np.ndarray, "n"]  # of the observations
    own: Float[np.ndarray, "n"]  # about its tracklet's mean
    of_tracklet: Float[np.ndarray, "n"]  # that mean's
    size: Int[np.ndarray, "n"]  # its tracklet's
    leads: Bool[np.ndarray, "n"]  # it is its tracklet's first


def _residuals(batch: FitBatch[Path]) -> _Residuals:
    lane, slot = np.nonzero(batch.seen.used)
    place, residual = batch.seen.tracklet[lane, slot], batch.detail.residuals[lane, slot] / ARCSEC
    leads = (slot == 0) | (np.diff(place, prepend=-1) != 0)
    tracklet = np.cumsum(leads) - 1
    size = np.bincount(tracklet)[tracklet]
    mean = np.add.reduceat(residual, np.flatnonzero(leads))[tracklet] / size[:, None]
    places = 2 * (batch.seen.tracklet.max(axis=1) + 1)[lane]
    return _Residuals(
        row=batch.rows[lane, slot],
        own=((residual - mean) ** 2).sum(axis=1) * size / np.maximum(size - 1, 1),
        of_tracklet=(mean**2).sum(axis=1) * places / (places - 6),
        size=size,
        leads=leads,
    )


def _variance(squares: Float[np.ndarray, "n"]) -> float:
    """Of the Gaussian that is nowhere much narrower than these: real errors have long tails."""
    shares = np.array(thresholds.ERROR_QUANTILES)
    return float((np.quantile(squares, shares) / chdtri(2, 1 - shares)).max())


def _sample(tracklets: TrackletTable, sure: Sequence[Linkage]) -> list[Linkage]:
    """Up to so many for each station, spread over the list."""
    members = Ragged.of([linkage.members for linkage in sure])
    wanted = np.flatnonzero(
        details_of(tracklets.stated).by_default[tracklets.first_row[members.values]]
    )
    shuffled = np.random.default_rng(0).random(len(sure))[members.owner[wanted]]
    station = tracklets.station[members.values[wanted]]
    chosen = wanted[best_in_group(station, shuffled, thresholds.MOST_LEARNED_FROM)]
    return [sure[k] for k in np.unique(members.owner[chosen]).tolist()]


def learn_errors(tracklets: TrackletTable, linkages: Sequence[Linkage]) -> dict[str, StationErrors]:
    """For the stations that state none, and have enough tracklets in sure linkages."""
    sure = [own for own in linkages if own.weakest > thresholds.RETIRE_ODDS]
    if not (sure := _sample(tracklets, [own for own in sure if is_confirmable(tracklets, own)])):
        return {}
    groups, rejected = [own.members for own in sure], [own.rejected for own in sure]
    guess = orbits_at_anchors(tracklets, sure)
    batches = fit_groups(tracklets, groups, guess, ONE_ITERATION, Path, rejected=rejected)
    residuals = _Residuals.concatenate([_residuals(batch) for batch in batches])
    residuals = residuals[details_of(tracklets.stated).by_default[residuals.row]]
    codes, which = factorize(tracklets.stated.station[residuals.row])
    learned = {}
    for k in np.flatnonzero(np.bincount(which, residuals.leads) >= thresholds.FEWEST_LEARNED_FROM):
        own = residuals[which == k]
        independent, means = _variance(own.own), own[own.leads]
        shared = _variance(means.of_tracklet) - independent * np.mean(1 / means.size)
        sigmas = np.sqrt([max(independent, LEAST_ARCSEC**2), max(shared, 0.0)])
        learned[codes[k]] = StationErrors(*np.round(sigmas, 3).tolist())
    return dict(sorted(learned.items()))
