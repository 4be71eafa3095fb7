"""How uncertain an orbit is, as other orbits that it could be."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.kernels.dynamics.state import Orbit


class SampleOrbits(NamedTuple):
    """Heliocentric ICRF states at one epoch. Their weights add up to 1."""

    states: Float[np.ndarray, "n columns"]  # as `Catalogue.followed` has them
    weight: Float[np.ndarray, "n"]
    epoch: float  # MJD in TT

    @property
    def orbits(self) -> Orbit:
        return Orbit(self.states, np.full(len(self.weight), self.epoch))


def weighted_quantiles(
    values: Float[np.ndarray, "n"], weight: Float[np.ndarray, "n"], shares: Sequence[float]
) -> Float[np.ndarray, "shares"]:
    order = np.argsort(values)
    below = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    return np.interp(shares, below, values[order])
