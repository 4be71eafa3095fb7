"""Named orbits, with what is known of their errors."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Shaped

from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.runtime.rows import Rows


@dataclass
class Catalogue(Rows):
    """States are heliocentric ICRF, and NaN for an object that has no orbit."""

    name: Shaped[np.ndarray, "n"]
    state: Float[np.ndarray, "n 6"]
    epoch: Float[np.ndarray, "n"]  # MJD in TT
    h: Float[np.ndarray, "n"]  # NaN where unknown
    factor: Shaped[np.ndarray, "n"]  # None, or F, where the state's covariance is F F'
    spread: Shaped[np.ndarray, "n"]  # None, or a `Spread`, which then stands for the covariance
    quality: Shaped[np.ndarray, "n"]  # as `fit` gave it; else empty

    @classmethod
    def unnamed(cls, orbits: Orbit, factor: Float[np.ndarray, "n 6 6"]) -> "Catalogue":
        count = len(factor)
        blank, none, factors = (np.full(count, fill, object) for fill in ("", None, None))
        factors[:] = list(factor)
        state, epoch = map(np.asarray, orbits)
        return cls(blank, state, epoch, np.full(count, np.nan), factors, spread=none, quality=blank)

    @property
    def orbits(self) -> Orbit:
        return Orbit(self.state, self.epoch)
