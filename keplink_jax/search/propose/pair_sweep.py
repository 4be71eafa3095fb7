"""A sweep that tries every pair: over days those that move smoothly, and over years all of them.

Each tracklet takes a turn as the anchor of its pairs. A block of anchors goes through

    pairs (pair_choice) -> triplets (agreement) -> quadruplets (seeds) -> linkages (following)
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from jaxtyping import Int

from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.data.linkages import Linkages
from keplink_jax.kernels.fits.prior import INTERSTELLAR_SPEED_SCALE
from keplink_jax.kernels.stages import capacities
from keplink_jax.orbits.pairs import PairOrbits, solve_pairs
from keplink_jax.runtime.groups import best_in_group
from keplink_jax.runtime.lists import Unfetched, fetch, in_batches
from keplink_jax.runtime.processes import sharing
from keplink_jax.runtime.rows import Table
from keplink_jax.search import thresholds
from keplink_jax.search.propose.agreement import triplets_of
from keplink_jax.search.propose.budget import Budget
from keplink_jax.search.propose.following import Findings, Follower
from keplink_jax.search.propose.pair_choice import (
    LongPairs,
    PairChoice,
    SmoothPairs,
    long_partners,
    turns_on_device,
)
from keplink_jax.search.propose.seeds import Seeds, quadruplets_of
from keplink_jax.search.propose.short_arcs import ShortArcs
from keplink_jax.search.run import Run

# In a block. Small blocks retire objects sooner; large ones fill the tiles of the later steps.
# What is found depends a little on their size, so that is the same on every device.
_FEWEST_ANCHORS, _MOST_ANCHORS, _PAIRS_IN_A_BLOCK = 128, 2048, 1 << 20
# Over days, each block sends the queue anew, so their number must not grow with the input.
_MOST_BLOCKS = 64


@dataclass
class PairProgress(Table):
    found: Findings
    queue: Int[np.ndarray, "anchors"]  # the tracklets that have not had their turn
    waiting: PairOrbits  # each begins at the anchor whose turn it waits for


class Sweep(StrEnum):
    """As progress and run.json name them."""

    NIGHTS = "near nights"  # the shortest of the gaps over days
    DAYS = "over days"
    YEARS = "over years"
    INTERSTELLAR = "if unbound"  # over days, with the prior of interstellar objects


class PairSweep:
    def __init__(self, follower: Follower, budget: Budget, run: Run, kind: Sweep) -> None:
        self.follower, self.budget, self.run, self.kind = follower, budget, run, kind
        self.tracklets, self.monitor = follower.tracklets, run.monitor
        self.over_years, self.is_new = kind == Sweep.YEARS, run.is_new(self.tracklets)
        self.speed_scale = INTERSTELLAR_SPEED_SCALE if kind == Sweep.INTERSTELLAR else 1.0
        self.choice: PairChoice
        if self.over_years:
            self.choice = LongPairs(self.tracklets, run.settings)
        else:
            nights = thresholds.DOUBTFUL_NIGHTS if kind == Sweep.NIGHTS else np.inf
            self.choice = SmoothPairs(self.tracklets, run.settings, nights)

    @sharing()
    def finish(self, progress: PairProgress, everyone: int) -> Findings:
        """Give each new tracklet of the queue its turn. The queue began with `everyone`."""
        follower, (found, queue, waiting) = self.follower, progress.columns().values()
        asks = self.is_new.copy()
        while asks[queue := queue[follower.active[queue]]].any():
            queue = queue[np.argsort(~asks[queue], kind="stable")]
            self.monitor.bars.update(f"linking {self.kind}", everyone - len(queue), everyone)
            self.choice.narrow(queue)
            load = self._block_load(queue, everyone)[: asks[queue].sum()]
            anchors = queue[: len(load)]
            new = self._solve(queue, anchors, load)
            new = new[np.lexsort((new.first_rho, new.second, new.first))]  # whatever the batches
            if not self.over_years:  # a new tracklet's partner may have a third within its reach
                asks[new.second[self.is_new[new.first]]] = True
            # A pair orbit serves both its ends, so a reversed copy waits for the other's turn.
            # Among too many pairs those would fill the memory.
            reverse = [] if self.over_years and self.budget.crowded else [new.reversed()]
            orbits = PairOrbits.concatenate([waiting, new, *reverse])
            orbits = orbits[follower.active[orbits.ends].all(axis=1)]
            is_due = np.isin(orbits.first, anchors)
            gained = self._follow(orbits[is_due])
            found, queue = Findings.concatenate([found, gained]), queue[len(anchors) :]
            waiting = orbits[~is_due]
            self.run.save_progress(PairProgress(found, queue, waiting), self.tracklets)
        self.monitor.bars.update(f"linking {self.kind}", everyone, everyone)
        return found

    def _block_load(self, queue: np.ndarray, everyone: int) -> np.ndarray:
        """For each anchor of the next block, how many pairs it has at most; 0 if unknown."""
        if not self.over_years:
            return np.zeros(min(max(_MOST_ANCHORS, everyone // _MOST_BLOCKS), len(queue)), int)
        partners = long_partners(self.tracklets.epoch[queue], self.run.settings.max_gap_days)
        full = np.searchsorted(np.cumsum(partners[:_MOST_ANCHORS]), _PAIRS_IN_A_BLOCK)
        return partners[: max(_FEWEST_ANCHORS, int(full))]

    def _solve(self, queue: np.ndarray, anchors: np.ndarray, load: np.ndarray) -> PairOrbits:
        """The orbits of these anchors with those after them in the queue."""
        turn, packed = turns_on_device(self.tracklets, queue), self.tracklets.device_rows
        gate, reach = thresholds.PAIR_CHI2, self.run.settings.reach
        screen = self.run.settings.float32_screen

        def solve(which: np.ndarray, scale: int) -> tuple[Unfetched, PairOrbits]:
            pairs = self.choice.pairs(anchors[which], turn, scale)
            solved = solve_pairs(
                packed,
                pairs,
                self.choice.solvers,
                float32_screen=screen,
                gate=gate,
                reach=reach,
                speed_scale=self.speed_scale,
            )
            _, ends, fits = fetch(solved)
            return Unfetched(pairs.of(pairs.rows.ends), np.asarray), PairOrbits.of(ends, fits)

        with self.monitor.timing(f"pairs {self.kind}"):
            limits = {"most": capacities.ANCHORS, "capacity": capacities.PAIRS}
            parts = in_batches(solve, len(anchors), load=load, **limits)
        for pairs, orbits in parts:
            self.monitor.passed("pairs solved", pairs)
            self.monitor.passed("pair orbits", orbits.ends)
        return PairOrbits.concatenate([PairOrbits.none(), *(orbits for _, orbits in parts)])

    def _follow(self, orbits: PairOrbits) -> Findings:
        """From the pair orbits of some anchors to their linkages."""
        follower, linkages, tried = self.follower, [Linkages.none()], set[int]()
        if not len(orbits):
            return Findings.of(Linkages.none())
        with self.monitor.timing("triplets"):
            parts = triplets_of(self.tracklets, orbits, self.speed_scale)
        for part in parts:
            self.monitor.passed("triplets proposed", part.proposed)
        triplets = Seeds.concatenate([part.fitted for part in parts]).distinct()
        triplets = triplets[self.is_new[triplets.members].any(axis=1)]
        if self.kind == Sweep.INTERSTELLAR:  # the bound ones have had their sweep
            triplets = triplets[shape_of(triplets.state).inverse_a < 0]
        self.monitor.passed("triplets", triplets.members)

        untried = np.ones(len(triplets), bool)
        for wave in thresholds.TRIPLETS_PER_ANCHOR:
            rows = np.flatnonzero(untried & follower.active[triplets.members].all(axis=1))
            rows = rows[best_in_group(triplets.anchor[rows], -triplets.odds[rows], wave)]
            untried[rows] = False
            with self.monitor.timing("quadruplets"):
                quadruplets = quadruplets_of(follower.forecaster, triplets[rows], self.speed_scale)
            linkages.append(follower.follow(quadruplets, tried))

        pairs = ShortArcs.concatenate([part.best_pairs for part in parts])
        pairs = pairs[np.argsort(pairs.head)] if self.budget.indexed else ShortArcs.none()
        left = follower.unclaimed(triplets, thresholds.CANDIDATE_ODDS)
        return Findings(Linkages.concatenate(linkages), left, pairs)
