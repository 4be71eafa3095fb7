"""Tables as Sorcha writes them and as ZTF's alerts come, put into the names of `columns.py`."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from keplink_jax.io.tabular.input_table import InputTable, plain
from keplink_jax.kernels.constants import DAY_S

# Sorcha's names for each column, the best first. They have changed between its versions.
_SORCHA = {
    "ra_deg": ("AstRA(deg)",),
    "dec_deg": ("AstDec(deg)",),
    "sigma_deg": ("astrometricSigma_deg",),
    "mag": ("trailedSourceMag", "observedTrailedSourceMag", "PSFMag", "observedPSFMag"),
    "band": ("optFilter",),
}
_ZTF = ("candid", "jd", "ra", "dec", "magpsf", "fid", "exptime", "objectId")
# Before each name where alerts were flattened, or came through the Fink broker.
_ZTF_PREFIX = re.compile(r"^(?:candidate[._]|i:)")
_ZTF_BANDS = np.array(["", "g", "r", "i"], object)  # by `fid`
_ZTF_EXPOSURE_S = 30.0

# Those by which a line is known for a header.
HEADERS = {
    *(plain(name) for names in _SORCHA.values() for name in names),
    *(plain(prefix + name) for name in _ZTF for prefix in ("", "candidate", "i")),
}


def _add(table: InputTable, name: str, values: np.ndarray) -> None:
    table.headers, table.cells = [*table.headers, name], [*table.cells, pa.array(values)]


def _rename(table: InputTable, column: int, name: str) -> None:
    table.headers = [name if k == column else own for k, own in enumerate(table.headers)]


def _translate_sorcha(table: InputTable, is_mapped: Callable[[str], bool]) -> None:
    for name, own_names in _SORCHA.items():
        column = table.find(*own_names)
        if column is not None and not is_mapped(name) and table.find(name) is None:
            _rename(table, column, name)


def _translate_ztf(table: InputTable, is_mapped: Callable[[str], bool]) -> None:
    if (start := table.find("jd")) is not None and not is_mapped("jd"):
        seconds = np.nan_to_num(table.numbers(table.find("exptime")), nan=_ZTF_EXPOSURE_S)
        _add(table, "jd_utc", table.numbers(start, required=True) + seconds / 2 / DAY_S)
    if (column := table.find("fid")) is not None and table.find("band", "filter") is None:
        fid = table.numbers(column)
        _add(table, "band", _ZTF_BANDS[np.where(np.isin(fid, (1, 2, 3)), fid, 0).astype(int)])
    if (column := table.find("magpsf")) is not None and table.find("mag") is None:
        _rename(table, column, "mag")
    # It names a place on the sky, and so is new for each detection of a moving object.
    if (column := table.find("objectId")) is not None and not is_mapped("objectId"):
        _rename(table, column, "")


def translate(table: InputTable, is_mapped: Callable[[str], bool]) -> str | None:
    """Changes a survey's table in place, and returns its usual station.

    `is_mapped` tells the names for which the user has chosen a column. Those stay as chosen.
    """
    if table.find("fieldMJD_TAI") is not None:
        _translate_sorcha(table, is_mapped)
        return "X05"
    bare = [_ZTF_PREFIX.sub("", header) for header in table.headers]
    if {"candid", "magpsf"} & set(map(plain, bare)) and "jd" in map(plain, bare):
        # An alert has its `candid` twice, outside its candidate and within.
        table.headers = ["" if name in bare[:k] else name for k, name in enumerate(bare)]
        _translate_ztf(table, is_mapped)
        return "I41"
    return None
