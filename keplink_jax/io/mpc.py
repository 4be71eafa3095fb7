"""The Minor Planet Center's rules for linking isolated tracklets, and its identifications file. Nothing is sent."""

import json
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from keplink_jax.astrometry.timescales import MJD_ZERO, iso_dates
from keplink_jax.errors import InputError
from keplink_jax.kernels.constants import MU

BATCH = 100
_APPARITION_GAP = 237


def broken_rule(night: np.ndarray, detections: np.ndarray, orbit: Mapping[str, Any]) -> str:
    """The first rule that a linkage fails, or "". `night` and `detections` are per tracklet, in order of time."""
    nights, arc = np.unique(night), orbit["arc_days"]
    season = np.searchsorted(nights[1:][np.diff(nights) > _APPARITION_GAP], nights, "right")
    most, second = np.sort(np.append(np.bincount(season), 0))[::-1][:2]
    seasons, rough = season[-1] + 1, orbit["rms_arcsec"] > 0.25
    limits = {"sigma_a_au": 0.05, "sigma_q_au": 0.05, "sigma_i_deg": 0.5, "sigma_e": 0.05, "e": 0.5}
    poor = not all(orbit[name] < limit for name, limit in limits.items())
    rules = {
        "fewer than 3 nights": len(nights) < 3,
        "arc shorter than 3 days": arc < 3,
        "3 nights over more than 15 days": len(nights) == 3 and arc > 15,
        "the second of 2 apparitions has a single tracklet": seasons == 2
        and (night >= nights[season == 1][0]).sum() == 1,
        "starts and ends with a single detection": detections[0] == detections[-1] == 1,
        "2 apparitions need 3 nights in one and 2 in the other": seasons == 2 and (most < 3 or second < 2),
        "3 or 4 apparitions need 3 nights in one": seasons in (3, 4) and most < 3,
        "5 or more apparitions need 3 nights in one or 2 in each of two": seasons > 4 and most < 3 and second < 2,
        "unbound orbit": orbit["e"] >= 1,
        "3 nights with rms over 0.25 arcsec and a poor orbit": len(nights) == 3 and arc < 15 and rough and poor,
        "arc under 10 days with rms over 0.25 arcsec and a poor orbit": len(nights) > 3 and arc < 10 and rough and poor,
    }
    return next((rule for rule, broken in rules.items() if broken), "")


def identification(orbit: Mapping[str, Any], tracklets: Sequence[tuple[str, float, str]]) -> dict[str, Any]:
    """One link, from (trkSub, MJD in UTC of any detection, station) for each tracklet."""
    dates = iso_dates(np.array([mjd for _, mjd, _ in tracklets]), "D")
    since_perihelion = np.radians((orbit["mean_anomaly_deg"] + 180) % 360 - 180) * np.sqrt(orbit["a_au"] ** 3 / MU)
    return {
        "trksubs": [
            [name, date.replace("-", ""), station] for (name, _, station), date in zip(tracklets, dates, strict=True)
        ],
        "orbit": {
            "epoch": orbit["epoch_mjd_tt"] + MJD_ZERO,
            "pericenter_distance": orbit["q_au"],
            "eccentricity": orbit["e"],
            "inclination": orbit["i_deg"],
            "lon_asc_node": orbit["node_deg"],
            "arg_pericenter": orbit["peri_deg"],
            "pericenter_time": orbit["epoch_mjd_tt"] + MJD_ZERO - since_perihelion,
        },
    }


def submitter_header(name: str, email: str) -> dict[str, str]:
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    if not plain.isascii() or set(plain) & set("{}[]"):
        raise InputError(f"the MPC takes a submitter's name in plain letters, without braces or brackets: {name!r}")
    return {"name": plain, "email": email}


def identification_files(links: Sequence[dict[str, Any]], header: dict[str, str]) -> dict[str, bytes]:
    files = {}
    for number, start in enumerate(range(0, len(links), BATCH), 1):
        batch = {f"link_{k}": link for k, link in enumerate(links[start : start + BATCH])}
        files[f"mpc_identifications_{number:03d}.json"] = json.dumps(
            {"header": header, "links": batch}, indent=1
        ).encode()
    return files
