"""Conics through two, three or four tracklets."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.kernels.fits.arcs import ANCHOR
from keplink_jax.kernels.stages.seeds import (
    ConicFit,
    PerturbedFit,
    fit_perturbed_tile,
    fit_seed_tile,
)
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.tiles import Tiled
from keplink_jax.tracklets.table import TrackletTable

# Fewer members are padded to these slots, so that one compilation serves all. A batch of so many
# lanes is worth one of its own.
_SLOTS, _UNPADDED_FROM = 4, 8192
_FIT = Tiled(fit_seed_tile, lanes=256, common=("iterations", "prior_weight"))
_FIT_PERTURBED = Tiled(fit_perturbed_tile, lanes=32, common=("planets",))


@dataclass
class Starts(Rows):
    """Sets of tracklets, each with a guess at its first member, the anchor."""

    members: Int[np.ndarray, "n size"]  # one that repeats the one before it is padding
    rho: Float[np.ndarray, "n"]  # au
    velocity: Float[np.ndarray, "n 3"]  # heliocentric, au/day

    @property
    def anchor(self) -> Int[np.ndarray, "n"]:
        return self.members[:, ANCHOR]


def fit_two_body(
    tracklets: TrackletTable, starts: Starts, *, iterations: int, prior_weight: float = 1.0
) -> ConicFit:
    """One iteration leaves each start where it is, and gives its covariance."""
    size = starts.members.shape[1]
    slots = np.arange(size if len(starts) >= _UNPADDED_FROM else _SLOTS)
    padded = starts.members[:, np.minimum(slots, size - 1)]
    return _FIT(
        iterations=iterations,
        prior_weight=prior_weight,
        rows=tracklets.rows(padded),
        used=np.diff(padded, axis=1, prepend=-1) != 0,
        rho=starts.rho,
        velocity=starts.velocity,
    )


def fit_perturbed(tracklets: TrackletTable, starts: Starts) -> PerturbedFit:
    """With the planets' pull, from conics that fit. No member may be padding."""
    # A tile waits for its longest integration.
    order = np.argsort(np.ptp(tracklets.epoch[starts.members], axis=1), kind="stable")
    ordered = starts[order]
    fit = _FIT_PERTURBED(
        planets=tracklets.planets,
        rows=tracklets.rows(ordered.members),
        rho=ordered.rho,
        velocity=ordered.velocity,
    )
    return PerturbedFit._make(field[np.argsort(order)] for field in fit)
