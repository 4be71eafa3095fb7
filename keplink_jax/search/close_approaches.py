"""Following a linkage past the Earth, where no conic serves and no tracklet is straight.

For a season on either side of such an approach the orbit is integrated to every quarter of a night,
and then to the first and last detection of each tracklet that is about there.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.catalogue import Catalogue, factor_column
from keplink_jax.astrometry.observations import details_of
from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.astrometry.solar_system import earth_position, earth_velocity
from keplink_jax.kernels import thresholds as gates
from keplink_jax.kernels.constants import EARTH_RADIUS, NEAR_EARTH_AU, TWO_PI
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY, Orbit
from keplink_jax.kernels.numerics.sphere import angle_between, dot, length, sky_basis
from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.orbits.ellipses import offsets_about
from keplink_jax.orbits.regions import Looks, forecast_places
from keplink_jax.orbits.views import views_of
from keplink_jax.search import thresholds
from keplink_jax.search.attribution import Forecaster, Matches
from keplink_jax.search.conflicts import Settled, settle
from keplink_jax.search.growth import grow, uncertain_orbits
from keplink_jax.search.pruning import prune
from keplink_jax.tracking.table import TrackletTable

_COARSE_DAYS = 8.0  # an approach is sought at this step, along straight lines between
_WATCH_DAYS = 0.25  # tracklets within this are looked for together


def _approaches(tracklets: TrackletTable, orbits: UncertainOrbit) -> dict[int, np.ndarray]:
    """For each orbit that passes near the Earth while the table lasts, the dates."""
    near = np.flatnonzero(shape_of(np.asarray(orbits.state)).q < NEAR_EARTH_AU)
    dates = np.arange(tracklets.epoch[0], tracklets.epoch[-1] + _COARSE_DAYS, _COARSE_DAYS)
    start = Orbit(orbits.state, tracklets.epoch[orbits.anchor])
    found = views_of(
        tracklets.planets, start, np.repeat(near, len(dates)), np.tile(dates, len(near))
    )
    state = found.state.reshape(len(near), len(dates), 6)
    apart = state[..., POSITION] - earth_position(dates)
    passing = state[..., VELOCITY] - earth_velocity(dates)
    wait = np.clip(-dot(apart, passing) / dot(passing, passing), -_COARSE_DAYS, _COARSE_DAYS)
    close = length(apart + wait[..., None] * passing) < thresholds.CLOSE_APPROACH_AU
    return {k: dates[own] for k, own in zip(near.tolist(), close, strict=True) if own.any()}


def _about_there(
    tracklets: TrackletTable, orbit: Catalogue, among: Int[np.ndarray, "n"]
) -> Int[np.ndarray, "some"]:
    """Of tracklets in order of time, those that the orbit may pass, as seen from the geocentre."""
    watch, first = np.unique(tracklets.epoch[among] // _WATCH_DAYS, return_index=True)
    times = ((watch[:, None] + np.array([0.0, 0.5, 1.0])) * _WATCH_DAYS).ravel()
    seen = forecast_places(
        tracklets.planets, orbit, Looks(np.zeros(len(times), int), times, earth_position(times))
    )
    offset = seen.offset.reshape(-1, 3, 3)
    sigma = np.sqrt(np.trace(seen.covariance, axis1=1, axis2=2)).reshape(-1, 3)
    # `fmax` passes over the times after an impact. A spacecraft's parallax is not allowed for.
    moved = np.fmax.reduce(angle_between(offset, offset[:, :1]), axis=1)
    parallax = 2 * EARTH_RADIUS / np.fmin.reduce(length(offset), axis=1)
    radius = moved + parallax + gates.FORECAST_SIGMAS * np.fmax.reduce(sigma, axis=1)
    radius = np.where(np.isnan(offset).any(axis=(1, 2)), np.pi, radius + gates.LEAST_RADIUS)
    own = np.repeat(np.arange(len(watch)), np.diff(first, append=len(among)))
    useful = sigma[own, 0] < gates.WIDEST_FORECAST
    return among[useful & (angle_between(tracklets.sight[among], offset[own, 0]) < radius[own])]


def _odds(
    tracklets: TrackletTable, orbit: Catalogue, which: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "n"]:
    """By the place of each tracklet's first detection, and by its way from there to the last."""
    seen, first = tracklets.observations, tracklets.first_row[which]
    rows = np.concatenate([first, first + tracklets.size[which] - 1])
    expected = forecast_places(
        tracklets.planets, orbit, Looks(0 * rows, seen.mjd_tt[rows], seen.observer_position[rows])
    )
    sight = sky_basis(seen.ra[rows], seen.dec[rows]).sight
    begins, ends = np.split(offsets_about(expected.offset, sight[:, None])[:, 0], 2)
    own = (gates.BAD_DETECTION_FACTOR * seen.sigma[rows].max(axis=1)) ** 2
    shared = details_of(seen).shared_sigma[rows] ** 2

    place = expected.covariance[: len(which)] + (own + shared)[: len(which), None, None] * np.eye(2)
    place = np.where(np.isnan(place), np.eye(2), place)
    chi2 = dot(begins, np.linalg.solve(place, begins[..., None])[..., 0])
    # A miss grows and turns with the path.
    forecast = np.trace(expected.covariance, axis1=1, axis2=2) + shared
    moved = angle_between(*np.split(expected.offset, 2))
    growth = np.abs(np.log(np.divide(*np.split(length(expected.offset), 2))))
    way = sum(np.split(own, 2)) + np.maximum(*np.split(forecast, 2)) * (2 * (moved + growth)) ** 2
    chi2 += dot(ends - begins, ends - begins) / way
    days = tracklets.ends[which] - tracklets.begins[which]
    rate_variance = np.where(tracklets.has_rate[which], way / np.maximum(days, 1e-9) ** 2, 1.0)
    log_density = -chi2 / 2 - np.log(TWO_PI**2 * np.sqrt(np.linalg.det(place)) * rate_variance)
    return np.where(
        chi2 < gates.ATTRIBUTION_K4, log_density - tracklets.log_density[which], -np.inf
    )


class CloseForecaster(Forecaster):
    """Also finds what conics miss about a close approach."""

    def __init__(self, tracklets: TrackletTable, among: Bool[np.ndarray, "tracklets"]) -> None:
        super().__init__(tracklets, among)
        self._among = np.flatnonzero(among)

    def in_n_body(self, orbits: UncertainOrbit) -> Matches:
        tracklets, found = self.tracklets, [super().in_n_body(orbits)]
        for k, dates in _approaches(tracklets, orbits).items():
            epoch = tracklets.epoch[self._among]
            later, earlier = (
                np.searchsorted(dates, epoch + side * gates.SEASON_DAYS) for side in (1, -1)
            )
            own = slice(k, k + 1)
            start = Orbit(orbits.state[own], tracklets.epoch[orbits.anchor[own]])
            orbit = Catalogue.of(
                np.array([""]), start, factor=factor_column(np.asarray(orbits.factor[own]))
            )
            which = self._among[later > earlier]
            if len(which) and len(which := _about_there(tracklets, orbit, which)):
                odds = _odds(tracklets, orbit, which)
                found.append(
                    Matches(np.full(len(which), k), which, odds)[odds > gates.LEAST_MATCH_ODDS]
                )
        return Matches.concatenate(found)


def follow_close_approaches(tracklets: TrackletTable, settled: Sequence[Settled]) -> list[Settled]:
    """The same linkages, of which those that pass the Earth may have grown or joined."""
    linkages = [item.linkage for item in settled]
    if not (linkages and (close := _approaches(tracklets, uncertain_orbits(linkages)))):
        return list(settled)
    before = [linkages[k] for k in close]
    grown = prune(tracklets, grow(CloseForecaster(tracklets, tracklets.has_rate), before))
    if {own.members for own in grown} == {own.members for own in before}:
        return list(settled)
    return settle(tracklets, [*grown, *(own for k, own in enumerate(linkages) if k not in close)])
