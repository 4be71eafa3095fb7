"""The Minor Planet Center's rules for linking isolated tracklets, and its identifications file.

The numbers here are the MPC's own; docs/formats.md lists them. Nothing is ever sent.
"""

import json
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.timescales import MJD_ZERO, iso_dates
from keplink_jax.errors import InputError, Option
from keplink_jax.io.observations.designations import packed
from keplink_jax.kernels.constants import MU
from keplink_jax.runtime.groups import Ragged

BETWEEN_NAMES = "; "  # in one cell, since a designation has a space in it
_LINKS_PER_FILE = 100  # the largest batch that it advises
APPARITION_DAYS = 237  # between two nights, beyond which a new apparition begins
_ROUGH_ARCSEC = 0.25  # RMS, above which a poor orbit counts against a short arc
# An orbit is poor unless each of these columns is below its limit.
_GOOD_ORBIT = {
    "sigma_a_au": 0.05,
    "sigma_q_au": 0.05,
    "sigma_i_deg": 0.5,
    "sigma_e": 0.05,
    "e": 0.5,
}


class _TrackletKey(NamedTuple):
    """How the MPC knows a tracklet."""

    name: str
    mjd_utc: float  # of any of its detections
    station: str


class _Apparitions(NamedTuple):
    nights: np.ndarray
    seasons: np.ndarray
    most: np.ndarray  # nights in one season
    second: np.ndarray  # in the next richest
    in_last_season: np.ndarray  # tracklets


def _apparitions(members: Ragged, night: np.ndarray) -> _Apparitions:
    owner, night = members.owner, night[members.values]
    gap = np.diff(night[np.lexsort((night, owner))].astype(float), prepend=0)
    gap[members.first] = np.inf
    begins = np.flatnonzero(gap > APPARITION_DAYS)
    owner, nights = owner[begins], np.add.reduceat((gap > 0).astype(int), begins)
    seasons = np.bincount(owner)
    last, ranked = np.cumsum(seasons) - 1, nights[np.lexsort((nights, owner))]
    return _Apparitions(
        nights=np.bincount(owner, nights),
        seasons=seasons,
        most=ranked[last],
        second=np.where(seasons > 1, ranked[last - 1], 0),
        in_last_season=np.diff(begins, append=len(gap))[last],
    )


def broken_rules(
    members: Ragged, night: np.ndarray, detections: np.ndarray, orbit: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The first rule that each linkage fails, or "".

    Its members are rows of `night` and `detections`, in order of time. `orbit` holds the columns of
    the linkages.
    """
    nights, seasons, most, second, in_last_season = _apparitions(members, night)
    ends = members.values[np.stack([members.first, members.first + members.length - 1])]
    arc = orbit["arc_days"]
    good = np.all([orbit[name] < limit for name, limit in _GOOD_ORBIT.items()], axis=0)
    doubtful = ~good & (orbit["rms_arcsec"] > _ROUGH_ARCSEC)
    rules = {
        "fewer than 3 nights": nights < 3,
        "arc shorter than 3 days": arc < 3,
        "3 nights over more than 15 days": (nights == 3) & (arc > 15),
        "the second of 2 apparitions has a single tracklet": (seasons == 2) & (in_last_season == 1),
        "starts and ends with a single detection": (detections[ends] == 1).all(axis=0),
        "2 apparitions need 3 nights in one and 2 in the other": (
            (seasons == 2) & ((most < 3) | (second < 2))
        ),
        "3 or 4 apparitions need 3 nights in one": np.isin(seasons, (3, 4)) & (most < 3),
        "5 or more apparitions need 3 nights in one or 2 in each of two": (
            (seasons > 4) & (most < 3) & (second < 2)
        ),
        "unbound orbit": orbit["e"] >= 1,
        "3 nights with rms over 0.25 arcsec and a poor orbit": (
            (nights == 3) & (arc < 15) & doubtful
        ),
        "arc under 10 days with rms over 0.25 arcsec and a poor orbit": (
            (nights > 3) & (arc < 10) & doubtful
        ),
    }
    return np.select(list(rules.values()), list(rules), "").astype(object)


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


def identifications(linkages: pa.Table, residuals: pa.Table) -> list[dict[str, object]]:
    """One link for each linkage that is `mpc_acceptable`. Older results have no designations."""
    keys: dict[str, dict[str, _TrackletKey]] = defaultdict(dict)
    needed = ("linkage", "tracklet", "trkSub", "mjd_utc", "station", "designation")
    for row in residuals.select(
        [own for own in needed if own in residuals.column_names]
    ).to_pylist():
        if not row.get("designation"):
            key = _TrackletKey(row["trkSub"] or row["tracklet"], row["mjd_utc"], row["station"])
            keys[row["linkage"]].setdefault(row["tracklet"], key)
    links = []
    for row in (row for row in linkages.to_pylist() if row["mpc_acceptable"]):
        designations = list(filter(None, row.get("designations", "").split(BETWEEN_NAMES)))
        members = _members(designations, list(keys[row["linkage"]].values()))
        links.append(members | {"orbit": _orbit(row)})
    return links


def known_identifications(known: pa.Table) -> list[dict[str, object]]:
    """One link for each catalogued object, with its tracklets that are `mpc_acceptable`."""
    keys = defaultdict(list)
    for row in (row for row in known.to_pylist() if row["mpc_acceptable"]):
        key = _TrackletKey(row["trkSub"] or row["tracklet"], row["mjd_utc"], row["station"])
        keys[row["object"]].append(key)
    return [
        _members([name], sorted(own, key=lambda key: key.mjd_utc)) for name, own in keys.items()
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


def identification_files(
    links: Sequence[dict[str, object]], header: dict[str, str]
) -> dict[str, bytes]:
    files = {}
    for number, start in enumerate(range(0, len(links), _LINKS_PER_FILE), 1):
        batch = {f"link_{k}": own for k, own in enumerate(links[start : start + _LINKS_PER_FILE])}
        content = json.dumps({"header": header, "links": batch}, indent=1)
        files[f"mpc_identifications_{number:03d}.json"] = content.encode()
    return files
