"""Conics through two, three or four tracklets."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.fits.arcs import ANCHOR
from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.seed_lists import SLOTS, Start, fit_conics
from keplink_jax.kernels.stages.seeds import ConicFit
from keplink_jax.runtime.lists import ListStep, fetch, row_for_row, send
from keplink_jax.runtime.rows import Rows

_FIT = ListStep(fit_conics, sized_by="starts", static=("slots",), lengths=("iterations",))


@dataclass
class Starts(Rows):
    """Sets of tracklets, each with a guess at its first member, the anchor."""

    members: Int[np.ndarray, "n size"]  # one that repeats the one before it is padding
    rho: Float[np.ndarray, "n"]  # au
    velocity: Float[np.ndarray, "n 3"]  # heliocentric, au/day

    @property
    def anchor(self) -> Int[np.ndarray, "n"]:
        return self.members[:, ANCHOR]

    def on_device(self, scale: int) -> Buffer[Start]:
        start = Start(all_slots(self.members), self.rho.astype(float), self.velocity.astype(float))
        return send(start, scale * capacities.SEEDS)


def all_slots(members: Int[np.ndarray, "n size"]) -> Int[np.ndarray, "n slots"]:
    return members[:, np.minimum(np.arange(SLOTS), members.shape[1] - 1)]


def fit_on_device(
    tracklets: TrackletTable,
    starts: Buffer[Start],
    *,
    iterations: int,
    prior_weight: float = 1.0,
    speed_scale: float = 1.0,
    slots: int = SLOTS,
) -> Buffer[ConicFit]:
    """One iteration gives a start's own covariance.

    Starts of fewer members are quicker in as few `slots`, but each number is one more compilation.
    """
    prior = {"prior_weight": prior_weight, "speed_scale": speed_scale}
    return _FIT(
        packed=tracklets.device_rows, starts=starts, iterations=iterations, slots=slots, **prior
    )


def fit_two_body(
    tracklets: TrackletTable, starts: Starts, *, iterations: int, prior_weight: float = 1.0
) -> ConicFit:
    """The same from the host, and back to it."""

    def fit(which: np.ndarray, scale: int) -> ConicFit:
        own = starts[which].on_device(scale)
        fits = fit_on_device(tracklets, own, iterations=iterations, prior_weight=prior_weight)
        return fetch(fits)

    return row_for_row(fit, len(starts), most=capacities.SEEDS)
