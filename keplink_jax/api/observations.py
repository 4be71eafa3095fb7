"""The public face of the table of detections. Its other columns stay free to change."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int, Shaped

from keplink_jax.astrometry.records import Skipped
from keplink_jax.data.detections import DetectionTable

_SHOWN = ("tracklet", "mjd_tt", "ra", "dec", "observer_position", "sigma", "skipped", "notes")


@dataclass(frozen=True)
class Observations:
    """One row for each of n detections, sorted by tracklet and time. `read_observations` makes it.

    Attributes:
        tracklets: The tracklets' names, in order of first appearance.
        tracklet: (n,) each row's index into `tracklets`.
        mjd_tt: (n,) MJD in TT.
        ra, dec: (n,) ICRF, rad.
        station: (n,) observatory codes.
        observer_position: (n, 3) heliocentric ICRF, au.
        sigma: (n, 2) independent errors to the east and north, rad.
        skipped: The lines that `skip_bad` passed over, as (file, line, reason, text).
        notes: Counts of what was repaired, dropped, split or renamed, by description.
        warnings: What was read but cannot be right, each with its file and likely cause.

    >>> from keplink_jax.paper import MOSSOTTI
    >>> observations = MOSSOTTI.observations()
    >>> observations.tracklets.tolist(), observations.tracklet.tolist()
    (['Mossotti1', 'Mossotti2'], [0, 0, 0, 0, 1, 1, 1, 1])
    """

    tracklets: Shaped[np.ndarray, "tracklets"]
    tracklet: Int[np.ndarray, "n"]
    mjd_tt: Float[np.ndarray, "n"]
    ra: Float[np.ndarray, "n"]
    dec: Float[np.ndarray, "n"]
    observer_position: Float[np.ndarray, "n 3"]
    sigma: Float[np.ndarray, "n 2"]
    skipped: list[Skipped]
    notes: dict[str, int]
    _table: DetectionTable

    def __len__(self) -> int:
        return len(self.tracklet)

    def __repr__(self) -> str:
        named = np.count_nonzero(self.tracklets != "")
        return f"Observations({len(self)} detections in {named} tracklets)"

    @property
    def station(self) -> Shaped[np.ndarray, "n"]:
        return self._table.station

    @property
    def warnings(self) -> list[str]:
        return list(self._table.warnings)


def as_public(table: DetectionTable) -> Observations:
    shown = {name: getattr(table, name) for name in _SHOWN}
    return Observations(table.names, **shown, _table=table)


def as_internal(given: Observations) -> DetectionTable:
    """With whichever columns the user has replaced."""
    shown = {name: getattr(given, name) for name in _SHOWN}
    return replace(given._table, names=given.tracklets, **shown)
