"""Puts a result's tables into the page. It needs no network, and draws one linkage at a time."""

import base64
import json
from importlib.resources import files
from typing import Any

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.brightness import visual_magnitudes
from keplink_jax.astrometry.centres import SUN
from keplink_jax.astrometry.orbit_classes import NEAR_EARTH_AU, orbit_classes
from keplink_jax.io.results.mpc import LONE_ENDS
from keplink_jax.io.results.orbit_columns import ANGLE_SIGMAS, ELEMENTS
from keplink_jax.io.results.unusual import centres_in, is_interstellar, unusual_remarks
from keplink_jax.runtime.groups import factorize, run_starts

_SCRIPTS = ("data.js", "drawing.js", "sky.js", "linkage.js", "overview.js", "list.js")
_TEXTS = ("linkage", "status", "note", "mpc_rule", "designations", "known_object")
_EXACT = ("epoch_mjd_tt", *ELEMENTS, "q_au")
_ROUGH = (
    *("n_nights", "n_observations", "n_rejected", "arc_days", "rms_arcsec", "log_odds"),
    *("probability", "h_mag", "sigma_a_au", "sigma_e", "sigma_i_deg", "sigma_q_au", *ANGLE_SIGMAS),
)
# A detection as data.js reads it. A browser would take seconds to parse a million as JSON. Its 30
# bytes are 40 letters of base64, so any linkage's can be decoded without the others.
_DETECTION = np.dtype(
    [
        ("mjd_utc", "<f8"),
        *((name, "<f4") for name in ("ra_deg", "dec_deg")),
        *(
            (f"{kind}_{axis}_arcsec", "<f2")
            for kind in ("residual", "sigma")
            for axis in ("ra", "dec")
        ),
        *((name, "<f2") for name in ("visual", "expected_magnitude")),
        ("flags", "<u2"),  # 1: rejected; 2: the first of its tracklet
    ]
)
# Detections are most of the file. They come in pieces of so many linkages, all but the first after
# the script, so that the page works while a browser still reads them.
_LINKAGES_PER_PIECE = 1000
_LARGEST_HALF = float(np.finfo(np.float16).max)


def _numbers(table: pa.Table, name: str) -> np.ndarray:
    """An earlier release has fewer columns."""
    present = name in table.column_names
    return table[name].to_numpy().astype(float) if present else np.full(len(table), np.nan)


def _texts(table: pa.Table, name: str) -> np.ndarray:
    return table[name].to_numpy() if name in table.column_names else np.full(len(table), "", object)


def _shortened(values: np.ndarray, digits: int) -> list[float | None]:
    return [float(f"{own:.{digits}g}") if abs(own) < np.inf else None for own in values.tolist()]


def _linkage_columns(linkages: pa.Table) -> dict[str, list[Any]]:
    shape = (_numbers(linkages, name) for name in ELEMENTS[:3])
    classes, centre = orbit_classes(*shape), centres_in(linkages)
    classes[is_interstellar(linkages)] = "interstellar"
    return {
        **{name: _texts(linkages, name).tolist() for name in _TEXTS},
        **{name: _shortened(_numbers(linkages, name), 10) for name in _EXACT},
        **{name: _shortened(_numbers(linkages, name), 6) for name in _ROUGH},
        "orbit_class": np.where(centre == SUN, classes, "orbits " + centre).tolist(),
        "orbits_sun": (centre == SUN).astype(int).tolist(),
    }


def _detections(residuals: pa.Table, begins_tracklet: np.ndarray) -> np.ndarray:
    packed = np.zeros(len(residuals), _DETECTION)
    visual = visual_magnitudes(_numbers(residuals, "mag"), _texts(residuals, "band"))
    for name in _DETECTION.names[:-1]:  # type: ignore[index]
        values = visual if name == "visual" else _numbers(residuals, name)
        packed[name] = values if name == "mjd_utc" else values.clip(-_LARGEST_HALF, _LARGEST_HALF)
    packed["flags"] = (_numbers(residuals, "rejected") == 1) + 2 * begins_tracklet
    return packed


def _pieces(detections: np.ndarray, owner: np.ndarray, linkages: int) -> list[str]:
    begins = np.searchsorted(owner, range(_LINKAGES_PER_PIECE, linkages, _LINKAGES_PER_PIECE))
    letters = (base64.b64encode(own.tobytes()).decode() for own in np.split(detections, begins))
    return [
        f'<script id="piece-{k}" type="text/plain">{own}</script>' for k, own in enumerate(letters)
    ]


def render_report(linkages: pa.Table, residuals: pa.Table, record: dict[str, Any]) -> bytes:
    names = np.concatenate([_texts(linkages, "linkage"), _texts(residuals, "linkage")])
    owner = factorize(names).which[len(linkages) :]
    order = np.argsort(owner, kind="stable")
    residuals, owner = residuals.take(order), owner[order]
    tracklet = _texts(residuals, "tracklet")
    first = np.union1d(run_starts(owner), run_starts(factorize(tracklet).which))
    data = {
        "linkages": _linkage_columns(linkages),
        "sizes": {
            "detections": np.bincount(owner, minlength=len(linkages)).tolist(),
            "tracklets": np.bincount(owner[first], minlength=len(linkages)).tolist(),
        },
        "tracklets": tracklet[first].tolist(),
        "stations": _texts(residuals, "station")[first].tolist(),
        "linkages_per_piece": _LINKAGES_PER_PIECE,
        "mendable_rule": LONE_ENDS,
        "near_earth_au": NEAR_EARTH_AU,
        "counts": record["counts"],
        "false": record.get("expected_false_linkages"),
        "finished": record.get("finished", True),
        "inputs": record["inputs"],
        "warnings": [
            *unusual_remarks(linkages),
            *(record.get("suspicions") or record.get("warnings", [])),
        ],
    }
    detections = _detections(residuals, np.isin(np.arange(len(owner)), first))
    folder, (first_piece, *others) = files(__package__), _pieces(detections, owner, len(linkages))
    parts = {
        "STYLE": folder.joinpath("style.css").read_text("utf-8"),
        "SCRIPT": "\n".join(folder.joinpath(name).read_text("utf-8") for name in _SCRIPTS),
        "FIRST_PIECE": first_piece,
        "OTHER_PIECES": "\n".join(others),
        # With no "<" left, no name can close the script element. The page only sets textContent.
        "DATA": json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    }
    return folder.joinpath("page.html").read_text("utf-8").format_map(parts).encode()
