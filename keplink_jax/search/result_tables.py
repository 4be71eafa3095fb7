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
from keplink_jax.orbits.final import FinalOrbit, stack_orbits
from keplink_jax.search.conflicts import THREE_NIGHTS, Settled
from keplink_jax.tracklets.table import TrackletTable


class ResultTables(NamedTuple):
    linkages: pa.Table
    members: pa.Table
    residuals: pa.Table


def _mpc_rules(
    tracklets: TrackletTable, settled: Sequence[Settled], columns: dict[str, np.ndarray]
) -> np.ndarray:
    """Why each linkage is not to be sent to the MPC, or nothing. Three nights alone are no bar."""
    given = details_of(tracklets.stated).records.ready_covariance[tracklets.first_row]
    ready_made = np.array([covariance is not None for covariance in given])
    rules = np.full(len(settled), "", object)
    for k, (linkage, note, _) in enumerate(settled):
        own, row = list(linkage.members), {name: column[k] for name, column in columns.items()}
        if ready_made[own].any():
            doubt = "made from attributables, not observations"
        else:
            doubt = "" if note == THREE_NIGHTS else note
        rules[k] = mpc.broken_rule(tracklets.night[own], tracklets.size[own], row) or doubt
    return rules


def _linkage_columns(
    tracklets: TrackletTable, settled: Sequence[Settled], orbits: Sequence[FinalOrbit]
) -> dict[str, np.ndarray]:
    notes = np.array([item.note for item in settled], object)
    columns = {
        "linkage": np.array([f"L{k + 1:06d}" for k in range(len(orbits))], object),
        "status": np.where(notes == "", "confirmed", "candidate"),
        **describe_arcs(tracklets, [orbit.members for orbit in orbits]),
        "rms_arcsec": np.array([orbit.rms_arcsec for orbit in orbits]),
        **describe_orbits(*stack_orbits(orbits)),
        "n_rejected": np.array([orbit.rejected.sum() for orbit in orbits], np.int64),
        "log_odds": np.array([item.log_odds for item in settled]),
        "note": notes,
    }
    rules = _mpc_rules(tracklets, settled, columns)
    return columns | {
        "mpc_acceptable": rules == "",
        "mpc_rule": rules,
        "format_version": np.full(len(orbits), FORMAT_VERSION),
    }


def _residual_columns(
    tracklets: TrackletTable, members: np.ndarray, orbits: Sequence[FinalOrbit]
) -> dict[str, np.ndarray]:
    observations, details = tracklets.stated, details_of(tracklets.stated)
    rows = details.rows_of(members)
    records, none = details.records[rows], np.zeros((0, 2))
    east, north = np.concatenate([none, *(orbit.residuals for orbit in orbits)]).T / ARCSEC
    east_sigma, north_sigma = np.concatenate([none, *(orbit.sigma for orbit in orbits)]).T / ARCSEC
    return {
        "tracklet": observations.tracklets[observations.tracklet[rows]],
        "station": records.station,
        "mjd_utc": records.mjd_utc,
        "ra_deg": records.ra_deg,
        "dec_deg": records.dec_deg,
        "residual_ra_arcsec": east,
        "residual_dec_arcsec": north,
        "rejected": np.concatenate([np.zeros(0, bool), *(orbit.rejected for orbit in orbits)]),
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
    tracklets: TrackletTable, settled: Sequence[Settled], orbits: Sequence[FinalOrbit]
) -> ResultTables:
    linkages = _linkage_columns(tracklets, settled, orbits)
    members = tracklets.source[[member for orbit in orbits for member in orbit.members]]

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
