"""Input that can be read, but cannot be right. Each warning names its likely cause."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from keplink_jax.astrometry.records import Frame, Records
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.rounding import Doubt, coarse_places, coarse_times
from keplink_jax.io.tabular.spelling import roughly
from keplink_jax.kernels.constants import EARTH_RADIUS
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.runtime.groups import factorize
from keplink_jax.runtime.messages import warn

_LOWEST = np.sin(np.radians(-2.0))  # refraction and the dip of a mountain's horizon give this much
# arcsec. Only spacecraft and occultations do better than the first, and no camera on the ground
# does worse than the second.
_FINEST, _ROUGHEST = 1e-3, 20.0
# Of a station's detections. A wrong unit or place hides many; simulations ignore the horizon, and
# hide a few.
_HIDDEN_SHARE = 0.2
_MOST_STATIONS = 3  # that a warning names
_MOSTLY = 0.9  # of detections, which another reading must lift above the horizon to be believed


def _from(station: np.ndarray) -> str:
    codes, which = factorize(station)
    commonest = codes[np.argsort(-np.bincount(which), kind="stable")]
    return ", ".join(commonest[:_MOST_STATIONS]) + " and others" * (len(codes) > _MOST_STATIONS)


def _is_up(ra_deg: np.ndarray, dec_deg: np.ndarray, zenith: np.ndarray) -> Bool[np.ndarray, "n"]:
    """Written out in single precision, since unit vectors for millions would raise the peak."""
    ra, dec = np.radians(ra_deg, dtype=np.float32), np.radians(dec_deg, dtype=np.float32)
    x, y, z = zenith.T
    return np.cos(dec) * (np.cos(ra) * x + np.sin(ra) * y) + np.sin(dec) * z > _LOWEST


def other_readings(r: Records) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The mistakes that the range of the angles leaves open, each with the angles as meant."""
    ra, dec = r.ra_deg, r.dec_deg
    readings = {}
    if ra.max() <= 2 * np.pi and np.abs(dec).max() <= np.pi / 2:
        text = "the angles may be in radians, as the names ra_rad and dec_rad would say"
        readings[text] = np.degrees(ra), np.degrees(dec)
    if ra.max() <= 24:
        text = "right ascension may be in hours, as the name ra_hours would say"
        readings[text] = 15 * ra, dec
    return readings


def _of_the_sky(r: Records, observer: np.ndarray, zenith: np.ndarray) -> Iterator[Doubt]:
    by_day = dot(observer, zenith) < 0
    if by_day.any():
        yield Doubt(
            f"the Sun was up at {_from(r.station[by_day])}; check the time zone, the station, and "
            "that an MJD is JD - 2400000.5",
            by_day.sum(),
        )
    hidden, station = ~_is_up(r.ra_deg, r.dec_deg, zenith) & ~by_day, factorize(r.station).which
    hidden &= (np.bincount(station, hidden) >= _HIDDEN_SHARE * np.bincount(station))[station]
    if hidden.any():
        readings = other_readings(r).items()
        likely = [text for text, angles in readings if _is_up(*angles, zenith).mean() >= _MOSTLY]
        cause = ", or ".join(likely) or "check the station, the time zone, and the sign of dec"
        yield Doubt(f"below the horizon of {_from(r.station[hidden])}; {cause}", hidden.sum())


def _of_the_errors(r: Records) -> Iterator[Doubt]:
    """Most of those that a file states must be odd, since a unit holds for all."""
    error = np.fmax(r.rms_ra, r.rms_dec)[~np.isin(r.mode, ("OCC", "PHO", "MIC", "MER"))]
    if not len(error := error[np.isfinite(error)]):
        return
    if (usual := np.median(error)) < _FINEST:
        yield Doubt(
            f"errors of {1e6 * usual:.3g} microarcseconds are finer than a telescope measures; "
            "if their unit is degrees or radians, call the columns sigma_ra_deg or sigma_ra_rad",
            (error < _FINEST).sum(),
        )
    elif usual > _ROUGHEST:
        yield Doubt(
            f"errors of {usual:.3g} arcsec are far beyond a camera's; check their unit, which a "
            "name such as sigma_ra_mas or sigma_ra_arcsec gives",
            (error > _ROUGHEST).sum(),
        )


def _of_the_spacecraft(r: Records) -> Iterator[Doubt]:
    """The observer of an occultation is a point of the shadow's axis, and may be anywhere."""
    distance = length(r.offset) / EARTH_RADIUS
    buried = (r.frame == Frame.GEOCENTRIC) & (distance > 0) & (distance < 0.99)
    if (buried := buried & (r.mode != "OCC") & ~np.isin(r.station, ("244", "275"))).any():
        yield Doubt(
            f"the observer {_from(r.station[buried])} is inside the Earth; its position may be in "
            "au or Earth radii, and not in km",
            buried.sum(),
        )


def _of_the_names(detections: DetectionTable) -> Iterator[str]:
    """Of all files together. In the MPC's designations, case is meant to matter."""
    if not len(named := detections.first_row[detections.names != ""]):
        return
    first, size = detections.records[named], detections.size[detections.names != ""]
    for column in (np.where(first.designation == "", first.name, ""), first.designation):
        names, which = factorize(np.where(first.mpc_name == "", column, ""))
        alike = factorize(np.array(list(map(roughly, names)), object)).which
        if len(twins := np.flatnonzero(np.bincount(alike)[alike] > 1)):
            one, other, *_ = np.flatnonzero(alike == alike[twins[0]])
            source = detections.sources[first.source[np.argmax(which == other)]]
            yield (
                f"{source.name}: names such as {names[one]!r} and {names[other]!r} differ only in "
                "case or alphabet, and are taken to be different "
                f"({size[np.isin(which, twins)].sum():,} detections)"
            )


def warnings_of(detections: DetectionTable, zenith: Float[np.ndarray, "n 3"]) -> Iterator[str]:
    """File by file. The `zenith` is NaN off the ground."""
    r = detections.records
    yield from _of_the_names(detections)
    for k, source in enumerate(detections.sources):
        if not (own := r.source == k).any():
            continue
        found = [*filter(None, (coarse_times(detections, own), coarse_places(detections, own)))]
        if (placed := own & (r.frame != Frame.STATION)).any():
            found += _of_the_spacecraft(r[placed])
        if (grounded := own & np.isfinite(zenith[:, 0])).any():
            rows = slice(None) if grounded.all() else grounded
            found += _of_the_sky(r[rows], detections.observer_position[rows], zenith[rows])
            found += _of_the_errors(r[rows])
        for text, count in found:
            yield f"{source.name}: {text} ({count:,} detection{'s' * int(count > 1)})"


def print_warnings(detections: DetectionTable) -> None:
    for line in detections.warnings:
        warn(f"warning: {line}")
