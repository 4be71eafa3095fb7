"""Puts a result's tables into the page. It needs no network, and draws one linkage at a time."""

import base64
import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from importlib.resources import files
from itertools import chain
from string import Formatter
from typing import IO, Any

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.brightness import visual_magnitudes
from keplink_jax.astrometry.centres import SUN
from keplink_jax.astrometry.observers import nights_at
from keplink_jax.astrometry.orbit_classes import NEAR_EARTH_AU, orbit_classes
from keplink_jax.io.results.members import EVIDENCE, HAS_RIVAL, HAS_THREE_NIGHTS
from keplink_jax.io.results.mpc import LONE_ENDS
from keplink_jax.io.results.orbit_columns import ANGLE_SIGMAS, ELEMENTS, OBSERVER
from keplink_jax.io.results.pieces import LINKAGES_AT_ONCE, with_their_residuals
from keplink_jax.io.results.unusual import centres_in, is_interstellar, unusual_remarks
from keplink_jax.runtime.groups import factorize, run_starts

_SCRIPTS = (
    *("data.js", "drawing.js", "sky.js", "evidence.js", "linkage.js", "overview.js"),
    *("ticks.js", "filters.js", "address.js", "list.js"),
)
_TEXTS = ("linkage", "status", "note", "mpc_rule", "designations", "known_object", "change")
_EXACT = ("epoch_mjd_tt", *ELEMENTS, "q_au")
_ROUGH = (
    *("n_nights", "n_observations", "n_rejected", "arc_days", "rms_arcsec", "log_odds"),
    *("probability", "h_mag", "sigma_a_au", "sigma_e", "sigma_i_deg", "sigma_q_au", *ANGLE_SIGMAS),
)
# A detection as data.js reads it. A browser would take seconds to parse a million as JSON. Its 33
# bytes are 44 letters of base64, so any linkage's can be decoded without the others.
_DETECTION = np.dtype(
    [
        ("mjd_utc", "<f8"),
        *((name, "<f4") for name in ("ra_deg", "dec_deg")),
        *(
            (f"{kind}_{axis}_arcsec", "<f2")
            for kind in ("residual", "sigma")
            for axis in ("ra", "dec")
        ),
        *((name, "<f2") for name in ("visual", "expected_magnitude", *EVIDENCE)),
        # 1: rejected; 2: the first of its tracklet; 4 times its day's number less its night's.
        ("flags", "u1"),
    ]
)
# Detections are most of the file. They come in pieces of so many linkages, all but the first after
# the script, so that the page works while a browser still reads them.
_LINKAGES_PER_PIECE = LINKAGES_AT_ONCE // 10
_OF_RESIDUALS = (
    "linkage",
    "tracklet",
    "station",
    "mag",
    "band",
    "rejected",
    "mjd_tt",
    *OBSERVER,
    *(_DETECTION.names or ()),
)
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
    first = residuals.filter(begins_tracklet)
    position = np.column_stack([_numbers(first, name) for name in OBSERVER])
    night = nights_at(position, _numbers(first, "mjd_tt"), _numbers(first, "mjd_utc"))
    behind = np.floor(packed["mjd_utc"]) - night[np.cumsum(begins_tracklet) - 1]
    packed["flags"] = (_numbers(residuals, "rejected") == 1) + 2 * begins_tracklet
    packed["flags"] += 4 * behind.clip(0, 63).astype(np.uint8)
    return packed


def _pieces(detections: np.ndarray, owner: np.ndarray, linkages: int) -> list[bytes]:
    begins = np.searchsorted(owner, range(_LINKAGES_PER_PIECE, linkages, _LINKAGES_PER_PIECE))
    return [base64.b64encode(own.tobytes()) for own in np.split(detections, begins)]


def _as_json(value: object) -> bytes:
    """With no "<" left, no name can close the script element. The page only sets textContent."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c").encode()


class _Lists:
    """Lists by name that grow as JSON, which takes a tenth of the memory of Python's objects."""

    def __init__(self) -> None:
        self._parts: dict[str, list[bytes]] = defaultdict(list)

    def extend(self, **lists: list[Any]) -> None:
        for name, values in lists.items():
            parts = self._parts[name]
            parts += [b"," * bool(parts) + _as_json(values)[1:-1]] if values else []

    def members(self) -> Iterator[bytes]:
        """Of a JSON object."""
        for k, (name, parts) in enumerate(self._parts.items()):
            yield from (b"," * bool(k), _as_json(name), b":[", *parts, b"]")


def _data(
    linkages: pa.Table, residuals: pa.Table, record: dict[str, Any]
) -> tuple[list[bytes], list[bytes]]:
    """The parts of the page's JSON, and the pieces of its detections."""
    columns, sizes, tracklets, pieces = _Lists(), _Lists(), _Lists(), []
    fingerprint = hashlib.sha256()  # of each linkage's tracklets, by name and place
    for own, seen in with_their_residuals(linkages, residuals, _OF_RESIDUALS):
        names = np.concatenate([_texts(own, "linkage"), _texts(seen, "linkage")])
        owner = factorize(names).which[len(own) :]
        order = np.argsort(owner, kind="stable")
        seen, owner = seen.take(order), owner[order]
        tracklet = _texts(seen, "tracklet")
        first = np.union1d(run_starts(owner), run_starts(factorize(tracklet).which))
        begins = _numbers(seen, "ra_deg")[first].astype(np.float32).view(np.uint32).tolist()
        held = zip(_texts(seen, "linkage")[first], tracklet[first], begins, strict=True)
        fingerprint.update("".join(f"{a} {b} {c}\n" for a, b, c in held).encode())
        columns.extend(**_linkage_columns(own))
        sizes.extend(
            detections=np.bincount(owner, minlength=len(own)).tolist(),
            tracklets=np.bincount(owner[first], minlength=len(own)).tolist(),
        )
        tracklets.extend(
            tracklets=tracklet[first].tolist(), stations=_texts(seen, "station")[first].tolist()
        )
        pieces += _pieces(_detections(seen, np.isin(np.arange(len(owner)), first)), owner, len(own))
    others = {
        "fingerprint": fingerprint.hexdigest()[:16],
        "linkages_per_piece": _LINKAGES_PER_PIECE,
        "mendable_rule": LONE_ENDS,
        "notes": {"rival": HAS_RIVAL, "three_nights": HAS_THREE_NIGHTS},
        "near_earth_au": NEAR_EARTH_AU,
        "counts": record["counts"],
        "false": record.get("expected_false_linkages"),
        "finished": record.get("finished", True),
        "inputs": record["inputs"],
        "news": record.get("archive", {}).get("news", []),
        "warnings": [
            *unusual_remarks(linkages),
            *(record.get("suspicions") or record.get("warnings", [])),
        ],
    }
    nested = [b'{"linkages":{', *columns.members(), b'},"sizes":{', *sizes.members(), b"},"]
    return [*nested, *tracklets.members(), b",", _as_json(others)[1:]], pieces


def with_their_changes(linkages: pa.Table, changes: pa.Table | None) -> pa.Table:
    """In one more column, the last change of each."""
    if changes is None:
        return linkages
    last = dict(zip(*(changes[name].to_pylist() for name in ("linkage", "change")), strict=True))
    own = [last.get(name, "") for name in linkages["linkage"].to_pylist()]
    return linkages.append_column("change", pa.array(own, pa.string()))


def write_report(
    linkages: pa.Table, residuals: pa.Table, record: dict[str, Any], file: IO[bytes]
) -> None:
    folder, (data, pieces) = files(__package__), _data(linkages, residuals, record)
    tagged = (
        b'<script id="piece-%d" type="text/plain">%b</script>\n' % own for own in enumerate(pieces)
    )
    parts: dict[str | None, Iterable[bytes]] = {
        "STYLE": [folder.joinpath("style.css").read_bytes()],
        "SCRIPT": [b"\n".join(folder.joinpath(name).read_bytes() for name in _SCRIPTS)],
        "DATA": data,
        "FIRST_PIECE": [next(tagged)],
        "OTHER_PIECES": tagged,
        None: [],
    }
    for text, name, _, _ in Formatter().parse(folder.joinpath("page.html").read_text("utf-8")):
        file.writelines(chain([text.encode()], parts[name]))
