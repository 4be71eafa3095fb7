"""Each object's prospects: the best time to catch it tonight, and how long it can wait."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import erf, ndtr

from keplink_jax.astrometry import solar_system
from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.kernels.constants import ARCSEC, NEAR_EARTH_AU
from keplink_jax.kernels.dynamics.photometry import dimming
from keplink_jax.kernels.dynamics.planets import PrecisePlanets
from keplink_jax.kernels.dynamics.state import POSITION
from keplink_jax.kernels.numerics.sphere import angle_between
from keplink_jax.orbits.ephemeris.ellipses import Ellipse
from keplink_jax.orbits.ephemeris.regions import Looks, forecast_places, planets_for
from keplink_jax.orbits.planning.sky import ObservingNight, Telescope
from keplink_jax.orbits.views import views_of
from keplink_jax.runtime.rows import Rows

_AT_ONCE = 5000  # objects, which bounds the memory for their views
_MAGNITUDE_SIGMA = 0.4  # of a forecast: its H, its phase and its light curve
_FINDABLE = 0.9  # an object is lost once one field holds it with less than this probability
_LEAST_ELONGATION = np.radians(60)  # at which a later night could reach it
# days. Two years hold the next apparition of all but some near-Earth objects.
_LATER = np.unique(np.geomspace(1, 730, 28).round())


@dataclass
class Chances(Rows):
    """Of each object, at the time at which the telescope sees deepest towards it."""

    is_up: np.ndarray  # at some time in the dark
    mjd_utc: Float[np.ndarray, "n"]
    bright_enough: Float[np.ndarray, "n"]  # the probability; 0 where the Moon is too near


class Outlook(NamedTuple):
    in_field: Float[np.ndarray, "n"]  # the probability, tonight
    days_left: Float[np.ndarray, "n"]  # until its last chance; infinite if it will not be lost


def planets_from(night: ObservingNight, catalogue: Catalogue) -> PrecisePlanets:
    last = min(night.viewpoints.mjd_tt[-1] + _LATER[-1], solar_system.LAST_MJD)
    return planets_for(catalogue, np.append(night.viewpoints.mjd_tt, last))


def views_through(
    planets: PrecisePlanets, catalogue: Catalogue, night: ObservingNight
) -> tuple[np.ndarray, np.ndarray]:
    """Each one's offset from the observer and its magnitude, at each of the night's times."""
    mjd_tt, observer = night.viewpoints.mjd_tt, night.viewpoints.position
    which, time = np.divmod(np.arange(len(catalogue) * len(mjd_tt)), len(mjd_tt))
    state, offset = views_of(planets, catalogue.followed, which, mjd_tt[time], observer[time])
    magnitude = catalogue.h[which] + dimming(state[:, POSITION], observer[time])
    return offset.reshape(-1, len(mjd_tt), 3), magnitude.reshape(-1, len(mjd_tt))


def _chances(
    planets: PrecisePlanets, catalogue: Catalogue, night: ObservingNight, telescope: Telescope
) -> Chances:
    offset, magnitude = views_through(planets, catalogue, night)
    is_up = night.altitude(offset) >= telescope.min_altitude_deg
    lost = np.where(is_up, night.depth_lost(offset), np.inf)
    best = np.arange(len(lost)), lost.argmin(axis=1)
    margin = telescope.limit_mag - np.nan_to_num(
        magnitude[best] + lost[best], nan=-99.0, posinf=99.0
    )
    bright_enough = np.where(np.isfinite(lost[best]), ndtr(margin / _MAGNITUDE_SIGMA), 0.0)
    return Chances(np.asarray(is_up.any(axis=1)), night.mjd_utc[best[1]], bright_enough)


def chances_tonight(
    planets: PrecisePlanets, catalogue: Catalogue, night: ObservingNight, telescope: Telescope
) -> Chances:
    """One of unknown brightness is taken to be bright enough."""
    parts = (catalogue[k : k + _AT_ONCE] for k in range(0, len(catalogue) or 1, _AT_ONCE))
    return Chances.concatenate([_chances(planets, own, night, telescope) for own in parts])


def _in_field(covariance: Float[np.ndarray, "n 2 2"], telescope: Telescope) -> np.ndarray:
    """An orbit that comes without errors is trusted."""
    half, ellipse = 30 * telescope.field_arcmin * ARCSEC, Ellipse.of(covariance)
    along, across = (erf(half / np.sqrt(2) / own) for own in (ellipse.major, ellipse.minor))
    return np.nan_to_num(along * across, nan=1.0)


def _days_left(
    planets: PrecisePlanets, catalogue: Catalogue, night: ObservingNight, telescope: Telescope
) -> np.ndarray:
    """To its last date in reach, before the first on which it is well placed and not findable."""
    days = _LATER[night.viewpoints.mjd_tt[-1] + _LATER < solar_system.LAST_MJD]
    dates = night.viewpoints.mjd_tt.mean() + days
    which, time = np.divmod(np.arange(len(catalogue) * len(days)), len(days))
    earth = solar_system.earth_position(dates)[time]
    state, offset, covariance = forecast_places(
        planets, catalogue, Looks(which, dates[time], earth), draws=False
    )
    findable = (_in_field(covariance, telescope) >= _FINDABLE) & np.isfinite(offset[:, 0])
    too_faint = catalogue.h[which] + dimming(state[:, POSITION], earth) > telescope.limit_mag
    # The error is least behind the Sun, where that is of no use.
    is_placed = ~(angle_between(offset, -earth) < _LEAST_ELONGATION)
    is_lost = np.logical_or.accumulate((is_placed & ~findable).reshape(-1, len(days)), axis=1)
    in_reach = (is_placed & ~too_faint).reshape(-1, len(days)) & ~is_lost
    return np.where(is_lost[:, -1], (days * in_reach).max(axis=1), np.inf)


def outlook(
    planets: PrecisePlanets,
    catalogue: Catalogue,
    mjd_utc: np.ndarray,
    night: ObservingNight,
    telescope: Telescope,
) -> Outlook:
    """For objects that are looked for at these of the night's times."""
    time, (mjd_tt, observer, *_) = np.searchsorted(night.mjd_utc, mjd_utc), night.viewpoints
    looks = Looks(np.arange(len(catalogue)), mjd_tt[time], observer[time])
    in_field = _in_field(forecast_places(planets, catalogue, looks).covariance, telescope)
    parts = (catalogue[k : k + _AT_ONCE] for k in range(0, len(catalogue), _AT_ONCE))
    days_left = [_days_left(planets, own, night, telescope) for own in parts]
    return Outlook(in_field, np.concatenate([np.zeros(0), *days_left]))


def near_earth_probability(catalogue: Catalogue) -> Float[np.ndarray, "n"]:
    """By its range of orbits, or else by the error of its perihelion."""
    factor = np.nan_to_num(catalogue.factors())
    moved = (catalogue.state[:, None] + factor.mT).reshape(-1, 6)
    q = shape_of(catalogue.state).q
    sigma = np.linalg.norm(shape_of(moved).q.reshape(-1, 6) - q[:, None], axis=1)
    found = ndtr((NEAR_EARTH_AU - q) / np.maximum(sigma, 1e-9))
    for k, own in enumerate(catalogue.samples):
        if own is not None:
            found[k] = own.weight[shape_of(own.states).q < NEAR_EARTH_AU].sum()
    return np.asarray(found)
