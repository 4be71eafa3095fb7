"""From settled linkages and their orbits to the three tables that users read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.observations import details_of
from keplink_jax.io.observations.ades import observer_columns
from keplink_jax.io.results import mpc
from keplink_jax.io.results.link_result import OBSERVER
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.orbits.description import describe_arcs, describe_orbits
from keplink_jax.orbits.final import FinalOrbits
from keplink_jax.runtime.groups import Ragged
from keplink_jax.search.conflicts import THREE_NIGHTS, Settled
from keplink_jax.tracking.table import TrackletTable


class ResultTables(NamedTuple):
    linkages: pa.Table
    members: pa.Table
    residuals: pa.Table


def _mpc_rules(
    tracklets: TrackletTable, members: Ragged, columns: dict[str, np.ndarray]
) -> np.ndarray:
    """Why each linkage is not to be sent to the MPC, or nothing. Three nights alone are no bar."""
    given = details_of(tracklets.stated).records.ready_covariance[tracklets.first_row]
    ready_made = np.array([covariance is not None for covariance in given])
    doubt = np.where(columns["note"] == THREE_NIGHTS, "", columns["note"])
    doubt[members.reduce(np.logical_or, ready_made)] = "made from attributables, not observations"
    broken = mpc.broken_rules(members, tracklets.night, tracklets.size, columns)
    return np.where(broken == "", doubt, broken)


def _linkage_columns(
    tracklets: TrackletTable, settled: Sequence[Settled], orbits: FinalOrbits
) -> dict[str, np.ndarray]:
    notes = np.array([item.note for item in settled], object)
    arcs = describe_arcs(tracklets, orbits.members)
    columns = {
        "linkage": np.array([f"L{k + 1:06d}" for k in range(len(orbits))], object),
        "status": np.where(notes == "", "confirmed", "candidate"),
        **arcs,
        "rms_arcsec": orbits.rms_arcsec,
        **describe_orbits(orbits.orbit, orbits.factor),
        "n_rejected": arcs["n_observations"] - orbits.kept,
        "log_odds": np.array([item.log_odds for item in settled]),
        "note": notes,
    }
    rules = _mpc_rules(tracklets, orbits.members, columns)
    return columns | {
        "mpc_acceptable": rules == "",
        "mpc_rule": rules,
        "format_version": np.full(len(orbits), FORMAT_VERSION),
    }


def _residual_columns(
    tracklets: TrackletTable, members: np.ndarray, orbits: FinalOrbits
) -> dict[str, np.ndarray]:
    observations, details = tracklets.stated, details_of(tracklets.stated)
    rows = details.rows_of(members)
    records = details.records[rows]
    (east, north), (east_sigma, north_sigma) = orbits.residuals.T / ARCSEC, orbits.sigma.T / ARCSEC
    return {
        "tracklet": observations.tracklets[observations.tracklet[rows]],
        "station": records.station,
        "mjd_utc": records.mjd_utc,
        "ra_deg": records.ra_deg,
        "dec_deg": records.dec_deg,
        "residual_ra_arcsec": east,
        "residual_dec_arcsec": north,
        "rejected": orbits.rejected,
        "sigma_ra_arcsec": east_sigma,
        "sigma_dec_arcsec": north_sigma,
        "mjd_tt": observations.mjd_tt[rows],
        **dict(zip(OBSERVER, observations.observer_position[rows].T, strict=True)),
        # The rest is the input under its ADES names, for a later run or another fitter to take up.
        "trkSub": records.name,
        "rmsRA": records.rms_ra,
        "rmsDec": records.rms_dec,
        "rmsCorr": records.rms_correlation,
        "precDec": records.rounding,
        "mag": records.magnitude,
        "band": records.band,
        "mode": records.mode,
        "astCat": records.catalog,
        **observer_columns(records),
        "format_version": np.full(len(rows), FORMAT_VERSION),
    }


def result_tables(
    tracklets: TrackletTable, settled: Sequence[Settled], orbits: FinalOrbits
) -> ResultTables:
    linkages = _linkage_columns(tracklets, settled, orbits)
    members = tracklets.source[orbits.members.values]

    def owners(count: str) -> dict[str, np.ndarray]:
        return {"linkage": np.repeat(linkages["linkage"], linkages[count])}

    residuals = _residual_columns(tracklets, members, orbits)
    return ResultTables(
        linkages=make_table(linkages),
        members=make_table(
            owners("n_tracklets") | {"tracklet": tracklets.stated.tracklets[members]}
        ),
        residuals=make_table(owners("n_observations") | residuals),
    )
