"""Conics through two, three or four tracklets."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.kernels.fits.arcs import ANCHOR
from keplink_jax.kernels.stages.seeds import ConicFit, fit_seed_tile
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.tiles import Tiled
from keplink_jax.tracklets.table import TrackletTable

_SLOTS = 4  # fewer members are padded to this, so that one compilation serves all
_FIT = Tiled(fit_seed_tile, lanes=256, common=("iterations", "prior_weight"))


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
    padded = starts.members[:, np.minimum(np.arange(_SLOTS), starts.members.shape[1] - 1)]
    return _FIT(
        iterations=iterations,
        prior_weight=prior_weight,
        rows=tracklets.rows(padded),
        used=np.diff(padded, axis=1, prepend=-1) != 0,
        rho=starts.rho,
        velocity=starts.velocity,
    )
