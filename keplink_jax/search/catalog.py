"""Everything the search needs to know about each tracklet, in an order that depends only on the astrometry."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from keplink_jax.astrometry import ephemeris
from keplink_jax.astrometry.attributables import attributables
from keplink_jax.astrometry.observations import Observations, with_error_floors
from keplink_jax.astrometry.sky import dot, length, sky_basis
from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.screen import table_rows
from keplink_jax.rows import factorize
from keplink_jax.search.tiles import Lookup, Tiled, on_every_device

_TABLE_ROWS = Tiled(table_rows, 1024)
_SKY_NEIGHBOURS, _RATE_NEIGHBOURS = 40, 4
_NO_RATE = 0.5  # rad/day of error: a single detection


@dataclass
class Catalog:
    """Tracklets sorted by epoch. `source` gives each one's index in the observations."""

    stated: Observations
    observations: Observations  # with floors under the errors
    source: np.ndarray
    attributables: Attributable
    other_epochs: tuple[float, ...] = ()  # that the table of planets must also cover

    @classmethod
    def of(cls, stated: Observations, other_epochs: tuple[float, ...] = ()) -> "Catalog":
        observations = with_error_floors(stated)
        att = attributables(observations)
        source = np.lexsort((*att.angles.T, att.epoch))
        return cls(stated, observations, source, att[source], other_epochs)

    def __len__(self) -> int:
        return len(self.source)

    def __post_init__(self) -> None:
        att, obs = self.attributables, self.observations
        self.epoch, self.observer = att.epoch, att.observer_position
        self.sight, east, north = sky_basis(*att.angles.T[:2])
        self.rate = east * (att.angles[:, 2] * north[:, 2])[:, None] + north * att.angles[:, 3:]
        self.axes = np.stack([east, north, self.sight], axis=1)
        self.speed = length(self.rate)
        self.rate_sigma = np.sqrt(np.maximum(att.covariance[:, 2, 2] * north[:, 2] ** 2, att.covariance[:, 3, 3]))
        self.position_sigma = np.sqrt(att.covariance[:, 1, 1])
        self.has_rate = self.rate_sigma < _NO_RATE
        self.night, self.size = obs._night[self.source], obs._counts[self.source]
        self.first_row = obs._starts[self.source]
        self.station = factorize(obs.station[self.first_row])[1]
        self.begins, self.ends = obs.mjd_tt[self.first_row], obs.mjd_tt[self.first_row + self.size - 1]
        self.sun = ephemeris.sun_state(self.epoch)
        self.table = _TABLE_ROWS(att, self.sun)

    def rows(self, index: np.ndarray) -> Lookup:
        return Lookup(self.table, index)

    def nights(self, members: Any) -> int:
        return len(set(self.night[list(members)].tolist()))

    @cached_property
    def planets(self) -> Any:
        epochs = (self.begins.min(), self.ends.max(), *self.other_epochs)
        return on_every_device(ephemeris.planets(min(epochs), max(epochs)))

    @cached_property
    def farthest(self) -> np.ndarray:
        """The distance beyond which the rate, less three sigmas, would mean escape: the admissible region's end."""
        own = self.attributables.observer_velocity
        own = own - self.sight * dot(own, self.sight)[:, None]
        reach = np.zeros(len(self))
        for rho in np.geomspace(0.01, 1000, 200):
            speed = length(own + rho * self.rate) - rho * (3 * self.rate_sigma + 0.05 * self.speed)
            reach[speed < 1.05 * np.sqrt(2 * MU / length(self.observer + rho * self.sight))] = 1.06 * rho
        return reach

    @cached_property
    def log_density(self) -> np.ndarray:
        """Of tracklets like each one, per steradian and (rad/day)^2, over all nights: the measure of chance."""
        moving = np.flatnonzero(self.has_rate)
        count = min(_SKY_NEIGHBOURS, len(moving) - 1)
        if count < _RATE_NEIGHBOURS:
            return np.log(max(len(moving), 1) / (4 * np.pi * np.pi * (self.speed**2 + 1e-8)))
        apart, near = KDTree(self.sight[moving]).query(self.sight, np.arange(2, count + 2))
        unlike = np.sort(length(self.rate[moving[near]] - self.rate[:, None]), axis=1)[:, _RATE_NEIGHBOURS - 1]
        return np.log(_RATE_NEIGHBOURS / (np.pi**2 * (apart[:, -1] ** 2 + 1e-6) * (unlike**2 + self.rate_sigma**2)))
