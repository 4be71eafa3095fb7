"""From detections without names to tracklets, which may compete for a detection."""

from collections.abc import Iterator, Set
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.observations import (
    Observations,
    details_of,
    regrouped,
    with_error_floors,
)
from keplink_jax.astrometry.records import Ledger
from keplink_jax.errors import InputError, Option
from keplink_jax.runtime.devices import in_parallel
from keplink_jax.runtime.groups import Ragged, runs
from keplink_jax.tracking import thresholds
from keplink_jax.tracking.field import Field, field_of, still_and_repeated, with_densities
from keplink_jax.tracking.tracks import NONE, form_tracks, pair_odds

_NAME_DIGITS = 6  # after one letter, which fits the 7 columns of an 80-column record


class Account(NamedTuple):
    """What became of the detections without names. run.json holds this."""

    detections: int
    stationary: int
    repeated: int
    tracklets: int
    limited: int  # detections whose exposure was too dense for pairs at the highest rate
    limited_to_deg_day: float | None  # the median of the rates that those were paired up to

    def lines(self) -> Iterator[str]:
        """For a person."""
        yield f"{self.tracklets:,} tracklets formed from {self.detections:,} detections"
        if self.stationary:
            yield f"  detections left out as stationary: {self.stationary:,}"
        if self.repeated:
            yield f"  detections left out as second copies: {self.repeated:,}"
        if self.limited:
            yield (
                f"  {self.limited:,} detections are in fields too dense for {Option.MAX_RATE}: "
                f"their pairs were limited, typically to {self.limited_to_deg_day:g} deg/day "
                f"({Option.EFFORT} raises that)"
            )


class Grouped(NamedTuple):
    observations: Observations  # the named tracklets, and then those that were formed
    free: Int[np.ndarray, "n"]  # rows as read: the unnamed detections that may be of moving objects
    doubtful: Bool[np.ndarray, "tracklets"]  # most likely chance's
    account: Account | None  # None if all had names


class _NightlyTracks(NamedTuple):
    rows: Ragged  # of each track, as read
    reach: Float[np.ndarray, "detections"]  # as in `Formed`


def invented_names(taken: Set[str]) -> Iterator[str]:
    """Valid as a trkSub, and in lower case so that none reads as a packed designation."""
    letters = "kmnpqrstuvwxyzabcdefghj"
    for number in count(1):
        round_, digits = divmod(number, 10**_NAME_DIGITS)
        if (name := f"{letters[round_]}{digits:0{_NAME_DIGITS}d}") not in taken:
            yield name


def _refuse_dense(observations: Observations, field: Field) -> None:
    size = np.bincount(field.exposure)
    dense = field.density * thresholds.SQUARE_DEGREE > thresholds.DENSEST_FIELD
    too_dense = (size >= thresholds.DENSE_EXPOSURE) & (
        2 * np.bincount(field.exposure, dense) > size
    )
    if not too_dense.any():
        return
    worst = field[field.exposure == np.argmax(size * too_dense)]
    details, row = details_of(observations), worst.row.min()
    records = details.records
    place = Ledger(sources=details.sources).place(records.line[row], records.source[row])
    density = np.median(worst.density) * thresholds.SQUARE_DEGREE
    raise InputError(
        f"{place}: the exposure of {records.station[row]} at MJD {records.mjd_utc[row]:.5f} is too "
        f"dense to link, with {density:,.0f} detections per square degree that do not stand still. "
        f"The limit is {thresholds.DENSEST_FIELD:,.0f}, and {too_dense.sum():,} exposures are over "
        "it. Leave out stars and the least reliable detections, or those exposures"
    )


def _tracks_by_night(field: Field, *, max_rate: float, effort: float) -> _NightlyTracks:
    def form(night: slice) -> tuple[np.ndarray, ...]:
        tracks, reach = form_tracks(field[night], max_rate=max_rate, effort=effort)
        tracks = tracks[np.lexsort(tracks.members.T[::-1])]
        rows = field.row[night][tracks.members[tracks.members != NONE]]
        return rows, tracks.size, reach

    none = (np.zeros(0, np.int64),) * 3
    parts = zip(none, *in_parallel(form, runs(field.visit)), strict=True)
    rows, size, reach = map(np.concatenate, parts)
    return _NightlyTracks(Ragged(rows, size), reach)


def _doubtful(tracklets: Observations, field: Field) -> Bool[np.ndarray, "tracklets"]:
    """Among the pairs whose detections are in the field."""
    details = details_of(tracklets)
    place = np.full(max(details.detection.max(initial=0), field.row.max(initial=0)) + 1, NONE)
    place[field.row] = np.arange(len(field))
    pairs = np.flatnonzero(details.size == 2)
    ends = place[details.detection[details.first_row[pairs, None] + np.arange(2)]]
    known = (ends != NONE).all(axis=1)
    known[known] = np.diff(field.time[ends[known]]).ravel() > 0
    doubtful = np.zeros(len(details.size), bool)
    doubtful[pairs[known]] = pair_odds(field, ends[known]) < thresholds.DOUBTFUL_ODDS
    return doubtful


def _as_given(observations: Observations) -> Grouped:
    """If its tracklets compete, they were formed as here, and as many of them are chance's."""
    details = details_of(observations)
    rows = np.unique(details.detection) if details.loose.any() else np.zeros(0, np.int64)
    doubtful = np.zeros(len(details.size), bool)
    if len(rows):
        doubtful = _doubtful(observations, with_densities(field_of(observations, rows)))
    return Grouped(observations, free=rows[:0], doubtful=doubtful, account=None)


def form_tracklets(
    observations: Observations, *, max_rate_deg_day: float, effort: float = 1.0
) -> Grouped:
    """Tracklets that have names stay as they are."""
    details, named = details_of(observations), np.flatnonzero(observations.tracklets != "")
    unnamed = np.flatnonzero(observations.tracklets[observations.tracklet] == "")
    if not len(unnamed):
        return _as_given(observations)
    field = field_of(with_error_floors(observations), unnamed)
    still, repeated = still_and_repeated(field)
    field = with_densities(field[~still & ~repeated])
    _refuse_dense(observations, field)
    formed, reach = _tracks_by_night(field, max_rate=np.radians(max_rate_deg_day), effort=effort)

    given = observations.tracklets[named]
    invented = list(islice(invented_names(set(given)), len(formed.length)))
    groups = Ragged(
        values=np.concatenate([details.rows_of(named), formed.values]),
        length=np.concatenate([details.size[named], formed.length]),
    )
    limits = np.degrees(reach[reach < np.radians(max_rate_deg_day)])
    account = Account(
        detections=len(unnamed),
        stationary=int(still.sum()),
        repeated=int(repeated.sum()),
        tracklets=len(invented),
        limited=len(limits),
        limited_to_deg_day=round(float(np.median(limits)), 2) if len(limits) else None,
    )
    names = np.concatenate([given, np.array(invented, object)])
    tracklets = regrouped(observations, groups, names)
    return Grouped(tracklets, field.row, _doubtful(tracklets, field), account)
