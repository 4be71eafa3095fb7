"""Named orbits, with what is known of their errors."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Shaped

from keplink_jax.astrometry.solar_system import earth_state
from keplink_jax.kernels.dynamics.non_gravitational import NO_FORCE
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.stages.known import assumed_factors, observed_factors
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.tiles import Tiled

_ASSUMED, _OBSERVED = Tiled(assumed_factors, lanes=512), Tiled(observed_factors, lanes=64)
_POOR = 0.01  # a relative sigma from which errors in every direction would span degrees


@dataclass
class Catalogue(Rows):
    """States are heliocentric ICRF, and NaN for an object that has no orbit."""

    name: Shaped[np.ndarray, "n"]
    state: Float[np.ndarray, "n 6"]
    epoch: Float[np.ndarray, "n"]  # MJD in TT
    h: Float[np.ndarray, "n"]  # NaN where unknown
    factor: Shaped[np.ndarray, "n"]  # None, or F, where the state's covariance is F F'
    samples: Shaped[np.ndarray, "n"]  # None, or `SampleOrbits` that stand for the covariance
    force: Shaped[np.ndarray, "n"]  # None, or `NonGravitational`
    quality: Shaped[np.ndarray, "n"]  # as `fit` gave it; else empty
    # For want of a covariance: the state was wrong by this share, when it was last seen.
    relative_sigma: Float[np.ndarray, "n"]
    last_seen: Float[np.ndarray, "n"]
    recovered: Bool[np.ndarray, "n"]  # it is known to have been seen in two apparitions

    @classmethod
    def of(cls, name: np.ndarray, orbits: Orbit, **given: np.ndarray) -> Self:
        """The columns that are not `given` are filled as unknown."""
        state, epoch = map(np.asarray, orbits)
        absent: dict[str, object] = {"h": np.nan, "relative_sigma": np.nan, "recovered": False}
        absent |= dict.fromkeys(("factor", "samples", "force"))
        columns = {key: np.full(len(name), fill) for key, fill in absent.items()}
        columns |= {"quality": np.full(len(name), "", object), "last_seen": epoch}
        return cls(name=name, state=state, epoch=epoch, **columns | given)

    @property
    def orbits(self) -> Orbit:
        return Orbit(self.state, self.epoch)

    @property
    def followed(self) -> Orbit:
        """The same, but if any has a force, each state is followed by the parameters of one."""
        if all(own is None for own in self.force):
            return self.orbits
        parameters = [NO_FORCE if own is None else own.parameters for own in self.force]
        return Orbit(np.hstack([self.state, parameters]), self.epoch)

    def followed_factor(self, k: int) -> Float[np.ndarray, "columns axes"]:
        """Of one that has a covariance, for all the columns that it has in `followed`."""
        if (force := self.force[k]) is None:
            return np.asarray(self.factor[k])
        joint = np.vstack([np.pad(self.factor[k], ((0, 0), (0, 3))), force.factor])
        return np.pad(joint[:, joint.any(axis=0)], ((0, len(force.law)), (0, 0)))

    @property
    def has_covariance(self) -> Bool[np.ndarray, "n"]:
        return np.array([own is not None for own in self.factor], bool)

    @property
    def has_samples(self) -> Bool[np.ndarray, "n"]:
        return np.array([own is not None for own in self.samples], bool)

    @property
    def has_measured_errors(self) -> Bool[np.ndarray, "n"]:
        """They come from a fit, and were not only estimated."""
        return np.asarray(self.has_samples | (self.has_covariance & np.isnan(self.relative_sigma)))

    def factors(self, least_relative_sigma: float = np.nan) -> Float[np.ndarray, "n 6 6"]:
        """Each one's own, or else from its `relative_sigma`, which is at least this; else NaN."""
        factors, own = np.zeros((len(self), 6, 6)), self.has_covariance
        if not own.all():
            since = (self.epoch - self.last_seen)[~own]
            sigma = np.fmax(self.relative_sigma[~own], least_relative_sigma)
            factors[~own] = _ASSUMED(state=self.state[~own], since=since, relative_sigma=sigma)
        poor = ~own & (self.relative_sigma > _POOR) & (self.last_seen != self.epoch)
        if poor.any():
            some = self[poor]
            factors[poor] = _OBSERVED(
                state=some.state,
                since=some.epoch - some.last_seen,
                relative_sigma=some.relative_sigma,
                earth=earth_state(some.last_seen),
            )
        factors[own] = np.reshape(self.factor[own].tolist(), (-1, 6, 6))
        return factors


def factor_column(factors: Float[np.ndarray, "n 6 6"]) -> Shaped[np.ndarray, "n"]:
    """As a catalogue holds them."""
    column = np.full(len(factors), None, object)
    for row in np.flatnonzero(np.isfinite(factors).all(axis=(1, 2))):
        column[row] = factors[row]
    return column
