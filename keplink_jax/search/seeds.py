"""Two-body orbits through three or four tracklets, grown from pairs that agree."""

from dataclasses import dataclass

import numpy as np

from keplink_jax.astrometry.sky import length
from keplink_jax.kernels import screen
from keplink_jax.kernels.constants import LIGHT_SPEED, MU
from keplink_jax.rows import Rows, best_in_group, group_numbers, runs
from keplink_jax.search.attribution import Forecaster, Orbits
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.pairs import Edges
from keplink_jax.search.tiles import Tiled

SLOTS = 4
FIT = Tiled(screen.fit_members, 256, common=2)
_AGREEMENT_CHI2 = 20.0
_PROPOSALS_PER_ANCHOR = 1500  # with the later caps, keeps all work after the pairs linear in the tracklets
_SEED_CHI2 = {3: 32.0, 4: 48.0}
_LEAST_ODDS = {3: -9.0, 4: -2.0}
_APPARITION_DAYS, _NEARBY_DAYS = 16.0, 45.0


@dataclass
class Seeds(Rows):
    members: np.ndarray  # (n, 3 or 4), the anchor first
    odds: np.ndarray  # log, against chance
    state: np.ndarray  # at the anchor's epoch
    factor: np.ndarray

    @classmethod
    def none(cls, size: int) -> "Seeds":
        return cls(np.zeros((0, size), np.int64), np.zeros(0), np.zeros((0, 6)), np.zeros((0, 6, 6)))

    def distinct(self) -> "Seeds":
        """The best orbit for each set of members, best first."""
        best = best_in_group(group_numbers(*np.sort(self.members, axis=1).T), -self.odds)
        return self[best[np.argsort(-self.odds[best], kind="stable")]]


def fit_members(
    catalog: Catalog, members: np.ndarray, rho: np.ndarray, velocity: np.ndarray, iterations: int, prior: float = 1.0
) -> screen.Fitted:
    """A member that repeats the one before it is padding."""
    slots = np.minimum(np.arange(SLOTS), members.shape[1] - 1)
    padded = members[:, slots]
    return FIT(iterations, prior, catalog.rows(padded), np.diff(padded, axis=1, prepend=-1) != 0, rho, velocity)


def anchor_distance(catalog: Catalog, anchor: np.ndarray, state: np.ndarray) -> np.ndarray:
    offset = state[:, :3] - catalog.observer[anchor]
    return length(offset - state[:, 3:] * length(offset)[:, None] / LIGHT_SPEED)


def fit_seeds(catalog: Catalog, members: np.ndarray, rho: np.ndarray, velocity: np.ndarray) -> Seeds:
    size = members.shape[1]
    if not len(members):
        return Seeds.none(size)
    fit = fit_members(catalog, members, rho, velocity, 6)
    odds = fit.evidence - catalog.log_density[members[:, 1:]].sum(axis=1)
    good = (fit.chi2 < _SEED_CHI2[size]) & (odds > _LEAST_ODDS[size])
    return Seeds(members, odds, fit.state, fit.factor)[good].distinct()


def agreeing_pairs(catalog: Catalog, star: Edges) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Triplets from two edges that leave one anchor with the same distance and velocity; and those two."""
    star = star[np.lexsort((star.rho[:, 0], star.ends[:, 1], star.ends[:, 0]))]
    fit = fit_members(catalog, star.ends, star.rho[:, 0], star.velocity[:, 0], 1)
    sound = np.isfinite(fit.free_factor).all(axis=(1, 2)) & np.isfinite(fit.free).all(axis=1)
    ends, free, factor = star.ends[sound], fit.free[sound], fit.free_factor[sound]
    covariance = factor @ factor.swapaxes(1, 2)
    # The linear covariance is a flat sheet where the truth is a curved one, so thicken it.
    covariance *= 1 + 0.01 * np.eye(5)
    covariance[:, 4, 4] += 2 * ((fit.factor[sound, 3:] ** 2).sum(axis=(1, 2)) / MU) ** 2 + (0.001 * free[:, 4]) ** 2
    variance, night = np.diagonal(covariance, axis1=1, axis2=2).T.copy(), catalog.night[ends[:, 1]]

    found = [np.zeros((2, 0), np.int64)]
    for rows in runs(ends[:, 0]):
        energy, spread = free[rows, 4], _AGREEMENT_CHI2 * variance[4, rows]
        a, b = np.nonzero(np.triu((energy[:, None] - energy) ** 2 < spread[:, None] + spread, 1))
        a, b = a + rows.start, b + rows.start
        for k in (3, 2):
            close = (free[a, k] - free[b, k]) ** 2 < _AGREEMENT_CHI2 * (variance[k, a] + variance[k, b])
            a, b = a[close], b[close]
        found.append(np.stack([a, b])[:, night[a] != night[b]])
    a, b = np.hstack(found)

    chi2, cost, merged = np.zeros(len(a)), np.zeros(len(a)), np.zeros((len(a), 5))
    for part in np.array_split(np.arange(len(a)), len(a) // 50_000 + 1):
        i, j = a[part], b[part]
        joint, difference = covariance[i] + covariance[j], free[j] - free[i]
        pull = np.linalg.solve(joint, difference[..., None])
        chi2[part] = (difference * pull[..., 0]).sum(axis=1)
        cost[part] = chi2[part] + np.log((variance[:, i] + variance[:, j])[2:]).sum(axis=0)
        merged[part] = free[i] + (covariance[i] @ pull)[..., 0]
    keep = np.flatnonzero((chi2 < _AGREEMENT_CHI2) & (merged[:, 3] > 0))
    keep = keep[best_in_group(ends[a[keep], 0], cost[keep], _PROPOSALS_PER_ANCHOR)]
    members = np.column_stack([ends[a[keep]], ends[b[keep], 1]]).astype(np.int64)
    rho, anchor = 1 / merged[keep, 3], members[:, 0]
    relative = np.einsum("nk,nki->ni", merged[keep, :3], catalog.axes[anchor]) * rho[:, None]
    return members, rho, catalog.attributables.observer_velocity[anchor] + relative


def quadruplets(catalog: Catalog, forecaster: Forecaster, seeds: Seeds) -> Seeds:
    """Each triplet with its likeliest fourth tracklets."""
    epochs = np.sort(catalog.epoch[seeds.members], axis=1)
    # Three tracklets well apart fix an orbit for years. Fewer only say where to look in the same seasons.
    reach = np.where(np.diff(epochs, axis=1).min(axis=1) > _APPARITION_DAYS, np.inf, _NEARBY_DAYS)
    anchor = seeds.members[:, 0]
    seed, tracklet, odds = forecaster.attribute(Orbits(anchor, seeds.state, seeds.factor), epochs, reach)
    new = np.flatnonzero((catalog.night[seeds.members[seed]] != catalog.night[tracklet, None]).all(axis=1))
    best = new[best_in_group(seed[new], -odds[new], 3)]
    seed, state = seed[best], seeds.state[seed[best]]
    members = np.column_stack([seeds.members[seed], tracklet[best]])
    return fit_seeds(catalog, members, anchor_distance(catalog, anchor[seed], state), state[:, 3:])
