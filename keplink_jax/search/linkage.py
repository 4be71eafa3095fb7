"""A set of tracklets with its n-body orbit, and how far the evidence goes that they are one object."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from keplink_jax.astrometry.sky import length
from keplink_jax.kernels.constants import MU, TWO_PI
from keplink_jax.kernels.least_squares import Correction, Detections
from keplink_jax.kernels.solutions import Status
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.orbit_fits import MOST_REJECTED, fit_groups

CONFIRM_NIGHTS = 4
CONFIRM_ODDS = 5.0  # log odds that the weakest joint of a confirmed linkage must reach
_OUTLIER_ODDS = -3.0
_CHI2_SLACK = 1.5  # default sigmas are typical for a station, not true of each night
_LOG_DISTANCE_SIGMA, _SPEED_SIGMA = 1.5, 0.6  # what is known of an object seen once; the second in circular speeds


@dataclass
class Linkage:
    members: tuple[int, ...]  # catalog indices, ascending
    anchor: int  # the tracklet at whose epoch the state is given
    state: np.ndarray
    factor: np.ndarray  # covariance = factor factor'
    rejected: np.ndarray  # for each detection
    support: np.ndarray  # for each member: the log odds that it belongs with the others
    cuts: np.ndarray  # the same, that the members before each gap belong with those after it
    odds: float  # that all are one object rather than all different

    @property
    def weakest(self) -> float:
        return float(min(self.support.min(), self.cuts.min()))


@dataclass(frozen=True)
class Misfit:
    """There is no good n-body fit."""

    culprits: tuple[int, ...]  # the members that lost most of their detections as outliers


Proposal = tuple[Sequence[int], int, np.ndarray]  # members, anchor, first guess


def fit_linkages(catalog: Catalog, proposals: Sequence[Proposal]) -> list[Linkage | Misfit]:
    results: list[Linkage | Misfit] = [Misfit(())] * len(proposals)
    if not proposals:
        return results
    groups = [tuple(sorted(int(member) for member in members)) for members, _, _ in proposals]
    anchor, state = (np.array([proposal[k] for proposal in proposals]) for k in (1, 2))
    for which, seen, fits in fit_groups(catalog, catalog.observations, groups, catalog.epoch[anchor], state):
        lost = _lost_tracklets(seen, fits)
        for lane in np.flatnonzero(lost.any(axis=1)):
            results[which[lane]] = Misfit(tuple(groups[which[lane]][k] for k in np.flatnonzero(lost[lane])))
        good = np.flatnonzero(_is_good(seen, fits) & ~lost.any(axis=1))
        counts = seen.tracklet[good, -1] + 1
        for count in np.unique(counts):
            lanes = good[counts == count]
            members = np.array([groups[k] for k in which[lanes]])
            for lane, *odds in zip(lanes, *_joints(catalog, members, lanes, seen, fits), strict=True):
                k = which[lane]
                fitted = (fits.state[lane].copy(), fits.factor[lane].copy(), fits.rejected[lane, seen.used[lane]])
                results[k] = Linkage(groups[k], int(anchor[k]), *fitted, *odds)
    return results


def _lost_tracklets(seen: Detections, fits: Correction) -> np.ndarray:
    balance = np.zeros(seen.used.shape)
    np.add.at(balance, (np.arange(len(balance))[:, None], seen.tracklet), seen.used * np.where(fits.rejected, -1, 1))
    return balance < 0


def _is_good(seen: Detections, fits: Correction) -> np.ndarray:
    """Converged, of ordinary chi-square, and with few outliers."""
    count, lost = seen.used.sum(axis=1), fits.rejected.sum(axis=1)
    ordinary = fits.chi2 < _CHI2_SLACK * chdtri(np.maximum(2 * (count - lost) - 6, 1), 1e-3)
    return (fits.status == Status.OK) & ordinary & (lost <= MOST_REJECTED * count)


def _joints(
    catalog: Catalog, members: np.ndarray, lanes: np.ndarray, seen: Detections, fits: Correction
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Log odds for each way to part linkages of one size in two: a member from the rest, or at a gap in time.

    A good chi-square is not enough: three nights and one tracklet years away often fit by chance. So compare
    the evidence (Laplace's approximation) for one object with that for two, given how crowded the sky is.
    """
    count = members.shape[1]
    position = np.arange(count)
    owner = seen.tracklet[lanes][:, None, :] == position[:, None]
    first = owner.argmax(axis=2)
    # Each tracklet's rows shrink to a triangle with the same information.
    rows = np.minimum(first[..., None] + np.arange(catalog.size[members].max()), owner.shape[2] - 1)
    inside = np.arange(rows.shape[2]) < catalog.size[members][..., None]
    whitened = fits.design[lanes[:, None, None], rows] * inside[..., None, None]
    design: Any = np.linalg.qr(whitened.reshape(len(lanes), count, -1, 7), "r")

    path, transition = fits.path[lanes[:, None], first], fits.transition[lanes[:, None], first]
    rho = length(path[..., :3] - catalog.observer[members])
    speed = _SPEED_SIGMA * np.sqrt(MU / length(path[..., :3]))
    prior = np.zeros((*members.shape, 4, 7))
    prior[..., 0, :6] = np.einsum("nki,nkij->nkj", catalog.sight[members], transition[..., :3, :])
    prior[..., 0, :] /= _LOG_DISTANCE_SIGMA * rho[..., None]
    prior[..., 1:, :6] = transition[..., 3:, :] / speed[..., None, None]
    # Objects per unit of phase space, which the motion conserves.
    crowding = catalog.log_density[members] - np.log(rho**5 * _LOG_DISTANCE_SIGMA * speed / TWO_PI**2)

    def evidence(parts: np.ndarray, known: np.ndarray) -> np.ndarray:
        stacked = (design[:, None] * parts[None, :, :, None, None]).reshape(len(lanes), len(parts), -1, 7)
        diagonal = np.abs(np.diagonal(np.linalg.qr(np.concatenate([stacked, prior[:, known]], axis=2), "r"), 0, 2, 3))
        return crowding[:, known] - np.log(diagonal[..., :6] + 1e-300).sum(axis=-1) - 0.5 * diagonal[..., 6] ** 2

    def both_ends(parts: np.ndarray, known: np.ndarray) -> np.ndarray:
        return evidence(parts, known) - whole[:, known]

    whole = evidence(np.ones((count, count), bool), position)
    alone = evidence(np.eye(count, dtype=bool), position)
    outliers = _OUTLIER_ODDS * (owner & fits.rejected[lanes][:, None]).sum(axis=2)
    support = outliers - both_ends(~np.eye(count, dtype=bool), np.where(position > 0, position - 1, 1)) - alone
    before = position <= position[:-1, None]
    cuts = -both_ends(before, position[:-1]) - evidence(~before, position[1:])
    return support, cuts, whole.mean(axis=1) + (outliers - alone).sum(axis=1)
