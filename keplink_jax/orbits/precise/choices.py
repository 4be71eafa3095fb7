"""What a final fit decides from its linear equations: the outliers, the errors and the forces."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri

from keplink_jax.astrometry.non_gravitational import ForceModel
from keplink_jax.kernels.dynamics.state import STATE_SIZE
from keplink_jax.kernels.thresholds import FEWEST_KEPT, RECOVER_CHI2, REJECT_CHI2
from keplink_jax.orbits.precise import thresholds
from keplink_jax.orbits.precise.nights import Equations, Kept, LinearFit, NightMeans
from keplink_jax.orbits.precise.thresholds import PRIORS
from keplink_jax.runtime.groups import best_in_group, median_in_groups

_MEDIAN_CHI2 = 2 * np.log(2)  # of 2 dof; that of a sample of n is good to 2 / sqrt(n)


class Adjustment(NamedTuple):
    model: ForceModel
    nights: NightMeans
    fit: LinearFit


def _deviations(equations: Equations, now: Adjustment) -> Float[np.ndarray, "n"]:
    """The chi-square of each detection against the others of its night; 0 if there are none."""
    night, nights, kept = equations.night, now.nights, now.nights.kept.detections
    miss = now.fit.residuals(equations.optical - nights.means[night])[..., None]
    sign = np.where(kept, -1 + 1e-9, 1.0)[:, None, None]
    covariance = nights.own_covariance + sign * nights.mean_covariance[night]
    chi2 = (miss.mT @ np.linalg.solve(covariance, miss))[:, 0, 0]
    return np.where(equations.by_night(1 * kept)[night] > kept, chi2, 0.0)


def _station_scales(equations: Equations, kept: Kept, chi2: np.ndarray) -> Float[np.ndarray, "n"]:
    """Of each detection's sigmas; 1 unless its station's scatter belies them."""
    station, stations = equations.station, equations.station.max() + 1
    counts = (chi2 > 0) & kept.nights[equations.night]
    nights = np.bincount(station[equations.first], equations.by_night(counts) > 0, stations)
    independent = np.bincount(station, counts, stations) - nights
    median = median_in_groups(station[counts], (chi2 * kept.scale**2)[counts], stations)
    excess = (median - _MEDIAN_CHI2) * np.sqrt(independent) / 2
    is_wider = excess > thresholds.SCATTER_SIGMAS
    return np.sqrt(np.where(is_wider, median / _MEDIAN_CHI2, 1.0))[station]


def _agreeing(equations: Equations, now: Adjustment, chi2: np.ndarray) -> Bool[np.ndarray, "n"]:
    """Where two disagree, the one that is nearer to the orbit stays."""
    night, kept = equations.night, now.nights.kept.detections
    worst = np.maximum.reduceat(chi2 * kept, equations.first)[night]
    limit = np.maximum(REJECT_CHI2, thresholds.SHARE_OF_WORST * worst)
    agrees = chi2 < np.where(kept, limit, RECOVER_CHI2)
    miss = np.linalg.norm(now.fit.residuals(equations.optical), axis=1)
    nearest = best_in_group(night, np.where(kept, miss, np.inf))
    agrees[nearest] |= equations.by_night(agrees)[night[nearest]] == 0
    return np.asarray(agrees)


def _fitting_nights(equations: Equations, now: Adjustment) -> Bool[np.ndarray, "nights+echoes"]:
    chi2, kept = now.nights.surprise(now.fit), now.nights.kept.nights
    limit = max(thresholds.REJECT_NIGHT_CHI2, thresholds.SHARE_OF_WORST * chi2[kept].max())
    fits = chi2 < np.where(kept, limit, thresholds.RECOVER_NIGHT_CHI2)
    # Among few nights, any could be the wrong one. They then stay, and their errors grow.
    return fits if fits[: len(equations.first)].sum() >= FEWEST_KEPT else fits | kept


def solved(model: ForceModel, nights: NightMeans) -> Adjustment:
    return Adjustment(model, nights, nights.solved(model))


def adjusted(equations: Equations, model: ForceModel, nights: NightMeans) -> Adjustment:
    """Once its outliers stay put."""
    now = solved(model, nights)
    for _ in range(thresholds.MOST_ROUNDS):
        old, chi2 = now.nights.kept, _deviations(equations, now)
        scale = _station_scales(equations, old, chi2)
        agreeing = _agreeing(equations, now, chi2 * (old.scale / scale) ** 2)
        new = Kept(agreeing, _fitting_nights(equations, now), scale)
        if all(np.allclose(*own, rtol=0.02) for own in zip(old, new, strict=True)):
            break
        now = solved(model, NightMeans(equations, new))
    return now


def _trusted_share(richer: Adjustment) -> float:
    """Of a force's chi-square, what is left once stations may err for a whole season."""
    free = STATE_SIZE + np.array(list(PRIORS[richer.model]))
    plain, widened = (
        np.linalg.solve(own[free] @ own[free].T, richer.fit.solution[free])
        @ richer.fit.solution[free]
        for own in (richer.fit.factor, richer.nights.widened(richer.fit))
    )
    return float(widened / plain)


def _gains_enough(
    nights: NightMeans, simpler: ForceModel, richer: ForceModel, share: float = 1.0
) -> bool:
    is_unlikely = richer == ForceModel.COMET and not nights.equations.has_coma
    chance = thresholds.FALSE_JETS if is_unlikely else thresholds.FALSE_FORCE
    needed = chdtri(len(PRIORS[richer]) - len(PRIORS[simpler]), chance)
    return bool(share * (nights.chi2(simpler) - nights.chi2(richer)) > needed)


def _is_needed(equations: Equations, simpler: Adjustment, richer: Adjustment) -> bool:
    """On the data that the richer keeps, and again without the night that speaks most for it."""
    nights, kept = richer.nights, richer.nights.kept
    if not _gains_enough(nights, simpler.model, richer.model):
        return False
    if kept.nights.sum() < (1 - thresholds.MOST_LOST) * simpler.nights.kept.nights.sum():
        return False
    surprise = nights.surprise(nights.solved(simpler.model))
    others = kept.nights & (np.arange(len(surprise)) != np.argmax(surprise * kept.nights))
    without = NightMeans(equations, kept._replace(nights=others))
    return _gains_enough(without, simpler.model, richer.model, _trusted_share(richer))


def with_forces_needed(
    equations: Equations, best: Adjustment, models: Sequence[ForceModel]
) -> Adjustment:
    """Under the last of these models, each richer than the one before, that the data call for."""
    for model in models:
        # A force may also show in the nights that were left out for want of it.
        if not best.nights.kept.nights.all() or _gains_enough(best.nights, best.model, model):
            richer = adjusted(equations, model, best.nights)
            best = richer if _is_needed(equations, best, richer) else best
    return best
