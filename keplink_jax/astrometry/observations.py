"""Checked, weighted observations with their observers, grouped into tracklets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from keplink_jax.astrometry.records import Records, Skipped, Source
from keplink_jax.astrometry.stations import Station
from keplink_jax.astrometry.weights import LEAST_SHARED_SIGMA, LEAST_SIGMA, StationErrors
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.runtime.groups import Ragged, factorize, ranges


class Details(NamedTuple):
    """What the package knows of observations beyond their public fields; see `details_of`."""

    records: Records  # each row as it was read
    correlation: Float[np.ndarray, "rows"]  # of its two errors
    shared_sigma: Float[np.ndarray, "rows"]  # rad; common to its tracklet
    by_default: Bool[np.ndarray, "rows"]  # its errors are its station's, and may be learned
    learned: Bool[np.ndarray, "rows"]  # they have been, and so need no floors
    # Its first row as read. Tracklets that compete for a detection each have a copy of it.
    detection: Int[np.ndarray, "rows"]
    loose: Bool[np.ndarray, "rows"]  # linking decides which tracklet it is of
    first_row: Int[np.ndarray, "tracklets"]
    size: Int[np.ndarray, "tracklets"]  # in rows
    night: Int[np.ndarray, "tracklets"]  # the MJD of its evening
    sources: list[Source]
    stations: Mapping[str, Station]
    doubts: tuple[str, ...] = ()

    def rows_of(self, tracklets: np.ndarray) -> np.ndarray:
        return ranges(self.first_row[tracklets], self.size[tracklets])


_BY_ROW = Details._fields[: Details._fields.index("first_row")]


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
    _details: Details

    def __len__(self) -> int:
        return len(self.tracklet)

    def __repr__(self) -> str:
        named = np.count_nonzero(self.tracklets != "")
        return f"Observations({len(self)} detections in {named} tracklets)"

    @property
    def station(self) -> Shaped[np.ndarray, "n"]:
        return self._details.records.station

    @property
    def warnings(self) -> list[str]:
        return list(self._details.doubts)


def details_of(observations: Observations) -> Details:
    """For the package's own use. As attributes these would be public, and could never change."""
    return observations._details


def with_details(
    observations: Observations, **columns: np.ndarray | tuple[str, ...]
) -> Observations:
    return replace(observations, _details=details_of(observations)._replace(**columns))  # type: ignore[arg-type]


def keyed_records(observations: Observations) -> Records:
    """Each with its tracklet's present name as its `track_id`, which regrouping then keeps."""
    names = observations.tracklets[observations.tracklet]
    return replace(details_of(observations).records, track_id=names)


def detections_at(observations: Observations, rows: Int[np.ndarray, "... k"]) -> Detections:
    """These rows as kernels take them, all used and all of one tracklet."""
    details = details_of(observations)
    return Detections(
        mjd_tt=observations.mjd_tt[rows],
        ra=observations.ra[rows],
        dec=observations.dec[rows],
        observer_position=observations.observer_position[rows],
        sigma=observations.sigma[rows],
        correlation=details.correlation[rows],
        shared_sigma=details.shared_sigma[rows],
    )


def regrouped(observations: Observations, groups: Ragged, names: np.ndarray) -> Observations:
    """Other tracklets of the same detections. Each group lists its rows in order of time."""
    details, rows = details_of(observations), groups.values
    return replace(
        observations,
        tracklets=names,
        tracklet=groups.owner,
        mjd_tt=observations.mjd_tt[rows],
        ra=observations.ra[rows],
        dec=observations.dec[rows],
        observer_position=observations.observer_position[rows],
        sigma=observations.sigma[rows],
        _details=details._replace(
            **{name: getattr(details, name)[rows] for name in _BY_ROW},
            first_row=groups.first,
            size=groups.length,
            night=details.night[observations.tracklet[rows[groups.first]]],
        ),
    )


def with_station_errors(
    observations: Observations, errors: Mapping[str, StationErrors]
) -> Observations:
    """In place of those stations' defaults."""
    details, (codes, which) = details_of(observations), factorize(observations.station)
    unknown = StationErrors(np.nan, np.nan)
    own, shared = ARCSEC * np.array([errors.get(code, unknown) for code in codes])[which].T
    new = details.by_default & np.isfinite(own)
    return replace(
        observations,
        sigma=np.where(new[:, None], own[:, None], observations.sigma),
        _details=details._replace(
            shared_sigma=np.where(new, shared, details.shared_sigma), learned=details.learned | new
        ),
    )


def with_error_floors(observations: Observations) -> Observations:
    details = details_of(observations)
    shared_sigma = np.maximum(details.shared_sigma, LEAST_SHARED_SIGMA * ~details.learned)
    return replace(
        observations,
        sigma=np.maximum(observations.sigma, LEAST_SIGMA * ~details.learned[:, None]),
        _details=details._replace(shared_sigma=shared_sigma),
    )
