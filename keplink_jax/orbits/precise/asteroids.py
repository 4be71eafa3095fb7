"""The table of the massive asteroids, integrated among the planets from one set of elements.

Their pull on each other is left out. It moves them by far less than any body comes near them.
"""

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry import solar_system
from keplink_jax.astrometry.solar_system import MARGIN_DAYS, power_series
from keplink_jax.io.orbits.published import states_on
from keplink_jax.kernels.constants import ASTEROID_MASSES, MU
from keplink_jax.kernels.dynamics.elements import Conic
from keplink_jax.kernels.dynamics.planets import (
    ASTEROID_SEGMENT_DAYS,
    SEGMENT_TERMS,
    Asteroids,
    PrecisePlanets,
)
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.orbits.views import TIMES, views_of
from keplink_jax.runtime.tables import on_every_device

# From JPL's small-body database: a in au, e, and then i, the node, the perihelion and the mean
# anomaly in degrees.
_EPOCH = 59_800.0
_ELEMENTS = {
    "Ceres": (2.766619045, 0.07863576, 10.586795, 80.266436, 73.531625, 334.327170),
    "Pallas": (2.769463341, 0.22998645, 34.927141, 172.917905, 310.842624, 315.091112),
    "Juno": (2.670422184, 0.25677502, 12.992226, 169.845941, 247.803939, 306.622407),
    "Vesta": (2.361987200, 0.08840189, 7.140783, 103.800810, 151.257780, 61.192299),
    "Iris": (2.386895229, 0.22957973, 5.517356, 259.516343, 145.377239, 101.067130),
    "Hygiea": (3.140979451, 0.11137826, 3.831225, 283.175950, 312.517747, 4.280325),
    "Eunomia": (2.643595711, 0.18683945, 11.752256, 292.916642, 98.657433, 198.329450),
    "Psyche": (2.924399242, 0.13403115, 3.096927, 150.032762, 229.262369, 164.482402),
    "Euphrosyne": (3.164267915, 0.21711258, 26.306724, 30.804013, 61.565916, 297.843007),
    "Europa": (3.094666202, 0.11084363, 7.478179, 128.593117, 343.041288, 94.960495),
    "Cybele": (3.439043290, 0.11608031, 3.567994, 155.589135, 103.968683, 85.842563),
    "Sylvia": (3.478728422, 0.09402140, 10.878533, 73.010144, 264.115827, 274.311497),
    "Thisbe": (2.768784814, 0.16179366, 5.213450, 276.432700, 36.621986, 305.285777),
    "Camilla": (3.486845043, 0.06509768, 10.004284, 172.588653, 305.477930, 149.043664),
    "Davida": (3.161881752, 0.18862392, 15.941335, 107.582183, 337.122864, 184.489146),
    "Interamnia": (3.057893896, 0.15579263, 17.305067, 280.274881, 94.663509, 322.297851),
}
_MARGIN_DAYS = MARGIN_DAYS - ASTEROID_SEGMENT_DAYS  # so that its last segment has the planets too


def _orbits() -> Orbit:
    a, e, *angles = np.transpose([_ELEMENTS[name] for name in ASTEROID_MASSES])
    *orientation, anomaly = np.radians(angles)
    state = states_on(Conic(a * (1 - e), e, *orientation), anomaly * np.sqrt(a**3 / MU))
    return Orbit(state, np.full(len(a), _EPOCH))


def precise_planets(first_mjd: float, last_mjd: float) -> PrecisePlanets:
    """For dates between these two, and a margin."""
    planets = solar_system.planets(first_mjd, last_mjd)
    first, last = sorted(np.asarray(date, float).item() for date in (first_mjd, last_mjd))
    is_within = first <= _EPOCH <= last
    on_the_way = (
        planets if is_within else solar_system.planets(min(first, _EPOCH), max(last, _EPOCH))
    )
    on_the_way, count = on_every_device(on_the_way), len(_ELEMENTS)

    def positions_at(times: Float[np.ndarray, "segments terms"]) -> np.ndarray:
        """In two steps, or each lane of times would be integrated all the way from the epoch."""
        stops = np.repeat(times[:: TIMES // SEGMENT_TERMS, 0], count)
        at_stops = views_of(on_the_way, _orbits(), np.arange(len(stops)) % count, stops).state
        time, body = np.divmod(np.arange(times.size * count), count)
        nearest = time // TIMES * count + body
        states = views_of(on_the_way, Orbit(at_stops, stops), nearest, times.ravel()[time]).state
        return np.asarray(states[:, POSITION].reshape(-1, count, 3).mT)

    ends = first - _MARGIN_DAYS, last + _MARGIN_DAYS
    asteroids = Asteroids(*power_series(positions_at, *ends, ASTEROID_SEGMENT_DAYS))
    return PrecisePlanets(planets, asteroids)
