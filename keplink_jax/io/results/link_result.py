"""The result of a blind search, and the folder that holds it."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Int, Shaped

from keplink_jax.astrometry.records import Ledger, Records, Skipped, Source
from keplink_jax.io.archive.database import is_archive, reading
from keplink_jax.io.archive.results import ArchivedTables, whole_archive
from keplink_jax.io.files import FileContent, in_use, write_together
from keplink_jax.io.observations.columns import records_of_table
from keplink_jax.io.observations.names import station_codes
from keplink_jax.io.observations.options import ReadOptions
from keplink_jax.io.results import mpc_files
from keplink_jax.io.results.orbit_columns import OBSERVER, STATE
from keplink_jax.io.results.pieces import slices, with_their_residuals
from keplink_jax.io.results.report.render import with_their_changes, write_report
from keplink_jax.io.source import FilePath
from keplink_jax.io.tabular.arrow import table_of_arrow
from keplink_jax.io.tabular.input_table import InputTable
from keplink_jax.io.tabular.read import read_table
from keplink_jax.io.tabular.write import make_table, table_bytes, write_chunks
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.elements import ecliptic_state
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.groups import factorize

CHECKPOINT = "checkpoint.npz"
LIKELY = 0.95  # the probability from which `score` and `export` count a candidate as found
_DETECTION = ("trkSub", "station", "mjd_utc", "mjd_tt", "ra_deg", "dec_deg", *OBSERVER)
# With the columns that each must have. The linkages are written last: where they are, all is.
_TABLES = {
    "residuals": ("linkage", "tracklet", *_DETECTION),
    "members": ("linkage", "tracklet"),
    "linkages": ("linkage", "status", "epoch_mjd_tt", *STATE),
}
_OPTIONAL = {
    "known": ("tracklet", "object", "trkSub", "station", "mjd_utc", "mpc_acceptable"),
    "changes": ("linkage", "change", "into"),
}
_OTHER_FILES = ("run.json", "report.html", "skipped.csv")
_OWN_TEXT = {"linkage", "status", "note", "mpc_rule", "tracklet", "object", "candidates"}
_OWN_TEXT |= {"designation", "designations", "known_object", "centre", "change", "into"}
_TEXT = _OWN_TEXT | {"detection_id", "trkSub", "band", "mode", "astCat", "sys", "ctr"}
_TEXT |= {"note1", "note2"}
_WHOLE_NUMBERS = (
    "n_",
    "rejected",
    "weakest",
    "mpc_acceptable",
    "format_version",
    "gained",
    "lost",
    "addition",
)


class ConfirmedBatch(NamedTuple):
    orbit: Orbit
    detections: Detections
    station: Shaped[np.ndarray, "linkages k"]


@dataclass(frozen=True)
class LinkResult:
    """What `link` found, as Arrow tables with the columns of the files of the same names.

    Attributes:
        linkages: One row for each linkage, with its status, orbit and covariance.
        members: One row for each of their tracklets.
        residuals: One row for each of their detections, in order of time.
        record: What run.json holds: the version, settings, input hashes and counts by stage.

    >>> from keplink_jax import link, simulate
    >>> result = link(simulate(2).observations)
    >>> result.linkages.select(["linkage", "n_nights"]).to_pydict()
    {'linkage': ['L000001', 'L000002'], 'n_nights': [5, 5]}
    """

    linkages: pa.Table
    members: pa.Table
    residuals: pa.Table
    record: dict[str, Any]
    _skipped: tuple[Skipped, ...] = ()
    _known: pa.Table | None = None
    _changes: pa.Table | None = None

    @property
    def changes(self) -> pa.Table | None:
        """What `add` changed, or a whole archive's history; None for a result of `link`."""
        return self._changes

    @property
    def known(self) -> pa.Table | None:
        """What `identify` said of the tracklets that are not unknown; None without a catalogue."""
        return self._known

    def __repr__(self) -> str:
        confirmed = self.linkages["status"].to_pylist().count("confirmed")
        return f"LinkResult({confirmed} confirmed, {len(self.linkages) - confirmed} candidates)"

    def write(
        self,
        folder: FilePath,
        *,
        overwrite: bool = False,
        parquet: bool = False,
        submitter: str = "",
        email: str = "",
    ) -> None:
        """Write the tables, the report, the record and the MPC's identifications: all, or none.

        Args:
            folder: Made if need be.
            overwrite: Replace an earlier result there.
            parquet: Write the tables as Parquet too.
            submitter, email: For the header of the MPC's files. Nothing is sent.

        >>> from tempfile import TemporaryDirectory
        >>> from keplink_jax import link, simulate
        >>> with TemporaryDirectory() as folder:
        ...     link(simulate(2).observations).write(folder)
        ...     sorted(path.name for path in Path(folder).iterdir())
        ['linkages.csv', 'members.csv', 'report.html', 'residuals.csv', 'run.json']
        """
        with in_use(folder := Path(folder)):
            check_folder(folder, overwrite)
            contents = self._contents(mpc_files.submitter_header(submitter, email), parquet)
            write_together(folder, contents, stale=_result_files(folder))

    def _contents(self, header: dict[str, str], parquet: bool) -> Iterator[tuple[str, FileContent]]:
        yield from mpc_files.identification_files(acceptable_links(self), header)
        yield "run.json", json.dumps(self.record, indent=1).encode()
        shown = with_their_changes(self.linkages, self.changes), self.residuals, self.record
        yield "report.html", partial(write_report, *shown)
        if self._skipped:
            yield "skipped.csv", table_bytes(skipped_table(self._skipped))
        for name in (*(own for own in _OPTIONAL if getattr(self, own) is not None), *_TABLES):
            for kind in ("parquet", "csv") if parquet else ("csv",):
                chunks = slices(getattr(self, name))
                yield (
                    f"{name}.{kind}",
                    partial(write_chunks, chunks=chunks, parquet=kind == "parquet"),
                )

    def confirmed_batch(self) -> ConfirmedBatch:
        """The n confirmed linkages as kernels take them, in au, days and radians.

        Returns:
            Their `Orbit` (n,), in the ICRF; their `Detections` (n, k), padded to the longest and
            with outliers `used` like the rest; and each detection's station code (n, k).

        >>> from keplink_jax import link, simulate
        >>> orbit, seen, station = link(simulate(2).observations).confirmed_batch()
        >>> orbit.state.shape, seen.observer_position.shape, station[0, 0]
        ((2, 6), (2, 20, 3), 'F51')
        """
        which = np.flatnonzero(self.linkages["status"].to_numpy() == "confirmed")
        owner = owners_of(self)
        order = np.argsort(owner, kind="stable")
        begins = np.searchsorted(owner[order], which, "left")[:, None]
        ends = np.searchsorted(owner[order], which, "right")[:, None]
        slots = begins + np.arange((ends - begins).max(initial=0))
        rows = order[np.minimum(slots, ends - 1)]

        def take(name: str) -> np.ndarray:
            return self.residuals[name].to_numpy()[rows]

        seen = Detections(
            mjd_tt=take("mjd_tt"),
            ra=np.radians(take("ra_deg")),
            dec=np.radians(take("dec_deg")),
            observer_position=np.stack([take(name) for name in OBSERVER], axis=-1),
            sigma=np.stack([take("sigma_ra_arcsec"), take("sigma_dec_arcsec")], axis=-1) * ARCSEC,
            used=slots < ends,
            tracklet=factorize(self.residuals["tracklet"].to_numpy()).which[rows],
        )
        orbit = Orbit._make(part[which] for part in orbits_of(self))
        return ConfirmedBatch(orbit, seen, take("station"))


def believed(result: LinkResult) -> Bool[np.ndarray, "linkages"]:
    """Those that are confirmed or likely. An earlier release's result has no probabilities."""
    table = result.linkages
    likely = (
        table["probability"].to_numpy() >= LIKELY if "probability" in table.column_names else False
    )
    return np.asarray((table["status"].to_numpy() == "confirmed") | likely)


def acceptable_links(result: LinkResult) -> Iterator[mpc_files.Link]:
    """Of its linkages, and then of the catalogued objects."""
    for own, residuals in with_their_residuals(result.linkages, result.residuals, mpc_files.NEEDED):
        yield from mpc_files.links_of_linkages(
            own.filter(own["mpc_acceptable"].to_numpy() == 1), residuals
        )
    if result.known is not None:
        yield from mpc_files.links_of_known(result.known)


def orbits_of(result: LinkResult) -> Orbit:
    """Of all its linkages, in the ICRF."""
    state = np.column_stack([result.linkages[name].to_numpy() for name in STATE])
    return Orbit(ecliptic_state(state, inverse=True), result.linkages["epoch_mjd_tt"].to_numpy())


def owners_of(result: LinkResult) -> Int[np.ndarray, "detections"]:
    """For each row of the residuals, the row of its linkage."""
    names = [table["linkage"].to_numpy() for table in (result.linkages, result.residuals)]
    return factorize(np.concatenate(names)).which[len(result.linkages) :]


def records_of(result: LinkResult, name: str) -> Records:
    """Each row of the residuals as it was read, keyed by its tracklet. Errors call it `name`."""
    ledger = Ledger(sources=[Source(name, "", "row")])
    records = records_of_table(table_of_arrow(result.residuals, ledger), ReadOptions())
    ledger.stop_if_bad()
    records = records or Records.of([], 0)
    records.track_id = result.residuals["tracklet"].to_numpy()
    return records


def skipped_table(skipped: Sequence[Skipped]) -> pa.Table:
    def column(name: str) -> np.ndarray:
        return np.array([getattr(row, name) for row in skipped], int if name == "line" else object)

    return make_table({name: column(name) for name in Skipped._fields})


def read_record(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if isinstance(record := json.loads((folder / "run.json").read_bytes()), dict):
            return record
    return {"inputs": [], "counts": {}}  # the tables stand without it


def _optional_in(record: dict[str, Any]) -> list[str]:
    """Beside a result of `link`, a file of changes is the user's own."""
    return list(_OPTIONAL) if "archive" in record else ["known"]


def _result_files(folder: Path) -> list[Path]:
    """What an earlier run left in a folder, the table of linkages first."""
    tables = (*reversed(_TABLES), *_optional_in(read_record(folder)))
    names = [f"{name}.{kind}" for name in tables for kind in ("csv", "parquet")]
    found = [folder / name for name in (*names, *_OTHER_FILES) if (folder / name).exists()]
    return found + mpc_files.written_in(folder)


def check_folder(folder: Path, overwrite: bool) -> None:
    if is_archive(folder):
        raise InputError(f"{folder} is an archive, and a result needs a folder of its own")
    if not overwrite and any(path.stem == "linkages" for path in _result_files(folder)):
        raise InputError(f"{folder} holds an earlier result; pass {Option.OVERWRITE} to replace it")


def _typed(table: InputTable, required: Sequence[str]) -> pa.Table:
    columns = {}
    for k, header in enumerate(table.headers):
        if header == "station":
            columns[header] = station_codes(table, k)
        elif header in _TEXT:
            columns[header] = table.text(k)
        elif header.startswith(_WHOLE_NUMBERS):
            columns[header] = np.nan_to_num(table.numbers(k, required=True)).astype(np.int64)
        else:
            columns[header] = table.numbers(k, required=header in required)
    table.ledger.stop_if_bad()
    return make_table(columns)


def _read_typed(file: Path, required: Sequence[str]) -> pa.Table:
    return pa.concat_tables([_typed(table, required) for table in read_table(file, *required)])


def result_of_archive(tables: ArchivedTables) -> LinkResult:
    return LinkResult(*tables[:3], tables.record, _known=tables.known, _changes=tables.changes)


def read_members(folder: Path) -> pa.Table:
    if is_archive(folder):
        return read_result(folder).members
    return _read_typed(folder / "members.csv", _TABLES["members"])


def read_result(path: FilePath) -> LinkResult:
    """Open what `keplink link` or `LinkResult.write` made, in this release or an earlier one.

    Args:
        path: The folder, or the table of linkages in it, as CSV or Parquet; or an archive.

    Returns:
        The same tables that `link` gave. Their columns' names give the units.

    >>> from tempfile import TemporaryDirectory
    >>> from keplink_jax import link, simulate
    >>> with TemporaryDirectory() as folder:
    ...     link(simulate(2).observations).write(folder)
    ...     read_result(folder)
    LinkResult(2 confirmed, 0 candidates)
    """
    if is_archive(given := Path(path)):
        with reading(given) as database:
            return result_of_archive(whole_archive(database))
    linkages = given / "linkages.csv" if given.is_dir() else given
    tables = {}
    for name, required in reversed(_TABLES.items()):
        file = linkages if name == "linkages" else linkages.parent / f"{name}{linkages.suffix}"
        if file != linkages and not file.exists():
            raise InputError(
                f"{file} is missing: an earlier run's orbits are used with the detections stored "
                "beside them"
            )
        tables[name] = _read_typed(file, required)
    record = read_record(linkages.parent)
    for name in _optional_in(record):
        if (file := linkages.with_stem(name)).exists():
            tables[f"_{name}"] = _read_typed(file, _OPTIONAL[name])
    return LinkResult(**tables, record=record)
