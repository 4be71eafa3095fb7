"""The blind search. Each tracklet takes a turn as the anchor of its pairs, and what is confirmed retires.

Two sweeps run: first over gaps of days, where a sky index finds the partners, then over months and years, where
every pair is solved. Only the pair orbits that wait for an anchor's turn are ever held.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from keplink_jax.rows import best_in_group
from keplink_jax.search import seeds
from keplink_jax.search.attribution import Forecaster
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.conflicts import settle
from keplink_jax.search.growth import grow, is_confirmable, prune
from keplink_jax.search.linkage import Linkage, Proposal, fit_linkages
from keplink_jax.search.monitor import Monitor
from keplink_jax.search.pair_filters import SHORT_GAP, chord_applies, neighbours
from keplink_jax.search.pairs import Edges, chord_edges, conic_edges
from keplink_jax.search.seeds import Seeds
from keplink_jax.search.settings import Settings

SWEEPS = ("days", "years")
_FEWEST_ANCHORS, _MOST_ANCHORS = 128, 2048
_PAIRS_AT_ONCE = 1 << 20
_TRIPLETS_PER_ANCHOR = (2, 10, 48, 200)  # tried in waves, so that a success spares the rest
_FITS_PER_TRACKLET = (1, 2, 12)  # likewise
_RETIRE_ODDS = 8.0
_SETTLED_ARC = 200.0  # days; a shorter arc cannot be forecast to another year, so it goes on looking by pairs
_CANDIDATE_ODDS = 0.0


@dataclass
class Progress:
    """All that a run needs to resume."""

    sweep: int = 0
    done: int = 0  # anchors that have had their turn in this sweep
    waiting: Edges = field(default_factory=Edges.none)  # each starts at the anchor it waits for
    triplets: Seeds = field(default_factory=lambda: Seeds.none(3))  # the best that found no fourth
    linkages: list[Linkage] = field(default_factory=list)


def _long_partners(epoch: np.ndarray, settings: Settings) -> np.ndarray:
    ordered = np.sort(epoch)
    outer, inner = (
        np.searchsorted(ordered, epoch + gap, "right") - np.searchsorted(ordered, epoch - gap)
        for gap in (settings.max_gap_days, SHORT_GAP)
    )
    return np.maximum(outer - inner, 0)


def count_pairs(catalog: Catalog, settings: Settings) -> int:
    """The most that Link2 may have to solve."""
    return int(_long_partners(catalog.epoch[catalog.has_rate], settings).sum()) // 2


class Search:
    def __init__(self, catalog: Catalog, settings: Settings, monitor: Monitor, progress: Progress) -> None:
        self.catalog, self.settings, self.monitor, self.progress = catalog, settings, monitor, progress
        self.forecaster = Forecaster(catalog)
        self.eligible = catalog.has_rate & (catalog.farthest > settings.min_distance_au)
        self.active = self.eligible.copy()

    def adopt(self, proposals: Sequence[Proposal]) -> int:
        """Fit, grow and keep. Returns how many had a good fit."""
        with self.monitor.timing("n-body fits"):
            fitted = [fit for fit in fit_linkages(self.catalog, proposals) if isinstance(fit, Linkage)]
        self.monitor.passed("n-body fits", [linkage.members for linkage in fitted])
        with self.monitor.timing("growth"):
            grown = prune(self.catalog, grow(self.catalog, self.forecaster, fitted))
        self.progress.linkages += grown
        self._retire(grown)
        return len(fitted)

    def _retire(self, linkages: Sequence[Linkage]) -> None:
        """Over years, a short arc keeps its first and last tracklets in the search."""
        for linkage in linkages:
            if linkage.weakest > _RETIRE_ODDS and is_confirmable(self.catalog, linkage):
                members = list(linkage.members)
                short = np.ptp(self.catalog.epoch[members]) < _SETTLED_ARC
                self.active[members[1:-1] if short and self.progress.sweep > 0 else members] = False

    def run(self, save: Callable[[Progress], None]) -> list[tuple[Linkage, str]]:
        c, progress = self.catalog, self.progress
        # Precise tracklets first: they have the fewest false pairs, and their objects then retire.
        order = np.argsort(c.rate_sigma / (c.speed + c.rate_sigma), kind="stable")
        order = order[self.eligible[order]]
        while progress.sweep < len(SWEEPS):
            name = SWEEPS[progress.sweep]
            self.active = self.eligible.copy()
            self._retire(progress.linkages)
            while len(turns := progress.done + np.flatnonzero(self.active[order[progress.done :]])):
                self.monitor.progress(name, progress.done, len(order))
                count = self._block_size(name, order[turns])
                self._take_turns(name, order[turns], count)
                progress.done = int(turns[count - 1]) + 1
                save(progress)
            self.monitor.progress(name, len(order), len(order))
            progress.sweep, progress.done, progress.waiting = progress.sweep + 1, 0, Edges.none()
        with self.monitor.timing("conflicts"):
            return settle(c, progress.linkages + self._three_night_candidates())

    def _block_size(self, sweep: str, queue: np.ndarray) -> int:
        """Small blocks retire objects sooner; large ones fill the tiles of the later stages."""
        if sweep == "days":
            return min(_MOST_ANCHORS, len(queue))
        work = np.cumsum(_long_partners(self.catalog.epoch[queue], self.settings)[:_MOST_ANCHORS])
        return min(max(_FEWEST_ANCHORS, int(np.searchsorted(work, _PAIRS_AT_ONCE))), len(queue))

    def _take_turns(self, sweep: str, queue: np.ndarray, count: int) -> None:
        """For the first `count` of the queue."""
        with self.monitor.timing(f"pairs over {sweep}"):
            new = (self._short_edges if sweep == "days" else self._long_edges)(queue, count).distinct()
        limits = self.settings.min_distance_au, self.settings.max_distance_au
        new = new[((new.rho >= limits[0]) & (new.rho <= limits[1])).all(axis=1)]
        self.monitor.passed("pair orbits", new.ends)
        edges = Edges.concatenate([self.progress.waiting, new, new.reversed()])
        alive, due = self.active[edges.ends].all(axis=1), np.isin(edges.ends[:, 0], queue[:count])
        self.progress.waiting = edges[alive & ~due]
        if not (alive & due).any():
            return
        with self.monitor.timing("triplets"):
            members, *start = seeds.agreeing_pairs(self.catalog, edges[alive & due])
            triplets = seeds.fit_seeds(self.catalog, members, *start)
        self.monitor.passed("triplets proposed", members)
        self.monitor.passed("triplets", triplets.members)
        self._extend(triplets)

    def _short_edges(self, queue: np.ndarray, count: int) -> Edges:
        rank = np.zeros(len(self.catalog), np.int64)
        rank[queue] = np.arange(len(queue))
        first, second = neighbours(self.catalog, queue[:count], queue, min(SHORT_GAP, self.settings.max_gap_days))
        pairs = np.stack([first, second], axis=-1)[rank[first] < rank[second]]
        self.monitor.passed("pairs solved", pairs)
        return chord_edges(self.catalog, pairs)[0]

    def _long_edges(self, queue: np.ndarray, count: int) -> Edges:
        c, found = self.catalog, []
        step = max(1, _PAIRS_AT_ONCE // len(queue))
        for start in range(0, count, step):
            turn = np.arange(start, min(start + step, count))
            gap = np.abs(c.epoch[queue[turn], None] - c.epoch[queue])
            a, b = np.nonzero(
                (gap > SHORT_GAP) & (gap <= self.settings.max_gap_days) & (turn[:, None] < np.arange(len(queue)))
            )
            pairs = queue[np.stack([turn[a], b], axis=-1)]
            self.monitor.passed("pairs solved", pairs)
            found.append(conic_edges(c, pairs, float32=self.settings.float32_screen))
            found.append(chord_edges(c, pairs[chord_applies(c, *pairs.T)])[0])
        return Edges.concatenate(found)

    def _extend(self, triplets: Seeds) -> None:
        untried = np.ones(len(triplets), bool)
        fitted: set[frozenset[int]] = set()
        for wave in _TRIPLETS_PER_ANCHOR:
            open_rows = np.flatnonzero(untried & self.active[triplets.members].all(axis=1))
            chosen = open_rows[best_in_group(triplets.members[open_rows, 0], -triplets.odds[open_rows], wave)]
            untried[chosen] = False
            with self.monitor.timing("quadruplets"):
                quads = seeds.quadruplets(self.catalog, self.forecaster, triplets[chosen])
            self.monitor.passed("quadruplets", quads.members)
            for rivals in _FITS_PER_TRACKLET:
                self.adopt(_pick(quads[self.active[quads.members].sum(axis=1) >= 3], rivals, fitted))
        left = triplets[(triplets.odds > _CANDIDATE_ODDS) & self.active[triplets.members].all(axis=1)]
        self.progress.triplets = Seeds.concatenate(
            [self.progress.triplets, left[best_in_group(left.members[:, 0], -left.odds)]]
        )

    def _three_night_candidates(self) -> list[Linkage]:
        triplets = self.progress.triplets.distinct()
        linked = [member for linkage in self.progress.linkages for member in linkage.members]
        fits = fit_linkages(self.catalog, _pick(triplets[~np.isin(triplets.members, linked).any(axis=1)], 1, set()))
        return [fit for fit in fits if isinstance(fit, Linkage) and fit.weakest > _CANDIDATE_ODDS]


def _pick(ranked: Seeds, rivals: int, fitted: set[frozenset[int]]) -> list[Proposal]:
    """The best seeds not yet in `fitted`, to which they are added, with no tracklet in more than `rivals` of them."""
    uses: Counter[int] = Counter()
    chosen: list[Proposal] = []
    for members, state in zip(ranked.members.tolist(), ranked.state, strict=True):
        if all(uses[member] < rivals for member in members) and frozenset(members) not in fitted:
            uses.update(members)
            fitted.add(frozenset(members))
            chosen.append((members, members[0], state))
    return chosen
