"""The tables from which kernels read the perturbing bodies.

`astrometry.solar_system` fills that of the planets, and `orbits.precise.asteroids` the other.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.constants import AU_KM, PLANET_MU
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask
from keplink_jax.kernels.numerics.shapes import batch_shape
from keplink_jax.kernels.numerics.sums import horner
from keplink_jax.kernels.numerics.vectors import Vec

SEGMENT_DAYS, SEGMENT_TERMS = 8.0, 8  # holds the Moon and Mercury to a few km
ASTEROID_SEGMENT_DAYS = 128.0  # and this the asteroids
BODIES = len(PLANET_MU)
# au; polar, in the order of PLANET_MU.
BODY_RADII = np.array([2440, 6052, 6357, 1737, 3376, 66_854, 54_364, 24_973, 24_341]) / AU_KM
SUN_RADIUS = 695_700 / AU_KM


class Planets(NamedTuple):
    """Heliocentric ICRF positions (au) of the nine perturbers, as a power series on each segment.

    Attributes:
        start: MJD in TT at which the first segment begins.
        series: In a variable that runs from -1 to 1 over the segment. The last axis holds the x of
            every body, then the y, then the z. Segments that only pad the table are NaN.
    """

    start: Float[AnyArray, ""] | float
    series: Float[AnyArray, "segments terms 27"]


class Asteroids(NamedTuple):
    """The same for the massive asteroids, on longer segments."""

    start: Float[AnyArray, ""] | float
    series: Float[AnyArray, "segments terms 48"]


class PrecisePlanets(NamedTuple):
    """In place of `Planets`, this adds the asteroids' pull, the Earth's oblateness, and the
    relativistic terms of Venus and the Earth.
    """

    planets: Planets
    asteroids: Asteroids


Perturbers: TypeAlias = Planets | PrecisePlanets


def check_planets(planets: Perturbers | None) -> None:
    if planets is None or isinstance(planets, PrecisePlanets):
        return
    if not isinstance(planets, Planets):
        raise ValueError("planets must be None, or the table that planets(first, last) makes")
    batch_shape("planets.series", np.shape(planets.series), (SEGMENT_TERMS, 3 * BODIES))


def _place_in(table: Planets | Asteroids, time: Lanes) -> Lanes:
    """In segments from its start."""
    days = ASTEROID_SEGMENT_DAYS if isinstance(table, Asteroids) else SEGMENT_DAYS
    return (time - table.start) / days


def planet_positions(table: Planets | Asteroids, time: Lanes) -> Vec:
    """Each component is shaped (bodies, *lanes); NaN outside the table."""
    place = _place_in(table, time)
    segment = jnp.floor(place)
    rows = jnp.take(table.series, segment.astype(jnp.int32), axis=0, mode="clip")
    inside = (place >= 0) & (place < len(table.series))
    x = jnp.where(inside, 2 * (place - segment) - 1, jnp.nan)
    terms = [rows[..., power, :] for power in range(SEGMENT_TERMS)]
    flat: Array = jnp.moveaxis(horner(terms, x[..., None]), -1, 0)
    bodies = len(flat) // 3
    return Vec._make(flat[axis * bodies : (axis + 1) * bodies] for axis in range(3))


def covers(table: Perturbers | Asteroids | None, time: Lanes) -> Mask:
    """Whether the table holds each time. Without one, any time will do."""
    if table is None:
        return jnp.ones(time.shape, bool)
    if isinstance(table, PrecisePlanets):
        return covers(table.planets, time) & covers(table.asteroids, time)
    filled, place = jnp.isfinite(table.series).all(axis=(1, 2)), _place_in(table, time)
    inside = (place >= 0) & (place < len(filled))
    return inside & jnp.take(filled, jnp.floor(place).astype(jnp.int32), mode="clip")
