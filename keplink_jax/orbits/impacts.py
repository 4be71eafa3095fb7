"""Whether and when orbits hit the Earth. This warns; it is no assessment of risk."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.solar_system import earth_position
from keplink_jax.astrometry.spread import weighted_quantiles
from keplink_jax.kernels.constants import AU_KM, DAY_S
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.orbits.ranging.census import NEAR_EARTH_AU, shape_of
from keplink_jax.orbits.regions import drawn_spread
from keplink_jax.orbits.views import TIMES, stacked, views_of

_GROUND = 6371.0 / AU_KM  # the Earth's mean radius
_PRECISION_DAYS = 0.1 / DAY_S
_OBJECTS_AT_ONCE = 200  # with all their draws


class Impacts(NamedTuple):
    probability: Float[np.ndarray, "objects"]  # NaN for an orbit of unknown errors
    mjd_tt: Float[np.ndarray, "objects"]  # its own orbit's, or else the median; NaN if none hits


def impact_times(planets: Planets, orbits: Orbit, until: Float[np.ndarray, "n"]) -> np.ndarray:
    """When each reaches the ground, between its epoch and `until`; else NaN.

    The integrator gives no state beyond an impact, so this narrows in on the last that it gives.
    """
    found, everyone = np.full(len(until), np.nan), np.arange(len(until))
    which = np.flatnonzero(np.isnan(views_of(planets, orbits, everyone, until).state[:, 0]))
    if not len(which):
        return found
    before, after, lane = np.asarray(orbits.epoch)[which], until[which], np.arange(len(which))
    while True:
        times = np.linspace(before, after, TIMES, axis=1)
        states = views_of(planets, orbits, np.repeat(which, TIMES), times.ravel()).state
        distance = length(states[:, POSITION] - earth_position(times.ravel())).reshape(times.shape)
        last = np.clip(np.cumprod(distance > _GROUND, axis=1).sum(axis=1) - 1, 0, TIMES - 2)
        before, after = times[lane, last], times[lane, last + 1]
        if (after - before).max() < _PRECISION_DAYS:
            found[which] = np.where(distance[lane, last] < 1.1 * _GROUND, before, np.nan)
            return found


def find_impacts(
    planets: Planets, catalogue: Catalogue, until: Float[np.ndarray, "objects"]
) -> Impacts:
    """Each object's from its epoch on. Those whose `until` is NaN are passed over."""
    spread = np.array([own is not None for own in catalogue.spread], bool)
    known = spread | catalogue.has_covariance
    asked = np.isfinite(until) & np.isfinite(catalogue.state[:, 0])
    impacts = Impacts(np.where(asked & known, 0.0, np.nan), np.full(len(until), np.nan))
    near = np.flatnonzero(asked & (spread | (shape_of(catalogue.state).q < NEAR_EARTH_AU)))
    for start in range(0, len(near), _OBJECTS_AT_ONCE):
        some = near[start : start + _OBJECTS_AT_ONCE].tolist()
        spreads = [drawn_spread(catalogue, k) for k in some]
        own = [
            stacked(
                [Orbit(catalogue.state[k], catalogue.epoch[k]), *([other.orbits] if other else [])]
            )
            for k, other in zip(some, spreads, strict=True)
        ]
        count = [len(orbits.epoch) for orbits in own]
        orbits = stacked(own)
        times = impact_times(
            planets, orbits, np.maximum(np.repeat(until[some], count), orbits.epoch)
        )
        for k, other, (quoted, *rest) in zip(
            some, spreads, np.split(times, np.cumsum(count)), strict=False
        ):
            impacts.mjd_tt[k] = quoted
            if other and (hits := np.isfinite(rest)).any():
                impacts.probability[k] = other.weight[hits].sum()
                (median,) = weighted_quantiles(np.array(rest)[hits], other.weight[hits], [0.5])
                impacts.mjd_tt[k] = median if np.isnan(quoted) else quoted
    return impacts
