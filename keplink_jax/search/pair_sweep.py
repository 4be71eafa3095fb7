"""A sweep that tries every pair: over days those that move smoothly, and over years all of them.

Each tracklet takes a turn as the anchor of its pairs. A block of anchors goes through

    pairs (pair_choice, orbits.pairs) -> triplets (agreement) -> quadruplets (attribution)
"""

from collections.abc import Iterator

import jax
import numpy as np

from keplink_jax.kernels.stages import capacities
from keplink_jax.orbits.pairs import PairOrbits, solve_pairs
from keplink_jax.runtime.devices import block_scale
from keplink_jax.runtime.lists import Unfetched, fetch, in_batches
from keplink_jax.runtime.processes import exchange, own_share
from keplink_jax.search import thresholds
from keplink_jax.search.agreement import triplets_of
from keplink_jax.search.budget import Budget
from keplink_jax.search.findings import Findings
from keplink_jax.search.pair_choice import LongPairs, SmoothPairs, long_partners, turns_on_device
from keplink_jax.search.progress import SWEEPS
from keplink_jax.search.seeds import Seeds
from keplink_jax.search.settings import Settings
from keplink_jax.search.short_arcs import ShortArcs

# In a block. Small blocks retire objects sooner; large ones fill the tiles of the later stages.
_FEWEST_ANCHORS, _MOST_ANCHORS, _PAIRS_IN_A_BLOCK = 128, 2048, 1 << 20
# Over days, each block sends the queue anew, so their number must not grow with the input.
_MOST_BLOCKS = 64


class PairSweep:
    def __init__(self, findings: Findings, *, settings: Settings, budget: Budget) -> None:
        self.findings, self.settings, self.budget = findings, settings, budget
        self.tracklets, self.progress = findings.tracklets, findings.progress
        self.monitor, self.name = findings.monitor, SWEEPS[findings.progress.sweep]
        self.choice = (SmoothPairs if self.name == "days" else LongPairs)(self.tracklets, settings)

    def blocks(self, order: np.ndarray) -> Iterator[None]:
        """Give each tracklet of `order` its turn, and pause wherever the search can resume."""
        progress, active = self.progress, self.findings.active
        while len(turns := progress.done + np.flatnonzero(active[order[progress.done :]])):
            self.monitor.progress(self.name, progress.done, len(order))
            load = self._block_load(order[turns], len(order))
            with self.findings.pooled():
                self._take_turns(order[turns], load)
            progress.done = int(turns[len(load) - 1]) + 1
            yield
        self.monitor.progress(self.name, len(order), len(order))

    def _block_load(self, queue: np.ndarray, everyone: int) -> np.ndarray:
        """For each anchor of the next block, how many pairs it has at most; 0 if unknown."""
        most = block_scale() * _MOST_ANCHORS
        if self.name == "days":
            return np.zeros(min(max(most, everyone // _MOST_BLOCKS), len(queue)), int)
        partners = long_partners(self.tracklets.epoch[queue], self.settings.max_gap_days)
        full = np.searchsorted(np.cumsum(partners[:most]), block_scale() * _PAIRS_IN_A_BLOCK)
        return partners[: max(_FEWEST_ANCHORS, int(full))]

    def _take_turns(self, queue: np.ndarray, load: np.ndarray) -> None:
        """For the first of the queue, which have this load."""
        progress, findings, anchors = self.progress, self.findings, queue[: len(load)]
        with self.monitor.timing(f"pairs over {self.name}"):
            new = self._solve(queue, own_share(anchors), own_share(load))
        if jax.process_count() > 1:
            with self.monitor.timing("other processes"):
                shares = exchange(new.columns())
            new = PairOrbits.concatenate([PairOrbits(**share) for share in shares])
        # The order of the batches must leave no trace.
        new = new[np.lexsort((new.first_rho, new.second, new.first))]
        # A pair orbit serves both its ends, so a reversed copy waits for the other's turn. Among
        # too many pairs those would fill the memory.
        few = self.name == "days" or not self.budget.crowded
        orbits = PairOrbits.concatenate([progress.waiting, new, *[new.reversed()] * few])
        alive = findings.active[orbits.ends].all(axis=1)
        progress.waiting = orbits[alive & ~np.isin(orbits.first, anchors)]
        due = orbits[alive & np.isin(orbits.first, own_share(anchors))]
        if len(due):
            triplets, waves = self._triplets(due), thresholds.TRIPLETS_PER_ANCHOR
            findings.extend(triplets, with_another=findings.forecaster.quadruplets, waves=waves)
            findings.keep_unclaimed(triplets, thresholds.CANDIDATE_ODDS)

    def _solve(self, queue: np.ndarray, anchors: np.ndarray, load: np.ndarray) -> PairOrbits:
        turn, packed = turns_on_device(self.tracklets, queue), self.tracklets.device_rows

        def solve(which: np.ndarray, scale: int) -> tuple[Unfetched, PairOrbits]:
            pairs = self.choice.pairs(anchors[which], turn, scale)
            gate, reach = thresholds.PAIR_CHI2, self.settings.reach
            _, ends, fits = fetch(
                solve_pairs(packed, pairs, self.choice.ways, gate=gate, reach=reach)
            )
            return Unfetched(pairs.of(pairs.rows.ends), np.asarray), PairOrbits.of(ends, fits)

        found = [PairOrbits.none()]
        for pairs, orbits in in_batches(
            solve, len(anchors), most=capacities.ANCHORS, load=load, capacity=capacities.PAIRS
        ):
            self.monitor.passed("pairs solved", pairs)
            self.monitor.passed("pair orbits", orbits.ends)
            found.append(orbits)
        return PairOrbits.concatenate(found)

    def _triplets(self, orbits: PairOrbits) -> Seeds:
        with self.monitor.timing("triplets"):
            parts = triplets_of(self.tracklets, orbits)
        for part in parts:
            self.monitor.passed("triplets proposed", part.proposed)
        if self.budget.indexed:
            best = ShortArcs.concatenate([part.best_pairs for part in parts])
            best = best[np.argsort(best.head)]
            self.progress.arcs = ShortArcs.concatenate([self.progress.arcs, best])
        triplets = Seeds.concatenate([part.fitted for part in parts]).distinct()
        self.monitor.passed("triplets", triplets.members)
        return triplets
