"""The result of a blind search, and the folder that holds it."""

import json
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.records import Ledger, Records, Skipped, Source
from keplink_jax.errors import InputError
from keplink_jax.files import write_together
from keplink_jax.io import mpc
from keplink_jax.io.arrow import table_of_arrow
from keplink_jax.io.columns import records_of_table, station_codes
from keplink_jax.io.options import ReadOptions
from keplink_jax.io.orbit_columns import STATE
from keplink_jax.io.report import render_report
from keplink_jax.io.simple_table import read_table
from keplink_jax.io.tables import make_table, table_bytes
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.kepler import Orbit, ecliptic_state
from keplink_jax.kernels.least_squares import Detections
from keplink_jax.rows import factorize

CHECKPOINT = "checkpoint.npz"
OBSERVER = ("observer_x_au", "observer_y_au", "observer_z_au")
_TABLES = {
    "residuals": ("linkage", "tracklet", "trkSub", "station", "mjd_utc", "mjd_tt", "ra_deg", "dec_deg", *OBSERVER),
    "members": ("linkage", "tracklet"),
    "linkages": ("linkage", "status", "epoch_mjd_tt", *STATE),  # last: where it stands, the result is whole
}
_TEXT = {"linkage", "status", "note", "mpc_rule", "tracklet", "trkSub", "band", "mode", "astCat", "sys", "ctr"}
_WHOLE_NUMBERS = ("n_", "rejected", "mpc_acceptable", "format_version")


def result_files(folder: Path) -> list[Path]:
    """What an earlier run left in a folder, the table of linkages first."""
    names = [f"{name}.{kind}" for name in reversed(_TABLES) for kind in ("csv", "parquet")]
    found = [folder / name for name in (*names, "run.json", "report.html", "skipped.csv") if (folder / name).exists()]
    return found + sorted(folder.glob("mpc_identifications_[0-9]*.json"))


def check_folder(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a folder is needed")
    if not overwrite and any(path.stem == "linkages" for path in result_files(folder)):
        raise InputError(f"{folder} holds an earlier result; pass --overwrite to replace it")


def skipped_table(skipped: list[Skipped]) -> pa.Table:
    kinds = (object, np.int64, object, object)
    return make_table({name: np.array([row[k] for row in skipped], kinds[k]) for k, name in enumerate(Skipped._fields)})


@dataclass(frozen=True)
class LinkResult:
    """What `link` found, as Arrow tables with the columns of the files of the same names.

    Attributes:
        linkages: One row per linkage, with its status, orbit and covariance.
        members: The tracklets of each.
        residuals: Its detections, in order of time.
        record: The version, settings, input hashes and counts by stage.
    """

    linkages: pa.Table
    members: pa.Table
    residuals: pa.Table
    record: dict[str, Any]
    _skipped: tuple[Skipped, ...] = ()

    def __repr__(self) -> str:
        confirmed = self.linkages["status"].to_pylist().count("confirmed")
        return f"LinkResult({confirmed} confirmed, {len(self.linkages) - confirmed} candidates)"

    def write(
        self,
        folder: str | PathLike[str],
        *,
        overwrite: bool = False,
        parquet: bool = False,
        submitter: str = "",
        email: str = "",
    ) -> None:
        """Write the tables, the report, the record and the MPC's identifications, whose header takes the last two."""
        folder = Path(folder)
        check_folder(folder, overwrite)
        contents = mpc.identification_files(self._identifications(), mpc.submitter_header(submitter, email))
        contents["run.json"] = json.dumps(self.record, indent=1).encode()
        contents["report.html"] = render_report(self.linkages, self.residuals, self.record)
        if self._skipped:
            contents["skipped.csv"] = table_bytes(skipped_table(list(self._skipped)))
        for name in _TABLES:
            for kind in ("parquet", "csv") if parquet else ("csv",):
                contents[f"{name}.{kind}"] = table_bytes(getattr(self, name), kind == "parquet")
        write_together(folder, contents, result_files(folder))

    def _identifications(self) -> list[dict[str, Any]]:
        tracklets: dict[str, dict[str, Any]] = {}
        for row in self.residuals.select(["linkage", "tracklet", "trkSub", "mjd_utc", "station"]).to_pylist():
            own = tracklets.setdefault(row["linkage"], {})
            own.setdefault(row["tracklet"], (row["trkSub"] or row["tracklet"], row["mjd_utc"], row["station"]))
        passing = [row for row in self.linkages.to_pylist() if row["mpc_acceptable"]]
        return [mpc.identification(row, list(tracklets[row["linkage"]].values())) for row in passing]

    def confirmed_batch(self) -> tuple[Orbit, Detections, np.ndarray]:
        """The confirmed orbits, their detections padded to one length, and each detection's station code."""
        return self._batch(np.flatnonzero(_column(self.linkages, "status") == "confirmed"))

    def _orbits(self) -> Orbit:
        state = np.column_stack([_column(self.linkages, name) for name in STATE])
        return Orbit(ecliptic_state(state, inverse=True), _column(self.linkages, "epoch_mjd_tt"))

    def _batch(self, which: np.ndarray) -> tuple[Orbit, Detections, np.ndarray]:
        owner = factorize(np.concatenate([_column(self.linkages, "linkage"), _column(self.residuals, "linkage")]))[1]
        owner = owner[len(self.linkages) :]
        order = np.argsort(owner, kind="stable")
        begins, ends = (np.searchsorted(owner[order], which, side)[:, None] for side in ("left", "right"))
        slots = begins + np.arange((ends - begins).max(initial=0))
        rows = order[np.minimum(slots, ends - 1)]

        def take(*names: str) -> np.ndarray:
            return np.stack([_column(self.residuals, name)[rows] for name in names], axis=-1)

        mjd, ra, dec = np.moveaxis(take("mjd_tt", "ra_deg", "dec_deg"), -1, 0)
        sigma = take("sigma_ra_arcsec", "sigma_dec_arcsec") * ARCSEC
        tracklet = factorize(_column(self.residuals, "tracklet"))[1][rows]
        seen = Detections(mjd, np.radians(ra), np.radians(dec), take(*OBSERVER), sigma, slots < ends, tracklet=tracklet)
        return Orbit(*(part[which] for part in self._orbits())), seen, take("station")[..., 0]

    def _records(self, name: str) -> Records:
        """The detections as they were read, one for each row of `residuals`, under their tracklets' names."""
        ledger = Ledger(sources=[Source(name, "", "row")])
        records = records_of_table(table_of_arrow(self.residuals, ledger), ReadOptions())
        ledger.stop_if_bad()
        records = records or Records.of([], 0)
        records.track_id = _column(self.residuals, "tracklet")
        return records


def _column(table: pa.Table, name: str) -> Any:
    return table[name].to_numpy()


def read_result(path: str | PathLike[str]) -> LinkResult:
    """Open the folder that `keplink link` or `LinkResult.write` made, or the table of linkages in it."""
    given = Path(path)
    folder, kind = (given, ".csv") if given.is_dir() else (given.parent, given.suffix)
    tables = {}
    for name, required in reversed(_TABLES.items()):
        file = given if name == "linkages" and not given.is_dir() else folder / f"{name}{kind}"
        if name != "linkages" and not file.exists():
            raise InputError(
                f"{file} is missing: an earlier run's orbits are used with the detections stored beside them"
            )
        chunks = []
        for table in read_table(file, *required):
            columns = {}
            for k, header in enumerate(table.headers):
                if header in _TEXT or header == "station":
                    columns[header] = station_codes(table, k) if header == "station" else table.text(k)
                elif header.startswith(_WHOLE_NUMBERS):
                    columns[header] = np.nan_to_num(table.numbers(k, True)).astype(np.int64)
                else:
                    columns[header] = table.numbers(k, header in required)
            table.ledger.stop_if_bad()
            chunks.append(make_table(columns))
        tables[name] = pa.concat_tables(chunks)
    try:
        record = json.loads((folder / "run.json").read_bytes())
    except (OSError, ValueError):
        record = {"inputs": [], "counts": {}}  # the tables stand without it
    return LinkResult(**tables, record=record)
