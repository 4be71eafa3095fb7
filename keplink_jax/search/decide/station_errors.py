"""Each station's errors, from the residuals of a run's sure linkages."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri

from keplink_jax.astrometry.weights import ErrorTable, FaintErrors
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.linkages import Linkages
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.orbits.n_body import ONE_ITERATION, Residuals, fit_groups
from keplink_jax.runtime.groups import Ragged, best_in_group, factorize
from keplink_jax.search import thresholds
from keplink_jax.search.form.thresholds import LEAST_ARCSEC
from keplink_jax.search.grow.fitting import is_sure
from keplink_jax.search.run import Run


def _variance(squares: Float[np.ndarray, "n"]) -> float:
    """Of the Gaussian that is nowhere much narrower than these: real errors have long tails."""
    shares = np.array(thresholds.ERROR_QUANTILES)
    return float((np.quantile(squares, shares) / chdtri(2, 1 - shares)).max())


def _sample(tracklets: TrackletTable, sure: Linkages) -> Linkages:
    """Enough for each station that states no errors. Their ids put them in a random order."""
    members, owner = sure.members.values, sure.members.owner
    wanted = np.flatnonzero(tracklets.stated.by_default[tracklets.first_row[members]])
    station, ids = tracklets.station[members[wanted]], tracklets.ids_of(sure.members)[owner[wanted]]
    return sure[np.unique(owner[wanted[best_in_group(station, ids, thresholds.MOST_LEARNED_FROM)]])]


class _Squares(NamedTuple):
    """Of residuals in arcsec, over both coordinates."""

    rows: Ragged  # of each tracklet
    about_mean: Float[np.ndarray, "detections"]
    of_mean: Float[np.ndarray, "tracklets"]
    codes: np.ndarray
    station: Int[np.ndarray, "detections"]  # among the codes; -1 where its errors were stated


def _squares(tracklets: TrackletTable, linkages: Linkages) -> _Squares | None:
    if not len(sure := _sample(tracklets, linkages[is_sure(tracklets, linkages)])):
        return None
    members, guess = sure.members, sure.orbits(tracklets)
    fits = fit_groups(tracklets, members, guess, ONE_ITERATION, Residuals, rejected=sure.rejected)
    residual, size = np.asarray(fits.detail.sky) / ARCSEC, tracklets.size[members.values]
    rows, first = tracklets.rows_of(members.values), np.cumsum(size) - size

    # Allowing for what a tracklet's mean and the orbit absorb.
    mean = np.add.reduceat(residual, first) / size[:, None]
    about_mean = ((residual - np.repeat(mean, size, axis=0)) ** 2).sum(axis=1)
    about_mean *= np.repeat(size / np.maximum(size - 1, 1), size)
    places = 2 * members.length[members.owner]
    of_mean = (mean**2).sum(axis=1) * places / (places - sure.state.shape[1])

    codes, station = factorize(tracklets.stated.station[rows])
    station[~tracklets.stated.by_default[rows]] = -1
    return _Squares(Ragged(rows, size), about_mean, of_mean, codes, station)


def learn_errors(tracklets: TrackletTable, linkages: Linkages) -> ErrorTable:
    """For the stations that state none, and have enough tracklets in sure linkages."""
    if (squares := _squares(tracklets, linkages)) is None:
        return ErrorTable.from_dict({})
    (rows, about_mean, of_mean, codes, station), learned = squares, {}
    for k, code in enumerate(codes):
        if (own := station[rows.first] == k).sum() >= thresholds.FEWEST_LEARNED_FROM:
            independent = _variance(about_mean[station == k])
            shared = _variance(of_mean[own]) - independent * np.mean(1 / rows.length[own])
            variances = max(independent, LEAST_ARCSEC**2), max(shared, 0.0)
            learned[code] = np.sqrt(variances).round(3).tolist()
    return ErrorTable.from_dict(learned)


def learn_faint_errors(tracklets: TrackletTable, linkages: Linkages) -> FaintErrors:
    """The same for ranges of magnitude, each with as many detections as two in those tracklets."""
    learned: dict[str, list[tuple[float, float]]] = {}
    if (squares := _squares(tracklets, linkages)) is not None:
        magnitude = tracklets.magnitude[squares.rows.values]
        for k, code in enumerate(squares.codes):
            own = np.flatnonzero((squares.station == k) & np.isfinite(magnitude))
            own = own[np.argsort(magnitude[own], kind="stable")]
            for part in np.split(
                own, (len(own) * np.array(thresholds.FAINT_QUANTILES)).astype(int)
            ):
                if len(part) >= 2 * thresholds.FEWEST_LEARNED_FROM:
                    sigma = np.sqrt(_variance(squares.about_mean[part]))
                    learned.setdefault(code, []).append((float(np.median(magnitude[part])), sigma))
    return FaintErrors.from_dict(learned)


def was_misled(
    detections: DetectionTable, assumed: ErrorTable, learned: ErrorTable, run: Run
) -> bool:
    """Whether the errors that were assumed are so far off that the search must be done again."""
    least, most = thresholds.BEARABLE_ERROR_RATIOS
    ratio = learned.arcsec[:, 0] / assumed.of(learned.station)[:, 0]
    far_off = learned.station[(ratio <= least) | (ratio >= most)].tolist()
    affected = np.isin(detections.station, far_off) & detections.by_default
    if run.so_far or affected.mean() <= thresholds.MISLEADING_SHARE:
        return False
    sigmas = ", ".join(f"{code} {own.independent:g}" for code, own in learned.to_dict().items())
    say = run.monitor.bars.say
    say(f"the errors were far from those assumed; searching again with (arcsec) {sigmas}")
    return True
