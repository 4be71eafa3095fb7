"""Following a linkage past the Earth, where no conic serves and no tracklet is straight.

For a season on either side of such an approach the orbit is integrated to every quarter of a night,
and then to the first and last detection of each tracklet that is about there.
"""

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.astrometry.catalogue import Catalogue, factor_column
from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.astrometry.solar_system import earth_position, earth_velocity
from keplink_jax.data.linkages import Linkages
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels import thresholds as gates
from keplink_jax.kernels.constants import EARTH_RADIUS, TWO_PI
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY, Orbit
from keplink_jax.kernels.fits.evidence import log_gaussian
from keplink_jax.kernels.numerics.sphere import angle_between, dot, length, sky_basis
from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.orbits.ephemeris.ellipses import offsets_about
from keplink_jax.orbits.ephemeris.regions import Looks, forecast_places
from keplink_jax.orbits.forecasts import Forecaster, Matches
from keplink_jax.orbits.views import views_of
from keplink_jax.runtime.groups import group_numbers, run_starts
from keplink_jax.search import thresholds
from keplink_jax.search.grow.growth import grow_and_prune, uncertain_orbits

_COARSE_DAYS = 8.0  # an approach is sought at this step, along straight lines between
_CONIC_DAYS = 128.0  # over which only a close approach would take a body far from its conic
# The Earth's aphelion, and what the planets may change an orbit's perihelion by meanwhile.
_WIDEST_PERIHELION_AU = 1.017 + 0.03 + thresholds.CLOSE_APPROACH_AU
_WINDOW_DAYS = 0.25  # tracklets within this are looked for together


def _rough_states(
    tracklets: TrackletTable, orbits: Orbit, which: Int[np.ndarray, "n"], dates: np.ndarray
) -> Float[np.ndarray, "n 6"]:
    """Of the orbit `which` at each date: integrated most of the way, and then along a conic."""
    stretches = ((dates - orbits.epoch[which]) / _CONIC_DAYS).astype(np.int64)
    leg = group_numbers(which, stretches)
    first = run_starts(leg)
    begins = orbits.epoch[which[first]] + _CONIC_DAYS * stretches[first]
    there = views_of(tracklets.planets, orbits, which[first], begins).state
    return views_of(None, Orbit(there, begins), leg, dates).state


def _approaches(tracklets: TrackletTable, orbits: UncertainOrbit) -> dict[int, np.ndarray]:
    """For each orbit that passes near the Earth while the table lasts, the dates."""
    near = np.flatnonzero(shape_of(np.asarray(orbits.state)).q < _WIDEST_PERIHELION_AU)
    dates = np.arange(tracklets.epoch[0], tracklets.epoch[-1] + _COARSE_DAYS, _COARSE_DAYS)
    start, which = Orbit(orbits.state, tracklets.epoch[orbits.anchor]), np.repeat(near, len(dates))
    state = _rough_states(tracklets, start, which, np.tile(dates, len(near)))
    state = state.reshape(len(near), len(dates), 6)
    apart = state[..., POSITION] - earth_position(dates)
    passing = state[..., VELOCITY] - earth_velocity(dates)
    wait = np.clip(-dot(apart, passing) / dot(passing, passing), -_COARSE_DAYS, _COARSE_DAYS)
    close = length(apart + wait[..., None] * passing) < thresholds.CLOSE_APPROACH_AU
    return {k: dates[own] for k, own in zip(near.tolist(), close, strict=True) if own.any()}


def _about_there(
    tracklets: TrackletTable, orbit: Catalogue, among: Int[np.ndarray, "n"]
) -> Int[np.ndarray, "some"]:
    """Of tracklets in order of time, those that the orbit may pass, as seen from the geocentre."""
    window, first = np.unique(tracklets.epoch[among] // _WINDOW_DAYS, return_index=True)
    times = ((window[:, None] + np.array([0.0, 0.5, 1.0])) * _WINDOW_DAYS).ravel()
    from_geocentre = Looks(np.zeros(len(times), int), times, earth_position(times))
    seen = forecast_places(tracklets.planets, orbit, from_geocentre)
    offset = seen.offset.reshape(-1, 3, 3)
    sigma = np.sqrt(np.trace(seen.covariance, axis1=1, axis2=2)).reshape(-1, 3)
    # `fmax` passes over the times after an impact. A spacecraft's parallax is not allowed for.
    moved = np.fmax.reduce(angle_between(offset, offset[:, :1]), axis=1)
    parallax = 2 * EARTH_RADIUS / np.fmin.reduce(length(offset), axis=1)
    radius = moved + parallax + gates.FORECAST_SIGMAS * np.fmax.reduce(sigma, axis=1)
    radius = np.where(np.isnan(offset).any(axis=(1, 2)), np.pi, radius + gates.LEAST_RADIUS)
    own = np.repeat(np.arange(len(window)), np.diff(first, append=len(among)))
    useful = sigma[own, 0] < gates.WIDEST_FORECAST
    return among[useful & (angle_between(tracklets.sight[among], offset[own, 0]) < radius[own])]


def _odds(
    tracklets: TrackletTable, orbit: Catalogue, which: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "n"]:
    """By the place of each tracklet's first detection, and by its way from there to the last."""
    seen, first = tracklets.floored, tracklets.first_row[which]
    rows = np.concatenate([first, first + tracklets.size[which] - 1])
    looks = Looks(0 * rows, seen.mjd_tt[rows], seen.observer_position[rows])
    expected = forecast_places(tracklets.planets, orbit, looks)
    sight = sky_basis(seen.ra[rows], seen.dec[rows]).sight
    begins, ends = np.split(offsets_about(expected.offset, sight[:, None])[:, 0], 2)
    own = (gates.BAD_DETECTION_FACTOR * seen.sigma[rows].max(axis=1)) ** 2
    shared = seen.shared_sigma[rows] ** 2

    place = expected.covariance[: len(which)] + (own + shared)[: len(which), None, None] * np.eye(2)
    place = np.where(np.isnan(place), np.eye(2), place)
    log_density, chi2 = log_gaussian(begins, place)
    # A miss grows and turns with the path.
    forecast = np.trace(expected.covariance, axis1=1, axis2=2) + shared
    moved = angle_between(*np.split(expected.offset, 2))
    growth = np.abs(np.log(np.divide(*np.split(length(expected.offset), 2))))
    way = sum(np.split(own, 2)) + np.maximum(*np.split(forecast, 2)) * (2 * (moved + growth)) ** 2
    way_chi2 = dot(ends - begins, ends - begins) / way
    days = tracklets.ends[which] - tracklets.begins[which]
    rate_variance = np.where(tracklets.has_rate[which], way / np.maximum(days, 1e-9) ** 2, 1.0)
    log_density = log_density - way_chi2 / 2 - np.log(TWO_PI * rate_variance)
    odds = log_density - tracklets.log_density[which]
    return np.where(chi2 + way_chi2 < gates.ATTRIBUTION_K4, odds, -np.inf)


def integrated_matches(
    tracklets: TrackletTable, orbits: UncertainOrbit, k: int, among: Int[np.ndarray, "n"]
) -> Matches:
    """Of the kth orbit, among tracklets in order of time, and with no conic."""
    own = slice(k, k + 1)
    start = Orbit(orbits.state[own], tracklets.epoch[orbits.anchor[own]])
    factor = factor_column(np.asarray(orbits.factor[own]))
    orbit = Catalogue.of(np.array([""]), start, factor=factor)
    if not (len(among) and len(which := _about_there(tracklets, orbit, among))):
        return Matches.none()
    odds = _odds(tracklets, orbit, which)
    return Matches(np.full(len(which), k), which, odds)[odds > gates.LEAST_MATCH_ODDS]


class CloseForecaster(Forecaster):
    """Also finds what conics miss about a close approach."""

    def matches(self, orbits: UncertainOrbit) -> Matches:
        tracklets, found = self.tracklets, [super().matches(orbits)]
        for k, dates in _approaches(tracklets, orbits).items():
            epoch = tracklets.epoch[self.among]
            later = np.searchsorted(dates, epoch + gates.SEASON_DAYS)
            earlier = np.searchsorted(dates, epoch - gates.SEASON_DAYS)
            found.append(integrated_matches(tracklets, orbits, k, self.among[later > earlier]))
        return Matches.concatenate(found)


def follow_close_approaches(tracklets: TrackletTable, linkages: Linkages) -> Linkages:
    """Grow the linkages that pass near the Earth once more. They may then overlap."""
    if not (len(linkages) and (close := list(_approaches(tracklets, uncertain_orbits(linkages))))):
        return linkages
    grown = grow_and_prune(CloseForecaster(tracklets, tracklets.is_searched), linkages[close])
    return Linkages.concatenate([grown, linkages[np.setdiff1d(np.arange(len(linkages)), close)]])
