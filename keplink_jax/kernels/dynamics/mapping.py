"""A rough and quick path under the Sun and the giant planets, by Wisdom and Holman's map.

It only weeds out seeds, of which a crowd has millions, and `propagation.py` takes far longer.
A body follows its conic from node to node of a grid of dates, and is kicked at each by the pull
over the days about it. All lanes share the grid, so the planets are looked up once for a step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.dynamics.forces import planetary_pull
from keplink_jax.kernels.dynamics.kepler import ELLIPSE_ITERATIONS, kepler_flow
from keplink_jax.kernels.dynamics.planets import Planets, planet_positions
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.lists.room import loops_are_fixed
from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import select
from keplink_jax.kernels.numerics.vectors import Vec

# Half of this gains nothing: what is then left is the pull of the inner planets.
_STEP_DAYS = 64.0
_STEP_ITERATIONS = 3  # of Kepler's equation, whose first guess is close over so short a way
_GIANTS = slice(5, 9)  # among the planets


class _Node(NamedTuple):
    state: State  # before its kick
    pull: Vec


def _days_about(node: Lanes, start: Lanes, end: Lanes) -> Lanes:
    """How much of the way from `start` to `end` is nearest to this node; negative going back."""
    low, high = (node - 0.5) * _STEP_DAYS, (node + 0.5) * _STEP_DAYS
    return jnp.clip(end, low, high) - jnp.clip(start, low, high)


def mapped(
    start: State, epoch: Lanes, times: Float[Array, "k lanes"], planets: Planets, span_days: int
) -> State:
    """The states at those times. The table of planets must reach half a step beyond them.

    A fixed loop goes over `span_days` both ways, within which all times and epochs must lie. An
    open one takes least long if the epochs are close together.
    """
    own, wanted = jnp.round(epoch / _STEP_DAYS), jnp.round(times / _STEP_DAYS)
    at_node = stored(kepler_flow(start, own * _STEP_DAYS - epoch, iterations=ELLIPSE_ITERATIONS))
    forward, back = wanted.max() - own.min() + 1, own.max() - wanted.min() + 1

    def step(count: Array, carried: tuple[State, _Node]) -> tuple[State, _Node]:
        (state, found), is_back = carried, count >= forward
        node = jnp.where(is_back, own.max() + forward - count, own.min() + count)
        direction = jnp.where(is_back, -1.0, 1.0)
        bodies = planet_positions(planets, node[None] * _STEP_DAYS)
        state = stored(select(node == own, at_node, state))
        pull = stored(planetary_pull(state.r, bodies, _GIANTS))
        is_due = (node == wanted) & (direction * (node - own) >= 0)
        found = stored(select(is_due, _Node(state, pull), found))
        kicked = State(state.r, state.v + pull * _days_about(node, epoch, direction * jnp.inf))
        return kepler_flow(kicked, direction * _STEP_DAYS, iterations=_STEP_ITERATIONS), found

    blank = jax.tree.map(lambda _: jnp.zeros(times.shape), _Node(start, start.r))
    steps = (
        2 * (span_days // int(_STEP_DAYS) + 2)
        if loops_are_fixed()
        else (forward + back).astype(int)
    )
    _, ((r, v), pull) = jax.lax.fori_loop(0, steps, step, (at_node, blank))
    kicked = State(r, v + pull * _days_about(wanted, epoch, times))
    return kepler_flow(kicked, times - wanted * _STEP_DAYS, iterations=ELLIPSE_ITERATIONS)
