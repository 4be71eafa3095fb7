"""The sweep over years when there are too many pairs: the index chooses each arc's partners.

An arc of several nights needs one partner to have an orbit. A lone tracklet needs two that agree.
The index then offers further arcs along each orbit, and the planets' pull weeds out chance's seeds
before any n-body fit. All that stays on the device, and only the few seeds that are left come back.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from keplink_jax.data.linkages import Linkages
from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.agreement import Limits
from keplink_jax.kernels.stages.index import queries
from keplink_jax.kernels.stages.index.queries import KeptOdds
from keplink_jax.kernels.stages.index.table import NOBODY
from keplink_jax.kernels.stages.seed_lists import Gates, Seed, Start
from keplink_jax.orbits.pairs import PairSolver, solve_pairs
from keplink_jax.runtime.lists import Unfetched, in_batches
from keplink_jax.runtime.processes import check_in, sharing
from keplink_jax.runtime.rows import Table
from keplink_jax.runtime.steps import Step
from keplink_jax.runtime.tables import resident
from keplink_jax.search import thresholds
from keplink_jax.search.propose.agreement import fetch_pairs, join_on_device
from keplink_jax.search.propose.arc_table import ArcTable
from keplink_jax.search.propose.budget import Budget, quotas
from keplink_jax.search.propose.following import Findings, Follower
from keplink_jax.search.propose.index import ArcIndex, flags_on_device, places_for
from keplink_jax.search.propose.seeds import (
    NO_LIMIT,
    SEED_ITERATIONS,
    Seeds,
    fit_seeds,
    members_of,
    weigh_perturbed,
    with_fourths,
)
from keplink_jax.search.propose.short_arcs import ShortArcs, arcs_of_seeds, tentative_arcs
from keplink_jax.search.run import Run

_STARTS, _TO_KEEP = Step(queries.seed_starts), Step(queries.triplets_to_keep)
# Some seconds' work. Smaller blocks would leave the tiles of the n-body fits half empty.
_PAIRS_IN_A_BLOCK, _MOST_ANCHORS = 1 << 20, 8192
_ARCS_BETWEEN_CHECK_INS = 1 << 14  # some seconds' work too
_PAIRS_IN_A_BATCH = 2 * capacities.SEEDS  # about a quarter of them have an orbit
_TRIPLET_ITERATIONS = 4  # fewer than elsewhere: a triplet only has to say where to look
_JOINING_ITERATIONS = 12  # two arcs start from an orbit that fits only half of their nights


@dataclass
class IndexProgress(Table):
    found: Findings
    arcs: ShortArcs  # all that the index holds, in the order of their turns
    done: Int[np.ndarray, ""]  # how many have had theirs


class _BatchSeeds(NamedTuple):
    """From the turns of a batch of arcs."""

    passed: dict[str, Unfetched]  # by step, for the monitor
    quadruplets: Seeds
    triplets: Seeds  # those that may be candidates or tentative arcs
    best_pairs: ShortArcs


class IndexSweep:
    def __init__(self, follower: Follower, arcs: ShortArcs, budget: Budget, run: Run) -> None:
        self.follower, self.arcs, self.run, settings = follower, arcs, run, run.settings
        self.tracklets, self.monitor = follower.tracklets, run.monitor
        self.most_anchors, self._check_ins = min(_MOST_ANCHORS, len(arcs)), 0
        with self.monitor.timing("index"):
            table = ArcTable(self.tracklets, arcs)
            self.index = ArcIndex(table, most_tentative=self.most_anchors, report=self._report)
            self.log_density = resident(table.log_density())
        self.quotas = quotas(table.epoch, table.size > 1, settings, budget.long_pairs)
        self.size, self.last_joined = table.size, int((table.size > 1).sum()) - 1
        if not (is_new := run.is_new(self.tracklets)[arcs.members].any(axis=1)).all():
            self.quotas.own[~is_new] = 0  # so no arc can count on being taken by an earlier one
            self.last_joined = NOBODY

    def finish(
        self, progress: IndexProgress, midway: Callable[[Findings], None] | None
    ) -> Findings:
        """Give each arc that is left its turn."""
        found, done, quota = progress.found, int(progress.done), self.quotas.own
        spent = np.append(0, np.cumsum(quota))
        while spent[done] < spent[-1]:
            self.monitor.bars.update("linking over years", spent[done], spent[-1])
            full = int(np.searchsorted(spent, spent[done] + _PAIRS_IN_A_BLOCK))
            block = np.arange(done, min(full, done + self.most_anchors, len(self.arcs)))
            is_active = self.follower.active[self.arcs.head[block]]
            asking = block[is_active & (quota[block] > 0)]
            with sharing():
                gained = self._ask(self.arcs[asking], asking, quota[asking])
            found, done = Findings.concatenate([found, gained]), done + len(block)
            is_long = spent[-1] - spent[done] > thresholds.WORTH_AN_EARLY_RESULT_PAIRS
            if midway and is_long and self.size[done] < self.size[block[0]]:
                with self.monitor.timing("early results"):
                    midway(found)
            self.run.save_progress(IndexProgress(found, self.arcs, np.array(done)), self.tracklets)
        self.monitor.bars.update("linking over years", spent[-1], spent[-1])
        return found

    def _report(self, done: float, total: float) -> None:
        self.monitor.bars.update("building the index", done, total)
        # Processes may build it in steps of different sizes, but must check in equally often.
        while self._check_ins < done // _ARCS_BETWEEN_CHECK_INS:
            self._check_ins += 1
            check_in()

    def _ask(self, asking: ShortArcs, rows: np.ndarray, quota: np.ndarray) -> Findings:
        """For arcs, sure or tentative, which have these rows in the index's table."""
        if not len(asking):
            return Findings.of(Linkages.none())
        follower, tracklets = self.follower, self.tracklets
        with self.monitor.timing("pairs over years"):
            passed, quadruplets, kept, pairs = zip(*self._propose(asking, rows, quota), strict=True)
        for step, members in (item for batch in passed for item in batch.items()):
            self.monitor.passed(step, members)
        seeds, triplets = (Seeds.concatenate(parts).distinct() for parts in (quadruplets, kept))
        linkages = follower.follow(seeds, set(), thresholds.WORTH_GROWING_ODDS)
        left = follower.unclaimed(triplets, thresholds.CROWDED_CANDIDATE_ODDS)
        found = Findings(linkages, left, ShortArcs.none())

        # An orbit through one season cannot be looked up in another, but it can ask as an arc.
        of_arcs = triplets[np.isin(triplets.anchor, asking.head[asking.size > 1])]
        pair = ShortArcs.concatenate(pairs)
        pair = pair[np.diff(self.index.arc_of[pair.members[:, :2]]).ravel() > 0]  # from one end
        longer = ShortArcs.concatenate([pair, arcs_of_seeds(tracklets, of_arcs)])
        if not len(tentative := tentative_arcs(tracklets, longer, follower.active)):
            return found
        rows = self.index.take_tentative(ArcTable(tracklets, tentative))
        quota = self.quotas.if_joined[self.index.arc_of[tentative.head]]
        return Findings.concatenate([found, self._ask(tentative, rows, quota)])

    def _propose(self, asking: ShortArcs, rows: np.ndarray, quota: np.ndarray) -> list[_BatchSeeds]:
        active, places = flags_on_device(self.follower.active), places_for(quota)
        # Arcs are paired once. A lone tracklet needs two partners, so it takes any that are lone,
        # even if they took it. For the same number of pairs that finds 3% more of their objects.
        after = np.where(rows < len(self.arcs), np.minimum(rows, self.last_joined), NOBODY)

        def heads(ends: np.ndarray) -> np.ndarray:
            own = asking.head[np.searchsorted(rows, ends[:, 0])]
            return np.column_stack([own, self.arcs.head[ends[:, 1]]])

        def take_turns(which: np.ndarray, scale: int) -> _BatchSeeds:
            pairs = self.index.partners(
                rows[which],
                quota[which],
                after=after[which],
                places=places,
                active=active,
                max_gap_days=self.run.settings.max_gap_days,
                scale=scale,
            )
            orbits = solve_pairs(
                self.index.columns.packed,
                pairs,
                PairSolver.DOUBLE | PairSolver.SINGLE | PairSolver.SCAN,
                float32_screen=self.run.settings.float32_screen,
                gate=thresholds.PAIR_CHI2,
                reach=self.run.settings.reach,
                kind="chosen",
            )
            batch = self._seeds(_STARTS(arcs=self.index.columns.arcs, orbits=orbits))
            batch.passed["pairs solved"] = Unfetched(pairs.of(pairs.rows.ends), heads)
            batch.passed["pair orbits"] = Unfetched(orbits.of(orbits.rows.ends), heads)
            return batch

        return in_batches(
            take_turns, len(rows), most=capacities.ANCHORS, load=quota, capacity=_PAIRS_IN_A_BATCH
        )

    def _seeds(self, starts: queries.SeedStarts) -> _BatchSeeds:
        tracklets = self.tracklets
        limits = Limits(thresholds.CROWDED_ORBITS, thresholds.CROWDED_PROPOSALS, by_odds=True)
        proposed, best_pairs = join_on_device(tracklets, starts.two, limits, starts.three, slots=2)
        triplets = self._fit(proposed, 3, _TRIPLET_ITERATIONS, thresholds.LOOKUPS_PER_ANCHOR)
        least_sum = thresholds.CROWDED_SEED_ODDS[4] - thresholds.MATCH_SLACK_ODDS
        extended = with_fourths(tracklets, triplets, self.index.near(triplets), least_sum)
        conics = [self._fit(starts.four, 4, _JOINING_ITERATIONS), extended]
        quadruplets = weigh_perturbed(tracklets, conics, self.log_density)
        least = KeptOdds(thresholds.CROWDED_CANDIDATE_ODDS, tentative=thresholds.TENTATIVE_ODDS)
        kept = _TO_KEEP(tracklets=tracklets.device_columns, triplets=triplets, least=least)
        return _BatchSeeds(
            passed={"triplets proposed": members_of(proposed), "triplets": members_of(triplets)},
            quadruplets=Seeds.fetched(quadruplets, size=4),
            triplets=Seeds.fetched(kept, size=3),
            best_pairs=fetch_pairs(best_pairs),
        )

    def _fit(
        self,
        starts: Buffer[Start],
        size: int,
        iterations: int = SEED_ITERATIONS,
        most: int = NO_LIMIT,
    ) -> Buffer[Seed]:
        gates = Gates(
            chi2=thresholds.SEED_CHI2[size],
            planets_share=thresholds.PLANETS_SHARE_OF_CHI2[size],
            odds=thresholds.CROWDED_SEED_ODDS[size],
            per_anchor=most,
        )
        return fit_seeds(self.tracklets, starts, gates, self.log_density, iterations, slots=size)
