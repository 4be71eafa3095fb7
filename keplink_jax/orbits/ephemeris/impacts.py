"""Whether and when orbits hit the Earth. This warns; it is no assessment of risk."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.astrometry.sample_orbits import SampleOrbits, weighted_quantiles
from keplink_jax.kernels.constants import EARTH, NEAR_EARTH_AU
from keplink_jax.kernels.dynamics.planets import Perturbers
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.orbits.ephemeris.encounters import last_moments
from keplink_jax.orbits.ephemeris.regions import drawn_samples
from keplink_jax.orbits.views import stacked, views_of

_OBJECTS_AT_ONCE = 200  # with all their draws


class Impacts(NamedTuple):
    probability: Float[np.ndarray, "objects"]  # NaN for an orbit of unknown errors
    mjd_tt: Float[np.ndarray, "objects"]  # its own orbit's, or else the median; NaN if none hits


def impact_times(planets: Perturbers, orbits: Orbit, until: Float[np.ndarray, "n"]) -> np.ndarray:
    """When each reaches the ground, between its epoch and `until`; else NaN."""
    found, everyone = np.full(len(until), np.nan), np.arange(len(until))
    which = np.flatnonzero(np.isnan(views_of(planets, orbits, everyone, until).state[:, 0]))
    if len(which):
        lost, earth = Orbit(orbits.state[which], orbits.epoch[which]), np.full(len(which), EARTH)
        last = last_moments(planets, lost, earth, until[which], stops_at_closest=False)
        found[which] = np.where(last.is_impact, last.mjd_tt, np.nan)
    return found


def _share_and_time(samples: SampleOrbits | None, times: np.ndarray) -> tuple[float, float]:
    """From the impacts of an object's own orbit, and then of its sample orbits."""
    quoted, others = times[0], times[1:]
    if samples is None:
        return np.nan, quoted
    if not (hits := np.isfinite(others)).any():
        return 0.0, quoted
    (median,) = weighted_quantiles(others[hits], samples.weight[hits], [0.5])
    return samples.weight[hits].sum(), median if np.isnan(quoted) else quoted


def find_impacts(
    planets: Perturbers, catalogue: Catalogue, until: Float[np.ndarray, "objects"]
) -> Impacts:
    """Each object's from its epoch on. Errors that were only estimated give no probability."""
    ranged, measured = catalogue.has_samples, catalogue.has_measured_errors
    impacts = Impacts(np.where(measured, 0.0, np.nan), np.full(len(until), np.nan))
    near = np.flatnonzero(ranged | (shape_of(catalogue.state).q < NEAR_EARTH_AU))
    for start in range(0, len(near), _OBJECTS_AT_ONCE):
        some = near[start : start + _OBJECTS_AT_ONCE].tolist()
        sampled = [drawn_samples(catalogue, k) if measured[k] else None for k in some]
        parts, count = [], []
        for k, samples in zip(some, sampled, strict=True):
            parts += [catalogue[[k]].followed, *([samples.orbits] if samples else [])]
            count.append(1 + (len(samples.weight) if samples else 0))
        orbits = stacked(parts)
        last = np.maximum(np.repeat(until[some], count), orbits.epoch)
        times = np.split(impact_times(planets, orbits, last), np.cumsum(count))
        for k, samples, own in zip(some, sampled, times, strict=False):
            impacts.probability[k], impacts.mjd_tt[k] = _share_and_time(samples, own)
    return impacts
