"""From each object's prospects to the order of the night, with the reasons in words."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from keplink_jax.runtime.rows import Rows

# What an observation is worth, if it succeeds. One that saves an object from being lost now is
# worth 1, and half as much if the object could have waited for another lunation.
_HALF_WORTH_DAYS, _SUBMITTABLE_WORTH, _LEAST_WORTH = 30.0, 0.5, 0.01
# Any of a near-Earth object is worth the first, and to save one is worth so many times another.
_NEAR_EARTH_WORTH, _NEAR_EARTH_FACTOR = 0.5, 4.0
_MAY_BE_NEAR = 0.1  # the probability from which that is given as a reason


@dataclass
class Targets(Rows):
    chance: Float[np.ndarray, "n"]  # that one pointing catches it
    days_left: Float[np.ndarray, "n"]
    needs_one_night: Bool[np.ndarray, "n"]  # to meet the MPC's rules
    near_earth: Float[np.ndarray, "n"]  # the probability

    def merit(self) -> Float[np.ndarray, "n"]:
        """The chance counts twice: a miss wastes the pointing, and says little of the object."""
        saving = 1 / (1 + self.days_left / _HALF_WORTH_DAYS)
        worth = _LEAST_WORTH + saving + _SUBMITTABLE_WORTH * self.needs_one_night
        worth += self.near_earth * (_NEAR_EARTH_WORTH + (_NEAR_EARTH_FACTOR - 1) * saving)
        return np.asarray(self.chance**2 * worth)

    def reasons(self) -> np.ndarray:
        columns = (own.tolist() for own in (self.days_left, self.needs_one_night, self.near_earth))
        return np.array(list(map(_why, *columns)), object)


def _why(days_left: float, needs_one_night: bool, near_earth: float) -> str:
    reasons = ["may be near the Earth"] * (near_earth >= _MAY_BE_NEAR)
    reasons += ["one more night makes it submittable"] * needs_one_night
    if days_left < np.inf:
        days = f"in {days_left:.0f} day{'s' * (days_left > 1)}" if days_left else "after tonight"
        reasons.append(f"lost {days}")
    return "; ".join(reasons) or "its orbit is safe"
