"""Catalogued objects that hit the Earth, whose orbits go on as if they had passed through."""

import numpy as np
from jaxtyping import Bool

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.astrometry.solar_system import earth_state
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.constants import EARTH, EARTH_RADIUS, NEAR_EARTH_AU, PLANET_MU
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.orbits.views import views_of

_DAYS_AFTER = 2.0  # the last date is that of the impact or the day before, and is rounded down
_DAYS_SEEN = 3.0  # no impactor has yet been seen a day ahead
_NEAR_AU = 0.1  # as far as the fastest get in that time
_GRAZING_RADII = 3.0  # the perigee of a conic from so far out is good to an Earth radius or two


def past_impactors(tracklets: TrackletTable, catalogue: Catalogue) -> Bool[np.ndarray, "orbits"]:
    """Those that cannot be followed back from their epoch to the time of these tracklets."""
    last, dates = catalogue.last_seen, np.sort(tracklets.epoch)
    first, end = np.searchsorted(dates, [last - _DAYS_SEEN, last + 1])
    found = (first < end) & (catalogue.epoch > last + _DAYS_AFTER)
    found &= shape_of(catalogue.state).q < NEAR_EARTH_AU
    if found.any():
        after = last[found] + _DAYS_AFTER
        state = views_of(tracklets.planets, catalogue.orbits, np.flatnonzero(found), after).state
        r, v = ((state - earth_state(after))[:, part] for part in (POSITION, VELOCITY))
        p = length(np.cross(r, v)) ** 2 / PLANET_MU[EARTH]
        e = np.sqrt(np.abs(1 + p * (dot(v, v) / PLANET_MU[EARTH] - 2 / length(r))))
        found[found] = (p / (1 + e) < _GRAZING_RADII * EARTH_RADIUS) & (length(r) < _NEAR_AU)
    return np.asarray(found)
