"""One HTML file that shows a run. It needs no network, and draws one linkage at a time."""

import json
from importlib.resources import files
from typing import Any

import numpy as np
import pyarrow as pa

from keplink_jax.io.results.orbit_columns import ELEMENTS

_LINKAGE = (
    "linkage",
    "status",
    "note",
    "n_nights",
    "n_observations",
    "arc_days",
    "rms_arcsec",
    "log_odds",
    "mpc_rule",
    "probability",
    "h_mag",
)
_RESIDUAL = (
    "linkage",
    "tracklet",
    "station",
    "mjd_utc",
    "residual_ra_arcsec",
    "residual_dec_arcsec",
    "rejected",
)


def _columns(table: pa.Table, names: tuple[str, ...]) -> dict[str, list[object]]:
    def shortened(value: object) -> object:
        return (
            (round(value, 4) if np.isfinite(value) else None) if isinstance(value, float) else value
        )

    present = [name for name in names if name in table.column_names]  # an earlier release has fewer
    return {name: [shortened(value) for value in table[name].to_pylist()] for name in present}


def render_report(linkages: pa.Table, residuals: pa.Table, record: dict[str, Any]) -> bytes:
    data = {
        "linkages": _columns(linkages, (*_LINKAGE, *ELEMENTS, "x_au", "y_au")),
        "residuals": _columns(residuals, _RESIDUAL),
        "counts": record["counts"],
        "false": record.get("expected_false_linkages"),
        "finished": record.get("finished", True),
        "inputs": [source["name"] for source in record["inputs"]],
    }
    # With no "<" left, no name can close the script element. The page only ever sets textContent.
    payload = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    page = files("keplink_jax.io.results").joinpath("report.html").read_text("utf-8")
    return page.replace("{{DATA}}", payload).encode()
