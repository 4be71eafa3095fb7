"""Where orbits are, each at times of its own. Without planets, they follow conics."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.stages.ephemeris import SkyMotion, Views, sky_motions, view_orbits
from keplink_jax.runtime.groups import ranges
from keplink_jax.runtime.tiles import Tiled, looked_up

Result = TypeVar("Result")
_VIEW = Tiled(view_orbits, lanes=32, common=("planets",))
_MOTION = Tiled(sky_motions, lanes=16, common=("planets",))
TIMES = 32  # in a lane, which is one integration


def stacked(orbits: Sequence[Orbit]) -> Orbit:
    """Single orbits or batches, end to end."""
    states = np.vstack([np.zeros((0, 6)), *(own.state for own in orbits)])
    return Orbit(states, np.hstack([np.zeros(0), *(own.epoch for own in orbits)]))


def _at_own_times(
    kernel: Tiled[Result],
    planets: Planets | None,
    orbits: Orbit,
    which: Int[np.ndarray, "n"],
    **by_time: AnyArray,
) -> Result:
    """A row for each time (`mjd_tt`), of the orbit `which`. An orbit's times share its lanes."""
    mjd_tt = by_time["mjd_tt"]
    order = np.lexsort((mjd_tt, which))
    orbit, first, count = np.unique(which[order], return_index=True, return_counts=True)
    lanes = -(-count // TIMES)
    begin = np.repeat(first, lanes) + TIMES * ranges(0 * lanes, lanes)
    place, last = begin[:, None] + np.arange(TIMES), np.repeat(first + count - 1, lanes)[:, None]
    rows, orbit = order[np.minimum(place, last)], np.repeat(orbit, lanes)
    # A tile waits for its slowest lane.
    span = np.abs(mjd_tt[rows] - orbits.epoch[orbit, None]).max(axis=1)
    by_span = np.argsort(span, kind="stable")
    rows, used = rows[by_span], (place <= last)[by_span]
    by_lane = looked_up(orbits, orbit[by_span])
    found = kernel(planets=planets, orbit=by_lane, **looked_up(by_time, rows))
    back = np.argsort(rows[used])
    return jax.tree.map(lambda leaf: leaf[used][back], found)


def views_of(
    planets: Planets | None,
    orbits: Orbit,
    which: Int[np.ndarray, "n"],
    mjd_tt: Float[AnyArray, "n"],
    observer_position: Float[np.ndarray, "n 3"] | None = None,
) -> Views[np.ndarray]:
    """A row for each time, of the orbit `which`. Without an observer, as the Sun would see it."""
    if not len(which):
        return Views(np.zeros((0, 6)), np.zeros((0, 3)))
    observer = np.zeros((len(which), 3)) if observer_position is None else observer_position
    found = _at_own_times(_VIEW, planets, orbits, which, mjd_tt=mjd_tt, observer_position=observer)
    return Views(*map(np.asarray, found))


def motions_on_sky(
    planets: Planets,
    orbits: Orbit,
    which: Int[np.ndarray, "n"],
    mjd_tt: Float[np.ndarray, "n"],
    observer: Float[np.ndarray, "n 6"],
    across: Float[np.ndarray, "n 2 3"],
) -> SkyMotion[np.ndarray]:
    """The same with the rates on the sky, and with derivatives. `across` is east and north."""
    looks = {"mjd_tt": mjd_tt, "observer": observer, "across": across}
    return SkyMotion(*map(np.asarray, _at_own_times(_MOTION, planets, orbits, which, **looks)))
