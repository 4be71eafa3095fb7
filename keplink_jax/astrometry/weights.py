"""Each detection's astrometric errors, per coordinate. docs/conventions.md lists the defaults."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from keplink_jax.astrometry.records import Records
from keplink_jax.astrometry.stations import Station
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.runtime.groups import factorize
from keplink_jax.runtime.rows import Rows

# rad. Stated errors leave out what catalogues and clocks add, and deciding on them alone loses true
# links, so decisions are made with these floors.
LEAST_SIGMA, LEAST_SHARED_SIGMA = 0.05 * ARCSEC, 0.08 * ARCSEC


class StationErrors(NamedTuple):
    """In arcsec. Rates feel only the first."""

    independent: float
    shared: float  # by the detections of a tracklet


_BY_STATION = {
    **dict.fromkeys(("F51", "F52", "568", "T09", "T12", "T14", "W84"), StationErrors(0.12, 0.08)),
    "X05": StationErrors(0.07, 0.03),
    "I41": StationErrors(0.15, 0.10),
    **dict.fromkeys(("645", "673", "H01", "H21", "V00"), StationErrors(0.25, 0.15)),
    "G96": StationErrors(0.30, 0.15),
    **dict.fromkeys(("691", "291"), StationErrors(0.35, 0.20)),
    "703": StationErrors(0.60, 0.30),
    **dict.fromkeys(("704", "699", "608", "C51"), StationErrors(0.80, 0.40)),
}
_ANY_OTHER = StationErrors(0.50, 0.30)
# Those defaults were measured for these stations alone. A final fit gives the others the cautious
# sigmas of Veres et al. (2017), as OrbFit and layup have them, and Rubin that of Pan-STARRS.
_MEASURED = ("F51", "F52", "G96", "703", "691", "I41")
_LAS_CUMBRES = ("E10", "F65", "K91", "K92", "K93", "Q63", "Q64", "V37", "W85", "W86", "W87")
_MAUNAKEA = ("568", "T09", "T12", "T14")
_PUBLISHED_ARCSEC = {
    **dict.fromkeys(("X05", *_MAUNAKEA), 0.2),
    **dict.fromkeys(("645", "673", "H01"), 0.3),
    **dict.fromkeys(_LAS_CUMBRES, 0.4),
    **dict.fromkeys(("689", "950", "W84"), 0.5),
    **dict.fromkeys(("644", "G45", "291", "608"), 0.6),
    **dict.fromkeys(("D29", "E12"), 0.75),
    **dict.fromkeys(("699", "T05", "T08"), 0.8),
}
_ANY_OTHER_PUBLISHED_ARCSEC = 1.0
_MAUNAKEA_ARCSEC = {"Gaia": 0.1, "USNO": 0.5}  # by how its star catalogue's name begins
# In that scheme no night counts for more than four detections: it shares a quarter of the variance.
_PUBLISHED_PARTS = np.sqrt([0.75, 0.25])
COARSE_ARCSEC = 2.0  # finer rounding is already part of a station's default
_NOT_DIGITAL = ("PHO", "MIC", "MER", "ENC")
_MJD_1890, _MJD_1950 = 11_368, 33_282
DIGITAL_SINCE_MJD = 47_892  # 1990: from then on, a detector that is not named is a CCD
# arcsec: the least error of plates and visual measures before 1890, before 1950, and since.
_OLDEST_FLOOR, _OLD_FLOOR, _PLATE_FLOOR = 10.0, 5.0, 2.5


class Weights(NamedTuple):
    """In rad."""

    sigma: Float[np.ndarray, "rows 2"]
    shared_sigma: Float[np.ndarray, "rows"]
    by_default: Bool[np.ndarray, "rows"]  # nothing is known of its errors but its station


def default_errors(station: str) -> StationErrors:
    return _BY_STATION.get(station, _ANY_OTHER)


@dataclass
class ErrorTable(Rows):
    """Errors that replace some stations' defaults, in the order of their codes."""

    station: Shaped[np.ndarray, "n"]
    arcsec: Float[np.ndarray, "n 2"]  # as in `StationErrors`

    @classmethod
    def from_dict(cls, errors: Mapping[str, Sequence[float]]) -> "ErrorTable":
        codes = sorted(errors)
        return cls(np.array(codes, str), np.array([errors[code] for code in codes]).reshape(-1, 2))

    def to_dict(self) -> dict[str, StationErrors]:
        errors = map(StationErrors._make, self.arcsec.tolist())
        return dict(zip(self.station.tolist(), errors, strict=True))

    def updated(self, newer: "ErrorTable") -> "ErrorTable":
        return self.from_dict(self.to_dict() | newer.to_dict())

    def of(self, stations: np.ndarray, otherwise: float | None = None) -> Float[np.ndarray, "n 2"]:
        """For each of these codes. One that is not listed gets `otherwise`, or else its default."""
        (codes, which), listed = factorize(stations), self.to_dict()
        unlisted = default_errors if otherwise is None else lambda _: (otherwise, otherwise)
        by_code = np.array([listed.get(code) or unlisted(code) for code in codes])
        return by_code.reshape(-1, 2)[which]


@dataclass
class FaintErrors(Rows):
    """How a station's errors grow towards its limit, in the order of magnitude."""

    station: Shaped[np.ndarray, "n"]
    magnitude: Float[np.ndarray, "n"]  # in V
    arcsec: Float[np.ndarray, "n"]

    @classmethod
    def from_dict(cls, errors: Mapping[str, Sequence[Sequence[float]]]) -> "FaintErrors":
        """For each station, its pairs of a magnitude and an error."""
        pairs = np.reshape([pair for own in errors.values() for pair in own], (-1, 2))
        return cls(np.array([code for code, own in errors.items() for _ in own], str), *pairs.T)

    def to_dict(self) -> dict[str, list[list[float]]]:
        pairs = np.column_stack([self.magnitude, self.arcsec])
        return {code: pairs[self.station == code].tolist() for code in self.station.tolist()}

    def updated(self, newer: "FaintErrors") -> "FaintErrors":
        return self.from_dict(self.to_dict() | newer.to_dict())

    def of(self, stations: np.ndarray, magnitudes: np.ndarray) -> Float[np.ndarray, "n"]:
        """In arcsec; zero where nothing is known."""
        sigma = np.zeros(len(stations))
        for code in np.unique(self.station).tolist():
            rows, own = stations == code, self[self.station == code]
            sigma[rows] = np.interp(magnitudes[rows], own.magnitude, own.arcsec)
        return np.nan_to_num(sigma)


def era_floor(mode: np.ndarray, mjd: np.ndarray) -> np.ndarray:
    """In arcsec; zero for digital detectors."""
    floor = np.select([mjd < _MJD_1890, mjd < _MJD_1950], [_OLDEST_FLOOR, _OLD_FLOOR], _PLATE_FLOOR)
    # PMT is Hipparcos.
    analogue = (mjd < DIGITAL_SINCE_MJD) & (mode != "CCD") & (mode != "PMT")
    for name in _NOT_DIGITAL:
        analogue |= mode == name
    return np.where(analogue, floor, 0.0)


def _published_errors(records: Records, usual: Float[np.ndarray, "n 2"]) -> np.ndarray:
    """Never below the usual."""
    codes, which = factorize(records.station)
    by_code = [_PUBLISHED_ARCSEC.get(code, _ANY_OTHER_PUBLISHED_ARCSEC) for code in codes]
    sigma = np.where(np.isin(codes, _MEASURED), 0.0, by_code)[which]
    for stars, arcsec in _MAUNAKEA_ARCSEC.items():
        sigma[np.isin(codes, _MAUNAKEA)[which] & (records.catalog.astype("U4") == stars)] = arcsec
    return np.asarray(np.maximum(usual, sigma[:, None] * _PUBLISHED_PARTS))


def weigh(records: Records, stations: Mapping[str, Station], published: bool = False) -> Weights:
    """A row's stated errors come first, then the user's sigma for the station, then the default."""
    codes, which = factorize(records.station)
    usual = np.array([default_errors(code) for code in codes])[which]
    default, shared = (_published_errors(records, usual) if published else usual).T
    users = np.array([stations.get(code, Station()).sigma_arcsec for code in codes])[which]
    floor = era_floor(records.mode, records.mjd_utc)
    default = np.maximum(default, floor)
    rounding = np.where(records.rounding > COARSE_ARCSEC, records.rounding, 0.0) / np.sqrt(12)
    unstated = np.hypot(np.where(np.isfinite(users), users, default), rounding)
    stated = np.stack([records.rms_ra, records.rms_dec], axis=-1)
    given = np.isfinite(stated).all(axis=1) | np.isfinite(users)
    return Weights(
        sigma=np.where(np.isfinite(stated), stated, unstated[:, None]) * ARCSEC,
        shared_sigma=np.where(given, 0.0, shared) * ARCSEC,
        by_default=~given & np.isnan(stated).all(axis=1) & (floor == 0) & (rounding == 0),
    )
