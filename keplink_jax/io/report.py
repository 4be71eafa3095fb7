"""One HTML file that shows a run. It needs no network, and draws only the linkage that is being looked at."""

import json
from importlib.resources import files
from typing import Any

import numpy as np
import pyarrow as pa

from keplink_jax.io.orbit_columns import ELEMENTS

_LINKAGE = ("linkage", "status", "note", "n_nights", "n_observations", "arc_days", "rms_arcsec", "log_odds", "mpc_rule")
_RESIDUAL = ("linkage", "tracklet", "station", "mjd_utc", "residual_ra_arcsec", "residual_dec_arcsec", "rejected")


def _columns(table: pa.Table, names: tuple[str, ...]) -> dict[str, list[Any]]:
    def shortened(value: Any) -> Any:
        return (round(value, 4) if np.isfinite(value) else None) if isinstance(value, float) else value

    return {name: [shortened(value) for value in table[name].to_pylist()] for name in names}


def render_report(linkages: pa.Table, residuals: pa.Table, record: dict[str, Any]) -> bytes:
    data = {
        "linkages": _columns(linkages, (*_LINKAGE, *ELEMENTS, "x_au", "y_au")),
        "residuals": _columns(residuals, _RESIDUAL),
        "counts": record["counts"],
        "inputs": [source["name"] for source in record["inputs"]],
    }
    # With no "<" left, no name can close the script element; the page itself only ever sets textContent.
    payload = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    return files("keplink_jax.io").joinpath("report.html").read_text("utf-8").replace("{{DATA}}", payload).encode()
