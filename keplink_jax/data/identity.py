"""Lasting identities: 64-bit numbers that come from the astrometry, and names made of them.

A detection's comes from its station, time and place. A tracklet's or a linkage's is the sum of its
detections'. So neither a name, a file nor the order of rows changes one, and nor does other input.
Checkpoints and archives store these numbers: a change here is a change of their formats.
"""

import zlib
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
from jaxtyping import Shaped, UInt64

from keplink_jax.astrometry.records import Records
from keplink_jax.kernels.constants import DAY_S
from keplink_jax.runtime.groups import Ragged, factorize, rank_in_group

# Times and angles are rounded to these, so that the last bits of a conversion do not matter.
_TIME_STEP_DAYS, _ANGLE_STEP_DEG = 1e-3 / DAY_S, 1e-7
# A name is "k" and six of these, as `FORMED_NAME` says: a valid trkSub that fits an 80-column
# record, and in lower case so that it cannot be read as a packed designation.
_NAME_LETTERS, _NAME_LENGTH = np.frombuffer(b"0123456789abcdefghijklmnopqrstuvwxyz", np.uint8), 6


def _scrambled(x: UInt64[np.ndarray, "n"]) -> UInt64[np.ndarray, "n"]:
    """One step of SplitMix64 (Steele, Lea and Flood 2014): each bit changes half of the others."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> 27) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> 31


def detection_ids(records: Records) -> UInt64[np.ndarray, "rows"]:
    codes, which = factorize(records.station)
    ids = np.array([zlib.crc32(code.encode()) for code in codes], np.uint64)[which]
    for column, step in (
        (records.mjd_utc, _TIME_STEP_DAYS),
        (records.ra_deg, _ANGLE_STEP_DEG),
        (records.dec_deg, _ANGLE_STEP_DEG),
    ):
        ids = _scrambled(_scrambled(ids) + np.rint(column / step).astype(np.int64).view(np.uint64))
    return ids


def row_digests(
    ids: UInt64[np.ndarray, "rows"], *columns: np.ndarray
) -> UInt64[np.ndarray, "rows"]:
    """Of what each of these detections holds. Their sum is a digest of all, in any order."""
    for column in columns:
        if column.dtype == object:
            texts, which = factorize(column)
            bits = np.array([zlib.crc32(own.encode()) for own in texts], np.uint64)[which]
        else:
            bits = np.nan_to_num(column + 0.0, nan=np.inf).view(np.uint64)
        ids = _scrambled(_scrambled(ids) + bits)
    return ids


def ids_of_rows(table: pa.Table) -> UInt64[np.ndarray, "rows"]:
    """The same for a result's residuals, or its table of known objects."""
    seen = {name: table[name].to_numpy() for name in ("station", "mjd_utc", "ra_deg", "dec_deg")}
    return detection_ids(Records.of(np.arange(len(table)), 0, **seen))


def group_ids(ids: Ragged) -> UInt64[np.ndarray, "groups"]:
    """Of tracklets from those of their detections, or of linkages from those of their tracklets."""
    return ids.fold(np.add)


def made_distinct(ids: UInt64[np.ndarray, "n"], names: np.ndarray) -> UInt64[np.ndarray, "n"]:
    """The same detections may come under several names. The first in the alphabet keeps the id."""
    _, which, count = np.unique(ids, return_inverse=True, return_counts=True)
    copies = np.flatnonzero(count[which] > 1)
    copies = copies[np.lexsort((names[copies].astype(str), ids[copies]))]
    distinct = ids.copy()
    distinct[copies] += rank_in_group(ids[copies]).astype(np.uint64)
    return distinct


def _spelled(ids: UInt64[np.ndarray, "n"]) -> list[str]:
    base = len(_NAME_LETTERS)
    digits = ids[:, None] // base ** np.arange(_NAME_LENGTH, dtype=np.uint64) % base
    letters = _NAME_LETTERS[digits].view(f"S{_NAME_LENGTH}").ravel()
    return ["k" + own for own in letters.astype(str).tolist()]


def other_names(names: Sequence[str]) -> list[str]:
    """For formed tracklets whose names turn out to be taken."""
    return _spelled(_scrambled(np.array([int(name, 36) for name in names], np.uint64)))


def names_for(ids: UInt64[np.ndarray, "n"], taken: Iterable[str]) -> Shaped[np.ndarray, "n"]:
    """A name for each id, which is the same in every run unless another tracklet has it.

    That happens to one in 4,000 among a million. The larger id then takes its next name.
    """
    distinct, which = np.unique(ids, return_inverse=True)
    names, used = _spelled(distinct), set(taken)
    for k in range(len(names)):
        while names[k] in used:
            distinct[k : k + 1] = _scrambled(distinct[k : k + 1])
            (names[k],) = _spelled(distinct[k : k + 1])
        used.add(names[k])
    return np.array(names, object)[which]
