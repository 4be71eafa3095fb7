"""The Minor Planet Center's files of identifications, and their index. Nothing is ever sent."""

import json
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.timescales import MJD_ZERO, iso_dates
from keplink_jax.io.observations.designations import packed
from keplink_jax.io.results.mpc import BETWEEN_NAMES, sole_designation
from keplink_jax.io.results.mpc_tracklets import cannot_be_sent
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table, table_bytes
from keplink_jax.kernels.constants import MU
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.groups import factorize, group_numbers

INDEX = "mpc_links.csv"
NO_HEADER = (
    "the MPC files need a name and address in their header: "
    "fill them in, or pass --submitter and --email"
)
# Of the residuals.
NEEDED = ("linkage", "tracklet", "trkSub", "mjd_utc", "station", "designation", "rejected")
_INDEX_COLUMNS = ("file", "link", "linkage", "status", "designations")
_LINKS_PER_FILE = 100  # the largest batch that it advises
_STEMS = {False: "mpc_identifications", True: "mpc_candidates"}


class _TrackletKey(NamedTuple):
    """How the MPC knows a tracklet."""

    name: str
    mjd_utc: float  # of any of its detections
    station: str


class Link(NamedTuple):
    linkage: str  # empty for the tracklets that were identified with a catalogued object
    status: str
    designations: str
    entry: dict[str, object]  # as the file has it


def _members(designations: Sequence[str], tracklets: Sequence[_TrackletKey]) -> dict[str, object]:
    dates = iso_dates(np.array([key.mjd_utc for key in tracklets]), "D")
    trksubs = [
        [key.name, date.replace("-", ""), key.station]
        for key, date in zip(tracklets, dates, strict=True)
    ]
    members: dict[str, object] = {
        "designations": list(map(packed, designations)),
        "trksubs": trksubs,
    }
    return {name: own for name, own in members.items() if own}


def _orbit(row: Mapping[str, float]) -> dict[str, float]:
    anomaly = (
        row["mean_anomaly_deg"] if row["e"] > 1 else (row["mean_anomaly_deg"] + 180) % 360 - 180
    )
    epoch = row["epoch_mjd_tt"] + MJD_ZERO
    return {
        "epoch": epoch,
        "pericenter_distance": row["q_au"],
        "eccentricity": row["e"],
        "inclination": row["i_deg"],
        "lon_asc_node": row["node_deg"],
        "arg_pericenter": row["peri_deg"],
        "pericenter_time": epoch - np.radians(anomaly) * np.sqrt(abs(row["a_au"]) ** 3 / MU),
    }


def links_of_linkages(linkages: pa.Table, residuals: pa.Table) -> list[Link]:
    """One for each of these linkages. Older results have no designations."""
    owner, tracklet = (factorize(residuals[name].to_numpy()).which for name in NEEDED[:2])
    _, firsts = np.unique(which := group_numbers(owner, tracklet), return_index=True)
    rejected = residuals["rejected"].to_numpy() == 1
    is_lone = cannot_be_sent(residuals["trkSub"].to_numpy(), which, rejected)[firsts]
    rows = linkages.to_pylist()
    known = {row["linkage"] for row in rows if sole_designation(row.get("designations", ""))}
    present = residuals.select([name for name in NEEDED if name in residuals.column_names])
    keys = defaultdict(list)
    for row, lone in zip(present.take(firsts).to_pylist(), is_lone, strict=True):
        if not row.get("designation") and (not lone or row["linkage"] in known):
            keys[row["linkage"]].append(_TrackletKey(row["trkSub"], row["mjd_utc"], row["station"]))
    links = []
    for row in rows:
        held = row.get("designations", "")
        members = _members(list(filter(None, held.split(BETWEEN_NAMES))), keys[row["linkage"]])
        links.append(Link(row["linkage"], row["status"], held, members | {"orbit": _orbit(row)}))
    return links


def links_of_known(known: pa.Table) -> list[Link]:
    """One for each catalogued object, with its tracklets that are `mpc_acceptable`."""
    keys = defaultdict(list)
    for row in (row for row in known.to_pylist() if row["mpc_acceptable"]):
        keys[row["object"]].append(_TrackletKey(row["trkSub"], row["mjd_utc"], row["station"]))
    return [
        Link("", "identified", name, _members([name], sorted(own, key=lambda key: key.mjd_utc)))
        for name, own in keys.items()
    ]


def submitter_header(name: str, email: str) -> dict[str, str]:
    letters = unicodedata.normalize("NFKD", name)
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    if not plain.isascii() or set(plain) & set("{}[]"):
        raise InputError(
            f"{Option.SUBMITTER}: the MPC takes a name in plain letters, without braces or "
            f"brackets, not {name!r}"
        )
    return {"name": plain, "email": email}


def _batches(links: Iterable[Link]) -> Iterator[tuple[str, list[Link]]]:
    """Those of each file, with the stem of its name."""
    waiting: dict[str, list[Link]] = defaultdict(list)
    for link in links:
        waiting[stem := _STEMS[link.status == "candidate"]].append(link)
        if len(waiting[stem]) == _LINKS_PER_FILE:
            yield stem, waiting.pop(stem)
    yield from ((stem, waiting[stem]) for stem in _STEMS.values() if stem in waiting)


def identification_files(
    links: Iterable[Link], header: dict[str, str]
) -> Iterator[tuple[str, bytes]]:
    """Candidates go apart. The MPC's format has no room for a name, so an index gives each one."""
    index: dict[str, list[pa.Table]] = {stem: [] for stem in _STEMS.values()}
    for stem, own in _batches(links):
        name, batch = (
            f"{stem}_{len(index[stem]) + 1:03d}.json",
            {f"link_{k}": link for k, link in enumerate(own)},
        )
        entries = {key: link.entry for key, link in batch.items()}
        yield name, json.dumps({"header": header, "links": entries}, indent=1).encode()
        rows = [
            (name, key, link.linkage, link.status, link.designations) for key, link in batch.items()
        ]
        columns = dict(zip(_INDEX_COLUMNS, np.array(rows, object).T, strict=True))
        index[stem].append(make_table(columns | {"format_version": [FORMAT_VERSION] * len(rows)}))
    if parts := [part for own in index.values() for part in own]:
        yield INDEX, table_bytes(pa.concat_tables(parts))


def written_in(folder: Path) -> list[Path]:
    """Such files that are there already."""
    patterns = (*(f"{stem}_[0-9]*.json" for stem in _STEMS.values()), INDEX)
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]
