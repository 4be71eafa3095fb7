"""Named orbits, with what is known of their errors."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Shaped

from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.stages.known import assumed_factors
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.tiles import Tiled

_ASSUMED = Tiled(assumed_factors, lanes=512)


@dataclass
class Catalogue(Rows):
    """States are heliocentric ICRF, and NaN for an object that has no orbit."""

    name: Shaped[np.ndarray, "n"]
    state: Float[np.ndarray, "n 6"]
    epoch: Float[np.ndarray, "n"]  # MJD in TT
    h: Float[np.ndarray, "n"]  # NaN where unknown
    factor: Shaped[np.ndarray, "n"]  # None, or F, where the state's covariance is F F'
    samples: Shaped[np.ndarray, "n"]  # None, or `SampleOrbits` that stand for the covariance
    quality: Shaped[np.ndarray, "n"]  # as `fit` gave it; else empty
    # For want of a covariance: the state was wrong by this share, when it was last seen.
    relative_sigma: Float[np.ndarray, "n"]
    last_seen: Float[np.ndarray, "n"]
    recovered: Bool[np.ndarray, "n"]  # it is known to have been seen in two apparitions

    @classmethod
    def of(cls, name: np.ndarray, orbits: Orbit, **given: np.ndarray) -> Self:
        """The columns that are not `given` are filled as unknown."""
        state, epoch = map(np.asarray, orbits)
        absent = dict(h=np.nan, relative_sigma=np.nan, recovered=False, factor=None, samples=None)
        columns = {key: np.full(len(name), fill) for key, fill in absent.items()}
        columns |= {"quality": np.full(len(name), "", object), "last_seen": epoch}
        return cls(name=name, state=state, epoch=epoch, **columns | given)

    @property
    def orbits(self) -> Orbit:
        return Orbit(self.state, self.epoch)

    @property
    def has_covariance(self) -> Bool[np.ndarray, "n"]:
        return np.array([own is not None for own in self.factor], bool)

    def factors(self, least_relative_sigma: float = np.nan) -> Float[np.ndarray, "n 6 6"]:
        """Each one's own, or else from its `relative_sigma`, which is at least this; else NaN."""
        factors, own = np.zeros((len(self), 6, 6)), self.has_covariance
        if not own.all():
            since = (self.epoch - self.last_seen)[~own]
            sigma = np.fmax(self.relative_sigma[~own], least_relative_sigma)
            factors[~own] = _ASSUMED(state=self.state[~own], since=since, relative_sigma=sigma)
        factors[own] = np.reshape(self.factor[own].tolist(), (-1, 6, 6))
        return factors


def factor_column(factors: Float[np.ndarray, "n 6 6"]) -> Shaped[np.ndarray, "n"]:
    """As a catalogue holds them."""
    column = np.full(len(factors), None, object)
    for row in np.flatnonzero(np.isfinite(factors).all(axis=(1, 2))):
        column[row] = factors[row]
    return column
