"""The searches for new linkages. Each is the usual one, but seeks only what has a new detection."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from keplink_jax.io.archive.database import AMONG
from keplink_jax.io.archive.detections import Stored
from keplink_jax.kernels.thresholds import SEASON_DAYS, SHORT_GAP_DAYS
from keplink_jax.runtime.bars import BarsWithin
from keplink_jax.runtime.errors import Option
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.search import thresholds
from keplink_jax.search.nightly.addition import Addition
from keplink_jax.search.nightly.holdings import OVERLAPS, Held, ids_in
from keplink_jax.search.nightly.nearby import RECENT_DAYS, days_from, may_drift_to
from keplink_jax.search.patches.division import Division
from keplink_jax.search.patches.limit import Intake, TooLarge
from keplink_jax.search.patches.linking import search_in_patches
from keplink_jax.search.pipeline import search
from keplink_jax.search.results.record import Found
from keplink_jax.search.run import News, Run

_ROW_BYTES = 1000  # of a detection that waits in memory beside a search, as read and as stored
# A linkage asks across years on each of its first nights. The index knows an arc by three of them,
# so further ones add little.
_ASKING_NIGHTS = 6
# Of the recent detections. Where fewer are new, as in one night, building the index would double
# the search, for 0.3% more objects. So it is then built only at a higher effort.
_BULK_SHARE = 0.5
_IS_SHORT = f"arc_days < {thresholds.SHORT_ARC_DAYS}"


def _search(
    addition: Addition, stored: Stored, new: np.ndarray, speeds: np.ndarray, *, with_index: bool
) -> Found:
    """`speeds` are those of the tracklets that linkages have taken from among these."""
    news = News(new.view(np.uint64), addition.errors, addition.faint, speeds, with_index)
    bars = addition.run.monitor.bars
    bars = bars if np.isin(stored.id, new).all() else BarsWithin(bars)  # a plan is of a whole run
    run = Run(addition.run.settings, Monitor(bars), news=news)
    intake = Intake.of(addition.table(stored))._replace(held_bytes=_ROW_BYTES * len(stored))
    work = replace(addition.limit, run=run).plan(intake, addition.catalogue)
    del intake  # its table may now be on the disk
    if isinstance(work, Division):
        return search_in_patches(work, addition.catalogue, run)
    return Found.of(search(work, None, addition.catalogue, run), None, run)


def _hold_any(found: Found, ids: np.ndarray) -> Bool[np.ndarray, "linkages"]:
    own = ids_in(found.tables)
    return own.count(np.isin(own.values, ids)) > 0


def link_recent(addition: Addition, new: Stored) -> dict[str, Any]:
    """With what is unlinked in the weeks about them. Returns the search's record."""
    free = addition.unlinked(nights := addition.recent_nights(new))
    if not len(new := free[np.isin(free.id, new.id)]):
        return {}
    # Any tracklet may be of a fast object, and so may any pair of the last few nights.
    kept = np.isin(free.id, addition.nights.paired(nights))
    kept |= days_from(free.night, new.night) <= thresholds.DOUBTFUL_NIGHTS
    kept[~kept] = may_drift_to(free[~kept], new)
    if len(np.unique((free := free[kept]).night)) < thresholds.CANDIDATE_NIGHTS:
        return {}
    speeds = addition.holdings.speeds(OVERLAPS, int(nights[0]), int(nights[-1]))
    with_index = len(new) > _BULK_SHARE * len(free) or addition.run.settings.effort > 1
    found = _search(addition, free, new.id, speeds, with_index=with_index)
    addition.holdings.admit(found.tables, free, _hold_any(found, new.id))
    addition.keep_errors(found.record)
    return found.record


def link_across_years(addition: Addition, new: Stored) -> None:
    """With the unlinked tracklets of all other times, and the short linkages of other seasons."""
    holdings, nights = addition.holdings, addition.nights.listed()
    gap = days_from(nights, new.night)
    nights, gap = (own[gap <= addition.run.settings.max_gap_days] for own in (nights, gap))
    if not (len(nights) and max(gap.max(), np.ptp(new.night)) > RECENT_DAYS):
        return
    changed = f"linkage IS NULL AND {_IS_SHORT} AND n_nights <= {_ASKING_NIGHTS}"
    asking = holdings.held(holdings.keys(changed))
    reached = int(new.night.max() - SEASON_DAYS), int(new.night.min() + SEASON_DAYS)
    afar = f"linkage NOT NULL AND {_IS_SHORT} AND {OVERLAPS} AND NOT {OVERLAPS}"
    afar_keys = holdings.keys(afar, int(nights[0]), int(nights[-1]), *reached)
    arcs = Held.concatenate([asking, holdings.held(afar_keys)])
    unlinked = np.setdiff1d(addition.nights.paired(nights), holdings.taken(nights))
    if not len(askers := np.union1d(np.intersect1d(unlinked, new.id), asking.ids.values)):
        return
    wanted = np.union1d(unlinked, arcs.ids.values)
    stored = addition.nights.detections(np.union1d(nights, arcs.nights.values), only=wanted)
    if not (len(afar_keys) or (days_from(stored.night, new.night) > RECENT_DAYS).any()):
        return
    try:
        speeds = holdings.speeds(f"key NOT {AMONG}", arcs.key)
        found = _search(addition, stored, askers, speeds, with_index=True)
    except TooLarge as refusal:
        fewer = f"{Option.MAX_GAP} takes fewer"
        addition.remarks.append(f"not linked with other years ({fewer}): {refusal}")
        return
    is_long = found.tables.linkages["arc_days"].to_numpy() > SHORT_GAP_DAYS
    holdings.admit(found.tables, stored, is_long & _hold_any(found, askers))
