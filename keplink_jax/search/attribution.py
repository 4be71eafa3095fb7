"""Which tracklets could belong to an orbit: a forecast for each night, a sky index, then the penalty K4."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from keplink_jax.astrometry.sky import dot, length
from keplink_jax.kernels import screen
from keplink_jax.kernels.constants import LIGHT_SPEED
from keplink_jax.rows import Rows, best_in_group, group_numbers, run_starts
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.orbit_fits import carry_orbits
from keplink_jax.search.tiles import Lookup, Tiled

FORECAST = Tiled(screen.forecast, 1024)
ATTRIBUTE = Tiled(screen.attribute, 512)
_SIGMAS = 4.5
_WIDEST = 0.04  # rad; beyond this uncertainty a linear forecast is no guide
_PENALTY, _LEAST_ODDS = 28.0, -5.0
_BAD_DETECTION_ODDS = -3.0
_FORECASTS_AT_ONCE = 200_000
_SEASON_DAYS = 100.0
_VISIT_SPACING = 10.0  # along the index's fourth axis, so that no search radius reaches another visit


@dataclass
class Orbits(Rows):
    anchor: np.ndarray  # the tracklet at whose epoch the state is given
    state: np.ndarray
    factor: np.ndarray  # covariance = factor factor'


class Forecaster:
    """Indexes the tracklets by visit: one station on one night."""

    def __init__(self, catalog: Catalog) -> None:
        c = self.catalog = catalog
        self.moving = np.flatnonzero(c.has_rate)
        visit = group_numbers(c.night[self.moving], c.station[self.moving])
        order = np.argsort(visit, kind="stable")
        starts, ordered = run_starts(visit[order]), self.moving[order]
        self.leader = ordered[(starts + np.append(starts[1:], len(order)) - 1) // 2]
        leader = self.leader[visit]
        # Every tracklet is carried to its visit's epoch, so one forecast serves them all.
        wait = c.epoch[leader] - c.epoch[self.moving]
        place = c.sight[self.moving] + c.rate[self.moving] * wait[:, None]
        self.tree = KDTree(np.column_stack([place, visit * _VISIT_SPACING]))

        def widest(values: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(values[order], starts)

        self.radius = widest(length(place - c.sight[leader]))
        self.wait = widest(np.abs(wait))
        self.blur = widest(c.position_sigma[self.moving] + np.abs(wait) * np.minimum(c.rate_sigma[self.moving], 1e-3))

    def attribute(self, orbits: Orbits, epochs: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, ...]:
        """(orbit, tracklet, log odds), among tracklets within `reach` days of one of each orbit's `epochs`."""
        found = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
        dates = self.catalog.epoch[self.leader]
        step = max(1, _FORECASTS_AT_ONCE // len(dates))
        for start in range(0, len(orbits), step):
            rows = slice(start, start + step)
            near = np.zeros((len(epochs[rows]), len(dates)), bool)
            for column in epochs[rows].T:
                near |= np.abs(column[:, None] - dates) <= reach[rows, None]
            orbit, visit = np.nonzero(near)
            if len(orbit):
                orbit, tracklet = self._nearby(orbits, orbit + start, visit)
            if len(orbit):
                odds = log_odds(self.catalog, orbits, orbit, tracklet)
                found.append((orbit[odds > _LEAST_ODDS], tracklet[odds > _LEAST_ODDS], odds[odds > _LEAST_ODDS]))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def attribute_perturbed(self, orbits: Orbits) -> tuple[np.ndarray, ...]:
        """The same among all tracklets, for n-body orbits: integrated to each season, and on a conic within it."""
        dates = self.catalog.epoch[self.leader]
        middle = dates.min() + _SEASON_DAYS * ((dates - dates.min()) // _SEASON_DAYS + 0.5)
        nearest = best_in_group(middle, np.abs(dates - middle))
        targets, seasons = self.leader[nearest], len(nearest)
        found = []
        for rows in np.array_split(np.arange(len(orbits)), len(orbits) * seasons // _FORECASTS_AT_ONCE + 1):
            some = orbits[rows]
            if seasons > 1:
                state, factor = carry_orbits(
                    self.catalog, self.catalog.epoch[some.anchor], some.state, some.factor, dates[nearest]
                )
                some = Orbits(np.tile(targets, len(rows)), state.reshape(-1, 6), factor.reshape(-1, 6, 6))
            epochs = np.tile(middle[nearest], len(rows))[:, None]
            orbit, *rest = self.attribute(some, epochs, np.full(len(some), _SEASON_DAYS / 2 + 1e-9))
            found.append((rows[orbit // seasons], *rest))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def _nearby(self, orbits: Orbits, orbit: np.ndarray, visit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        c, leader = self.catalog, self.leader[visit]
        out = FORECAST(*_lanes(c, orbits, orbit, leader))
        with np.errstate(all="ignore"):
            offset = out[:, :3] - c.observer[leader]
            distance = length(offset)
            sight = (offset / distance[:, None]) - out[:, 3:6] / LIGHT_SPEED
            sigma = np.sqrt(out[:, 6])
            parallax = 5e-4 / distance  # rad/day: how much the observer's own velocity changes in a night
            radius = _SIGMAS * (sigma + self.blur[visit]) + self.wait[visit] * parallax + 1e-4
            asked = np.flatnonzero((sigma < _WIDEST) & (length(sight - c.sight[leader]) < self.radius[visit] + radius))
        if not len(asked):
            return asked, asked
        hits = self.tree.query_ball_point(np.column_stack([sight[asked], visit[asked] * _VISIT_SPACING]), radius[asked])
        row = np.repeat(asked, [len(hit) for hit in hits])
        tracklet = self.moving[np.concatenate(hits).astype(np.int64)]
        motion = (out[row, 3:6] - c.attributables.observer_velocity[tracklet]) / distance[row, None]
        miss = length(motion - c.sight[tracklet] * dot(motion, c.sight[tracklet])[:, None] - c.rate[tracklet])
        slack = (sigma[row] + self.wait[visit[row]] * (0.02 + c.speed[tracklet])) * (
            length(motion) + 0.01 / distance[row]
        )
        close = miss < _SIGMAS * (np.sqrt(out[row, 7]) + 3 * c.rate_sigma[tracklet] + slack)
        return orbit[row[close]], tracklet[close]


def _lanes(catalog: Catalog, orbits: Orbits, orbit: np.ndarray, tracklet: np.ndarray) -> tuple[Lookup, ...]:
    anchor = orbits.anchor[orbit]
    own = (Lookup(orbits.state, orbit), Lookup(orbits.factor, orbit))
    return *own, Lookup(catalog.epoch, anchor), Lookup(catalog.sun, anchor), catalog.rows(tracklet)


def log_odds(catalog: Catalog, orbits: Orbits, orbit: np.ndarray, tracklet: np.ndarray) -> np.ndarray:
    """That each tracklet is its orbit's rather than chance; minus infinity where K4 rules it out."""
    out = ATTRIBUTE(*_lanes(catalog, orbits, orbit, tracklet))
    likelihood = np.where(out[:, :2] < _PENALTY, out[:, 2:] + [0.0, _BAD_DETECTION_ODDS], -np.inf).max(axis=1)
    return likelihood - catalog.log_density[tracklet]
