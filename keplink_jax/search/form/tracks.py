"""Tracks: the detections of one night that could be one moving object.

Each detection is paired with its nearest neighbours, and each pair gains those on its line. A
track's odds compare it with chance, so they are high for slow, long tracks in sparse exposures.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.brightness import same_night_odds
from keplink_jax.kernels.constants import EARTH_RADIUS, EARTH_SPIN
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.runtime.groups import best_in_group, group_numbers
from keplink_jax.runtime.rows import Rows
from keplink_jax.search.form import thresholds
from keplink_jax.search.form.field import Field, neighbours_in

NONE = -1  # fills up a track's row of members
_CANDIDATES_AT_ONCE = 1 << 18  # over all tracks, which keeps the arrays in a processor's cache


@dataclass
class Tracks(Rows):
    members: Int[np.ndarray, "n most"]  # rows of the field, ascending and then NONE
    odds: Float[np.ndarray, "n"]

    @property
    def size(self) -> Int[np.ndarray, "n"]:
        return np.asarray((self.members != NONE).sum(axis=1))

    @property
    def last(self) -> Int[np.ndarray, "n"]:
        return self.members.max(axis=1)

    @classmethod
    def joined(cls, parts: list["Tracks"]) -> "Tracks":
        """Each set of members once, with its best odds."""
        width = max(part.members.shape[1] for part in parts)
        padded = [
            np.pad(own, ((0, 0), (0, width - own.shape[1])), constant_values=NONE)
            for own in (part.members for part in parts)
        ]
        whole = cls(np.concatenate(padded), np.concatenate([part.odds for part in parts]))
        return whole[best_in_group(group_numbers(*whole.members.T), -whole.odds)]

    def best_odds(self, detections: int) -> Float[np.ndarray, "detections+1"]:
        """For each detection, of the tracks that hold it. The last is for NONE."""
        best = np.full(detections + 1, -np.inf)
        np.maximum.at(best, self.members, self.odds[:, None])
        best[NONE] = -np.inf
        return best


class Formed(NamedTuple):
    tracks: Tracks
    # rad/day up to which each detection was paired with the next or last exposure of its place.
    reach: Float[np.ndarray, "detections"]


class _LineFit(NamedTuple):
    """A weighted straight fit to each track."""

    epoch: Float[np.ndarray, "n"]
    place: Float[np.ndarray, "n 3"]
    rate: Float[np.ndarray, "n 3"]
    place_variance: Float[np.ndarray, "n"]
    rate_variance: Float[np.ndarray, "n"]


def _fit_lines(field: Field, members: np.ndarray) -> _LineFit:
    weight = (members != NONE) / (thresholds.SIGMA_MARGIN * field.sigma[members]) ** 2
    total, time, sight = weight.sum(axis=1), field.time[members], field.sight[members]
    epoch = time[:, 0] + (weight * (time - time[:, :1])).sum(axis=1) / total
    wait = time - epoch[:, None]
    spread = (weight * wait**2).sum(axis=1)
    place = np.einsum("nk,nki->ni", weight, sight) / total[:, None]
    rate = np.einsum("nk,nki->ni", weight * wait, sight - place[:, None]) / spread[:, None]
    return _LineFit(epoch, place, rate, place_variance=1 / total, rate_variance=1 / spread)


def _log_rate_prior(speed: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The density of real objects' rates, per (rad/day)^2."""
    scale, tail = thresholds.TYPICAL_RATE**2 + variance, thresholds.RATE_TAIL
    return np.asarray(np.log(tail / (np.pi * scale)) - (tail + 1) * np.log1p(speed**2 / scale))


def pair_odds(field: Field, ends: Int[np.ndarray, "n 2"]) -> Float[np.ndarray, "n"]:
    """The density of real objects' rates at each pair's, over that of chance's."""
    first, second = ends.T
    wait = field.time[second] - field.time[first]
    speed = length(field.sight[second] - field.sight[first]) / wait
    variance = (field.sigma[ends] ** 2).sum(axis=1) / wait**2
    chance = np.sqrt(field.density[ends].prod(axis=1)) * wait**2
    brightness = same_night_odds(field.magnitude[first], field.magnitude[second])
    return np.asarray(_log_rate_prior(speed, variance) - np.log(chance) + brightness)


class _Night:
    def __init__(self, field: Field, max_rate: float, effort: float) -> None:
        self.field, self.max_rate = field, max_rate
        self.most_chance = effort * thresholds.CHANCE_PARTNERS
        count = int(thresholds.NEIGHBOURS * np.clip(effort, 1, thresholds.MOST_NEIGHBOURS_EFFORT))
        farthest = max_rate * thresholds.LONGEST_PAIR_DAYS
        neighbours = neighbours_in(field, count, farthest=farthest)
        self.near, self.apart, self.wait, self.pairable = neighbours

    def reach(self) -> Float[np.ndarray, "detections"]:
        """Infinite where there is no other exposure."""
        by_chance = np.sqrt(self.most_chance / (np.pi * self.field.density))
        soonest = np.where(self.pairable, self.wait, np.inf).min(axis=1)
        radius = np.minimum(by_chance, self.apart[:, -1])
        return np.where(np.isfinite(soonest), radius / soonest, np.inf)

    def pairs(self) -> Tracks:
        field, (own, slot) = self.field, np.nonzero(self.pairable)
        other, apart, wait = self.near[own, slot], self.apart[own, slot], self.wait[own, slot]
        variance = field.sigma[own] ** 2 + field.sigma[other] ** 2
        slow = apart - thresholds.STILL_SIGMAS * np.sqrt(variance) < self.max_rate * wait
        ends = np.sort(np.column_stack([own, other])[slow], axis=1)
        return Tracks.joined([Tracks(ends, pair_odds(field, ends))])

    def is_affordable(self, tracks: Tracks) -> Bool[np.ndarray, "n"]:
        """A pair must be nearer than chance's partners are. A third detection vouches for it."""
        ends = tracks.members[:, :2].T
        area = np.pi * length(np.subtract(*self.field.sight[ends])) ** 2
        return (tracks.size > 2) | (area * self.field.density[ends].min(axis=0) < self.most_chance)

    def _gains(self, tracks: Tracks) -> Tracks:
        """Those that gain any: the likeliest detection, and all that their line pins down."""
        field, members, line = self.field, tracks.members, _fit_lines(self.field, tracks.members)
        first, last = members[:, 0], tracks.last
        near = np.hstack([self.near[first], self.near[last]])
        time = field.time[near]
        wait = time - line.epoch[:, None]
        offset = field.sight[near] - line.place[:, None] - line.rate[:, None] * wait[..., None]
        miss = dot(offset, offset) - np.einsum("nki,ni->nk", offset, line.place) ** 2
        # The Earth's turning bends the path, the more for a near and so fast object.
        nearness = np.maximum(length(line.rate) / thresholds.TYPICAL_RATE, 1.0)
        lever = (time - field.time[first, None]) * (time - field.time[last, None])
        bend = thresholds.BEND_SHARE * EARTH_RADIUS * EARTH_SPIN**2 * nearness[:, None] * lever / 2
        own = (thresholds.SIGMA_MARGIN * field.sigma[near]) ** 2
        forecast = line.place_variance[:, None] + line.rate_variance[:, None] * wait**2 + bend**2
        track, slot = np.nonzero(miss < thresholds.LINE_CHI2 * (own + forecast))

        new, variance = near[track, slot], (own + forecast)[track, slot]
        odds = -miss[track, slot] / (2 * variance) - np.log(
            2 * np.pi * variance * field.density[new]
        )
        odds += same_night_odds(field.magnitude[first[track]], field.magnitude[new])
        exposure = field.exposure[new]
        taken = (field.exposure[members[track]] == exposure[:, None]) & (members[track] != NONE)
        rows = np.flatnonzero(~taken.any(axis=1) & (odds > 0))
        rows = rows[best_in_group(group_numbers(track[rows], exposure[rows]), -odds[rows])]
        pinned = variance < thresholds.PINNED_VARIANCE * own[track, slot]
        rows = np.union1d(rows[pinned[rows]], rows[best_in_group(track[rows], -odds[rows])])

        grown, which, count = np.unique(track[rows], return_inverse=True, return_counts=True)
        added = np.full((len(grown), count.max(initial=0)), NONE)
        added[which, np.arange(len(rows)) - (np.cumsum(count) - count)[which]] = new[rows]
        # As an unsigned number NONE sorts last.
        longer = np.sort(np.hstack([members[grown], added]).astype(np.uint64), axis=1)
        gained = np.bincount(which, odds[rows], len(grown))
        return Tracks(longer.astype(np.int64), tracks.odds[grown] + gained)

    def lengthened(self, tracks: Tracks) -> list[Tracks]:
        """Each stage of their growth."""
        stages, at_once = [], _CANDIDATES_AT_ONCE // (2 * self.near.shape[1])
        while len(tracks):
            starts = range(0, len(tracks), at_once)
            tracks = Tracks.joined([self._gains(tracks[k : k + at_once]) for k in starts])
            tracks.members = tracks.members[:, : tracks.size.max(initial=2)]
            stages.append(tracks)
            # Among many visits an object has as many seeds as detections, and a few are enough.
            leads = (tracks.best_odds(len(self.field))[tracks.members] == tracks.odds[:, None]).sum(
                1
            )
            tracks = tracks[(tracks.size < thresholds.LONG_TRACK) | (2 * leads >= tracks.size)]
        return stages


def _without_beaten(tracks: Tracks, detections: int) -> Tracks:
    """By a far likelier track for one of its detections, unless that one is beaten too.

    A long track is beaten by any likelier one that has most of it: they are one object.
    """
    while True:
        leading = tracks.best_odds(detections)[tracks.members].max(axis=1) <= tracks.odds
        leading &= tracks.odds > thresholds.RIVAL_ODDS
        lead = tracks[leading].best_odds(detections)[tracks.members] - tracks.odds[:, None]
        beaten = (tracks.size >= thresholds.LONG_TRACK) & (2 * (lead > 0).sum(axis=1) > tracks.size)
        beaten |= lead.max(axis=1) > thresholds.BEATEN_ODDS
        if not beaten.any():
            return tracks
        tracks = tracks[~beaten]


def _stands_still(field: Field, tracks: Tracks) -> Bool[np.ndarray, "n"]:
    """It shows no motion, though the slowest object's would have shown."""
    line = _fit_lines(field, tracks.members)
    doubt = thresholds.STILL_SIGMAS * np.sqrt(line.rate_variance) / thresholds.SIGMA_MARGIN
    return np.asarray((length(line.rate) < doubt) & (doubt < thresholds.SLOWEST_RATE))


def form_tracks(field: Field, *, max_rate: float, effort: float) -> Formed:
    """Among the detections of one station and night. `max_rate` is in rad/day."""
    night, count = _Night(field, max_rate, effort), len(field)
    pairs = night.pairs()
    # Each detection's best pair goes first. A long track then spares all its other pairs.
    first = (pairs.best_odds(count)[pairs.members] == pairs.odds[:, None]).any(axis=1)
    longer = Tracks.joined([pairs[:0], *night.lengthened(pairs[first])])
    explained = longer.best_odds(count)[pairs.members].max(axis=1) > thresholds.SURE_TRACK_ODDS
    others = night.lengthened(pairs[~first & ~explained])
    pairs = pairs[night.is_affordable(pairs) & ~explained]
    tracks = _without_beaten(Tracks.joined([pairs, longer, *others]), count)
    return Formed(tracks[~_stands_still(field, tracks)], night.reach())
