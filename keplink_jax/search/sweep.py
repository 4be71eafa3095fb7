"""The blind search. Each tracklet takes a turn as the anchor of its pairs.

Two sweeps run: first over gaps of days, where a sky index finds the partners, and then over months
and years, where every pair is solved. A block of anchors goes through

    pairs (pair_choice, orbits.pairs) -> triplets (agreement, seeds) -> quadruplets (seeds)
    -> n-body fits (linkage) -> growth -> pruning

and what is confirmed retires. At the end, `conflicts` gives each tracklet one owner.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from keplink_jax.kernels.fits.arcs import ANCHOR
from keplink_jax.orbits.pairs import PairOrbits, chord_orbits, conic_orbits
from keplink_jax.runtime.groups import best_in_group
from keplink_jax.search import pair_choice, thresholds
from keplink_jax.search.agreement import agreeing_pairs
from keplink_jax.search.attribution import Forecaster
from keplink_jax.search.conflicts import Settled, settle
from keplink_jax.search.growth import grow
from keplink_jax.search.linkage import Linkage, Proposal, fit_linkages, is_confirmable
from keplink_jax.search.monitor import Monitor
from keplink_jax.search.pruning import prune
from keplink_jax.search.seeds import Seeds, fit_seeds, quadruplets
from keplink_jax.search.settings import Settings
from keplink_jax.tracklets.motion import chord_applies
from keplink_jax.tracklets.table import TrackletTable

SWEEPS = ("days", "years")
# In a block. Small blocks retire objects sooner; large ones fill the tiles of the later stages.
_FEWEST_ANCHORS, _MOST_ANCHORS = 128, 2048


@dataclass
class Progress:
    """All that a run needs to resume."""

    sweep: int = 0
    done: int = 0  # anchors that have had their turn in this sweep
    # Each begins at the anchor whose turn it waits for.
    waiting: PairOrbits = field(default_factory=PairOrbits.none)
    triplets: Seeds = field(default_factory=lambda: Seeds.none(3))  # the best that found no fourth
    linkages: list[Linkage] = field(default_factory=list)


class Search:
    def __init__(
        self, tracklets: TrackletTable, *, settings: Settings, monitor: Monitor, progress: Progress
    ) -> None:
        self.tracklets, self.forecaster = tracklets, Forecaster(tracklets)
        self.settings, self.monitor, self.progress = settings, monitor, progress
        self.eligible = tracklets.has_rate & (tracklets.farthest > settings.min_distance_au)
        self.active = self.eligible.copy()

    def run(self, save: Callable[[Progress], None]) -> list[Settled]:
        """`save` is offered the progress after each block."""
        tracklets, progress = self.tracklets, self.progress
        # Precise tracklets first: they have the fewest false pairs, and their objects then retire.
        imprecision = tracklets.rate_sigma / (tracklets.speed + tracklets.rate_sigma)
        order = np.argsort(imprecision, kind="stable")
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
            progress.sweep, progress.done = progress.sweep + 1, 0
            progress.waiting = PairOrbits.none()
        with self.monitor.timing("conflicts"):
            return settle(tracklets, progress.linkages + self._three_night_candidates())

    def adopt(self, proposals: Sequence[Proposal]) -> int:
        """Fit, grow and keep. Returns how many had a good fit."""
        with self.monitor.timing("n-body fits"):
            fits = fit_linkages(self.tracklets, proposals)
        fitted = [fit for fit in fits if isinstance(fit, Linkage)]
        self.monitor.passed("n-body fits", [linkage.members for linkage in fitted])
        with self.monitor.timing("growth"):
            grown = prune(self.tracklets, grow(self.forecaster, fitted))
        self.progress.linkages += grown
        self._retire(grown)
        return len(fitted)

    def _retire(self, linkages: Sequence[Linkage]) -> None:
        """Over years, a short arc keeps its first and last tracklets in the search."""
        for linkage in linkages:
            if linkage.weakest > thresholds.RETIRE_ODDS and is_confirmable(self.tracklets, linkage):
                members = list(linkage.members)
                short = np.ptp(self.tracklets.epoch[members]) < thresholds.SETTLED_ARC_DAYS
                self.active[members[1:-1] if short and self.progress.sweep > 0 else members] = False

    def _block_size(self, sweep: str, queue: np.ndarray) -> int:
        if sweep == "days":
            return min(_MOST_ANCHORS, len(queue))
        partners = pair_choice.long_partners(
            self.tracklets.epoch[queue], self.settings.max_gap_days
        )
        full = np.searchsorted(np.cumsum(partners[:_MOST_ANCHORS]), pair_choice.PAIRS_AT_ONCE)
        return min(max(_FEWEST_ANCHORS, int(full)), len(queue))

    def _take_turns(self, sweep: str, queue: np.ndarray, count: int) -> None:
        """For the first `count` of the queue."""
        with self.monitor.timing(f"pairs over {sweep}"):
            new = (self._over_days if sweep == "days" else self._over_years)(
                queue, count
            ).distinct()
        nearest, farthest = self.settings.min_distance_au, self.settings.max_distance_au
        new = new[((new.rho >= nearest) & (new.rho <= farthest)).all(axis=1)]
        self.monitor.passed("pair orbits", new.ends)
        # A pair orbit serves both its ends, so a reversed copy waits for the other's turn.
        orbits = PairOrbits.concatenate([self.progress.waiting, new, new.reversed()])
        alive, due = self.active[orbits.ends].all(axis=1), np.isin(orbits.first, queue[:count])
        self.progress.waiting = orbits[alive & ~due]
        if not (alive & due).any():
            return
        with self.monitor.timing("triplets"):
            starts = agreeing_pairs(self.tracklets, orbits[alive & due])
            triplets = fit_seeds(self.tracklets, starts)
        self.monitor.passed("triplets proposed", starts.members)
        self.monitor.passed("triplets", triplets.members)
        self._extend(triplets)

    def _over_days(self, queue: np.ndarray, count: int) -> PairOrbits:
        pairs = pair_choice.smooth_pairs(
            self.tracklets, queue, count=count, max_gap_days=self.settings.max_gap_days
        )
        self.monitor.passed("pairs solved", pairs)
        return chord_orbits(self.tracklets, pairs, gate=thresholds.PAIR_CHI2).orbits

    def _over_years(self, queue: np.ndarray, count: int) -> PairOrbits:
        tracklets, settings, gate, found = self.tracklets, self.settings, thresholds.PAIR_CHI2, []
        for pairs in pair_choice.all_long_pairs(
            tracklets, queue, count=count, max_gap_days=settings.max_gap_days
        ):
            self.monitor.passed("pairs solved", pairs)
            found.append(conic_orbits(tracklets, pairs, gate=gate, float32=settings.float32_screen))
            distant = pairs[chord_applies(tracklets, pairs)]
            found.append(chord_orbits(tracklets, distant, gate=gate).orbits)
        return PairOrbits.concatenate(found)

    def _extend(self, triplets: Seeds) -> None:
        """Find fourth tracklets and adopt what fits. Keep each anchor's best triplet left."""
        untried = np.ones(len(triplets), bool)
        fitted: set[frozenset[int]] = set()
        for wave in thresholds.TRIPLETS_PER_ANCHOR:
            rows = np.flatnonzero(untried & self.active[triplets.members].all(axis=1))
            rows = rows[best_in_group(triplets.anchor[rows], -triplets.odds[rows], wave)]
            untried[rows] = False
            with self.monitor.timing("quadruplets"):
                seeds = quadruplets(self.tracklets, self.forecaster, triplets[rows])
            self.monitor.passed("quadruplets", seeds.members)
            for rivals in thresholds.FITS_PER_TRACKLET:
                # The fourth may have retired: it could be in a linkage that this one extends.
                at_most_one_retired = (~self.active[seeds.members]).sum(axis=1) <= 1
                self.adopt(_pick(seeds[at_most_one_retired], rivals, fitted))
        unclaimed = self.active[triplets.members].all(axis=1)
        left = triplets[unclaimed & (triplets.odds > thresholds.CANDIDATE_ODDS)]
        best = left[best_in_group(left.anchor, -left.odds)]
        self.progress.triplets = Seeds.concatenate([self.progress.triplets, best])

    def _three_night_candidates(self) -> list[Linkage]:
        triplets = self.progress.triplets.distinct()
        linked = [member for linkage in self.progress.linkages for member in linkage.members]
        free = triplets[~np.isin(triplets.members, linked).any(axis=1)]
        fits = fit_linkages(self.tracklets, _pick(free, rivals=1, fitted=set()))
        good = [fit for fit in fits if isinstance(fit, Linkage)]
        return [linkage for linkage in good if linkage.weakest > thresholds.CANDIDATE_ODDS]


def _pick(ranked: Seeds, rivals: int, fitted: set[frozenset[int]]) -> list[Proposal]:
    """The best seeds not yet in `fitted`, which they join. No tracklet is in more than `rivals`."""
    uses: Counter[int] = Counter()
    chosen = []
    for members, state in zip(ranked.members.tolist(), ranked.state, strict=True):
        if all(uses[member] < rivals for member in members) and frozenset(members) not in fitted:
            uses.update(members)
            fitted.add(frozenset(members))
            chosen.append(Proposal(members, anchor=members[ANCHOR], state=state))
    return chosen
