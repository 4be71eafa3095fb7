"""Which tracklets could belong to an orbit: a forecast for each visit, a sky index, then K4."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.kernels.stages.attribution import Forecast, UncertainOrbit, attribute, forecast
from keplink_jax.kernels.thresholds import BAD_DETECTION_FACTOR
from keplink_jax.orbits.n_body import carry_orbits
from keplink_jax.runtime.groups import best_in_group
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.tiles import Tiled, looked_up
from keplink_jax.search import thresholds
from keplink_jax.search.visits import Visits
from keplink_jax.tracklets.table import TrackletTable

_FORECAST = Tiled(forecast, lanes=1024)
_ATTRIBUTE = Tiled(attribute, lanes=512)
_FORECASTS_AT_ONCE = 200_000  # bounds their memory


@dataclass
class AnchoredOrbits(Rows):
    anchor: Int[np.ndarray, "n"]  # the tracklet at whose epoch the state is given
    state: Float[np.ndarray, "n 6"]
    factor: Float[np.ndarray, "n 6 6"]  # F, where its covariance is F F'


@dataclass
class Matches(Rows):
    orbit: Int[np.ndarray, "n"]
    tracklet: Int[np.ndarray, "n"]
    odds: Float[np.ndarray, "n"]  # that the tracklet is that orbit's rather than chance

    @classmethod
    def none(cls) -> "Matches":
        return cls(orbit=np.zeros(0, np.int64), tracklet=np.zeros(0, np.int64), odds=np.zeros(0))


class Forecaster:
    def __init__(self, tracklets: TrackletTable) -> None:
        self.tracklets, self.visits = tracklets, Visits(tracklets)

    def on_conics(
        self,
        orbits: AnchoredOrbits,
        *,
        epochs: Float[np.ndarray, "n k"],
        reach_days: Float[np.ndarray, "n"],
    ) -> Matches:
        """Among the tracklets within reach of one of each orbit's `epochs`."""
        found, dates = [Matches.none()], self.visits.epoch
        step = max(1, _FORECASTS_AT_ONCE // len(dates))
        for start in range(0, len(orbits), step):
            rows = slice(start, start + step)
            near = np.zeros((len(epochs[rows]), len(dates)), bool)
            for epoch in epochs[rows].T:
                near |= np.abs(epoch[:, None] - dates) <= reach_days[rows, None]
            orbit, visit = np.nonzero(near)
            if len(orbit):
                found.append(self._in_visits(orbits, orbit + start, visit))
        return Matches.concatenate(found)

    def in_n_body(self, orbits: AnchoredOrbits) -> Matches:
        """Among all tracklets. An orbit is integrated to each season, and on a conic within it."""
        dates, length_days = self.visits.epoch, thresholds.SEASON_DAYS
        middle = dates.min() + length_days * ((dates - dates.min()) // length_days + 0.5)
        central = best_in_group(middle, np.abs(dates - middle))  # one visit for each season
        seasons, found = len(central), []
        blocks = len(orbits) * seasons // _FORECASTS_AT_ONCE + 1
        for rows in np.array_split(np.arange(len(orbits)), blocks):
            some = orbits[rows] if seasons == 1 else self._carried(orbits[rows], central)
            matches = self.on_conics(
                some,
                epochs=np.tile(middle[central], len(rows))[:, None],
                reach_days=np.full(len(some), length_days / 2 + 1e-9),  # ends included
            )
            found.append(Matches(rows[matches.orbit // seasons], matches.tracklet, matches.odds))
        return Matches.concatenate(found)

    def _carried(self, orbits: AnchoredOrbits, visits: np.ndarray) -> AnchoredOrbits:
        """Each orbit at each of the visits."""
        start = Orbit(orbits.state, self.tracklets.epoch[orbits.anchor])
        carried = carry_orbits(
            self.tracklets, orbit=start, factor=orbits.factor, times=self.visits.epoch[visits]
        )
        return AnchoredOrbits(
            anchor=np.tile(self.visits.leader[visits], len(orbits)),
            state=carried.state.reshape(-1, 6),
            factor=carried.factor.reshape(-1, 6, 6),
        )

    def _lanes(self, orbits: AnchoredOrbits, orbit: np.ndarray) -> UncertainOrbit:
        epoch, sun = self.tracklets.epoch[orbits.anchor], self.tracklets.sun[orbits.anchor]
        whole = UncertainOrbit(state=orbits.state, factor=orbits.factor, epoch=epoch, sun=sun)
        return looked_up(whole, orbit)

    def _in_visits(self, orbits: AnchoredOrbits, orbit: np.ndarray, visit: np.ndarray) -> Matches:
        """Three tests, each dearer than the last: the place, the rate, and K4."""
        leaders = self.tracklets.rows(self.visits.leader[visit])
        expected = _FORECAST(orbit=self._lanes(orbits, orbit), rows=leaders)
        lane, tracklet = self._in_place(expected, visit)
        own = Forecast._make(field[lane] for field in expected)
        alike = self._moves_alike(own, tracklet, self.visits.wait[visit[lane]])
        return self.scored(orbits, orbit[lane[alike]], tracklet[alike])

    def _in_place(self, expected: Forecast, visit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tracklets near enough to each forecast on the sky: its lane, and the tracklet."""
        visits, direction = self.visits, np.asarray(expected.direction)
        with np.errstate(all="ignore"):  # an orbit that could not be integrated is NaN
            sigma = np.sqrt(expected.sky_variance)
            parallax = visits.wait[visit] * (thresholds.OBSERVER_SWING / expected.distance)
            spread = thresholds.FORECAST_SIGMAS * (sigma + visits.blur[visit])
            radius = spread + parallax + thresholds.LEAST_RADIUS
            from_leader = length(direction - self.tracklets.sight[visits.leader[visit]])
            observed = from_leader < visits.extent[visit] + radius
            asked = np.flatnonzero(observed & (sigma < thresholds.WIDEST_FORECAST))
        circle, tracklet = visits.within(visit[asked], direction[asked], radius[asked])
        return asked[circle], tracklet

    def _moves_alike(
        self, expected: Forecast, tracklet: np.ndarray, wait: np.ndarray
    ) -> Bool[np.ndarray, "n"]:
        tracklets, sight = self.tracklets, self.tracklets.sight[tracklet]
        relative = expected.velocity - tracklets.observer_velocity[tracklet]
        motion = relative / expected.distance[:, None]
        miss = length(motion - sight * dot(motion, sight)[:, None] - tracklets.rate[tracklet])
        # The forecast is for another moment, and perhaps another place, than the tracklet's own.
        # Over the angle between them its rate may turn by as much.
        turning = thresholds.FRAME_TURNING + tracklets.speed[tracklet]
        angle = np.sqrt(expected.sky_variance) + wait * turning
        slack = angle * (length(motion) + thresholds.ORDINARY_SPEED / expected.distance)
        noise = BAD_DETECTION_FACTOR * tracklets.rate_sigma[tracklet]
        return miss < thresholds.FORECAST_SIGMAS * (np.sqrt(expected.rate_variance) + noise + slack)

    def scored(self, orbits: AnchoredOrbits, orbit: np.ndarray, tracklet: np.ndarray) -> Matches:
        """The odds are a tracklet's density about the forecast, over that of tracklets like it."""
        if not len(orbit):
            return Matches.none()
        found = _ATTRIBUTE(orbit=self._lanes(orbits, orbit), rows=self.tracklets.rows(tracklet))
        either_way = found.log_density + np.array([0.0, thresholds.BAD_DETECTION_ODDS])
        best = np.where(found.k4 < thresholds.ATTRIBUTION_K4, either_way, -np.inf).max(axis=1)
        matches = Matches(orbit, tracklet, odds=best - self.tracklets.log_density[tracklet])
        return matches[matches.odds > thresholds.OFFER_ODDS]
