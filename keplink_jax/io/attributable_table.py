"""The table that `keplink attributables` writes, and the way back in."""

from itertools import combinations

import numpy as np

from keplink_jax.astrometry.observations import Observations
from keplink_jax.astrometry.records import Frame, Records
from keplink_jax.astrometry.sky import sky_angles, sky_basis
from keplink_jax.astrometry.timescales import utc_and_tt
from keplink_jax.io.columns import station_codes
from keplink_jax.io.table import Table
from keplink_jax.io.versions import FORMAT_VERSION, check_version
from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.constants import ARCSEC

_AXES = ("ra", "dec", "ra_rate", "dec_rate")
_ANGLES = ("ra_deg", "dec_deg", "ra_rate_deg_day", "dec_rate_deg_day")
_SIGMAS = ("sigma_ra_arcsec", "sigma_dec_arcsec", "sigma_ra_rate_arcsec_day", "sigma_dec_rate_arcsec_day")
_CORRELATIONS = {(j, k): f"corr_{_AXES[j]}_{_AXES[k]}" for j, k in combinations(range(4), 2)}
_OBSERVER = (*(f"observer_{axis}_au" for axis in "xyz"), *(f"observer_v{axis}_au_day" for axis in "xyz"))


def _on_sky(dec: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(dec), np.ones_like(dec)] * 2, axis=-1)


def attributable_columns(observations: Observations, att: Attributable) -> dict[str, np.ndarray]:
    sigma = np.sqrt(np.diagonal(att.covariance, axis1=1, axis2=2))
    known = np.where((observations._counts == 1)[:, None] & (np.arange(4) > 1), np.nan, 1.0)
    observer = np.hstack([att.observer_position, att.observer_velocity])
    return {
        "tracklet": observations.tracklets,
        "station": observations.station[observations._starts],
        "n_observations": observations._counts,
        "epoch_mjd_tt": att.epoch,
        **dict(zip(_ANGLES, (np.degrees(att.angles) * known).T, strict=True)),
        **dict(zip(_SIGMAS, (sigma * _on_sky(att.angles[:, 1]) * known / ARCSEC).T, strict=True)),
        **{name: att.covariance[:, j, k] / (sigma[:, j] * sigma[:, k]) for (j, k), name in _CORRELATIONS.items()},
        **dict(zip(_OBSERVER, observer.T, strict=True)),
        "format_version": np.full(len(att), FORMAT_VERSION),
    }


def holds_attributables(table: Table) -> bool:
    return table.find(_ANGLES[2]) is not None and table.find("epoch_mjd_tt") is not None


def records_of_attributables(table: Table) -> Records:
    """Each attributable as the two detections that carry the same information, so that any fit can use it."""
    check_version(table)
    name, station = table.require("tracklet", "station")

    def block(names: tuple[str, ...], required: bool | np.ndarray = True) -> np.ndarray:
        return np.stack([table.numbers(column, required) for column in table.require(*names)], axis=-1)

    rates = block(_ANGLES[2:], False)
    moving = np.isfinite(rates).any(axis=1)
    angles = np.radians(np.hstack([block(_ANGLES[:2]), np.where(moving[:, None], block(_ANGLES[2:], moving), 0.0)]))
    table.refuse(~(np.abs(angles[:, 1]) <= np.pi / 2), table.require("dec_deg")[0], "not in -90 to 90 degrees")
    sigma = np.hstack([block(_SIGMAS[:2]), np.where(moving[:, None], block(_SIGMAS[2:], moving), 1 / ARCSEC)])
    correlation = np.tile(np.eye(4), (len(rates), 1, 1))
    for (j, k), header in _CORRELATIONS.items():
        correlation[:, j, k] = correlation[:, k, j] = np.nan_to_num(table.numbers(table.find(header)))
    sound = ((sigma > 0) & (sigma < 1e12)).all(axis=1) & (np.linalg.eigvalsh(correlation)[:, 0] > 0)
    table.refuse(~sound, table.require(_SIGMAS[0])[0], "and the sigmas and correlations make no covariance")
    epoch, observer = block(("epoch_mjd_tt",))[:, 0], block(_OBSERVER)
    names, stations = table.text(name), station_codes(table, station)

    rows = np.repeat(np.flatnonzero(table.good), 1 + moving[table.good])
    angles, sigma = angles[rows], sigma[rows]
    # A power of two adds to the epoch without rounding.
    half_span = 2.0 ** np.clip(np.rint(np.log2(sigma[:, :2].sum(axis=1) / sigma[:, 2:].sum(axis=1))), -12, -3)
    offset = half_span * moving[rows] * np.where(np.diff(rows, prepend=-1) > 0, -1, 1)
    sight, east, north = sky_basis(angles[:, 0], angles[:, 1])
    on_sky = _on_sky(angles[:, 1])
    motion = (angles * on_sky)[:, 2:3] * east + angles[:, 3:] * north
    ra, dec = sky_angles(sight + offset[:, None] * motion)
    each = np.where(moving[rows, None], np.sqrt(2) * half_span[:, None] * sigma[:, 2:], sigma[:, :2])
    scale = sigma * ARCSEC / on_sky
    covariance = np.fromiter(correlation[rows] * scale[:, :, None] * scale[:, None, :], object, len(rows))
    mjd_utc, mjd_tt = utc_and_tt(np.clip(epoch[rows] + offset, -1e7, 1e7), "tt")
    return Records.of(
        table.line[rows],
        table.ledger.current,
        name=names[rows],
        track_id=names[rows],
        station=stations[rows],
        mjd_utc=mjd_utc,
        mjd_tt=mjd_tt,
        ra_deg=np.degrees(ra),
        dec_deg=np.degrees(dec),
        rms_ra=each[:, 0],
        rms_dec=each[:, 1],
        frame=np.full(len(rows), Frame.HELIOCENTRIC, np.int8),
        offset=observer[rows, :3] + offset[:, None] * observer[rows, 3:],
        ready_covariance=covariance,
    )
