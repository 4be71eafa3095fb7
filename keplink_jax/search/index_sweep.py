"""The sweep over years when there are too many pairs: the index chooses each arc's partners.

An arc of several nights needs one partner to have an orbit. A lone tracklet needs two that agree.
The index then offers further arcs along each orbit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Int

from keplink_jax.orbits.pairs import PairOrbits, chord_orbits, conic_orbits
from keplink_jax.orbits.two_body import Starts
from keplink_jax.runtime.groups import best_in_group
from keplink_jax.search import thresholds
from keplink_jax.search.agreement import agreeing_pairs, estimates_of
from keplink_jax.search.arc_table import ArcTable
from keplink_jax.search.budget import Budget, quotas
from keplink_jax.search.findings import Findings
from keplink_jax.search.index import ArcIndex
from keplink_jax.search.seeds import SEED_ITERATIONS, Seeds, matched_quadruplets, weigh_seeds
from keplink_jax.search.settings import Settings
from keplink_jax.search.short_arcs import HEAD, SECOND, THIRD
from keplink_jax.tracklets.motion import chord_applies

_PAIRS_IN_A_BLOCK, _MOST_ANCHORS = 1 << 18, 2048  # a few seconds' work
_JOINING_ITERATIONS = 12  # two arcs start from an orbit that fits only half of their nights


class IndexSweep:
    def __init__(self, findings: Findings, *, settings: Settings, budget: Budget) -> None:
        self.findings, self.settings, self.arcs = findings, settings, findings.progress.arcs
        self.tracklets, self.monitor = findings.tracklets, findings.monitor
        with self.monitor.timing("index"):
            self.table = ArcTable(self.tracklets, self.arcs)
            self.index = ArcIndex(self.table, partial(self.monitor.progress, "index"))
        self.size, self.arc_of = self.arcs.size, np.zeros(len(self.tracklets), np.int32)
        self.arc_of[self.arcs.members] = np.arange(len(self.arcs))[:, None]
        self.quota = quotas(self.table.epoch, self.size > 1, settings, budget.long_pairs)

    def blocks(self) -> Iterator[None]:
        """Give each arc its turn, and pause wherever the search can resume."""
        progress, spent = self.findings.progress, np.append(0, np.cumsum(self.quota))
        while (first := progress.done) < len(self.arcs):
            self.monitor.progress("years", spent[first], spent[-1])
            full = int(np.searchsorted(spent, spent[first] + _PAIRS_IN_A_BLOCK))
            block = np.arange(first, min(full, first + _MOST_ANCHORS, len(self.arcs)))
            anchors = block[self._is_active(block) & (self.quota[block] > 0)]
            if len(anchors):
                self._take_turns(anchors)
            progress.done += len(block)
            yield
        self.monitor.progress("years", spent[-1], spent[-1])

    def _is_active(self, arcs: Int[np.ndarray, "n"]) -> np.ndarray:
        return self.findings.active[self.arcs.head[arcs]]

    def _take_turns(self, anchors: Int[np.ndarray, "n"]) -> None:
        with self.monitor.timing("choosing pairs"):
            gap = self.settings.max_gap_days
            pairs = self.index.partners(anchors, self.quota[anchors], max_gap_days=gap)
        with self.monitor.timing("pairs over years"):
            orbits = self._solve(pairs[self._is_active(pairs[:, 1])])
        lone = self.size[orbits.first] == 1
        with self.monitor.timing("triplets"):
            three, four = self._with_companions(orbits[~lone])
            agreeing, joined = self._agreeing(orbits[lone]), self._fit(four, _JOINING_ITERATIONS)
        self.findings.adopt_seeds(joined, set())
        self._extend(joined, thresholds.LOOKUPS_PER_ARC)
        self._follow(three, thresholds.LOOKUPS_PER_ARC)
        self._follow(agreeing, thresholds.LOOKUPS_PER_LONE)

    def _follow(self, starts: Starts, waves: Sequence[int]) -> None:
        with self.monitor.timing("triplets"):
            triplets = self._fit(starts)
        self.monitor.passed("triplets proposed", starts.members)
        self.monitor.passed("triplets", triplets.members)
        self._extend(triplets, waves)
        self.findings.keep_unclaimed(triplets, thresholds.CROWDED_CANDIDATE_ODDS)

    def _extend(self, seeds: Seeds, waves: Sequence[int]) -> None:
        if len(seeds):
            self.findings.extend(seeds, with_another=self._with_another, waves=waves)

    def _solve(self, pairs: Int[np.ndarray, "n 2"]) -> PairOrbits:
        """The ends of these pairs and their orbits are arcs, not tracklets."""
        rows, gate, head = self.table.rows, thresholds.PAIR_CHI2, self.arcs.head
        self.monitor.passed("pairs solved", head[pairs])
        distant = pairs[chord_applies(self.tracklets, head[pairs])]
        found = [
            conic_orbits(rows, pairs, gate=gate, float32=self.settings.float32_screen, chosen=True),
            chord_orbits(rows, distant, gate=gate).orbits,
        ]
        orbits = PairOrbits.concatenate(found).distinct()
        orbits = orbits[self.settings.within_reach(orbits.rho).all(axis=1)]
        self.monitor.passed("pair orbits", head[orbits.ends])
        return orbits

    def _with_companions(self, orbits: PairOrbits) -> tuple[Starts, Starts]:
        """Each pair of heads with the other nights of its arcs: those of three, and of four."""
        own, other = self.arcs.members[orbits.first], self.arcs.members[orbits.second]
        fourth = np.where(self.size[orbits.second] > 1, other[:, SECOND], own[:, THIRD])
        members = np.column_stack([own[:, HEAD], other[:, HEAD], own[:, SECOND], fourth])
        starts = Starts(members.astype(np.int64), orbits.first_rho, orbits.first_velocity)
        three = fourth == own[:, SECOND]
        return replace(starts, members=starts.members[:, :3])[three], starts[~three]

    def _agreeing(self, orbits: PairOrbits) -> Starts:
        of_tracklets = replace(orbits, ends=self.arcs.head[orbits.ends])
        estimates = estimates_of(self.tracklets, of_tracklets)
        best = best_in_group(estimates.anchor, -estimates.odds, thresholds.CROWDED_ORBITS)
        most = thresholds.CROWDED_PROPOSALS
        return agreeing_pairs(self.tracklets, estimates[best], most=most, by_odds=True)

    def _fit(self, starts: Starts, iterations: int = SEED_ITERATIONS) -> Seeds:
        arc = self.arc_of[starts.members]
        pardon = thresholds.TWO_ARCS_PARDON * (arc[:, -1] == arc[:, 1])
        seeds = weigh_seeds(self.tracklets, starts, self.table.log_density, iterations, pardon)
        return seeds[seeds.odds > thresholds.CROWDED_SEED_ODDS[starts.members.shape[1]]]

    def _with_another(self, seeds: Seeds) -> Seeds:
        if not len(seeds):
            return Seeds.none(4)
        epoch, night = self.tracklets.epoch[seeds.anchor], self.tracklets.night
        known = self.arc_of[seeds.members[:, :3]]
        seed, arc = self.index.near_orbits(seeds.state, epoch, known=known)
        tracklet = self.arcs.head[arc].astype(np.int64)
        new = (night[seeds.members[seed]] != night[tracklet, None]).all(axis=1)
        matches = self.findings.forecaster.scored(seeds.orbits, seed[new], tracklet[new])
        hope = seeds.odds[matches.orbit] + matches.odds + thresholds.MATCH_SLACK_ODDS
        likely = matches[hope > thresholds.CROWDED_SEED_ODDS[4]]
        return self._fit(matched_quadruplets(self.tracklets, seeds, likely))
