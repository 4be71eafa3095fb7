"""On which nights a synthetic survey sees each object, and in which direction."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.astrometry.solar_system import earth_position
from keplink_jax.kernels.dynamics.elements import from_elements
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.orbits.views import views_of
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.tiles import Tiled
from keplink_jax.simulation.populations import START_MJD, draw_elements

_STATES = Tiled(from_elements, lanes=256)
_LEAST_ELONGATION = np.radians(100)  # surveys mostly look away from the Sun
_RUN_NIGHTS = 15  # a season's nights lie within one dark run
_CHECKED_AFTER_DAYS = 5.0  # from its first night: when a run's elongation is checked
_RUNS_BEGIN_EVERY = 3  # nights, so that different objects share them as in a real survey
_RUNS_TRIED, _ORBITS_TRIED = 64, 200  # for each orbit, and each object


class Cadence(NamedTuple):
    nights_in_season: int
    days_apart: int  # between seasons, at least; 0 for a survey of one season


CADENCES = {
    "years": Cadence(nights_in_season=1, days_apart=60),
    "seasons": Cadence(nights_in_season=3, days_apart=200),
    "fortnight": Cadence(nights_in_season=14, days_apart=0),
}


class Schedule(NamedTuple):
    state: Float[np.ndarray, "objects 6"]  # at START_MJD
    night: Int[np.ndarray, "objects tracklets"]


def directions(
    state: Float[np.ndarray, "objects 6"],
    mjd_tt: Float[np.ndarray, "objects k"],
    observer: Float[np.ndarray, "objects k 3"],
    planets: Planets | None = None,
) -> Float[np.ndarray, "objects k 3"]:
    """Unit vectors, for states at START_MJD."""
    orbits = Orbit(state, np.full(len(state), float(START_MJD)))
    which = np.repeat(np.arange(len(state)), mjd_tt.shape[1])
    offset = views_of(planets, orbits, which, mjd_tt.ravel(), observer.reshape(-1, 3)).offset
    return np.asarray(offset / length(offset)[:, None]).reshape(observer.shape)


def _is_dark(state: np.ndarray, first_night: Int[np.ndarray, "objects k"]) -> np.ndarray:
    mjd = first_night + _CHECKED_AFTER_DAYS
    earth = earth_position(mjd.ravel()).reshape(*mjd.shape, 3)
    return dot(directions(state, mjd, earth), earth) / length(earth) > -np.cos(_LEAST_ELONGATION)


def _spaced(nights: list[int], count: int, days_apart: int) -> list[int]:
    """The first `count` that are far enough from those chosen before them."""
    chosen: list[int] = []
    for night in nights:
        if len(chosen) < count and all(abs(night - other) >= days_apart for other in chosen):
            chosen.append(night)
    return chosen


def draw_schedule(
    rng: np.random.Generator, population: np.ndarray, *, tracklets: int, cadence: str, days: int
) -> Schedule:
    """Nights on which each object is far from the Sun. An orbit with too few is drawn again."""
    in_season, days_apart = CADENCES[cadence]
    seasons, run_nights = -(-tracklets // in_season), _RUN_NIGHTS if in_season > 1 else 1
    state, nights = np.zeros((len(population), 6)), np.zeros((len(population), tracklets), np.int64)
    left = np.arange(len(population))
    for _ in range(_ORBITS_TRIED):
        state[left] = _STATES(elements=draw_elements(rng, population[left].tolist()))
        runs = np.zeros((len(left), 1), int)
        if days_apart:
            runs = rng.integers(0, days // _RUNS_BEGIN_EVERY + 1, (len(left), _RUNS_TRIED))
        first_nights, unseen = START_MJD + _RUNS_BEGIN_EVERY * runs, []
        darks = _is_dark(state[left], first_nights)
        for row, own, dark in zip(left, first_nights, darks, strict=True):
            chosen = _spaced(own[dark].tolist(), seasons, days_apart)
            if len(chosen) < seasons:
                unseen.append(row)
                continue
            offsets = [rng.permutation(run_nights)[:in_season] for _ in chosen]
            # Transposed, so that a cut leaves the seasons as even as it can.
            nights[row] = np.sort((np.array(chosen)[:, None] + offsets).T.ravel()[:tracklets])
        if not len(left := np.array(unseen, np.int64)):
            return Schedule(state, nights)
    raise InputError(
        f"{tracklets} tracklets an object do not fit the cadence {cadence!r} in {days} days; "
        f"raise {Option.YEARS}"
    )
