"""The table of detections: checked, weighted, with their observers, and grouped by name."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt64

from keplink_jax.astrometry.brightness import visual_magnitudes
from keplink_jax.astrometry.radar import Radar
from keplink_jax.astrometry.records import Records, Skipped, Source
from keplink_jax.astrometry.star_catalogues import catalogue_biases
from keplink_jax.astrometry.stations import Station
from keplink_jax.astrometry.weights import (
    LEAST_SHARED_SIGMA,
    LEAST_SIGMA,
    ErrorTable,
    FaintErrors,
    weigh,
)
from keplink_jax.data.identity import detection_ids, group_ids, row_digests
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.runtime.groups import Ragged, ranges

PLACES = "times, places or stations"
CONTENTS = (
    *(PLACES, "stated errors", "rmsTime", "magnitudes", "bands", "modes", "designations"),
    *("observers' positions", "corrections to times or places"),
)


@dataclass(frozen=True, repr=False)
class DetectionTable:
    """A row for each detection, sorted by tracklet and time.

    A detection without a name is a tracklet of its own, named "". One that several tracklets
    compete for has a row in each.
    """

    records: Records  # each row as it was read
    mjd_tt: Float[np.ndarray, "rows"]
    ra: Float[np.ndarray, "rows"]  # ICRF, rad
    dec: Float[np.ndarray, "rows"]
    observer_position: Float[np.ndarray, "rows 3"]  # heliocentric ICRF, au
    sigma: Float[np.ndarray, "rows 2"]  # its own errors to the east and north, rad
    correlation: Float[np.ndarray, "rows"]  # of those two
    shared_sigma: Float[np.ndarray, "rows"]  # rad; the error that is common to its tracklet
    by_default: Bool[np.ndarray, "rows"]  # its errors are its station's, and may be learned
    learned: Bool[np.ndarray, "rows"]  # they have been, and so need no floors
    original: Int[np.ndarray, "rows"]  # the detection's first row in the table as it was read
    regroupable: Bool[np.ndarray, "rows"]  # linking decides which tracklet it is of
    tracklet: Int[np.ndarray, "rows"]  # its place in the next four columns

    names: Shaped[np.ndarray, "tracklets"]
    first_row: Int[np.ndarray, "tracklets"]
    size: Int[np.ndarray, "tracklets"]  # in rows
    night: Int[np.ndarray, "tracklets"]  # the MJD of its evening

    # The account of the reading, as `Observations` describes it.
    sources: list[Source]
    stations: Mapping[str, Station]
    skipped: list[Skipped]
    notes: dict[str, int]
    warnings: tuple[str, ...]
    radar: Radar  # which only a final fit uses

    def __len__(self) -> int:
        return len(self.tracklet)

    @property
    def station(self) -> Shaped[np.ndarray, "rows"]:
        return self.records.station

    def ids(self) -> UInt64[np.ndarray, "rows"]:
        return detection_ids(self.records)

    def contents(self) -> Iterator[UInt64[np.ndarray, "rows"]]:
        """Digests of each thing that a search reads of the detections, in the order of CONTENTS.

        It holds nothing that is computed, which a later release might do otherwise.
        """
        r, ids = self.records, self.ids()
        places = (
            self.mjd_tt - r.mjd_tt,
            self.ra - np.radians(r.ra_deg),
            self.dec - np.radians(r.dec_deg),
        )
        replaced = np.where(self.learned[:, None], 0.0, self.sigma - weigh(r, self.stations).sigma)
        columns = (
            (),
            (r.rms_ra, r.rms_dec, r.rms_correlation, r.rounding, *replaced.T),
            *((own,) for own in (r.rms_time, r.magnitude, r.band, r.mode, r.mpc_name)),
            (r.frame, *r.offset.T),
            places,
        )
        return (row_digests(ids, *own) for own in columns)

    def tracklet_ids(self) -> UInt64[np.ndarray, "tracklets"]:
        return group_ids(Ragged(self.ids(), self.size))

    def rows_of(self, tracklets: np.ndarray) -> np.ndarray:
        return ranges(self.first_row[tracklets], self.size[tracklets])

    def keyed_records(self) -> Records:
        """Each with its tracklet's present name as its `track_id`, which regrouping then keeps."""
        return replace(self.records, track_id=self.names[self.tracklet])

    def for_kernels(self, rows: Int[np.ndarray, "... k"]) -> Detections:
        """These rows, all used and all of one tracklet."""
        measured = (self.mjd_tt, self.ra, self.dec, self.observer_position, self.sigma)
        errors = {"correlation": self.correlation[rows], "shared_sigma": self.shared_sigma[rows]}
        return Detections(*(column[rows] for column in measured), **errors)

    def regrouped(self, groups: Ragged, names: np.ndarray) -> "DetectionTable":
        """Other tracklets of the same detections. Each group lists its rows in order of time."""
        fields = list(self.__dataclass_fields__)
        by_row = fields[: fields.index("tracklet")]
        return replace(
            self,
            **{name: getattr(self, name)[groups.values] for name in by_row},
            tracklet=groups.owner,
            names=names,
            first_row=groups.first,
            size=groups.length,
            night=self.night[self.tracklet[groups.values[groups.first]]],
        )

    def with_errors(self, errors: ErrorTable) -> "DetectionTable":
        """With these errors in place of their stations' defaults."""
        own, shared = ARCSEC * errors.of(self.station, otherwise=np.nan).T
        new = self.by_default & np.isfinite(own)
        is_same = (self.sigma == own[:, None]).all(axis=1) & (self.shared_sigma == shared)
        if (self.learned & is_same)[new].all():
            return self  # which spares a copy
        return replace(
            self,
            sigma=np.where(new[:, None], own[:, None], self.sigma),
            shared_sigma=np.where(new, shared, self.shared_sigma),
            learned=self.learned | new,
        )

    def with_faint_errors(self, errors: FaintErrors) -> "DetectionTable":
        """Raised to these, for the learned errors of detections that stand by themselves."""
        if not len(errors):
            return self
        magnitude = visual_magnitudes(self.records.magnitude, self.records.band)
        applies = self.learned & (self.size == 1)[self.tracklet]
        least = ARCSEC * errors.of(self.station, magnitude) * applies
        return replace(self, sigma=np.maximum(self.sigma, least[:, None]))

    def with_published_errors(self) -> "DetectionTable":
        """In place of those defaults that were never measured, unless the user has changed them."""
        usual, published = (weigh(self.records, self.stations, own) for own in (False, True))
        is_usual = (self.sigma == usual.sigma).all(axis=1)
        return replace(
            self,
            sigma=np.where(is_usual[:, None], published.sigma, self.sigma),
            shared_sigma=np.where(is_usual, published.shared_sigma, self.shared_sigma),
        )

    def debiased(self) -> "DetectionTable":
        """Its places without the biases of their star catalogues. The records stay as they are."""
        east, north = catalogue_biases(self.records).T
        return replace(self, ra=self.ra - east / np.cos(self.dec), dec=self.dec - north)

    def with_floors(self) -> "DetectionTable":
        return replace(
            self,
            sigma=np.maximum(self.sigma, LEAST_SIGMA * ~self.learned[:, None]),
            shared_sigma=np.maximum(self.shared_sigma, LEAST_SHARED_SIGMA * ~self.learned),
        )
