"""From detections without names to tracklets, which may compete for a detection."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.records import Ledger
from keplink_jax.astrometry.weights import ErrorTable
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.identity import group_ids, names_for
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.runtime.devices import in_parallel
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.groups import Ragged, runs
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.search.form import thresholds
from keplink_jax.search.form.field import Field, field_of, still_and_repeated, with_densities
from keplink_jax.search.form.tracks import NONE, form_tracks, pair_odds
from keplink_jax.search.settings import Settings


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


class FormedTracklets(NamedTuple):
    detections: DetectionTable  # the named tracklets, and then those that were formed
    free: Int[np.ndarray, "n"]  # rows as read: the unnamed detections that may be of moving objects
    doubtful: Bool[np.ndarray, "tracklets"]  # most likely chance's
    account: Account | None  # None if all had names


class _NightlyTracks(NamedTuple):
    rows: Ragged  # of each track, as read
    reach: Float[np.ndarray, "detections"]  # as in `Formed`


def _refuse_dense(detections: DetectionTable, field: Field) -> None:
    size = np.bincount(field.exposure)
    dense = field.density * thresholds.SQUARE_DEGREE > thresholds.DENSEST_FIELD
    mostly_dense = 2 * np.bincount(field.exposure, dense) > size
    too_dense = (size >= thresholds.DENSE_EXPOSURE) & mostly_dense
    if not too_dense.any():
        return
    worst = field[field.exposure == np.argmax(size * too_dense)]
    row = worst.row.min()
    records = detections.records
    place = Ledger(sources=detections.sources).place(records.line[row], records.source[row])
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


def _doubtful(tracklets: DetectionTable, field: Field) -> Bool[np.ndarray, "tracklets"]:
    """Among the pairs whose detections are in the field."""
    place = np.full(max(tracklets.original.max(initial=0), field.row.max(initial=0)) + 1, NONE)
    place[field.row] = np.arange(len(field))
    pairs = np.flatnonzero(tracklets.size == 2)
    ends = place[tracklets.original[tracklets.first_row[pairs, None] + np.arange(2)]]
    known = (ends != NONE).all(axis=1)
    known[known] = np.diff(field.time[ends[known]]).ravel() > 0
    doubtful = np.zeros(len(tracklets.size), bool)
    doubtful[pairs[known]] = pair_odds(field, ends[known]) < thresholds.DOUBTFUL_ODDS
    return doubtful


def _as_given(detections: DetectionTable) -> FormedTracklets:
    """If its tracklets compete, they were formed as here, and as many of them are chance's."""
    rows = np.unique(detections.original) if detections.regroupable.any() else np.zeros(0, np.int64)
    doubtful = np.zeros(len(detections.size), bool)
    if len(rows):
        doubtful = _doubtful(detections, with_densities(field_of(detections, rows)))
    return FormedTracklets(detections, free=rows[:0], doubtful=doubtful, account=None)


def form_tracklets(
    detections: DetectionTable, errors: ErrorTable, settings: Settings, monitor: Monitor
) -> FormedTracklets:
    """Group the detections that have no names. Tracklets that have names stay as they are."""
    detections, max_rate = detections.with_errors(errors), np.radians(settings.max_rate_deg_day)
    named = np.flatnonzero(detections.names != "")
    unnamed = np.flatnonzero(detections.names[detections.tracklet] == "")
    if not len(unnamed):
        return _as_given(detections)
    field = field_of(detections.with_floors(), unnamed)
    still, repeated = still_and_repeated(field)
    field = with_densities(field[~still & ~repeated])
    _refuse_dense(detections, field)
    formed, reach = _tracks_by_night(field, max_rate=max_rate, effort=settings.effort)

    limits = np.degrees(reach[reach < max_rate])
    account = Account(
        detections=len(unnamed),
        stationary=int(still.sum()),
        repeated=int(repeated.sum()),
        tracklets=len(formed),
        limited=len(limits),
        limited_to_deg_day=round(float(np.median(limits)), 2) if len(limits) else None,
    )
    for line in account.lines():
        monitor.bars.say(line)
    given = detections.names[named]
    new = names_for(group_ids(formed.holding(detections.ids()[formed.values])), taken=given)
    groups = Ragged.concatenate([Ragged(detections.rows_of(named), detections.size[named]), formed])
    tracklets = detections.regrouped(groups, np.concatenate([given, new]))
    return FormedTracklets(tracklets, field.row, _doubtful(tracklets, field), account)


def tabulate_tracklets(
    formed: FormedTracklets, detections: DetectionTable, errors: ErrorTable
) -> TrackletTable:
    """Fit each tracklet's attributable, with these errors."""
    if not len(formed.detections):  # a table cannot be empty, and one detection links to nothing
        return TrackletTable(detections.regrouped(Ragged.of([[0]]), detections.names[:1]))
    return TrackletTable(formed.detections.with_errors(errors), doubtful=formed.doubtful)
