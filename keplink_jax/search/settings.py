"""What a user may narrow. Everything else in the search is fixed."""

import math
from dataclasses import dataclass

from keplink_jax.errors import InputError


@dataclass(frozen=True)
class Settings:
    max_gap_days: float = math.inf
    min_distance_au: float = 0.0
    max_distance_au: float = math.inf
    float32_screen: bool = False

    def __post_init__(self) -> None:
        if not self.max_gap_days > 0:
            raise InputError(f"the longest gap must be a positive number of days, not {self.max_gap_days}")
        if not 0 <= self.min_distance_au < self.max_distance_au:
            raise InputError(f"{self.min_distance_au} to {self.max_distance_au} au is not a range of distances")
