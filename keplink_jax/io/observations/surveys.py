"""Tables of Sorcha's, and of ZTF's and Rubin's alerts, put into the names of `columns.py`."""

import re
from collections.abc import Callable, Mapping, Sequence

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
_RUBIN = ("diaSourceId", "midpointMjdTai", "ra", "dec", "psfFlux", "band")
_RUBIN_PREFIX = re.compile(r"^(?:diaSource[._]|r:)")
_DP02 = {
    "midpointMjdTai": ("midPointTai",),
    "dec": ("decl",),
    "decErr": ("declErr",),
    "ra_dec_Cov": ("ra_decl_Cov",),
    "psfFlux": ("psFlux",),
    "band": ("filterName",),
}
_ZTF_BANDS = np.array(["", "g", "r", "i"], object)  # by `fid`
_ZTF_EXPOSURE_S = 30.0

# Those by which a line is known for a header.
HEADERS = {
    *(plain(name) for names in (*_SORCHA.values(), *_DP02.values()) for name in names),
    *(plain(prefix + name) for name in _ZTF for prefix in ("", "candidate", "i")),
    *(plain(prefix + name) for name in _RUBIN for prefix in ("diaSource", "r")),
}


def _add(table: InputTable, name: str, values: np.ndarray) -> None:
    table.headers, table.cells = [*table.headers, name], [*table.cells, pa.array(values)]


def _rename(table: InputTable, column: int, name: str) -> None:
    table.headers = [name if k == column else own for k, own in enumerate(table.headers)]


def _rename_all(
    table: InputTable, names: Mapping[str, Sequence[str]], is_mapped: Callable[[str], bool]
) -> None:
    for name, own_names in names.items():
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


def _without_repeats(names: list[str]) -> list[str]:
    """An alert has its key twice, outside its detection and within."""
    return ["" if name in names[:k] else name for k, name in enumerate(names)]


def _translate_rubin_alerts(table: InputTable, is_mapped: Callable[[str], bool]) -> None:
    """A `diaObjectId` names a place too. An `ssObjectId` groups them only if they all have one."""
    for name in ("diaObjectId", "ssObjectId"):
        if (column := table.find(name)) is not None and not is_mapped(name):
            is_whole = name == "ssObjectId" and not {"", "0"} & set(table.words(column))
            _rename(table, column, name * is_whole)


def translate(table: InputTable, is_mapped: Callable[[str], bool]) -> str | None:
    """Changes a survey's table in place, and returns its usual station.

    `is_mapped` tells the names for which the user has chosen a column. Those stay as chosen.
    """
    if table.find("fieldMJD_TAI") is not None:
        _rename_all(table, _SORCHA, is_mapped)
        return "X05"
    bare = [_ZTF_PREFIX.sub("", header) for header in table.headers]
    if {"candid", "magpsf"} & set(map(plain, bare)) and "jd" in map(plain, bare):
        table.headers = _without_repeats(bare)
        _translate_ztf(table, is_mapped)
        return "I41"
    bare = [_RUBIN_PREFIX.sub("", header) for header in table.headers]
    if bare != table.headers and {"midpointmjdtai", "midpointtai"} & set(map(plain, bare)):
        table.headers = _without_repeats(bare)
        _translate_rubin_alerts(table, is_mapped)
    if table.find("midPointTai") is not None:
        _rename_all(table, _DP02, is_mapped)
    return None
