"""An orbit's own force, as catalogues and tables carry it."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from keplink_jax.kernels.dynamics.non_gravitational import SUNLIGHT, WATER_ICE, Law
from keplink_jax.kernels.dynamics.state import STATE_SIZE
from keplink_jax.kernels.numerics.matrices import triangle_of

AUTO = "auto"  # in place of a `ForceModel`: the one that the data show
# A1 in au/day^2 for 1 m^2/kg: the Sun's 1,361 W/m^2 at 1 au, all absorbed.
PRESSURE_PER_AREA = 2.2654e-7


class ForceModel(StrEnum):
    """Which forces are fitted. Each can stand in for those before it."""

    GRAVITY = "gravity"
    A2 = "a2"  # the Yarkovsky effect
    AREA = "area"  # that and the pressure of sunlight, A1
    COMET = "comet"  # jets: A1 to A3

    @property
    def law(self) -> Law:
        return WATER_ICE if self is ForceModel.COMET else SUNLIGHT


class NonGravitational(NamedTuple):
    strengths: Float[np.ndarray, "3"]  # A1 to A3, au/day^2
    law: Law
    # The last rows of F, where the covariance of the state and of these is F F'. The state's rows
    # are its own factor, and then zeros.
    factor: Float[np.ndarray, "3 9"]

    @property
    def parameters(self) -> Float[np.ndarray, "9"]:
        return np.array([*self.strengths, *self.law])


def force_column(
    strengths: Float[np.ndarray, "n 3"],
    laws: Float[np.ndarray, "n 6"],
    factor: Float[np.ndarray, "n 3 9"],
) -> np.ndarray:
    """As a catalogue holds them. A strength that is NaN is none."""
    column, strengths = np.full(len(strengths), None, object), np.nan_to_num(strengths)
    for row in np.flatnonzero(strengths.any(axis=1) | factor.any(axis=(1, 2))):
        column[row] = NonGravitational(strengths[row], Law(*laws[row]), factor[row])
    return column


def usual_laws(is_comet: Bool[np.ndarray, "n"]) -> Float[np.ndarray, "n 6"]:
    return np.where(is_comet[:, None], np.array(WATER_ICE), np.array(SUNLIGHT))


def parted_factor(
    joint: Float[np.ndarray, "9 any"],
) -> tuple[Float[np.ndarray, "6 6"], Float[np.ndarray, "3 9"]]:
    """The factors of the state and of `NonGravitational`, from any of their joint covariance."""
    lower = triangle_of(joint.T).T
    return lower[:STATE_SIZE, :STATE_SIZE], lower[STATE_SIZE:]
