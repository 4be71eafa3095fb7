"""Objects with too few tracklets: tracks of one detection a night, among those that are left.

A track starts from a tracklet, or else from one detection, and gains a night at a time for as long
as its odds against chance stay above a floor. `grow/lone_detections.py` gives it a full fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.data.density import SKY_NEIGHBOURS, log_density_among_tracklets, sky_density
from keplink_jax.data.linkages import Linkages, OrbitGuesses
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.dynamics.state import STATE_SIZE, Orbit
from keplink_jax.kernels.numerics.sphere import length, sky_basis
from keplink_jax.kernels.stages import capacities, sparse_tracks
from keplink_jax.kernels.stages.sparse_tracks import NO_POINT, PathStart, PathWindows
from keplink_jax.orbits.forecasts import Matches
from keplink_jax.orbits.sky_index import index_visits
from keplink_jax.runtime.errors import Option
from keplink_jax.runtime.groups import Ragged, best_in_group, group_numbers, take_in_turn
from keplink_jax.runtime.lists import ListStep, fetch, in_batches, send
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.runtime.processes import check_in, sharing
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.tables import resident
from keplink_jax.search import thresholds
from keplink_jax.search.run import Run

_FIT = ListStep(sparse_tracks.fit_paths, sized_by="tracks")
_MATCH = ListStep(sparse_tracks.path_matches, sized_by="paths")
_SLOTS = thresholds.SPARSE_NIGHTS + 1  # a tracklet brings two points
_SEEDS_AT_ONCE = 1 << 14  # bounds the memory for the tracks that they grow into
_BELTS = np.array([own._replace(share=np.log(own.share)) for own in thresholds.SPARSE_BELTS])
_WORK = "sparse tracks"


class SparseAccount(NamedTuple):
    """run.json holds this. It is kept among the monitor's counts, and so in a checkpoint."""

    lone_detections: int  # that were searched
    limited: int  # of those, in fields too dense for all their pairs

    @classmethod
    def of(cls, monitor: Monitor) -> "SparseAccount":
        return cls._make(monitor.counts[f"sparse {name}"] for name in cls._fields)

    def note_in(self, monitor: Monitor) -> None:
        for name, count in self._asdict().items():
            monitor.counts[f"sparse {name}"] = count

    def lines(self) -> Iterator[str]:
        """For a person."""
        if self.limited:
            yield (
                f"{self.limited:,} lone detections are in fields too dense to try all their pairs "
                f"across nights, so some objects without a tracklet are missed ({Option.EFFORT} "
                "tries more)"
            )


@dataclass
class SparseTracks(OrbitGuesses):
    log_density: Float[np.ndarray, "n"]  # of tracklets that move like it, as in `ChanceDensity`

    @classmethod
    def none(cls) -> "SparseTracks":
        empty = Linkages.none()
        return cls(empty.members, empty.anchor, empty.state, empty.odds)


@dataclass
class _Growing(Rows):
    points: Int[np.ndarray, "n slots"]  # in the order in which they joined, and then NO_POINT
    belt: Int[np.ndarray, "n"]
    unknowns: Float[np.ndarray, "n 6"]  # as in `PathStart`
    odds: Float[np.ndarray, "n"]

    @classmethod
    def of(cls, seeds: Int[np.ndarray, "n k"]) -> "_Growing":
        """Each in every belt."""
        points = np.pad(seeds, ((0, 0), (0, _SLOTS - seeds.shape[1])), constant_values=NO_POINT)
        count = len(seeds) * len(_BELTS)
        seed, belt = np.divmod(np.arange(count), len(_BELTS))
        return cls(
            points[seed].astype(np.int32), belt, np.zeros((count, STATE_SIZE)), np.zeros(count)
        )


class _Pool:
    """The members that are free, and a point for each: its first detection.

    The points of the last detections of given tracklets follow those of all the members.
    """

    def __init__(self, members: TrackletTable, free: Bool[np.ndarray, "members"], run: Run) -> None:
        self.members, self.free, self.settings = members, free, run.settings
        self.is_new = run.is_new(members)
        self._has_old = not self.is_new[free].all()
        leeway = np.clip(
            (thresholds.SPARSE_FEW / free.sum()) ** 2, 1, thresholds.SPARSE_MOST_LEEWAY
        )
        self.least_odds = thresholds.SPARSE_ODDS - np.log(run.settings.effort * leeway)
        whole, seen = np.flatnonzero(members.size > 1), members.floored
        self.member = np.append(np.arange(len(members)), whole)
        self.rows = rows = np.append(
            members.first_row, (members.first_row + members.size - 1)[whole]
        )
        self.time, self.night = seen.mjd_tt[rows], members.night[self.member]
        self.sight = sky_basis(seen.ra[rows], seen.dec[rows]).sight

        visit, density = group_numbers(members.night, members.station), np.ones(len(members))
        density[free] = sky_density(members.sight[free], SKY_NEIGHBOURS, within=visit[free])
        self.density = density[self.member]
        variance = seen.sigma[rows].max(axis=1) ** 2 + seen.shared_sigma[rows] ** 2
        columns = (
            self.time,
            self.sight,
            seen.observer_position[rows],
            variance,
            np.log(self.density),
        )
        self._table, self._night = resident((np.column_stack(columns), self.night))
        self._index = index_visits(members, np.flatnonzero(free))
        self._waits = resident(self._index.waits)
        self._dates = members.epoch[self._index.leader]

    def are_free(self, points: Int[np.ndarray, "n k"]) -> Bool[np.ndarray, "n"]:
        return np.asarray((self.free[self.member[points]] | (points == NO_POINT)).all(axis=1))

    def tracklet_ends(self, searched: TrackletTable) -> Int[np.ndarray, "n 2"]:
        """The first and last point of each of these tracklets that is free."""
        point_of = np.full(self.members.stated.original.max() + 1, NO_POINT)
        point_of[self.members.stated.original[self.rows]] = np.arange(len(self.rows))
        first, size = (own[searched.is_searched] for own in (searched.first_row, searched.size))
        rows = searched.stated.original[np.column_stack([first, first + size - 1])]
        ends = point_of[rows[(rows < len(point_of)).all(axis=1)]]
        return ends[(ends != NO_POINT).all(axis=1) & self.are_free(ends)]

    def _windows(self, points: Int[np.ndarray, "n k"]) -> PathWindows:
        """A single detection looks only forward, unless the earlier ones get no turn."""
        time, is_single = self.time[points], points.shape[1] == 1
        before = after = thresholds.SPARSE_GAP_DAYS
        if is_single:
            before = min(before, self.settings.max_gap_days) if self._has_old else 0.0
            after = min(thresholds.SPARSE_PAIR_DAYS, self.settings.max_gap_days)
        begin = np.searchsorted(self._dates, time.min(axis=1) - before)
        end = np.searchsorted(self._dates, time.max(axis=1) + after)
        return PathWindows(begin, end, self.night[points[:, np.arange(_SLOTS) % points.shape[1]]])

    def _fit(
        self, tracks: _Growing, count: int, *, look: bool
    ) -> tuple[_Growing, np.ndarray, Matches]:
        """Tracks of so many points: as fitted, their states, and with `look` their matches."""

        def fit(which: np.ndarray, scale: int) -> tuple[tuple[np.ndarray, ...], Matches]:
            own, capacity = tracks[which], scale * capacities.SEEDS
            points = own.points[:, : 2 if count <= 2 else _SLOTS]
            start = send(PathStart(points, _BELTS[own.belt], own.unknowns), capacity)
            paths, found = _FIT(table=self._table, tracks=start), Matches.none()
            if look:
                matches = _MATCH(
                    table=self._table,
                    night=self._night,
                    index=self._index.points,
                    waits=self._waits,
                    visits=self._index.visits,
                    paths=paths,
                    windows=send(self._windows(own.points[:, :count]), capacity).rows,
                    least_odds=self.least_odds,
                )
                track, point, odds = map(np.asarray, fetch(matches))
                found = Matches(which[track], point, odds)
            wanted = paths.of((paths.rows.unknowns, paths.rows.state, paths.rows.odds))
            return (which, *map(np.asarray, fetch(wanted))), found

        # A single detection has the most matches, some dozens.
        most = capacities.SEEDS // (2 if count == 1 else 1)
        fits, found = zip(*in_batches(fit, len(tracks), most=most, least=most // 8), strict=True)
        which, *columns = map(np.concatenate, zip(*fits, strict=True))
        unknowns, state, odds = (column[np.argsort(which)] for column in columns)
        return replace(tracks, unknowns=unknowns, odds=odds), state, Matches.concatenate(found)

    def _longer(self, tracks: _Growing, count: int) -> _Growing:
        """Each set of points once, in the belt that suits it best; but a pair in every belt."""
        tracks, _, found = self._fit(tracks, count, look=True)
        found = found[self.free[found.tracklet]]
        found = found[np.lexsort((found.tracklet, found.orbit))]  # whatever the batches
        if count > 1:
            found = found[best_in_group(found.orbit, -found.odds, thresholds.SPARSE_BRANCHES)]
            ids = self.members.id[self.member[tracks.points[:, :count]]].sum(axis=1)
            ids = ids[found.orbit] + self.members.id[found.tracklet]
            found = found[best_in_group(ids, -found.odds)]
        longer = replace(tracks[found.orbit], odds=found.odds)
        longer.points[:, count] = found.tracklet
        return longer

    def grow(self, seeds: Int[np.ndarray, "n k"]) -> SparseTracks:
        """The best tracks from these seeds of one night. They share no member, and take theirs."""
        tracks, first = _Growing.of(seeds[self.are_free(seeds)]), seeds.shape[1]
        for count in range(first, last := first + thresholds.SPARSE_NIGHTS - 1):
            tracks = self._longer(tracks, count) if len(tracks) else tracks
        if not len(tracks):
            return SparseTracks.none()
        tracks, state, _ = self._fit(tracks, last, look=False)
        (nearest, farthest), distance = self.settings.reach, 1 / tracks.unknowns[:, -1]
        good = (
            (tracks.odds > thresholds.SPARSE_FIT_ODDS)
            & (nearest < distance)
            & (distance < farthest)
        )
        ranked = np.argsort(-tracks.odds, kind="stable")
        ranked = ranked[good[ranked]]
        points = tracks.points[ranked, :last]
        owner = np.repeat(np.arange(len(points)), last)
        held = Ragged.sets(owner, self.member[points].ravel(), len(points))
        if not len(held):
            return SparseTracks.none()
        kept = take_in_turn(held)
        self.free[held[kept].values] = False
        anchor = points[kept, 0]
        orbits = Orbit(state[ranked[kept]], self.time[anchor])
        guesses = OrbitGuesses.from_epochs(self.members, held[kept], self.member[anchor], orbits)
        return SparseTracks(**guesses.columns(), log_density=np.zeros(len(guesses)))

    def too_dense(self) -> Bool[np.ndarray, "members"]:
        """Where the floor cuts into the main belt's pairs of nights three days apart."""
        peak = 1 / (TWO_PI * thresholds.SPARSE_USUAL_SPREAD**2)
        odds = np.log(peak / self.density[: len(self.members)])
        return np.asarray(self.free & (odds < self.least_odds + thresholds.SPARSE_AMPLE_ODDS))


def _log_densities(
    members: TrackletTable, tracks: SparseTracks, searched: TrackletTable
) -> np.ndarray:
    first, last = tracks.members.values[[tracks.members.first, tracks.members.last]]
    step = members.sight[last] - members.sight[first]
    days = members.epoch[last] - members.epoch[first]
    middle = members.sight[first] + step / 2
    own, others = (middle / length(middle)[:, None], step / days[:, None]), searched.is_searched
    return log_density_among_tracklets(*own, searched.sight[others], searched.rate[others])


@sharing()
def propose_sparse_tracks(
    members: TrackletTable, searched: TrackletTable, linkages: Linkages, run: Run
) -> SparseTracks:
    """Among the `members` that no well-founded linkage holds."""
    free = members.stand_in == np.arange(len(members))
    free[linkages.members[linkages.weakest >= thresholds.STRONG_ODDS].values] = False
    lone = free & (members.size == 1)
    if (
        run.so_far
        or not lone.any()
        or len(np.unique(members.night[free])) < thresholds.SPARSE_NIGHTS
    ):
        return SparseTracks.none()
    pool, bars = _Pool(members, free, run), run.monitor.bars
    too_dense = pool.too_dense()
    account = SparseAccount(int(lone.sum()), limited=int((too_dense & lone).sum()))
    account.note_in(run.monitor)
    for line in account.lines():
        bars.say(line)
    # Where a new detection cannot start a track by itself, an old tracklet may still lead to it.
    ends = pool.tracklet_ends(searched)
    ends = ends[(pool.is_new | too_dense)[pool.member[ends]].any(axis=1)]
    kinds = ends, np.flatnonzero(lone & pool.is_new)[:, None]
    blocks = [
        own[k : k + _SEEDS_AT_ONCE] for own in kinds for k in range(0, len(own), _SEEDS_AT_ONCE)
    ]
    found = [SparseTracks.none()]
    for done, seeds in enumerate(blocks):
        bars.update(_WORK, done, len(blocks))
        found.append(pool.grow(seeds))
        check_in()
    bars.update(_WORK, len(blocks), len(blocks))
    if not len(tracks := SparseTracks.concatenate(found)):
        return tracks
    return replace(tracks, log_density=_log_densities(members, tracks, searched))
