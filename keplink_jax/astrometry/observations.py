"""Checked, weighted observations with their observers, grouped into tracklets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from keplink_jax.astrometry import ephemeris, weights
from keplink_jax.astrometry.grouping import group_tracklets, tracklet_names
from keplink_jax.astrometry.records import Frame, Ledger, Records, Skipped
from keplink_jax.astrometry.stations import Station, earth_fixed_to_icrf
from keplink_jax.errors import InputError
from keplink_jax.kernels.constants import ARCSEC, DAY_S
from keplink_jax.rows import factorize, ranges, run_starts

_COARSE_ARCSEC = 2.0  # finer rounding is already part of the station's default sigma
_LEAST_SIGMA, _LEAST_SHARED_SIGMA = 0.05 * ARCSEC, 0.08 * ARCSEC


@dataclass(frozen=True)
class Observations:
    """One row per detection, sorted by tracklet and then time. Angles are in radians.

    Attributes:
        tracklets: The tracklets' names, in order of first appearance.
        tracklet: Each row's index into `tracklets`.
        mjd_tt, ra, dec, station: When, where on the sky (ICRF) and by whom.
        observer_position: Heliocentric ICRF, au, shaped (n, 3).
        sigma: Independent errors to the east and north, shaped (n, 2).
        skipped: The lines that `skip_bad` passed over, as (file, line, reason, text).
        notes: Counts of what was dropped, split or renamed, by description.
    """

    tracklets: np.ndarray
    tracklet: np.ndarray
    mjd_tt: np.ndarray
    ra: np.ndarray
    dec: np.ndarray
    observer_position: np.ndarray
    sigma: np.ndarray
    skipped: list[Skipped]
    notes: dict[str, int]
    _correlation: np.ndarray
    _shared_sigma: np.ndarray
    _night: np.ndarray
    _records: Records
    _sources: list[tuple[str, str]]
    _stations: Mapping[str, Station]

    def __len__(self) -> int:
        return len(self.tracklet)

    def __repr__(self) -> str:
        return f"Observations({len(self)} detections in {len(self.tracklets)} tracklets)"

    @property
    def station(self) -> np.ndarray:
        return self._records.station

    @cached_property
    def _starts(self) -> np.ndarray:
        return run_starts(self.tracklet)

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.bincount(self.tracklet)

    def _rows_of(self, tracklets: np.ndarray) -> np.ndarray:
        return ranges(self._starts[tracklets], self._counts[tracklets])


def with_error_floors(observations: Observations) -> Observations:
    """Stated errors leave out what catalogues and clocks add, so deciding on them alone loses true links."""
    return replace(
        observations,
        sigma=np.maximum(observations.sigma, _LEAST_SIGMA),
        _shared_sigma=np.maximum(observations._shared_sigma, _LEAST_SHARED_SIGMA),
    )


def check_records(records: Records, stations: Mapping[str, Station], ledger: Ledger) -> Records:
    """The records of the current source whose values are possible."""
    r = records
    codes, which = factorize(r.station)
    known = np.array([code in stations for code in codes], bool)[which]
    placed = np.array([np.isfinite(stations.get(code, Station()).longitude_deg) for code in codes], bool)[which]
    stated = np.stack([r.rms_ra, r.rms_dec])
    faults = [
        ((r.name == "") & (r.track_id == ""), lambda i: "no tracklet name or designation"),
        (~((r.ra_deg >= 0) & (r.ra_deg <= 360)), lambda i: f"right ascension {r.ra_deg[i]} is not in 0 to 360 degrees"),
        (~(np.abs(r.dec_deg) <= 90), lambda i: f"declination {r.dec_deg[i]} is not in -90 to 90 degrees"),
        (
            ~((r.mjd_tt > ephemeris.FIRST_MJD) & (r.mjd_tt < ephemeris.LAST_MJD)),
            lambda i: f"the date (MJD {r.mjd_utc[i]:.3f}) is outside the ephemeris, which covers 1553 to 2646",
        ),
        (
            ((stated < 1e-9) | (stated > 1e5)).any(axis=0),
            lambda i: f"impossible astrometric errors {r.rms_ra[i]}, {r.rms_dec[i]} arcsec",
        ),
        (np.abs(r.rms_correlation) >= 1, lambda i: f"correlation {r.rms_correlation[i]} is not between -1 and 1"),
        (
            ~known & (r.frame != Frame.HELIOCENTRIC),
            lambda i: f"unknown station {r.station[i]!r}; --stations takes a newer or private list",
        ),
        (
            ~placed & (r.frame == Frame.STATION),
            lambda i: f"station {r.station[i]} is a spacecraft or roving observer, and no position is given",
        ),
        (
            (r.frame != Frame.STATION) & ~(np.abs(r.offset) < 1e3).all(axis=1),
            lambda i: "the observer's position is incomplete or impossible",
        ),
    ]
    good = np.logical_and.reduce([ledger.screen(bad, r.line, reason) for bad, reason in faults])
    return r if good.all() else r[good]


def _sigmas(r: Records, codes: np.ndarray, which: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row's stated errors come first, then the user's sigma for the station, then the default."""
    default, shared = np.array([weights.station_sigmas(code) for code in codes])[which].T
    default = np.where(np.isfinite(own), own, np.maximum(default, weights.era_floor(r.mode, r.mjd_utc)))
    default = np.hypot(default, np.where(r.rounding > _COARSE_ARCSEC, r.rounding, 0.0) / np.sqrt(12))
    stated = np.stack([r.rms_ra, r.rms_dec], axis=-1)
    shared = np.where(np.isfinite(stated).all(axis=1) | np.isfinite(own), 0.0, shared)
    return np.where(np.isfinite(stated), stated, default[:, None]) * ARCSEC, shared * ARCSEC


def observe(records: Records, stations: Mapping[str, Station], ledger: Ledger) -> Observations:
    """Place the observers, weigh the detections and group them."""
    if not len(records):
        found = ledger.first_fault() or ", ".join(f"{count} {what}" for what, count in ledger.counts.items())
        files = ", ".join(source.name for source in ledger.sources)
        raise InputError(f"{files}: no usable observations" + (f" ({found})" if found else ""))
    r = records
    codes, which = factorize(r.station)
    sites = [stations.get(code, Station()) for code in codes]
    listed = np.array([site.earth_fixed() for site in sites])[which]
    fixed = np.where((r.frame == Frame.EARTH_FIXED)[:, None], r.offset, np.nan_to_num(listed))
    clock_offset = np.array([site.clock_offset_s for site in sites])[which]
    mjd_utc, mjd_tt = r.mjd_utc - clock_offset / DAY_S, r.mjd_tt - clock_offset / DAY_S
    offset = np.where((r.frame == Frame.GEOCENTRIC)[:, None], r.offset, earth_fixed_to_icrf(fixed, mjd_utc))
    observer = np.where((r.frame == Frame.HELIOCENTRIC)[:, None], r.offset, ephemeris.earth_position(mjd_tt) + offset)
    # A night runs from local noon to noon, and carries the date of its evening.
    night = np.floor(mjd_utc + np.arctan2(fixed[:, 1], fixed[:, 0] + 0.0) / (2 * np.pi) - 0.5).astype(np.int64)
    sigma, shared = _sigmas(r, codes, which, np.array([site.sigma_arcsec for site in sites])[which])

    rows, tracklet = group_tracklets(r, night, ledger)
    first = rows[run_starts(tracklet)]
    names = tracklet_names(r[first], night[first], np.bincount(tracklet), ledger)
    ledger.count("tracklets of a single detection, which has no rate", (np.bincount(tracklet) == 1).sum())
    return Observations(
        tracklets=names,
        tracklet=tracklet,
        mjd_tt=mjd_tt[rows],
        ra=np.radians(r.ra_deg[rows]),
        dec=np.radians(r.dec_deg[rows]),
        observer_position=observer[rows],
        sigma=sigma[rows],
        skipped=ledger.skipped(),
        notes=dict(ledger.counts),
        _correlation=np.nan_to_num(r.rms_correlation[rows]),
        _shared_sigma=shared[rows],
        _night=night[first],
        _records=r[rows],
        _sources=[(source.name, source.sha256) for source in ledger.sources],
        _stations=stations,
    )
