"""The sweep over years when there are too many pairs: the index chooses each arc's partners.

An arc of several nights needs one partner to have an orbit. A lone tracklet needs two that agree.
The index then offers further arcs along each orbit, and the planets' pull weeds out chance's seeds
before any n-body fit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Int

from keplink_jax.orbits.pairs import Ends, PairOrbits, chord_orbits, likely_conic_orbits
from keplink_jax.orbits.two_body import Starts
from keplink_jax.runtime.groups import best_in_group
from keplink_jax.search import thresholds
from keplink_jax.search.agreement import Estimates, agreeing_pairs, best_pairs, estimates_of
from keplink_jax.search.arc_table import ArcTable
from keplink_jax.search.budget import Budget, least_seed_odds, quotas
from keplink_jax.search.findings import Findings
from keplink_jax.search.index import ArcIndex
from keplink_jax.search.seeds import (
    SEED_ITERATIONS,
    Seeds,
    matched_quadruplets,
    weigh_perturbed,
    weigh_seeds,
)
from keplink_jax.search.settings import Settings
from keplink_jax.search.short_arcs import (
    HEAD,
    SECOND,
    THIRD,
    ShortArcs,
    arcs_of_seeds,
    hunches_among,
)
from keplink_jax.tracklets.motion import chord_applies

_PAIRS_IN_A_BLOCK, _MOST_ANCHORS = 1 << 18, 2048  # a few seconds' work
_TRIPLET_ITERATIONS = 4  # fewer than elsewhere: a triplet only has to say where to look
_JOINING_ITERATIONS = 12  # two arcs start from an orbit that fits only half of their nights


class IndexSweep:
    def __init__(self, findings: Findings, *, settings: Settings, budget: Budget) -> None:
        self.findings, self.settings, self.arcs = findings, settings, findings.progress.arcs
        self.tracklets, self.monitor = findings.tracklets, findings.monitor
        with self.monitor.timing("index"):
            self.table = ArcTable(self.tracklets, self.arcs)
            self.index = ArcIndex(self.table, partial(self.monitor.progress, "index"))
        self.arc_of = np.zeros(len(self.tracklets), np.int32)
        self.arc_of[self.arcs.members] = np.arange(len(self.arcs))[:, None]
        self.quota = quotas(self.table.epoch, self.table.size > 1, settings, budget.long_pairs)
        as_arc = np.ones(len(self.arcs), bool)
        self.quota_as_arc = quotas(self.table.epoch, as_arc, settings, budget.long_pairs)
        self.least_odds = least_seed_odds(len(self.arcs), settings)

    def blocks(self) -> Iterator[None]:
        """Give each arc its turn, and pause wherever the search can resume."""
        progress, spent = self.findings.progress, np.append(0, np.cumsum(self.quota))
        while (first := progress.done) < len(self.arcs):
            self.monitor.progress("years", spent[first], spent[-1])
            full = int(np.searchsorted(spent, spent[first] + _PAIRS_IN_A_BLOCK))
            block = np.arange(first, min(full, first + _MOST_ANCHORS, len(self.arcs)))
            anchors = block[self._is_active(block) & (self.quota[block] > 0)]
            if len(anchors):
                self._take_turns(self.table, anchors, self.quota[anchors])
            progress.done += len(block)
            yield
        self.monitor.progress("years", spent[-1], spent[-1])

    def _is_active(self, arcs: Int[np.ndarray, "n"]) -> np.ndarray:
        return self.findings.active[self.arcs.head[arcs]]

    def _take_turns(
        self, asking: ArcTable, anchors: Int[np.ndarray, "n"], quota: np.ndarray
    ) -> None:
        """For these rows of the index's own table, or of a table of hunches."""
        with self.monitor.timing("choosing pairs"):
            pairs = self._choose(asking, anchors, quota)
        with self.monitor.timing("pairs over years"):
            orbits = self._solve(asking, pairs)
        lone = asking.size[orbits.first] == 1
        with self.monitor.timing("triplets"):
            three, four = self._with_companions(asking, orbits[~lone])
            estimates = self._estimates(asking, orbits[lone])
            most = thresholds.CROWDED_PROPOSALS
            agreeing = agreeing_pairs(self.tracklets, estimates, most=most, by_odds=True)
        with self.monitor.timing("quadruplets"):
            joined = self._quadruplets(four, _JOINING_ITERATIONS)
        self.findings.adopt_seeds(joined, set())
        of_arcs = self._follow(three, thresholds.LOOKUPS_PER_ARC)
        self._follow(agreeing, thresholds.LOOKUPS_PER_LONE)
        longer = [best_pairs(self.tracklets, estimates), arcs_of_seeds(self.tracklets, of_arcs)]
        self._try_hunches(ShortArcs.concatenate(longer))

    def _try_hunches(self, arcs: ShortArcs) -> None:
        """An orbit through one season cannot be looked up in another, but it can ask as an arc."""
        hunches = hunches_among(self.tracklets, arcs, self.findings.active)
        if len(hunches):
            quota = self.quota_as_arc[self.arc_of[hunches.head]]
            self._take_turns(ArcTable(self.tracklets, hunches), np.arange(len(hunches)), quota)

    def _follow(self, starts: Starts, waves: Sequence[int]) -> Seeds:
        with self.monitor.timing("triplets"):
            triplets = self._fit(starts, _TRIPLET_ITERATIONS)
        self.monitor.passed("triplets proposed", starts.members)
        self.monitor.passed("triplets", triplets.members)
        if len(triplets):
            self.findings.extend(triplets, with_another=self._with_another, waves=waves)
        self.findings.keep_unclaimed(triplets, thresholds.CROWDED_CANDIDATE_ODDS)
        return triplets

    def _choose(self, asking: ArcTable, anchors: np.ndarray, quota: np.ndarray) -> np.ndarray:
        pairs = self.index.partners(asking, anchors, quota, max_gap_days=self.settings.max_gap_days)
        own, other = asking.arcs.members[pairs[:, 0]], self.arcs.members[pairs[:, 1]]
        night = self.tracklets.night
        # The index has kept only the two heads apart.
        apart = (night[own][:, :, None] != night[other][:, None]).all(axis=(1, 2))
        return pairs[apart & self._is_active(pairs[:, 1])]

    def _heads(self, asking: ArcTable, pairs: Int[np.ndarray, "n 2"]) -> Int[np.ndarray, "n 2"]:
        return np.column_stack([asking.arcs.head[pairs[:, 0]], self.arcs.head[pairs[:, 1]]])

    def _solve(self, asking: ArcTable, pairs: Int[np.ndarray, "n 2"]) -> PairOrbits:
        """The ends of these pairs and their orbits are arcs, not tracklets.

        Link2 in single precision takes half the time and loses one pair in a hundred. So it is
        double only for a pair that holds a whole linkage, whose object may have no other.
        """
        gate, heads = thresholds.PAIR_CHI2, self._heads(asking, pairs)
        self.monitor.passed("pairs solved", heads)
        own, other = pairs.T
        whole = asking.size[own] + self.table.size[other] >= thresholds.CONFIRM_NIGHTS
        double = Ends(asking.rows, self.table.rows)
        single = Ends(asking.single_rows, self.table.single_rows)
        found = [
            likely_conic_orbits(double, pairs[whole], gate=gate),
            likely_conic_orbits(single, pairs[~whole], gate=gate),
            chord_orbits(double, pairs[chord_applies(self.tracklets, heads)], gate=gate).orbits,
        ]
        orbits = PairOrbits.concatenate(found).distinct()
        orbits = orbits[self.settings.within_reach(orbits.rho).all(axis=1)]
        self.monitor.passed("pair orbits", self._heads(asking, orbits.ends))
        return orbits

    def _with_companions(self, asking: ArcTable, orbits: PairOrbits) -> tuple[Starts, Starts]:
        """Each pair of heads with the other nights of its arcs: those of three, and of four."""
        own, other = asking.arcs.members[orbits.first], self.arcs.members[orbits.second]
        fourth = np.where(self.table.size[orbits.second] > 1, other[:, SECOND], own[:, THIRD])
        members = np.column_stack([own[:, HEAD], other[:, HEAD], own[:, SECOND], fourth])
        starts = Starts(members.astype(np.int64), orbits.first_rho, orbits.first_velocity)
        three = fourth == own[:, SECOND]
        return replace(starts, members=starts.members[:, :3])[three], starts[~three]

    def _estimates(self, asking: ArcTable, orbits: PairOrbits) -> Estimates:
        """Each anchor's likeliest."""
        of_tracklets = replace(orbits, ends=self._heads(asking, orbits.ends))
        estimates = estimates_of(self.tracklets, of_tracklets)
        best = best_in_group(estimates.anchor, -estimates.odds, thresholds.CROWDED_ORBITS)
        return estimates[best]

    def _fit(self, starts: Starts, iterations: int) -> Seeds:
        size = starts.members.shape[1]
        density, pardon = self.table.log_density, thresholds.CROWDED_PARDON[size]
        seeds = weigh_seeds(self.tracklets, starts, density, iterations, pardon)
        return seeds[seeds.odds > self.least_odds[size]]

    def _quadruplets(self, starts: Starts, iterations: int = SEED_ITERATIONS) -> Seeds:
        conics = self._fit(starts, iterations)
        return weigh_perturbed(self.tracklets, conics, self.table.log_density)

    def _with_another(self, seeds: Seeds) -> Seeds:
        if not len(seeds):
            return Seeds.none(4)
        epoch, night = self.tracklets.epoch[seeds.anchor], self.tracklets.night
        known = self.arc_of[seeds.members]
        seed, arc = self.index.near_orbits(seeds.state, epoch, known=known)
        tracklet = self.arcs.head[arc].astype(np.int64)
        new = (night[seeds.members[seed]] != night[tracklet, None]).all(axis=1)
        matches = self.findings.forecaster.scored(seeds.orbits, seed[new], tracklet[new])
        hope = seeds.odds[matches.orbit] + matches.odds + thresholds.MATCH_SLACK_ODDS
        likely = matches[hope > self.least_odds[4]]
        return self._quadruplets(matched_quadruplets(self.tracklets, seeds, likely))
