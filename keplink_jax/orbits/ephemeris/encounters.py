"""When orbits pass closest to a planet or the Moon, or hit it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.solar_system import perturber_state
from keplink_jax.kernels.constants import AU_KM, DAY_S, PLANET_MU
from keplink_jax.kernels.dynamics.planets import BODIES, Perturbers
from keplink_jax.kernels.dynamics.state import POSITION, STATE_SIZE, VELOCITY, Orbit
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.orbits.views import TIMES, views_of
from keplink_jax.runtime.rows import Rows

# au; mean, in the order of PLANET_MU. The integrator goes on to the polar radius.
GROUND = np.array([2440.1, 6052.1, 6371, 1737.4, 3389.5, 69_911, 58_232, 25_362, 24_622]) / AU_KM
_PRECISION_DAYS = 0.1 / DAY_S
# Two closest approaches to one body within so many days count as one. Only a satellite has them.
_STEP_DAYS = 2.0
SAME_PASS_DAYS = 60.0  # within which two orbits' encounters with one body are the same


@dataclass
class Passages(Rows):
    orbit: Int[np.ndarray, "n"]
    body: Int[np.ndarray, "n"]  # its place in PLANET_MU
    mjd_tt: Float[np.ndarray, "n"]
    relative: Float[np.ndarray, "n 6"]  # to the body
    is_impact: Bool[np.ndarray, "n"]  # it is then on the ground

    @classmethod
    def none(cls) -> "Passages":
        rows = np.zeros(0, np.int64)
        return cls(rows, rows, np.zeros(0), np.zeros((0, STATE_SIZE)), np.zeros(0, bool))

    @property
    def distance(self) -> Float[np.ndarray, "n"]:
        return length(self.relative[:, POSITION])

    @property
    def speed(self) -> Float[np.ndarray, "n"]:
        return length(self.relative[:, VELOCITY])

    @property
    def momentum(self) -> Float[np.ndarray, "n 3"]:
        """About the body. Unlike the distance, this stays linear in the orbit through an impact."""
        return np.cross(self.relative[:, POSITION], self.relative[:, VELOCITY])

    @property
    def grazing_momentum(self) -> Float[np.ndarray, "n"]:
        """With less than this and the same energy, it hits."""
        mu, ground = np.take(PLANET_MU, self.body), GROUND[self.body]
        return np.asarray(
            ground * np.sqrt(self.speed**2 + 2 * mu * (1 / ground - 1 / self.distance))
        )


def _body_states(body: Int[np.ndarray, "n"], times: Float[np.ndarray, "n k"]) -> np.ndarray:
    states = np.zeros((*times.shape, STATE_SIZE))
    for number in np.unique(body).tolist():
        own = times[body == number]
        states[body == number] = perturber_state(number, own.ravel()).reshape(*own.shape, -1)
    return states


def _states_at(planets: Perturbers, orbits: Orbit, times: Float[np.ndarray, "n k"]) -> np.ndarray:
    which = np.repeat(np.arange(len(times)), times.shape[1])
    return views_of(planets, orbits, which, times.ravel()).state.reshape(*times.shape, STATE_SIZE)


def _approaches(relative: Float[np.ndarray, "... 6"]) -> Bool[np.ndarray, "..."]:
    return dot(relative[..., POSITION], relative[..., VELOCITY]) < 0


def last_moments(
    planets: Perturbers,
    orbits: Orbit,
    body: Int[np.ndarray, "n"],
    until: Float[np.ndarray, "n"],
    *,
    stops_at_closest: bool,
) -> Passages:
    """Each orbit's last before it hits its body or is lost, or before it begins to recede.

    The integrator gives no state beyond an impact, so this narrows in on the last that it gives.
    """
    before, after, lane = np.asarray(orbits.epoch), until, np.arange(len(until))
    while True:
        times = np.linspace(before, after, TIMES, axis=1)
        relative = _states_at(planets, orbits, times) - _body_states(body, times)
        ended = ~(length(relative[..., POSITION]) > GROUND[body, None])[:, 1:]
        if stops_at_closest:
            ended |= _approaches(relative[:, :-1]) & ~_approaches(relative[:, 1:])
        last = np.where(ended.any(axis=1), ended.argmax(axis=1), TIMES - 2)
        before, after = times[lane, last], times[lane, last + 1]
        if (after - before).max() < _PRECISION_DAYS:
            height = length(relative[lane, last, POSITION]) - GROUND[body]
            reach = _PRECISION_DAYS * length(relative[lane, last, VELOCITY])
            is_impact = height < np.where(
                np.isnan(relative[lane, last + 1, 0]), GROUND[body] / 10, reach
            )
            return Passages(lane, body, before, relative[lane, last], is_impact)


class Search(NamedTuple):
    """For the encounters of some orbits."""

    start: float  # MJD in TT
    stop: float
    within: float  # au


@dataclass
class _Brackets(Rows):
    """Steps in which an orbit passes closest to a body, or is lost."""

    orbit: Int[np.ndarray, "n"]
    body: Int[np.ndarray, "n"]
    state: Float[np.ndarray, "n columns"]  # at the first of the two dates
    dates: Float[np.ndarray, "n 2"]
    least: Float[np.ndarray, "n"]  # au; it comes no closer
    reach: Float[np.ndarray, "n"]


def _brackets(
    planets: Perturbers, orbits: Orbit, leader: Int[np.ndarray, "n"], search: Search
) -> Iterator[_Brackets]:
    """The orbits go forward together, and each stretch begins where the last has ended."""
    steps = int(np.ceil((search.stop - search.start) / _STEP_DAYS))
    dates, (state, epoch) = np.linspace(search.start, search.stop, steps + 1), map(np.array, orbits)
    parameters = state[:, STATE_SIZE:]
    for first in range(0, steps, TIMES - 1):
        times = dates[first : first + TIMES]
        states = _states_at(planets, Orbit(state, epoch), np.tile(times, (len(state), 1)))
        reach = search.within + np.nan_to_num(length((states - states[leader])[..., POSITION]))
        is_lost = np.isnan(states[:, 1:, 0])
        for body in range(BODIES):
            relative = states - perturber_state(body, times)
            nears = _approaches(relative)
            at = orbit, step = np.nonzero((nears[:, :-1] & ~nears[:, 1:]) | is_lost)
            least = length(relative[at][:, POSITION]) - _STEP_DAYS * length(
                relative[at][:, VELOCITY]
            )
            start, ends = (
                np.hstack([states[at], parameters[orbit]]),
                times[step[:, None] + np.arange(2)],
            )
            found = _Brackets(orbit, np.full(len(orbit), body), start, ends, least, reach[at])
            yield found[least < found.reach]
        state, epoch = np.hstack([states[:, -1], parameters]), np.full(len(state), times[-1])


def _beside_leader(found: _Brackets, leader: Int[np.ndarray, "n"]) -> Bool[np.ndarray, "brackets"]:
    beside = np.zeros(len(found), bool)
    for row in np.flatnonzero(leader[found.orbit] == found.orbit):
        is_then = np.abs(found.dates[:, 0] - found.dates[row, 0]) < SAME_PASS_DAYS
        beside |= (
            is_then & (leader[found.orbit] == found.orbit[row]) & (found.body == found.body[row])
        )
    return beside


def find_encounters(
    planets: Perturbers,
    orbits: Orbit,
    leader: Int[np.ndarray, "n"],
    search: Search,
    *,
    are_samples: bool = False,
) -> Passages:
    """All within reach. Each orbit's reach is longer by its distance from that of its `leader`.

    Samples lie far apart, so of theirs only the impacts count, and those that the leader has too.
    """
    steps = _Brackets.concatenate(list(_brackets(planets, orbits, leader, search)))
    if are_samples:
        steps = steps[(steps.least < GROUND[steps.body]) | _beside_leader(steps, leader)]
    if not len(steps):
        return Passages.none()
    start = Orbit(steps.state, steps.dates[:, 0])
    found = last_moments(planets, start, steps.body, steps.dates[:, 1], stops_at_closest=True)
    found.orbit = steps.orbit
    # An orbit that was lost elsewhere may have been still on its way to this body.
    left = -dot(found.relative[:, POSITION], found.relative[:, VELOCITY]) / found.speed**2
    is_closest = np.abs(left) < _STEP_DAYS / 1000
    return found[found.is_impact | (is_closest & (found.distance < steps.reach))]
