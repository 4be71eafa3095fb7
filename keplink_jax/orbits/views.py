"""Where orbits are, each at times of its own. Without planets, they follow conics."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from keplink_jax.astrometry.solar_system import solar_drift
from keplink_jax.kernels.dynamics.non_gravitational import NO_FORCE
from keplink_jax.kernels.dynamics.planets import Perturbers, Planets, PrecisePlanets
from keplink_jax.kernels.dynamics.state import STATE_SIZE, Orbit
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.stages.ephemeris import SkyMotion, Views, sky_motions, view_orbits
from keplink_jax.runtime.groups import ranges
from keplink_jax.runtime.tiles import Tiled, looked_up

Result = TypeVar("Result")
_VIEW = Tiled(view_orbits, lanes=32, common=("planets",))
_MOTION = Tiled(sky_motions, lanes=16, common=("planets",))
TIMES = 32  # in a lane, which is one integration


def with_force_columns(state: Float[AnyArray, "n any"]) -> Float[np.ndarray, "n 15"]:
    """Followed by the parameters of no force, unless it has its own."""
    is_plain = state.shape[1] == STATE_SIZE
    return np.hstack([state, np.tile(NO_FORCE, (len(state), 1))]) if is_plain else np.asarray(state)


def stacked(orbits: Sequence[Orbit]) -> Orbit:
    """Single orbits or batches, end to end. If any has a force of its own, all get the columns."""
    states = [np.atleast_2d(own.state) for own in orbits] or [np.zeros((0, STATE_SIZE))]
    if any(own.shape[1] > STATE_SIZE for own in states):
        states = list(map(with_force_columns, states))
    return Orbit(np.vstack(states), np.hstack([np.zeros(0), *(own.epoch for own in orbits)]))


def at_own_times(
    kernel: Tiled[Result],
    planets: Perturbers | None,
    orbits: Orbit,
    which: Int[np.ndarray, "n"],
    times_in_lane: int = TIMES,
    /,
    **by_time: AnyArray,
) -> Result:
    """A row for each time (`mjd_tt`), of the orbit `which`. An orbit's times share its lanes."""
    mjd_tt = by_time["mjd_tt"]
    order = np.lexsort((mjd_tt, which))
    orbit, first, count = np.unique(which[order], return_index=True, return_counts=True)
    lanes = -(-count // times_in_lane)
    begin = np.repeat(first, lanes) + times_in_lane * ranges(0 * lanes, lanes)
    place = begin[:, None] + np.arange(times_in_lane)
    last = np.repeat(first + count - 1, lanes)[:, None]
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
    planets: Perturbers | None,
    orbits: Orbit,
    which: Int[np.ndarray, "n"],
    mjd_tt: Float[AnyArray, "n"],
    observer_position: Float[np.ndarray, "n 3"] | None = None,
) -> Views[np.ndarray]:
    """A row for each time, of the orbit `which`. Without an observer, as the Sun would see it.

    With precise planets, the Sun's motion during the light time counts too.
    """
    if not len(which):
        return Views(np.zeros((0, 6)), np.zeros((0, 3)))
    observer = np.zeros((len(which), 3)) if observer_position is None else observer_position
    if is_precise := isinstance(planets, PrecisePlanets):  # one kernel, whatever their forces
        orbits = orbits._replace(state=with_force_columns(orbits.state))
    found = at_own_times(_VIEW, planets, orbits, which, mjd_tt=mjd_tt, observer_position=observer)
    state, offset = map(np.asarray, found)
    if is_precise and observer_position is not None:
        offset = offset - solar_drift(np.asarray(mjd_tt), length(offset))
    return Views(state, offset)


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
    return SkyMotion(*map(np.asarray, at_own_times(_MOTION, planets, orbits, which, **looks)))
