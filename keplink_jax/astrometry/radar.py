"""Radar measurements as a reader hands them over."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from keplink_jax.kernels.constants import AU_KM, DAY_S
from keplink_jax.kernels.dynamics.light_time import light_time
from keplink_jax.runtime.rows import Rows

SKIPPED = "radar records skipped"  # among the ledger's counts; only a final fit uses them
_DAYS_PER_KM = 2 * light_time(1 / AU_KM)  # there and back
DELAY_UNITS = ("us", "km")


class Echo(NamedTuple):
    """One delay or Doppler shift."""

    line: int
    name: str  # the object's, unpacked
    mjd_utc: float  # when it was received
    value: float
    sigma: float
    unit: str  # "us" or "km" for a delay; "Hz" or "km/d" for a Doppler shift
    transmitter: str
    receiver: str
    from_centre: bool  # of mass; else from the nearest surface
    frequency_mhz: float = np.nan
    provisional: str = ""  # beside a number

    @property
    def fault(self) -> str:
        """Why it cannot be used; else empty."""
        if np.isnan(self.mjd_utc):
            return "its date cannot be read"
        if not np.isfinite(self.value) or (self.unit in DELAY_UNITS and self.value <= 0):
            return "its value is missing or impossible"
        if not 0 < self.sigma < np.inf:
            return "it has no sigma"
        if self.unit == "Hz" and not 0 < self.frequency_mhz < np.inf:
            return "a Doppler shift needs the transmitter's frequency"
        return ""

    @property
    def one_unit(self) -> float:
        """As a delay in days, or as the rate of that."""
        if self.unit == "Hz":
            return np.nan if self.fault else -1e-6 / self.frequency_mhz
        return 1e-6 / DAY_S if self.unit == "us" else _DAYS_PER_KM


@dataclass
class Radar(Rows):
    """A row for each echo, with the columns of `Echo`."""

    source: np.ndarray  # index into Ledger.sources
    line: np.ndarray
    name: np.ndarray
    provisional: np.ndarray
    mjd_utc: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    unit: np.ndarray
    one_unit: np.ndarray
    transmitter: np.ndarray
    receiver: np.ndarray
    from_centre: np.ndarray
    fault: np.ndarray

    @classmethod
    def of(cls, echoes: Sequence[Echo] = (), source: int = 0) -> Self:
        kinds: dict[str, type] = {"line": np.int64, "from_centre": bool}
        kinds |= dict.fromkeys(("mjd_utc", "value", "sigma", "one_unit"), float)
        columns: dict[str, np.ndarray] = {
            name: np.array([getattr(own, name) for own in echoes], kinds.get(name, object))
            for name in cls.__dataclass_fields__.keys() - {"source"}
        }
        return cls(source=np.full(len(echoes), source), **columns)

    @property
    def is_delay(self) -> np.ndarray:
        return np.isin(self.unit, DELAY_UNITS)
