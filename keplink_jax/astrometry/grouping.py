"""Which detections form a tracklet, and what it is called."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse.csgraph import connected_components

from keplink_jax.astrometry.records import Ledger, Records
from keplink_jax.astrometry.sky import length, sky_basis
from keplink_jax.astrometry.timescales import iso_dates
from keplink_jax.kernels.constants import ARCSEC, DAY_S
from keplink_jax.rows import factorize, group_numbers, run_starts

_LONGEST_TRACKLET_DAYS = 2.0
# The same detection in two formats differs by the coarser one's rounding.
_SAME_TIME, _SAME_PLACE = 0.5 / DAY_S, 0.3 * ARCSEC
_JUMP, _JUMP_RATE_RATIO = np.radians(0.2), 20.0


def group_tracklets(records: Records, night: np.ndarray, ledger: Ledger) -> tuple[np.ndarray, np.ndarray]:
    """The rows to keep, sorted by tracklet and time, and each one's tracklet number."""
    keyed = records.track_id != ""
    name, designation, station = (
        factorize(column)[1]
        for column in (
            np.where(keyed, records.track_id, records.name),
            np.where(keyed, "", records.designation),
            records.station,
        )
    )
    label = group_numbers(keyed, name, designation, station)
    first, last = np.full(label.max() + 1, np.inf), np.full(label.max() + 1, -np.inf)
    np.minimum.at(first, label, records.mjd_tt)
    np.maximum.at(last, label, records.mjd_tt)
    whole = keyed & ((last - first)[label] < _LONGEST_TRACKLET_DAYS)
    tracklet = group_numbers(label, np.where(whole, 0, night))

    sight = sky_basis(np.radians(records.ra_deg), np.radians(records.dec_deg))[0]
    # Of two copies of a detection the one that states its errors sorts first, and stays.
    keys = (tracklet, records.mjd_tt, records.ra_deg, records.dec_deg, np.isnan(records.rms_ra))
    table = pa.table({str(k): key for k, key in enumerate(keys)})
    order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names]).to_numpy().astype(np.int64)
    step, wait = length(np.diff(sight[order], axis=0)), np.diff(records.mjd_tt[order])
    repeated = np.append(False, (np.diff(tracklet[order]) == 0) & (wait < _SAME_TIME) & (step < _SAME_PLACE))
    # A fast camera's frames are not copies of each other: a copy has the same time, or comes from another file.
    repeated[1:] &= (wait < 1e-3 / DAY_S) | (np.diff(records.source[order]) != 0)
    ledger.count("duplicated observations dropped", repeated.sum())
    order = order[~repeated]

    part = _split_jumps(tracklet[order], sight[order], records.mjd_tt[order], ledger)
    tracklet = group_numbers(tracklet[order], part)
    regrouped = np.argsort(tracklet, kind="stable")
    return order[regrouped], tracklet[regrouped]


def _split_jumps(tracklet: np.ndarray, sight: np.ndarray, time: np.ndarray, ledger: Ledger) -> np.ndarray:
    """Tell apart objects that share a name, station and night: no one motion makes such a jump."""
    starts = run_starts(tracklet)
    slowest, fastest_jump = np.full(len(starts), np.inf), np.zeros(len(starts))
    for lag in (1, 2):  # the detections of two objects may alternate
        later = np.minimum(np.arange(len(time)) + lag, len(time) - 1)
        inside, step = (tracklet[later] == tracklet) & (later > np.arange(len(time))), length(sight[later] - sight)
        rate = step / np.maximum(time[later] - time, 1e-9)
        slowest = np.minimum(slowest, np.minimum.reduceat(np.where(inside, rate, np.inf), starts))
        fastest_jump = np.maximum(fastest_jump, np.maximum.reduceat(np.where(inside & (step > _JUMP), rate, 0), starts))
    ends = np.append(starts[1:], len(tracklet))
    part = np.zeros(len(tracklet), np.int64)
    for index in np.flatnonzero((fastest_jump > _JUMP_RATE_RATIO * slowest) & (ends - starts < 2000)):
        rows = slice(starts[index], ends[index])
        pieces, part[rows] = connected_components(length(sight[rows, None] - sight[None, rows]) < _JUMP)
        ledger.count("names used for several objects in one night, split", pieces > 1)
    return part


def tracklet_names(first: Records, night: np.ndarray, size: np.ndarray, ledger: Ledger) -> np.ndarray:
    """Each tracklet's name in the input, extended by station and night where that is not unique."""
    names = np.where(first.track_id != "", first.track_id, first.name)
    which = factorize(names)[1]
    uses = np.bincount(which)
    visits = np.unique(group_numbers(which, factorize(first.station)[1], night), return_index=True)[1]
    spread = np.bincount(which[visits]) > 1
    ledger.count("names that cover several nights or stations, extended", spread.sum())
    shared = np.flatnonzero(uses[which] > 1)
    # Of a tracklet that was split, the largest part keeps the name.
    shared = shared[np.lexsort((first.ra_deg[shared], first.mjd_tt[shared], -size[shared]))]
    taken = set(names[uses[which] == 1])
    for row, date in zip(shared, iso_dates(night[shared].astype(float), "D"), strict=True):
        stem = name = f"{names[row]}_{first.station[row]}_{date.replace('-', '')}" if spread[which[row]] else names[row]
        copy = 1
        while name in taken:
            copy += 1
            name = f"{stem}_{copy}"
        taken.add(name)
        names[row] = name
    return names
