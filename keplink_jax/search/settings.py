"""What a user may narrow. Everything else in the search is fixed, in `thresholds.py`."""

import math
from dataclasses import dataclass

import numpy as np

from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.search.form.thresholds import DEFAULT_MAX_RATE_DEG_DAY


@dataclass(frozen=True, kw_only=True)
class Settings:
    """run.json and the checkpoint store these under the same names."""

    max_gap_days: float = math.inf
    min_distance_au: float = 0.0
    max_distance_au: float = math.inf
    float32_screen: bool = False
    effort: float = 1.0
    exhaustive: bool = False
    max_rate_deg_day: float = DEFAULT_MAX_RATE_DEG_DAY

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if np.ndim(value):
                raise InputError(f"{name} must be one value, and has the shape {np.shape(value)}")
        if not self.max_gap_days > 0:
            raise InputError(
                f"{Option.MAX_GAP} must be a positive number of days, not {self.max_gap_days}"
            )
        if not 0 <= self.min_distance_au < self.max_distance_au:
            raise InputError(
                f"{Option.MIN_DISTANCE} and {Option.MAX_DISTANCE}: {self.min_distance_au} to "
                f"{self.max_distance_au} au is not a range of distances"
            )
        if not 0 < self.effort < math.inf:
            raise InputError(f"{Option.EFFORT} must be a positive number, not {self.effort}")
        if not 0 < self.max_rate_deg_day < math.inf:
            raise InputError(
                f"{Option.MAX_RATE} must be a positive number of degrees a day, "
                f"not {self.max_rate_deg_day}"
            )

    @property
    def reach(self) -> tuple[float, float]:
        """Of distances from the observer, in au."""
        return self.min_distance_au, self.max_distance_au
