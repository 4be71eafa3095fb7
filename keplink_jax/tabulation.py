"""From fitted orbits to the rows that users read."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from keplink_jax.io import mpc
from keplink_jax.io.ades import observer_columns
from keplink_jax.io.orbit_columns import orbit_columns, uncertainty_columns
from keplink_jax.io.result import OBSERVER
from keplink_jax.io.tables import make_table
from keplink_jax.io.versions import FORMAT_VERSION
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.listing import elements_with_slopes
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.conflicts import THREE_NIGHTS
from keplink_jax.search.final_orbits import FinalOrbit
from keplink_jax.search.linkage import Linkage
from keplink_jax.search.solution_lists import SolutionRows
from keplink_jax.search.tiles import Tiled

_ELEMENTS = Tiled(elements_with_slopes, 512)


def describe_orbits(epoch: np.ndarray, state: np.ndarray, factor: np.ndarray | None = None) -> dict[str, np.ndarray]:
    elements, slopes = _ELEMENTS(state) if len(state) else (np.zeros((0, 7)), np.zeros((0, 7, 6)))
    return orbit_columns(epoch, state, elements) | ({} if factor is None else uncertainty_columns(factor, slopes))


def stacked(orbits: Sequence[Any], field: str, *shape: int) -> np.ndarray:
    return np.array([getattr(orbit, field) for orbit in orbits], float).reshape(len(orbits), *shape)


def rms_arcsec(orbit: FinalOrbit) -> float:
    return float(np.sqrt((orbit.residuals[~orbit.rejected] ** 2).mean()) / ARCSEC)


def arc_columns(catalog: Catalog, groups: Sequence[Iterable[int]]) -> dict[str, np.ndarray]:
    members = [list(group) for group in groups]
    return {
        "n_tracklets": np.array([len(own) for own in members], np.int64),
        "n_nights": np.array([catalog.nights(own) for own in members], np.int64),
        "n_observations": np.array([catalog.size[own].sum() for own in members], np.int64),
        "arc_days": np.array([catalog.ends[own].max() - catalog.begins[own].min() for own in members]),
    }


def _joined(orbits: Sequence[FinalOrbit], field: str, empty: np.ndarray) -> np.ndarray:
    return np.concatenate([empty, *(getattr(orbit, field) for orbit in orbits)])


def link_tables(
    catalog: Catalog, settled: Sequence[tuple[Linkage, str]], orbits: Sequence[FinalOrbit]
) -> list[pa.Table]:
    """The linkages, their members and their residuals."""
    obs, count = catalog.stated, len(orbits)
    names = np.array([f"L{k + 1:06d}" for k in range(count)], object)
    notes = np.array([note for _, note in settled], object)
    columns = {
        "linkage": names,
        "status": np.where(notes == "", "confirmed", "candidate"),
        **arc_columns(catalog, [orbit.members for orbit in orbits]),
        "rms_arcsec": np.array([rms_arcsec(orbit) for orbit in orbits]),
        **describe_orbits(stacked(orbits, "epoch"), stacked(orbits, "state", 6), stacked(orbits, "factor", 6, 6)),
        "n_rejected": np.array([orbit.rejected.sum() for orbit in orbits], np.int64),
        "log_odds": np.array([linkage.weakest for linkage, _ in settled]),
        "note": notes,
    }
    ready = np.array([given is not None for given in obs._records.ready_covariance[catalog.first_row]])
    rules = np.full(count, "", object)
    for k, orbit in enumerate(orbits):
        own, row = list(orbit.members), {name: column[k] for name, column in columns.items()}
        doubt = "made from attributables, not observations" if ready[own].any() else notes[k].replace(THREE_NIGHTS, "")
        rules[k] = mpc.broken_rule(catalog.night[own], catalog.size[own], row) or doubt
    columns |= {"mpc_acceptable": rules == "", "mpc_rule": rules, "format_version": np.full(count, FORMAT_VERSION)}

    members = catalog.source[_joined(orbits, "members", np.zeros(0, np.int64))]
    rows = obs._rows_of(members)
    r = obs._records[rows]
    offsets, sigma = (_joined(orbits, field, np.zeros((0, 2))).T / ARCSEC for field in ("residuals", "sigma"))
    residuals = {
        "linkage": np.repeat(names, columns["n_observations"]),
        "tracklet": obs.tracklets[obs.tracklet[rows]],
        "station": r.station,
        "mjd_utc": r.mjd_utc,
        "ra_deg": r.ra_deg,
        "dec_deg": r.dec_deg,
        "residual_ra_arcsec": offsets[0],
        "residual_dec_arcsec": offsets[1],
        "rejected": _joined(orbits, "rejected", np.zeros(0, bool)),
        "sigma_ra_arcsec": sigma[0],
        "sigma_dec_arcsec": sigma[1],
        "mjd_tt": obs.mjd_tt[rows],
        **dict(zip(OBSERVER, obs.observer_position[rows].T, strict=True)),
        # The rest is the input under its ADES names, so that a later run or another fitter can take it up.
        **{"trkSub": r.name, "rmsRA": r.rms_ra, "rmsDec": r.rms_dec, "rmsCorr": r.rms_correlation},
        **{"precDec": r.rounding, "mag": r.magnitude, "band": r.band, "mode": r.mode, "astCat": r.catalog},
        **observer_columns(r),
        "format_version": np.full(len(rows), FORMAT_VERSION),
    }
    membership = {"linkage": np.repeat(names, columns["n_tracklets"]), "tracklet": obs.tracklets[members]}
    return [make_table(table) for table in (columns, membership, residuals)]


def solution_table(names: np.ndarray, members: np.ndarray, rows: SolutionRows) -> pa.Table:
    def numbered(pattern: str, values: np.ndarray) -> dict[str, np.ndarray]:
        return {pattern.format(k + 1): column for k, column in enumerate(values.T)}

    return make_table(
        {
            **numbered("tracklet_{}", names[members[rows.group]]),
            **numbered("rho_{}_au", rows.rho),
            "chi2_compatibility": rows.compatibility,
            "chi2": rows.chi2,
            "accepted": rows.accepted,
            **describe_orbits(rows.epoch, rows.state),
            "origin": rows.origin,
            **numbered("rho_dot_{}_au_day", rows.rho_dot),
            **numbered("refined_rho_{}_au", rows.refined_rho),
            "format_version": np.full(len(rows), FORMAT_VERSION),
        }
    )
