"""A sweep that tries every pair: over days those that move smoothly, and over years all of them.

Each tracklet takes a turn as the anchor of its pairs. A block of anchors goes through

    pairs (pair_choice, orbits.pairs) -> triplets (agreement, seeds) -> quadruplets (seeds)
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from keplink_jax.orbits.pairs import Ends, PairOrbits, chord_orbits, conic_orbits
from keplink_jax.search import pair_choice, thresholds
from keplink_jax.search.agreement import agreeing_pairs, best_pairs, estimates_of
from keplink_jax.search.budget import Budget
from keplink_jax.search.findings import Findings
from keplink_jax.search.progress import SWEEPS
from keplink_jax.search.seeds import fit_seeds, forecast_quadruplets
from keplink_jax.search.settings import Settings
from keplink_jax.search.short_arcs import ShortArcs
from keplink_jax.tracklets.motion import chord_applies

# In a block. Small blocks retire objects sooner; large ones fill the tiles of the later stages.
_FEWEST_ANCHORS, _MOST_ANCHORS = 128, 2048
# Over days, each block indexes every night anew, so their number must not grow with the input.
_MOST_BLOCKS = 64


class PairSweep:
    def __init__(self, findings: Findings, *, settings: Settings, budget: Budget) -> None:
        self.findings, self.settings, self.budget = findings, settings, budget
        self.tracklets, self.progress = findings.tracklets, findings.progress
        self.monitor, self.name = findings.monitor, SWEEPS[findings.progress.sweep]

    def blocks(self, order: np.ndarray) -> Iterator[None]:
        """Give each tracklet of `order` its turn, and pause wherever the search can resume."""
        progress, active = self.progress, self.findings.active
        while len(turns := progress.done + np.flatnonzero(active[order[progress.done :]])):
            self.monitor.progress(self.name, progress.done, len(order))
            count = min(self._block_size(order[turns], len(order)), len(turns))
            self._take_turns(order[turns], count)
            progress.done = int(turns[count - 1]) + 1
            yield
        self.monitor.progress(self.name, len(order), len(order))

    def _block_size(self, queue: np.ndarray, everyone: int) -> int:
        if self.name == "days":
            return max(_MOST_ANCHORS, everyone // _MOST_BLOCKS)
        partners = pair_choice.long_partners(
            self.tracklets.epoch[queue], self.settings.max_gap_days
        )
        full = np.searchsorted(np.cumsum(partners[:_MOST_ANCHORS]), pair_choice.PAIRS_AT_ONCE)
        return max(_FEWEST_ANCHORS, int(full))

    def _take_turns(self, queue: np.ndarray, count: int) -> None:
        """For the first `count` of the queue."""
        tracklets, progress, findings = self.tracklets, self.progress, self.findings
        with self.monitor.timing(f"pairs over {self.name}"):
            solve = self._over_days if self.name == "days" else self._over_years
            new = solve(queue, count).distinct()
        new = new[self.settings.within_reach(new.rho).all(axis=1)]
        self.monitor.passed("pair orbits", new.ends)
        # A pair orbit serves both its ends, so a reversed copy waits for the other's turn. Among
        # too many pairs those would fill the memory.
        few = self.name == "days" or not self.budget.crowded
        orbits = PairOrbits.concatenate([progress.waiting, new, *[new.reversed()] * few])
        alive, due = findings.active[orbits.ends].all(axis=1), np.isin(orbits.first, queue[:count])
        progress.waiting = orbits[alive & ~due]
        if not (alive & due).any():
            return
        with self.monitor.timing("triplets"):
            estimates = estimates_of(tracklets, orbits[alive & due])
            starts = agreeing_pairs(tracklets, estimates, most=thresholds.PROPOSALS_PER_ANCHOR)
            triplets = fit_seeds(tracklets, starts)
        if self.budget.indexed:
            progress.arcs = ShortArcs.concatenate([progress.arcs, best_pairs(tracklets, estimates)])
        self.monitor.passed("triplets proposed", starts.members)
        self.monitor.passed("triplets", triplets.members)
        findings.extend(
            triplets,
            with_another=partial(forecast_quadruplets, findings.forecaster),
            waves=thresholds.TRIPLETS_PER_ANCHOR,
        )
        findings.keep_unclaimed(triplets, thresholds.CANDIDATE_ODDS)

    def _over_days(self, queue: np.ndarray, count: int) -> PairOrbits:
        pairs = pair_choice.smooth_pairs(
            self.tracklets, queue, count=count, max_gap_days=self.settings.max_gap_days
        )
        self.monitor.passed("pairs solved", pairs)
        rows = Ends.within(self.tracklets.packed)
        return chord_orbits(rows, pairs, gate=thresholds.PAIR_CHI2).orbits

    def _over_years(self, queue: np.ndarray, count: int) -> PairOrbits:
        tracklets, settings, gate, found = self.tracklets, self.settings, thresholds.PAIR_CHI2, []
        rows = tracklets.packed
        for pairs in pair_choice.all_long_pairs(
            tracklets, queue, count=count, max_gap_days=settings.max_gap_days
        ):
            self.monitor.passed("pairs solved", pairs)
            found.append(conic_orbits(rows, pairs, gate=gate, float32=settings.float32_screen))
            distant = pairs[chord_applies(tracklets, pairs)]
            found.append(chord_orbits(Ends.within(rows), distant, gate=gate).orbits)
        return PairOrbits.concatenate(found)
