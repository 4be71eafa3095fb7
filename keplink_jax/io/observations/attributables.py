"""The table that `keplink attributables` writes, and the way back in."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from keplink_jax.astrometry.records import Frame, Records
from keplink_jax.astrometry.timescales import utc_and_tt
from keplink_jax.io.observations.names import station_codes
from keplink_jax.io.tabular.input_table import InputTable
from keplink_jax.io.tabular.versions import FORMAT_VERSION, check_version
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.gronchi.attributable import DEC, RA, Attributable
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.numerics.sphere import sky_angles, sky_basis
from keplink_jax.runtime.rows import Rows

_PLACE, _RATE = slice(0, 2), slice(2, 4)  # of the four angles
_AXES = ("ra", "dec", "ra_rate", "dec_rate")
_ANGLES = ("ra_deg", "dec_deg", "ra_rate_deg_day", "dec_rate_deg_day")
_SIGMAS = (
    "sigma_ra_arcsec",
    "sigma_dec_arcsec",
    "sigma_ra_rate_arcsec_day",
    "sigma_dec_rate_arcsec_day",
)
_CORRELATIONS = {(j, k): f"corr_{_AXES[j]}_{_AXES[k]}" for j, k in combinations(range(4), 2)}
_OBSERVER = (
    *(f"observer_{axis}_au" for axis in "xyz"),
    *(f"observer_v{axis}_au_day" for axis in "xyz"),
)
_NO_RATE_SIGMA = 1 / ARCSEC  # arcsec/day: a single detection's, as the fit gives it
_LARGEST_SIGMA = 1e12  # whose square and inverse are still far from overflow
# Two stand-in detections lie between 2^-12 and 2^-3 days (20 s and 3 h) from the epoch.
_HALF_SPAN_POWERS = (-12, -3)


@dataclass
class _Given(Rows):
    line: Int[np.ndarray, "n"]
    name: Shaped[np.ndarray, "n"]
    station: Shaped[np.ndarray, "n"]
    moving: Bool[np.ndarray, "n"]
    angles: Float[np.ndarray, "n 4"]  # rad and rad/day
    sigma: Float[np.ndarray, "n 4"]  # on the sky, in arcsec and arcsec/day
    correlation: Float[np.ndarray, "n 4 4"]
    epoch: Float[np.ndarray, "n"]
    observer: Float[np.ndarray, "n 6"]


def _on_sky(angles: Float[AnyArray, "n 4"]) -> Float[np.ndarray, "n 4"]:
    """What turns a change in each angle into one on the sky."""
    return np.stack([np.cos(angles[:, DEC]), np.ones(len(angles))] * 2, axis=-1)


def attributable_columns(
    att: Attributable, *, name: np.ndarray, station: np.ndarray, size: np.ndarray
) -> dict[str, np.ndarray]:
    covariance = np.asarray(att.covariance)
    sigma = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    known = np.ones(sigma.shape)
    known[size == 1, _RATE] = np.nan
    observer = np.hstack([att.observer_position, att.observer_velocity])
    return {
        "tracklet": name,
        "station": station,
        "n_observations": size,
        "epoch_mjd_tt": np.asarray(att.epoch),
        **dict(zip(_ANGLES, (np.degrees(att.angles) * known).T, strict=True)),
        **dict(zip(_SIGMAS, (sigma * _on_sky(att.angles) * known / ARCSEC).T, strict=True)),
        **{
            name: covariance[:, j, k] / (sigma[:, j] * sigma[:, k])
            for (j, k), name in _CORRELATIONS.items()
        },
        **dict(zip(_OBSERVER, observer.T, strict=True)),
        "format_version": np.full(len(att), FORMAT_VERSION),
    }


def holds_attributables(table: InputTable) -> bool:
    return table.find("ra_rate_deg_day") is not None and table.find("epoch_mjd_tt") is not None


def _read(table: InputTable) -> _Given:
    """The rows that are sound."""
    check_version(table)
    name, station = table.require("tracklet", "station")

    def block(names: Sequence[str], required: bool | np.ndarray = True) -> np.ndarray:
        columns = [table.numbers(column, required=required) for column in table.require(*names)]
        return np.stack(columns, axis=-1)

    moving = np.asarray(np.isfinite(block(_ANGLES[_RATE], required=False)).any(axis=1))

    def four(names: Sequence[str], without_rate: float) -> np.ndarray:
        place, rate = block(names[_PLACE]), block(names[_RATE], required=moving)
        return np.hstack([place, np.where(moving[:, None], rate, without_rate)])

    angles = np.radians(four(_ANGLES, without_rate=0.0))
    (dec_column,) = table.require("dec_deg")
    table.refuse(~(np.abs(angles[:, DEC]) <= np.pi / 2), dec_column, "not in -90 to 90 degrees")
    sigma = four(_SIGMAS, without_rate=_NO_RATE_SIGMA)
    correlation = np.tile(np.eye(4), (len(moving), 1, 1))
    for (j, k), header in _CORRELATIONS.items():
        correlation[:, j, k] = correlation[:, k, j] = np.nan_to_num(
            table.numbers(table.find(header))
        )
    sound = ((sigma > 0) & (sigma < _LARGEST_SIGMA)).all(axis=1)
    sound &= np.linalg.eigvalsh(correlation).min(axis=1) > 0
    (sigma_column,) = table.require("sigma_ra_arcsec")
    table.refuse(~sound, sigma_column, "and the sigmas and correlations make no covariance")
    given = _Given(
        line=table.line,
        moving=moving,
        angles=angles,
        sigma=sigma,
        correlation=correlation,
        epoch=block(("epoch_mjd_tt",)).ravel(),
        observer=block(_OBSERVER),
        name=table.text(name),
        station=station_codes(table, station),
    )
    return given[table.good]


def records_of_attributables(table: InputTable) -> Records:
    """Each attributable as two detections with the same information, so that any fit can use it."""
    given = _read(table)
    rows = np.repeat(np.arange(len(given)), 1 + given.moving)
    given, earlier = given[rows], np.diff(rows, prepend=-1) > 0
    place_sigma, rate_sigma = given.sigma[:, _PLACE], given.sigma[:, _RATE]
    # A power of two adds to the epoch without rounding.
    power = np.rint(np.log2(place_sigma.sum(axis=1) / rate_sigma.sum(axis=1)))
    half_span = 2.0 ** np.clip(power, *_HALF_SPAN_POWERS)
    offset = half_span * given.moving * np.where(earlier, -1, 1)

    axes, on_sky = sky_basis(given.angles[:, RA], given.angles[:, DEC]), _on_sky(given.angles)
    eastward, northward = (given.angles * on_sky)[:, _RATE].T
    motion = eastward[:, None] * axes.east + northward[:, None] * axes.north
    ra, dec = sky_angles(axes.sight + offset[:, None] * motion)
    each = np.sqrt(2) * half_span[:, None] * rate_sigma
    rms_ra, rms_dec = np.where(given.moving[:, None], each, place_sigma).T
    scale = given.sigma * ARCSEC / on_sky
    covariance = given.correlation * scale[:, :, None] * scale[:, None, :]
    dates = utc_and_tt(given.epoch + offset, "tt")
    return Records.of(
        given.line,
        table.ledger.current,
        name=given.name,
        track_id=given.name,
        station=given.station,
        mjd_utc=dates.utc,
        mjd_tt=dates.tt,
        ra_deg=np.degrees(ra),
        dec_deg=np.degrees(dec),
        rms_ra=rms_ra,
        rms_dec=rms_dec,
        frame=np.full(len(rows), Frame.HELIOCENTRIC, np.int8),
        offset=given.observer[:, POSITION] + offset[:, None] * given.observer[:, VELOCITY],
        ready_covariance=np.fromiter(covariance, object, len(rows)),
    )
