"""Which detections form a tracklet, and what it is called."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int
from scipy.sparse.csgraph import connected_components

from keplink_jax.astrometry.records import Ledger, Records
from keplink_jax.astrometry.timescales import iso_dates
from keplink_jax.kernels.constants import ARCSEC, DAY_S
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.runtime.groups import factorize, group_numbers, run_starts

# A key may span a local noon, as a spacecraft's does. One that lasts longer names an object.
_LONGEST_TRACKLET_DAYS = 2.0
# days and rad. The same detection in two formats differs by the coarser one's rounding.
SAME_TIME, SAME_PLACE = 0.5 / DAY_S, 0.3 * ARCSEC
_SAME_FRAME = 1e-3 / DAY_S  # days; within one file, since a fast camera's frames are no copies
# A step this long (rad), and this many times as fast as the tracklet's slowest, is no one motion.
_JUMP, _JUMP_RATE_RATIO = np.radians(0.2), 20.0
_LEAST_WAIT = 1e-9  # days; times may be equal
DUPLICATES = "duplicated observations dropped"
_MOST_TO_SPLIT = 2000  # detections; splitting compares each with all the others


class Grouping(NamedTuple):
    rows: Int[np.ndarray, "kept"]  # of the records, sorted by tracklet and time
    tracklet: Int[np.ndarray, "kept"]  # the number of each one's


def _by_name(records: Records, night: np.ndarray) -> np.ndarray:
    """A number for each key, or else for each name, station and night."""
    keyed = records.track_id != ""
    label = group_numbers(
        keyed,
        factorize(np.where(keyed, records.track_id, records.name)).which,
        factorize(np.where(keyed, "", records.designation)).which,
        factorize(records.station).which,
    )
    first, last = np.full(label.max() + 1, np.inf), np.full(label.max() + 1, -np.inf)
    np.minimum.at(first, label, records.mjd_tt)
    np.maximum.at(last, label, records.mjd_tt)
    whole = keyed & ((last - first)[label] < _LONGEST_TRACKLET_DAYS)
    return group_numbers(label, np.where(whole, 0, night))


def group_tracklets(records: Records, night: np.ndarray, ledger: Ledger) -> Grouping:
    tracklet = _by_name(records, night)
    sight = records.sight()
    # Of two copies of a detection the one that states its errors sorts first, and stays.
    keys = (tracklet, records.mjd_tt, records.ra_deg, records.dec_deg, np.isnan(records.rms_ra))
    table = pa.table({str(k): key for k, key in enumerate(keys)})
    ascending = [(name, "ascending") for name in table.column_names]
    order = pc.sort_indices(table, ascending).to_numpy().astype(np.int64)

    step, wait = length(np.diff(sight[order], axis=0)), np.diff(records.mjd_tt[order])
    close = (np.diff(tracklet[order]) == 0) & (wait < SAME_TIME) & (step < SAME_PLACE)
    repeated = close & ((wait < _SAME_FRAME) | (np.diff(records.source[order]) != 0))
    ledger.count(DUPLICATES, repeated.sum())
    order = order[np.append(True, ~repeated)]
    alone = np.flatnonzero(records.unnamed)
    tracklet[alone] = tracklet.max() + 1 + alone

    part = _split_jumps(
        tracklet[order], sight=sight[order], time=records.mjd_tt[order], ledger=ledger
    )
    tracklet = group_numbers(tracklet[order], part)
    regrouped = np.argsort(tracklet, kind="stable")
    return Grouping(rows=order[regrouped], tracklet=tracklet[regrouped])


def first_copies(records: Records) -> Int[np.ndarray, "rows"]:
    """The first row with each one's `detection_id`, station, time and place; else its own."""
    first, keyed = np.arange(len(records)), np.flatnonzero(records.detection_id != "")
    key = factorize(records.detection_id[keyed]).which
    if len(keyed := keyed[np.bincount(key)[key] > 1]):
        own = records[keyed]
        texts = (factorize(text).which for text in (own.detection_id, own.station))
        numbers = (own.mjd_utc, own.ra_deg, own.dec_deg)
        same = group_numbers(*texts, *(np.unique(x, return_inverse=True)[1] for x in numbers))
        first[keyed] = keyed[np.unique(same, return_index=True)[1][same]]
    return first


def _joined(sight: np.ndarray, time: np.ndarray) -> Bool[np.ndarray, "n n"]:
    """Which detections lie close together, or follow each other as the steps about them do.

    An object that falls toward the Earth speeds up a thousandfold in a night, but smoothly.
    """
    step = length(sight[:, None] - sight[None, :])
    rate = step / np.maximum(np.abs(time[:, None] - time), _LEAST_WAIT)
    np.fill_diagonal(rate, np.inf)
    joined = step < _JUMP
    for k in np.flatnonzero(~np.diagonal(joined, 1)).tolist():
        about = slice(max(k - 2, 0), k + 4)
        smooth = rate[k, k + 1] <= _JUMP_RATE_RATIO * rate[about, about].min()
        if not smooth and 0 < k < len(time) - 2:  # over a long gap, its speed lies between theirs
            before, across, after = np.diff(sight[k - 1 : k + 3], axis=0)
            ahead = all(dot(across, own) > 0 for own in (before, after))
            smooth = ahead and rate[k, k + 1] <= max(rate[k - 1, k], rate[k + 1, k + 2])
        joined[k, k + 1] = smooth
    return joined


def _split_jumps(
    tracklet: np.ndarray, sight: np.ndarray, time: np.ndarray, ledger: Ledger
) -> np.ndarray:
    """A number for each row, to tell apart objects that share a name, station and night."""
    starts, row = run_starts(tracklet), np.arange(len(time))
    slowest, fastest_jump = np.full(len(starts), np.inf), np.zeros(len(starts))
    for lag in (1, 2):  # the detections of two objects may alternate
        later = np.minimum(row + lag, len(time) - 1)
        inside, step = (tracklet[later] == tracklet) & (later > row), length(sight[later] - sight)
        rate = step / np.maximum(time[later] - time, _LEAST_WAIT)
        jumps = np.where(inside & (step > _JUMP), rate, 0)
        slowest = np.minimum(slowest, np.minimum.reduceat(np.where(inside, rate, np.inf), starts))
        fastest_jump = np.maximum(fastest_jump, np.maximum.reduceat(jumps, starts))
    ends = np.append(starts[1:], len(tracklet))
    suspect = (fastest_jump > _JUMP_RATE_RATIO * slowest) & (ends - starts < _MOST_TO_SPLIT)
    part = np.zeros(len(tracklet), np.int64)
    for rows in map(slice, starts[suspect], ends[suspect]):
        pieces, part[rows] = connected_components(_joined(sight[rows], time[rows]))
        ledger.count("names used for several objects in one night, split", pieces > 1)
    return part


def tracklet_names(
    first: Records, *, night: np.ndarray, size: np.ndarray, ledger: Ledger
) -> np.ndarray:
    """From each one's `first` record, extended by station and night where that is not unique."""
    names = np.where(first.track_id != "", first.track_id, first.name)
    which = group_numbers(factorize(names).which, (names == "") * np.arange(1, len(names) + 1))
    uses = np.bincount(which)
    visit = group_numbers(which, factorize(first.station).which, night)
    _, visits = np.unique(visit, return_index=True)
    spread = np.bincount(which[visits]) > 1
    ledger.count("names that cover several nights or stations, extended", spread.sum())
    shared = np.flatnonzero(uses[which] > 1)
    # Of a tracklet that was split, the largest part keeps the name.
    shared = shared[np.lexsort((first.ra_deg[shared], first.mjd_tt[shared], -size[shared]))]
    taken = set(names[uses[which] == 1])
    for row, date in zip(shared, iso_dates(night[shared].astype(float), "D"), strict=True):
        stem = names[row]
        if spread[which[row]]:
            stem = f"{stem}_{first.station[row]}_{date.replace('-', '')}"
        name, copy = stem, 1
        while name in taken:
            copy += 1
            name = f"{stem}_{copy}"
        taken.add(name)
        names[row] = name
    return names
