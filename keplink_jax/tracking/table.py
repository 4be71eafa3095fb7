"""Everything that fits and the search need to know about each tracklet."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.polynomial.polynomial import polyval
from scipy.spatial import KDTree

from keplink_jax.astrometry import solar_system
from keplink_jax.astrometry.observations import Observations, details_of, with_error_floors
from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.gronchi.attributable import DEC, DEC_RATE, RA, RA_RATE, Attributable
from keplink_jax.kernels.numerics.sphere import dot, length, sky_basis
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages.motion import Motion
from keplink_jax.kernels.stages.tracklet_rows import Tracklets, pack_rows
from keplink_jax.kernels.thresholds import SEASON_DAYS
from keplink_jax.runtime.groups import factorize
from keplink_jax.runtime.tables import on_every_device, resident
from keplink_jax.runtime.tiles import Tiled
from keplink_jax.tracking.attributables import fit_attributables

_PACK_ROWS = Tiled(pack_rows, lanes=1024)
_NO_RATE = 0.5  # rad/day of error; a single detection has twice this, and any real rate far less

# The admissible region's end is sought on this ladder (au), whose rungs are 6% apart.
_LADDER, _RUNG = np.geomspace(0.01, 1000, 200), 1.06
# It errs outward: the rate may be this many sigmas lower, and both speeds off by this share.
_RATE_SIGMAS, _SPEED_SLACK = 3, 0.05

# Density is measured to the 4th most similar rate among the 40 nearest tracklets on the sky: few
# enough to follow a survey's footprint, and enough for an error of about one half.
_SKY_NEIGHBOURS, _RATE_NEIGHBOURS = 40, 4
_LEAST_SKY_RADIUS, _LEAST_SPEED = 1e-3, 1e-4  # rad and rad/day; these keep a density finite
_DENSITIES_AT_ONCE = 1 << 14  # bounds the memory for their neighbours
_YEAR, _HALF_SEASON = 365.25, SEASON_DAYS / 2  # days


def pack_attributables(att: Attributable, sun: Float[np.ndarray, "n 6"]) -> np.ndarray:
    """As rows of `stages.tracklet_rows`, given the Sun's barycentric state at each epoch."""
    return np.asarray(_PACK_ROWS(attributable=att, sun=sun))


class TrackletTable:
    """Tracklets sorted by epoch and then by their angles, so that no name or row order matters.

    Everywhere past this point, a tracklet is its index here. Each array has one row for each.
    """

    def __init__(self, stated: Observations, other_epochs: Sequence[float] = ()) -> None:
        """`other_epochs` are dates that the table of planets must also cover."""
        self.stated = stated
        self.observations = with_error_floors(stated)  # by which all decisions are made
        self._other_epochs = other_epochs

        unsorted = fit_attributables(self.observations)
        self.source = np.lexsort((*unsorted.angles.T, unsorted.epoch))  # its index in `stated`
        self.attributables = att = unsorted[self.source]
        self.epoch = np.asarray(att.epoch)  # MJD in TT
        self.observer = np.asarray(att.observer_position)  # au
        self.observer_velocity = np.asarray(att.observer_velocity)  # au/day
        self.sun = solar_system.sun_state(self.epoch)  # barycentric

        angles, covariance = np.asarray(att.angles), np.asarray(att.covariance)
        self.axes = axes = sky_basis(angles[:, RA], angles[:, DEC])
        self.sight, cos_dec = axes.sight, np.cos(angles[:, DEC])
        eastward, northward = angles[:, RA_RATE] * cos_dec, angles[:, DEC_RATE]
        self.rate = axes.east * eastward[:, None] + axes.north * northward[:, None]  # rad/day
        self.speed = length(self.rate)
        variances = covariance[:, RA_RATE, RA_RATE] * cos_dec**2, covariance[:, DEC_RATE, DEC_RATE]
        self.rate_sigma = np.sqrt(np.maximum(*variances))  # rad/day
        self.position_sigma = np.sqrt(covariance[:, DEC, DEC])  # rad
        self.has_rate = self.rate_sigma < _NO_RATE

        details = details_of(stated)
        self.night, self.size = details.night[self.source], details.size[self.source]
        self.first_row = details.first_row[self.source]
        self.station = factorize(stated.station[self.first_row]).which  # a number for each code
        self.begins = stated.mjd_tt[self.first_row]
        self.ends = stated.mjd_tt[self.first_row + self.size - 1]
        self.packed = pack_attributables(att, self.sun)

    def __len__(self) -> int:
        return len(self.source)

    def motion(self, index: np.ndarray | slice = slice(None)) -> Motion:
        epoch, sight, rate = self.epoch[index], Vec.of(self.sight[index]), Vec.of(self.rate[index])
        others = (self.speed[index], self.rate_sigma[index], self.farthest[index])
        return Motion._make((epoch, sight, rate, *others))

    def nights(self, members: Iterable[int]) -> int:
        """How many there are among them."""
        return len(set(map(self.night.item, members)))

    @cached_property
    def device_rows(self) -> np.ndarray:
        return resident(self.packed)

    @cached_property
    def device_columns(self) -> Tracklets:
        return resident(Tracklets(self.motion(), self.night, self.log_density, self.season_odds))

    @cached_property
    def planets(self) -> Planets:
        epochs = (self.begins.min(), self.ends.max(), *self._other_epochs)
        return on_every_device(solar_system.planets(min(epochs), max(epochs)))

    @cached_property
    def farthest(self) -> Float[np.ndarray, "tracklets"]:
        """The distance (au) beyond which the rate would mean escape from the Sun."""
        own = self.observer_velocity
        across = own - self.sight * dot(own, self.sight)[:, None]
        doubt = _RATE_SIGMAS * self.rate_sigma + _SPEED_SLACK * self.speed
        speed_squared = np.array([dot(across, across), 2 * dot(across, self.rate), self.speed**2])
        r_squared = np.array(
            [dot(self.observer, self.observer), 2 * dot(self.observer, self.sight)]
        )
        reach = np.zeros(len(self))
        for rho in _LADDER:
            least_speed = np.sqrt(np.abs(polyval(rho, speed_squared))) - rho * doubt
            escape = np.sqrt(2 * MU / np.sqrt(polyval(rho, r_squared) + rho**2))
            reach[least_speed < (1 + _SPEED_SLACK) * escape] = _RUNG * rho
        return reach

    @cached_property
    def season_odds(self) -> Float[np.ndarray, "tracklets"]:
        """What it adds to a pair's log odds that its two tracklets are of one season.

        `log_density` counts the tracklets of all years, but only that season's can be taken for the
        partner. This is the logarithm of how many more there are at that time of any year.
        """

        def count_near(centre: np.ndarray, dates: np.ndarray) -> np.ndarray:
            begin, end = np.searchsorted(dates, [centre - _HALF_SEASON, centre + _HALF_SEASON])
            return np.asarray(end - begin)

        day = self.epoch % _YEAR
        round_the_year = (np.sort(day) + _YEAR * np.array([[-1], [0], [1]])).ravel()
        return np.log(count_near(day, round_the_year) / count_near(self.epoch, self.epoch))

    @cached_property
    def log_density(self) -> Float[np.ndarray, "tracklets"]:
        """Of tracklets like each one, per steradian and (rad/day)^2, over all nights.

        This is the measure of chance: k neighbours in a volume (pi r^2) (pi s^2), where r is a
        distance on the sky and s a difference in rate.
        """
        moving = np.flatnonzero(self.has_rate)
        count = min(_SKY_NEIGHBOURS, len(moving) - 1)
        if count < _RATE_NEIGHBOURS:  # too few to tell: spread them over the whole sky
            volume = 4 * np.pi * np.pi * (self.speed**2 + _LEAST_SPEED**2)
            return np.log(max(len(moving), 1) / volume)
        tree, log_density = KDTree(self.sight[moving]), np.zeros(len(self))
        for rows in np.array_split(np.arange(len(self)), len(self) // _DENSITIES_AT_ONCE + 1):
            # The nearest of all is the tracklet itself.
            apart, near = tree.query(self.sight[rows], np.arange(2, count + 2))
            unlike = np.sort(length(self.rate[moving[near]] - self.rate[rows, None]), axis=1)
            r_squared = apart.max(axis=1) ** 2 + _LEAST_SKY_RADIUS**2
            s_squared = unlike[:, _RATE_NEIGHBOURS - 1] ** 2 + self.rate_sigma[rows] ** 2
            log_density[rows] = np.log(_RATE_NEIGHBOURS / (np.pi**2 * r_squared * s_squared))
        return log_density
