"""How each observation misses its object's orbit: the table of `fit --residuals`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float

from keplink_jax.astrometry.brightness import absolute_magnitudes
from keplink_jax.astrometry.radar import Radar
from keplink_jax.astrometry.records import Source
from keplink_jax.astrometry.star_catalogues import catalogue_biases
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.dynamics.photometry import dimming
from keplink_jax.kernels.dynamics.planets import PrecisePlanets
from keplink_jax.kernels.dynamics.state import POSITION
from keplink_jax.kernels.numerics.sphere import sky_basis
from keplink_jax.orbits.determination.verdicts import Verdict
from keplink_jax.orbits.ephemeris.ellipses import offsets_about
from keplink_jax.orbits.ranging.arcs import Arc
from keplink_jax.orbits.views import stacked, views_of
from keplink_jax.runtime.groups import Ragged, mean_in_groups

OPTICAL, DELAY, DOPPLER = "optical", "delay", "doppler"
_NO_FINAL_FIT = "the optical astrometry gives no orbit that it could improve"
# The columns, each with what it holds in a row of the other kind.
_BLANK = {
    **dict.fromkeys(("object", "kind", "tracklet", "detection_id", "station"), ""),
    **dict.fromkeys(("mjd_utc", "residual_ra_arcsec", "residual_dec_arcsec"), np.nan),
    "rejected": True,
    **dict.fromkeys(("sigma_ra_arcsec", "sigma_dec_arcsec", "sigma_night_arcsec"), np.nan),
    **dict.fromkeys(("bias_ra_arcsec", "bias_dec_arcsec", "radar_residual", "radar_sigma"), np.nan),
    **dict.fromkeys(("radar_unit", "note", "file"), ""),
    "line": 0,
    "format_version": FORMAT_VERSION,
}


class SkyMisses(NamedTuple):
    """Of some objects. NaN where one has no orbit."""

    rows: Ragged  # each one's detections; the next two are for each of those
    miss: Float[np.ndarray, "n 2"]  # observed minus computed, to the east and north, rad
    kept: Bool[np.ndarray, "n"]
    rms_arcsec: Float[np.ndarray, "objects"]  # per coordinate, of those that are kept
    h_mag: Float[np.ndarray, "objects"]


def sky_misses(
    tracklets: TrackletTable,
    planets: PrecisePlanets,
    verdicts: Sequence[Verdict],
    arcs: Sequence[Arc],
) -> SkyMisses:
    seen, by_object = tracklets.stated, Ragged.of([own.rows for own in arcs])
    has_orbit = np.array([own.orbit is not None for own in verdicts])
    rows, owner = by_object.values, by_object.owner
    kept = np.isin(rows, np.concatenate([own.kept.rows for own in verdicts])) & has_orbit[owner]
    miss, absolute = np.full((len(rows), 2), np.nan), np.full(len(rows), np.nan)

    fitted, orbits = has_orbit[owner], stacked([own.followed for own in verdicts if own.orbit])
    own, which = rows[fitted], (np.cumsum(has_orbit) - 1)[owner[fitted]]
    observer, sight = seen.observer_position[own], sky_basis(seen.ra[own], seen.dec[own]).sight
    state, offset = views_of(planets, orbits, which, seen.mjd_tt[own], observer)
    miss[fitted] = -offsets_about(sight, offset[:, None])[:, 0]
    absolute[fitted] = tracklets.magnitude[own] - dimming(state[:, POSITION], observer)

    squares = mean_in_groups(owner[kept], (miss[kept] ** 2).mean(axis=1), len(arcs))
    h = absolute_magnitudes(absolute[kept], seen.tracklet[rows[kept]], owner[kept], len(arcs))
    return SkyMisses(by_object, miss, kept, np.sqrt(squares) / ARCSEC, h)


def _table(**columns: np.ndarray) -> pa.Table:
    count = len(columns["line"])
    return make_table(
        {name: columns.get(name, np.full(count, own)) for name, own in _BLANK.items()}
    )


def _files(sources: Sequence[Source], which: np.ndarray) -> np.ndarray:
    return np.array([own.name for own in sources], object)[which]


def radar_rows(
    radar: Radar, names: np.ndarray, sources: Sequence[Source], **more: np.ndarray
) -> pa.Table:
    """They are rejected for their faults, unless `more` columns say otherwise."""
    return _table(
        object=names,
        kind=np.where(radar.is_delay, DELAY, DOPPLER),
        station=radar.receiver,
        mjd_utc=radar.mjd_utc,
        radar_sigma=radar.sigma,
        radar_unit=radar.unit,
        file=_files(sources, radar.source),
        line=radar.line,
        **{"note": radar.fault} | more,
    )


def _fitted_radar(name: str, verdict: Verdict, sources: Sequence[Source]) -> pa.Table:
    radar, usable = verdict.radar, verdict.radar.fault == ""
    names = np.full(len(radar), name, object)
    if verdict.final is None:
        return radar_rows(radar, names, sources, note=np.where(usable, _NO_FINAL_FIT, radar.fault))
    residual, rejected = np.full(len(radar), np.nan), np.ones(len(radar), bool)
    residual[usable], rejected[usable] = verdict.final.radar_residuals, ~verdict.final.radar_kept
    return radar_rows(radar, names, sources, radar_residual=residual, rejected=rejected)


def residual_rows(
    tracklets: TrackletTable, names: Sequence[str], verdicts: Sequence[Verdict], misses: SkyMisses
) -> pa.Table:
    """Each object's are in the order of time."""
    seen, rows, owner = tracklets.timed, misses.rows.values, misses.rows.owner
    errors, records = np.column_stack([seen.sigma, seen.shared_sigma]), seen.records[rows]
    for final in (own.final for own in verdicts if own.final):
        errors[final.arc.rows] = np.column_stack([final.sigma, final.night_sigma])
    angles = np.hstack([misses.miss, errors[rows], catalogue_biases(records)]).T / ARCSEC
    optical = _table(
        object=np.array(names, object)[owner],
        kind=np.full(len(rows), OPTICAL),
        tracklet=seen.names[seen.tracklet[rows]],
        detection_id=records.detection_id,
        station=records.station,
        mjd_utc=records.mjd_utc,
        rejected=~misses.kept,
        **dict(zip((name for name in _BLANK if name.endswith("_arcsec")), angles, strict=True)),
        note=np.where(np.isnan(misses.miss[:, 0]), "no orbit", ""),
        file=_files(seen.sources, records.source),
        line=records.line,
    )
    with_radar = [k for k, own in enumerate(verdicts) if len(own.radar)]
    radar = [_fitted_radar(names[k], verdicts[k], seen.sources) for k in with_radar]
    owner = np.append(owner, np.repeat(with_radar, list(map(len, radar))))
    whole = pa.concat_tables([optical, *radar])
    return whole.take(np.lexsort((whole["mjd_utc"].to_numpy(), owner)))
