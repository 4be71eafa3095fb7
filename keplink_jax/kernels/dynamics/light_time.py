"""Light time: a body is seen where it was when the light left it, the paper's equation (44).

The delay is minutes to hours, so the body's motion over it is a short Taylor series. The Sun is
taken to stand still meanwhile, which errs by 0.01 arcsec.
"""

from enum import IntEnum
from typing import NamedTuple, TypeVar

import numpy as np

from keplink_jax.kernels.constants import LIGHT_SPEED
from keplink_jax.kernels.dynamics.forces import solar_pull
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.vectors import Vec

Distance = TypeVar("Distance", float, np.ndarray, Lanes)


class Order(IntEnum):
    """How far the series in v / c is taken."""

    FIRST = 1  # to a few milliarcsec: for the search's conics, which err by more
    SECOND = 2  # to a microarcsec: for whatever is reported


class LightPath(NamedTuple):
    offset: Vec  # au, from the observer to where the body was
    delay: Lanes  # days


def light_time(distance: Distance) -> Distance:
    """Days, for a distance in au."""
    return distance / LIGHT_SPEED


def _displacement(state: State, days: Lanes, order: Order) -> Vec:
    if order == Order.FIRST:
        return state.v * days
    return (state.v + solar_pull(state.r) * 0.5 * days) * days


def shifted(state: State, days: Lanes, order: Order) -> State:
    """The state a light time or less later; earlier, if `days` is negative."""
    return State(state.r + _displacement(state, days, order), state.v + solar_pull(state.r) * days)


def light_path(state: State, observer: Vec, order: Order) -> LightPath:
    """Solves c delay = |r(-delay) - observer|, given the body's state when the light arrives."""
    offset = state.r - observer
    distance = offset.norm()
    delay = light_time(distance)
    if order == Order.SECOND:
        # Newton's step, and then one of the fixed-point iteration.
        delay = distance / (LIGHT_SPEED + offset.dot(state.v) / distance)
        delay = light_time((offset + _displacement(state, -delay, order)).norm())
    return LightPath(offset + _displacement(state, -delay, order), delay)
