"""The elements by which a table describes a state, with their derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.dynamics.elements import Elements, elements_of
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.derivatives import linearize


class Description(NamedTuple):
    elements: Elements
    perihelion_distance: Lanes  # au


class Described(NamedTuple):
    value: Description  # each leaf is (lanes,)
    slopes: Description  # each leaf is (lanes, 6): its derivatives in the state


def describe_states(*, state: Float[Array, "lanes 6"]) -> Described:
    def describe(at: State) -> Description:
        elements = elements_of(at)
        return Description(elements, elements.perihelion_distance)

    value, slopes = linearize(describe, State.of(state))
    return Described(value, jax.tree.map(jnp.transpose, slopes))


def energy_slopes(*, state: Float[Array, "lanes 6"]) -> tuple[Lanes, Float[Array, "lanes 6"]]:
    """The energy, which passes smoothly through a parabola as the axis does not."""
    energy, slopes = linearize(State.energy, State.of(state))
    return energy, slopes.T
