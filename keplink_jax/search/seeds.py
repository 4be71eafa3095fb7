"""Seeds: conics through three or four tracklets, with their odds against chance."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits.arcs import ANCHOR
from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages import seed_lists
from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.kernels.stages.seed_lists import Gates, Seed, Start
from keplink_jax.orbits.two_body import all_slots, fit_on_device
from keplink_jax.runtime.groups import best_in_group, group_numbers
from keplink_jax.runtime.lists import Unfetched, fetch
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.steps import Step
from keplink_jax.search import thresholds
from keplink_jax.tracking.table import TrackletTable

SEED_ITERATIONS = 6  # a seed starts from an orbit that all but one of its members fit already
NO_LIMIT = 1 << 30
_WEIGH, _WEIGH_PERTURBED = Step(seed_lists.weigh_seeds), Step(seed_lists.weigh_perturbed)


@dataclass
class Seeds(Rows):
    """Checkpoints store these columns."""

    members: Int[np.ndarray, "n size"]  # the anchor first
    odds: Float[np.ndarray, "n"]
    state: Float[np.ndarray, "n 6"]  # at the anchor's epoch
    factor: Float[np.ndarray, "n 6 6"]  # F, where its covariance is F F'

    @classmethod
    def none(cls, size: int) -> "Seeds":
        return cls(
            members=np.zeros((0, size), np.int64),
            odds=np.zeros(0),
            state=np.zeros((0, 6)),
            factor=np.zeros((0, 6, 6)),
        )

    @classmethod
    def fetched(cls, seeds: Buffer[Seed], size: int) -> "Seeds":
        members, odds, (_, state, factor) = fetch(seeds)
        return cls(*map(np.asarray, (members[:, :size].astype(np.int64), odds, state, factor)))

    @property
    def anchor(self) -> Int[np.ndarray, "n"]:
        return self.members[:, ANCHOR]

    def for_device(self) -> Seed:
        orbit = UncertainOrbit(self.anchor, self.state, self.factor)
        return Seed(all_slots(self.members), self.odds, orbit)

    def distinct(self) -> "Seeds":
        """The best orbit for each set of members, best first."""
        best = best_in_group(group_numbers(*np.sort(self.members, axis=1).T), -self.odds)
        return self[best[np.argsort(-self.odds[best], kind="stable")]]


def distance_at_anchor(
    tracklets: TrackletTable, anchor: Int[np.ndarray, "n"], state: Float[np.ndarray, "n 6"]
) -> Float[np.ndarray, "n"]:
    """From its observer, au."""
    observer = Vec.of(tracklets.observer[anchor])
    return np.asarray(light_path(State.of(state), observer, Order.FIRST).offset.norm())


def members_of(seeds: Buffer[Start] | Buffer[Seed]) -> Unfetched:
    """For a monitor."""
    return Unfetched(seeds.of(seeds.rows.members), np.asarray)


def usual_gates(size: int) -> Gates:
    chi2, odds = thresholds.SEED_CHI2[size], thresholds.SEED_ODDS[size]
    return Gates(chi2=chi2, planets_share=0.0, odds=odds, per_anchor=NO_LIMIT)


def fit_seeds(
    tracklets: TrackletTable,
    starts: Buffer[Start],
    *,
    size: int,
    gates: Gates,
    log_density: AnyArray,
    iterations: int = SEED_ITERATIONS,
) -> Buffer[Seed]:
    """Those that pass the gates, against a density of unrelated tracklets that is on the device."""
    fits = fit_on_device(tracklets, starts, iterations=iterations)
    return _WEIGH(starts=starts, fits=fits, log_density=log_density, gates=gates)


def weigh_perturbed(
    tracklets: TrackletTable, quadruplets: list[Buffer[Seed]], log_density: np.ndarray
) -> Buffer[Seed]:
    """Those that still fit with the planets' pull."""
    return _WEIGH_PERTURBED(
        packed=tracklets.device_rows,
        planets=tracklets.planets,
        epoch=tracklets.device_columns.motion.epoch,
        log_density=log_density,
        lists=quadruplets,
        least_odds=np.array(thresholds.PERTURBED_ODDS),
    )
