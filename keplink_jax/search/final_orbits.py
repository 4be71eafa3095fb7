"""The orbit that is reported for a settled set of tracklets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from keplink_jax.astrometry.observations import Observations
from keplink_jax.kernels.solutions import Status
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.orbit_fits import fit_groups


@dataclass
class FinalOrbit:
    members: tuple[int, ...]
    epoch: float
    state: np.ndarray
    factor: np.ndarray  # covariance = factor factor'
    residuals: np.ndarray
    rejected: np.ndarray
    sigma: np.ndarray
    chi2: float
    converged: bool

    @property
    def is_ordinary(self) -> bool:
        """Whether the residuals are as small as the sigmas say."""
        return bool(self.chi2 <= chdtri(self.freedom, 1e-3))

    @property
    def freedom(self) -> int:
        return max(2 * int((~self.rejected).sum()) - 6, 1)


def final_orbits(catalog: Catalog, fitted: Sequence[Any], prior: float = 1.0) -> list[FinalOrbit]:
    """For anything with `members`, `anchor`, `state` and `rejected`, at the epoch of the middle detection.

    The search puts floors under the errors. Where the residuals bear out the errors as stated, those give the orbit.
    """

    def refit(obs: Observations, which: Sequence[int], epoch: Any, state: Any, **options: Any) -> dict[int, Any]:
        groups, rejected = [fitted[k].members for k in which], [fitted[k].rejected for k in which]
        found = {}
        for lanes, seen, fits in fit_groups(
            catalog, obs, groups, epoch, state, rejected=rejected, prior=prior, **options
        ):
            for lane, k in enumerate(lanes):
                n, converged = len(rejected[k]), fits.status[lane] == Status.OK
                own = (fits.state[lane], fits.factor[lane], fits.residuals[lane, :n], seen.sigma[lane, :n])
                x, factor, residuals, sigma = map(np.array, own)
                orbit = FinalOrbit(
                    groups[k], epoch[k], x, factor, residuals, rejected[k], sigma, fits.chi2[lane], converged
                )
                found[which[k]] = orbit, seen.mjd_tt[lane, n // 2], fits.path[lane, n // 2].copy()
        return found

    if not fitted:
        return []
    everyone = range(len(fitted))
    epoch, state = catalog.epoch[[item.anchor for item in fitted]], np.array([item.state for item in fitted])
    first = refit(catalog.observations, everyone, epoch, state, rounds=(1,), tolerance=np.inf)
    epoch, state = (np.array([first[k][part] for k in everyone]) for part in (1, 2))
    precise = {"rounds": (2, 8), "tolerance": 1e-4, "most_rejected": 1.0}
    second = refit(catalog.observations, everyone, epoch, state, **precise)
    orbits = [second[k][0] if second[k][0].converged else first[k][0] for k in everyone]

    stated, floored = catalog.stated, catalog.observations
    raised = (stated.sigma < floored.sigma).any(axis=1) | (stated._shared_sigma < floored._shared_sigma)
    which = [k for k in everyone if raised[catalog.first_row[list(fitted[k].members)]].any()]
    if which:
        for k, (orbit, _, _) in refit(stated, which, epoch[which], state[which], **precise).items():
            orbits[k] = orbit if orbit.converged and orbit.is_ordinary else orbits[k]
    for orbit in orbits:
        if not orbit.is_ordinary:
            orbit.factor *= np.sqrt(orbit.chi2 / orbit.freedom)
    return orbits
