"""Files that refer to tracklets by name: pairs or triplets to solve, and a survey's truth."""

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from keplink_jax.io.source import FilePath
from keplink_jax.io.tabular.read import read_table

TRUTH_COLUMNS = ("tracklet", "object", "night")
DETECTION_TRUTH_COLUMNS = ("detection_id", "object", "night")
_UNKNOWN = "which is no tracklet of the input; `keplink attributables` lists their names"


def read_tracklet_list(
    path: FilePath, names: np.ndarray, size: int
) -> Int[np.ndarray, "rows size"]:
    """The pairs or triplets that a file lists, as indices into `names`."""
    index = {name: k for k, name in enumerate(names)}
    headers, parts = [f"tracklet_{k + 1}" for k in range(size)], []
    for table in read_table(path, *headers):
        found: list[np.ndarray] = []
        for column in table.require(*headers):
            own = np.array([index.get(name, -1) for name in table.text(column)], np.int64)
            table.refuse(own < 0, column, _UNKNOWN)
            repeated = np.array([own == other for other in found]).any(axis=0)
            table.refuse(repeated & (own >= 0), column, "twice in its row")
            found.append(own)
        table.ledger.stop_if_bad()
        parts.append(np.column_stack(found))
    return np.concatenate(parts)


def read_truth(path: FilePath) -> pa.Table:
    """Of tracklets; or of detections, if it has their keys and no tracklets."""
    tables = read_table(path, "object", "night")
    raw = tables[0].find("tracklet") is None and tables[0].find("detection_id") is not None
    names = DETECTION_TRUTH_COLUMNS if raw else TRUTH_COLUMNS
    columns = {
        name: np.concatenate([table.text(*table.require(name)) for table in tables])
        for name in names
    }
    tables[-1].ledger.stop_if_bad()
    return pa.table({name: pa.array(cells, pa.string()) for name, cells in columns.items()})
