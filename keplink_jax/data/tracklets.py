"""The table of tracklets: all that the fits and the search need to know of each."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64
from numpy.polynomial.polynomial import polyval

from keplink_jax.astrometry import solar_system
from keplink_jax.astrometry.brightness import log_magnitude_density, visual_magnitudes
from keplink_jax.data.attributables import fit_attributables
from keplink_jax.data.density import SKY_NEIGHBOURS, log_tracklet_density, sky_density
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.identity import group_ids, made_distinct
from keplink_jax.data.repeats import SkyLines, most_precise_on_track
from keplink_jax.data.timing import with_timing_errors, with_timing_floors
from keplink_jax.kernels.constants import MU, TWO_PI
from keplink_jax.kernels.dynamics.photometry import Magnitudes
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.fits.splits import ChanceDensity
from keplink_jax.kernels.gronchi.attributable import DEC, DEC_RATE, RA, RA_RATE, Attributable
from keplink_jax.kernels.numerics.sphere import SkyBasis, dot, length, sky_basis
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages.motion import Motion
from keplink_jax.kernels.stages.tracklet_rows import Tracklets, pack_rows
from keplink_jax.kernels.thresholds import OBSERVER_SWING, SEASON_DAYS
from keplink_jax.runtime.groups import Ragged, factorize, group_numbers, mean_in_groups, ranges
from keplink_jax.runtime.tables import on_every_device, resident
from keplink_jax.runtime.tiles import Tiled

_PACK_ROWS = Tiled(pack_rows, lanes=1024)
_NO_RATE = 0.5  # rad/day of error; a single detection has twice this, and any real rate far less

# The admissible region's end is sought at these distances (au), which are 6% apart.
_TRIAL_DISTANCES, _DISTANCE_RATIO = np.geomspace(0.01, 1000, 200), 1.06
# It errs outward: the rate may be this many sigmas lower, and both speeds off by this share.
_RATE_SIGMAS, _SPEED_SLACK = 3, 0.05

_YEAR, _HALF_SEASON = 365.25, SEASON_DAYS / 2  # days


def pack_attributables(att: Attributable) -> np.ndarray:
    """As rows of `stages.tracklet_rows`."""
    sun = solar_system.sun_state(np.asarray(att.epoch))
    return np.asarray(_PACK_ROWS(attributable=att, sun=sun))


def _moving_with_the_earth(att: Attributable) -> Attributable:
    """One detection does not tell its observer's velocity, which a forecast of its rate needs."""
    velocity = np.array(att.observer_velocity)
    lone = ~velocity.any(axis=1)
    velocity[lone] = solar_system.earth_velocity(np.asarray(att.epoch)[lone])
    return replace(att, observer_velocity=velocity)


def _numbered_runs(groups: Ragged, key: Int[np.ndarray, "members"]) -> Int[np.ndarray, "members"]:
    begins = np.diff(key, prepend=-1) != 0
    begins[groups.first] = True
    return np.cumsum(begins) - 1


class TrackletTable:
    """A row for each tracklet, sorted by epoch and angles, so no name or order of input matters.

    Within a run, other tables name a tracklet by its row here. What outlasts a run uses its `id`.
    """

    def __init__(
        self,
        stated: DetectionTable,
        other_epochs: Sequence[float] = (),
        *,
        chance: ChanceDensity | None = None,
        doubtful: Bool[np.ndarray, "tracklets"] | bool = False,
    ) -> None:
        """`other_epochs` are dates that the table of planets must also cover.

        The rest are in the order of `stated`. `chance` is for tracklets that were picked from a
        larger table, and `doubtful` ones are most likely pairs of unrelated detections.
        """
        self.stated, self._chance = stated, chance
        floored = with_timing_errors(stated).with_floors()
        self.floored = with_timing_floors(floored, where_stated=True)  # the errors of all decisions
        self._other_epochs = other_epochs

        unsorted = fit_attributables(self.floored)
        ids = made_distinct(stated.tracklet_ids(), stated.names)
        self.source = np.lexsort((ids, *unsorted.angles.T, unsorted.epoch))  # its place in `stated`
        self.id, self.name = ids[self.source], stated.names[self.source]
        self.attributables = att = _moving_with_the_earth(unsorted[self.source])
        self.epoch = np.asarray(att.epoch)  # MJD in TT
        self.observer = np.asarray(att.observer_position)  # au
        self.observer_velocity = np.asarray(att.observer_velocity)  # au/day

        angles, covariance = np.asarray(att.angles), np.asarray(att.covariance)
        axes = self.axes()
        self.sight, cos_dec = axes.sight, np.cos(angles[:, DEC])
        eastward, northward = angles[:, RA_RATE] * cos_dec, angles[:, DEC_RATE]
        self.rate = axes.east * eastward[:, None] + axes.north * northward[:, None]  # rad/day
        self.speed = length(self.rate)
        variances = covariance[:, RA_RATE, RA_RATE] * cos_dec**2, covariance[:, DEC_RATE, DEC_RATE]
        self.rate_sigma = np.sqrt(np.maximum(*variances))  # rad/day
        self.position_sigma = np.sqrt(covariance[:, DEC, DEC])  # rad
        self.has_rate = self.rate_sigma < _NO_RATE

        self.night, self.size = stated.night[self.source], stated.size[self.source]
        self.first_row = stated.first_row[self.source]
        self.station = factorize(stated.station[self.first_row]).which  # a number for each code
        self.begins = stated.mjd_tt[self.first_row]
        self.ends = stated.mjd_tt[self.first_row + self.size - 1]
        self.doubtful = np.broadcast_to(doubtful, len(self))[self.source]
        self.regroupable = stated.regroupable[self.first_row]
        self.competes = bool((self.regroupable & self.has_rate).any())
        # A linkage's single detections of one station and night count as one tracklet.
        visit = len(self) + group_numbers(self.night, self.station)
        self._merged_as = np.where(self.regroupable & (self.size == 1), visit, np.arange(len(self)))

    def __len__(self) -> int:
        return len(self.source)

    def axes(self, index: np.ndarray | slice = slice(None)) -> SkyBasis:
        angles = np.asarray(self.attributables.angles)[index]
        return sky_basis(angles[:, RA], angles[:, DEC])

    def motion(self, index: np.ndarray | slice = slice(None)) -> Motion:
        epoch, sight, rate = self.epoch[index], Vec.of(self.sight[index]), Vec.of(self.rate[index])
        others = (self.speed[index], self.rate_sigma[index], self.farthest[index])
        return Motion._make((epoch, sight, rate, Vec.of(self.swing[index]), *others))

    def rows_of(self, members: np.ndarray) -> Int[np.ndarray, "detections"]:
        """Of the detections, for one tracklet after another."""
        return ranges(self.first_row[members], self.size[members])

    def detections_of(self, groups: Ragged) -> Ragged:
        """The same for each group of tracklets."""
        return Ragged(self.rows_of(groups.values), groups.reduce(np.add, self.size))

    def rows_with(self, ids: UInt64[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """Raises KeyError if the table lacks any."""
        order = np.argsort(self.id)
        rows = order[np.searchsorted(self.id, ids, sorter=order) % len(self)]
        if (self.id[rows] != ids).any():
            raise KeyError("it names a tracklet that this run does not have")
        return rows

    def ids_of(self, groups: Ragged) -> UInt64[np.ndarray, "groups"]:
        return group_ids(groups.holding(self.id[groups.values]))

    def nights(self, groups: Ragged) -> Int[np.ndarray, "groups"]:
        """How many each group has."""
        night = self.night[groups.values] - self.night.min()
        return Ragged.sets(groups.owner, night, len(groups)).length

    def seasons(self, groups: Ragged) -> Int[np.ndarray, "groups"]:
        """Likewise, for groups whose members are in order of time."""
        begins = np.diff(self.epoch[groups.values], prepend=0.0) > SEASON_DAYS
        begins[groups.first] = True
        return groups.count(begins)

    def merged(self, groups: Ragged) -> Int[np.ndarray, "members"]:
        """For each member of each group, the number of the tracklet that it counts as, from 0 on.

        Neighbours share one if they are single detections of a station and night, and regroupable.
        """
        return _numbered_runs(groups, self._merged_as[groups.values])

    def sightings(self, groups: Ragged) -> Int[np.ndarray, "members"]:
        """The same, but repeats share one too: together they are one piece of evidence."""
        return _numbered_runs(groups, self._merged_as[self.stand_in[groups.values]])

    def stand_ins(self, groups: Ragged) -> Ragged:
        """Each group as the search knows it, without repeats."""
        return Ragged.sets(groups.owner, self.stand_in[groups.values], len(groups))

    def with_repeats(self, groups: Ragged) -> Ragged:
        """Each group with every tracklet that is on the track of one of its members."""
        held, (stand_in, repeat) = self.stand_ins(groups), self._repeats
        begin, end = (np.searchsorted(stand_in, held.values, side) for side in ("left", "right"))
        owner, others = np.repeat(held.owner, end - begin), repeat[ranges(begin, end - begin)]
        return held.union(Ragged.sets(owner, others, len(groups)))

    def with_densities(self, members: np.ndarray, moving: np.ndarray) -> "TrackletTable":
        """The same table, once these lone detections are known to move like so many tracklets."""
        table, known = copy(self), np.array(self.chance.moving)
        known[members] = np.where(np.isnan(known[members]), moving, known[members])
        table.chance = self.chance._replace(moving=known)
        return table

    def with_lone_chance(self) -> "TrackletTable":
        """The same table, in which single detections are measured by their density on the sky."""
        table, moving = copy(self), np.where(self.has_rate, self.chance.moving, np.nan)
        table.chance = ChanceDensity(moving, np.log(sky_density(self.sight, SKY_NEIGHBOURS)))
        return table

    def send(self) -> None:
        """To every device now, so that no two threads do it at once."""
        _ = self.device_rows, self.device_columns, self.planets, self.log_magnitude_density

    @cached_property
    def stand_in(self) -> Int[np.ndarray, "tracklets"]:
        """The tracklet that each is a repeat of, or else itself. Formed ones are never repeats."""
        own, found = np.flatnonzero(self.has_rate & ~self.regroupable), np.arange(len(self))
        visit = group_numbers(self.night, self.station)
        columns = visit, self.epoch, self.sight, self.rate, self.position_sigma, self.rate_sigma
        found[own] = own[most_precise_on_track(SkyLines._make(column[own] for column in columns))]
        return found

    @cached_property
    def _repeats(self) -> Int[np.ndarray, "2 repeats"]:
        """Their stand-ins in ascending order, and themselves."""
        repeat = np.flatnonzero(self.stand_in != np.arange(len(self)))
        repeat = repeat[np.argsort(self.stand_in[repeat])]
        return np.stack([self.stand_in[repeat], repeat])

    @cached_property
    def is_searched(self) -> Bool[np.ndarray, "tracklets"]:
        """It has a rate, and is no repeat. The others join linkages that are found without them."""
        return np.asarray(self.has_rate & (self.stand_in == np.arange(len(self))))

    @cached_property
    def device_rows(self) -> np.ndarray:
        return resident(pack_attributables(self.attributables))

    @cached_property
    def device_columns(self) -> Tracklets:
        seen, of_row = np.isfinite(self.magnitude), self.stated.tracklet
        means = (
            mean_in_groups(of_row[seen], column[seen], len(self))
            for column in (self.magnitude, self.log_magnitude_density)
        )
        magnitudes = Magnitudes._make(mean[self.source] for mean in means)
        odds = self.log_density, self.season_odds
        return resident(Tracklets(self.motion(), self.night, *odds, magnitudes))

    @cached_property
    def timed(self) -> DetectionTable:
        """With the errors as stated and those of the times, by which orbits are reported."""
        return with_timing_floors(with_timing_errors(self.stated), where_stated=False)

    @cached_property
    def designation(self) -> Int[np.ndarray, "tracklets"]:
        """A number for each of the MPC's designations, and -1 for none."""
        names = self.stated.records.mpc_name[self.first_row]
        return np.where(names == "", -1, factorize(names).which)

    @cached_property
    def planets(self) -> Planets:
        epochs = (self.begins.min(), self.ends.max(), *self._other_epochs)
        return on_every_device(solar_system.planets(min(epochs), max(epochs)))

    @cached_property
    def swing(self) -> Float[np.ndarray, "tracklets 3"]:
        """The station's velocity about the Earth's axis, across the line of sight, in au/day."""
        own = self.observer_velocity - solar_system.earth_velocity(self.epoch)
        across = own - self.sight * dot(own, self.sight)[:, None]
        return np.where(length(own)[:, None] < OBSERVER_SWING, across, 0.0)  # not a spacecraft's

    @cached_property
    def farthest(self) -> Float[np.ndarray, "tracklets"]:
        """The distance (au) beyond which the rate would mean escape from the Sun."""
        own = self.has_rate
        observer, sight, speed = self.observer[own], self.sight[own], self.speed[own]
        velocity = self.observer_velocity[own]
        across = velocity - sight * dot(velocity, sight)[:, None]
        doubt = _RATE_SIGMAS * self.rate_sigma[own] + _SPEED_SLACK * speed
        speed_squared = np.array([dot(across, across), 2 * dot(across, self.rate[own]), speed**2])
        r_squared = np.array([dot(observer, observer), 2 * dot(observer, sight)])
        reach = np.zeros(len(sight))
        everyone = np.full(len(self), _DISTANCE_RATIO * _TRIAL_DISTANCES[-1])
        for rho in _TRIAL_DISTANCES:
            least_speed = np.sqrt(np.abs(polyval(rho, speed_squared))) - rho * doubt
            escape = np.sqrt(2 * MU / np.sqrt(polyval(rho, r_squared) + rho**2))
            reach[least_speed < (1 + _SPEED_SLACK) * escape] = _DISTANCE_RATIO * rho
        everyone[own] = reach
        return everyone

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
    def chance(self) -> ChanceDensity:
        """Unless it was given, there is none for lone detections: the search leaves them alone."""
        if self._chance is not None:
            return ChanceDensity._make(column[self.source] for column in self._chance)
        moving, own = np.zeros(len(self)), self.is_searched
        moving[own] = log_tracklet_density(
            self.sight[own], self.rate[own], self.rate_sigma[own], mostly_chance=self.competes
        )
        return ChanceDensity(moving[self.stand_in], lone=np.zeros(len(self)))

    @cached_property
    def log_density(self) -> Float[np.ndarray, "tracklets"]:
        """Of tracklets like each one. A lone detection is one with a rate of 0 +- 1 rad/day."""
        return np.where(self.has_rate, self.chance.moving, self.chance.lone - np.log(TWO_PI))

    @cached_property
    def magnitude(self) -> Float[np.ndarray, "rows"]:
        """In V, for each detection; NaN where unknown."""
        records = self.stated.records
        return visual_magnitudes(records.magnitude, records.band)

    @cached_property
    def log_magnitude_density(self) -> Float[np.ndarray, "rows"]:
        return log_magnitude_density(self.magnitude)

    def rivals(self, members: np.ndarray) -> Bool[np.ndarray, "tracklets"]:
        """The other tracklets that hold any of their detections."""
        original, taken = self.stated.original, np.zeros(self.stated.original.max() + 1, bool)
        taken[original[self.rows_of(members)]] = True
        found = np.logical_or.reduceat(taken[original], self.stated.first_row)[self.source]
        found[members] = False
        return np.asarray(found)
