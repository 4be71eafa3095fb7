"""The sweep over years when there are too many pairs: the index chooses each arc's partners.

An arc of several nights needs one partner to have an orbit. A lone tracklet needs two that agree.
The index then offers further arcs along each orbit, and the planets' pull weeds out chance's seeds
before any n-body fit. All that stays on the device, and only the few seeds that are left come back.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.agreement import Limits
from keplink_jax.kernels.stages.index import queries
from keplink_jax.kernels.stages.index.queries import KeptOdds
from keplink_jax.kernels.stages.seed_lists import Gates, Seed, Start
from keplink_jax.orbits.pairs import Way, solve_pairs
from keplink_jax.runtime.devices import block_scale
from keplink_jax.runtime.lists import Unfetched, in_batches
from keplink_jax.runtime.processes import check_in, own_share
from keplink_jax.runtime.steps import Step
from keplink_jax.runtime.tables import resident
from keplink_jax.search import thresholds
from keplink_jax.search.agreement import fetch_pairs, join_on_device
from keplink_jax.search.arc_table import ArcTable
from keplink_jax.search.attribution import with_fourths
from keplink_jax.search.budget import Budget, least_seed_odds, quotas
from keplink_jax.search.findings import Findings
from keplink_jax.search.index import ArcIndex, flags_on_device, places_for
from keplink_jax.search.seeds import (
    NO_LIMIT,
    SEED_ITERATIONS,
    Seeds,
    fit_seeds,
    members_of,
    weigh_perturbed,
)
from keplink_jax.search.settings import Settings
from keplink_jax.search.short_arcs import ShortArcs, arcs_of_seeds, hunches_among

_BEGIN, _NOTABLE = Step(queries.seed_starts), Step(queries.triplets_to_keep)
_PAIRS_IN_A_BLOCK, _MOST_ANCHORS = 1 << 18, 2048  # a few seconds' work
_ARCS_BETWEEN_CHECK_INS = 1 << 14  # likewise
_PAIRS_IN_A_BATCH = 2 * capacities.SEEDS  # about a quarter of them have an orbit
_TRIPLET_ITERATIONS = 4  # fewer than elsewhere: a triplet only has to say where to look
_JOINING_ITERATIONS = 12  # two arcs start from an orbit that fits only half of their nights


class _Outcome(NamedTuple):
    """Of the turns of a batch of arcs."""

    passed: dict[str, Unfetched]  # by stage
    quadruplets: Seeds
    triplets: Seeds  # those that may be candidates or hunches
    best_pairs: ShortArcs


class IndexSweep:
    def __init__(self, findings: Findings, *, settings: Settings, budget: Budget) -> None:
        self.findings, self.settings, self.arcs = findings, settings, findings.progress.arcs
        self.tracklets, self.monitor = findings.tracklets, findings.monitor
        self.most_anchors = min(block_scale() * _MOST_ANCHORS, len(self.arcs))
        self._check_ins = 0
        with self.monitor.timing("index"):
            table = ArcTable(self.tracklets, self.arcs)
            self.index = ArcIndex(table, most_hunches=self.most_anchors, report=self._report_filing)
            self.log_density = resident(table.log_density)
        self.quota = quotas(table.epoch, table.size > 1, settings, budget.long_pairs)
        as_arc = np.ones(len(self.arcs), bool)
        self.quota_as_arc = quotas(table.epoch, as_arc, settings, budget.long_pairs)
        self.least_odds = least_seed_odds(len(self.arcs), settings)

    def blocks(self) -> Iterator[None]:
        """Give each arc its turn, and pause wherever the search can resume."""
        progress, spent = self.findings.progress, np.append(0, np.cumsum(self.quota))
        while (first := progress.done) < len(self.arcs):
            self.monitor.progress("years", spent[first], spent[-1])
            full = int(np.searchsorted(spent, spent[first] + block_scale() * _PAIRS_IN_A_BLOCK))
            block = np.arange(first, min(full, first + self.most_anchors, len(self.arcs)))
            is_active = self.findings.active[self.arcs.head[block]]
            anchors = own_share(block[is_active & (self.quota[block] > 0)])
            with self.findings.pooled():
                self._take_turns(self.arcs[anchors], rows=anchors, quota=self.quota[anchors])
            progress.done += len(block)
            yield
        self.monitor.progress("years", spent[-1], spent[-1])

    def _report_filing(self, done: float, total: float) -> None:
        self.monitor.progress("index", done, total)
        # Processes may file in steps of different sizes, but must check in equally often.
        while self._check_ins < done // _ARCS_BETWEEN_CHECK_INS:
            self._check_ins += 1
            check_in()

    def _take_turns(self, asking: ShortArcs, rows: Int[np.ndarray, "n"], quota: np.ndarray) -> None:
        """For arcs or hunches, which have these rows in the index's table."""
        if not len(asking):
            return
        findings, tracklets = self.findings, self.tracklets
        with self.monitor.timing("pairs over years"):
            outcomes = self._outcomes(asking, rows, quota)
        for outcome in outcomes:
            for stage, members in outcome.passed.items():
                self.monitor.passed(stage, members)
        _, quadruplets, notable, pairs = zip(*outcomes, strict=True)
        findings.adopt_seeds(Seeds.concatenate(quadruplets).distinct(), set())
        triplets = Seeds.concatenate(notable).distinct()
        findings.keep_unclaimed(triplets, thresholds.CROWDED_CANDIDATE_ODDS)

        # An orbit through one season cannot be looked up in another, but it can ask as an arc.
        of_arcs = triplets[np.isin(triplets.anchor, asking.head[asking.size > 1])]
        longer = ShortArcs.concatenate([*pairs, arcs_of_seeds(tracklets, of_arcs)])
        hunches = hunches_among(tracklets, longer, findings.active)
        if len(hunches):
            rows = self.index.take_hunches(ArcTable(tracklets, hunches))
            self._take_turns(hunches, rows, self.quota_as_arc[self.index.arc_of[hunches.head]])

    def _outcomes(self, asking: ShortArcs, rows: np.ndarray, quota: np.ndarray) -> list[_Outcome]:
        active, places = flags_on_device(self.findings.active), places_for(quota)

        def heads(ends: np.ndarray) -> np.ndarray:
            own = asking.head[np.searchsorted(rows, ends[:, 0])]
            return np.column_stack([own, self.arcs.head[ends[:, 1]]])

        def take_turns(which: np.ndarray, scale: int) -> _Outcome:
            pairs = self.index.partners(
                rows[which],
                quota[which],
                places=places,
                active=active,
                max_gap_days=self.settings.max_gap_days,
                scale=scale,
            )
            orbits = solve_pairs(
                self.index.columns.packed,
                pairs,
                Way.DOUBLE | Way.SINGLE | Way.SCAN,
                gate=thresholds.PAIR_CHI2,
                reach=self.settings.reach,
                kind="chosen",
            )
            outcome = self._seeds(_BEGIN(arcs=self.index.columns.arcs, orbits=orbits))
            outcome.passed["pairs solved"] = Unfetched(pairs.of(pairs.rows.ends), heads)
            outcome.passed["pair orbits"] = Unfetched(orbits.of(orbits.rows.ends), heads)
            return outcome

        return in_batches(
            take_turns, len(rows), most=capacities.ANCHORS, load=quota, capacity=_PAIRS_IN_A_BATCH
        )

    def _seeds(self, starts: queries.SeedStarts) -> _Outcome:
        tracklets = self.tracklets
        limits = Limits(thresholds.CROWDED_ORBITS, thresholds.CROWDED_PROPOSALS, by_odds=True)
        proposed, best_pairs = join_on_device(tracklets, starts.two, limits, triplets=starts.three)
        triplets = self._fit(proposed, 3, _TRIPLET_ITERATIONS, thresholds.LOOKUPS_PER_ANCHOR)
        least_sum = self.least_odds[4] - thresholds.MATCH_SLACK_ODDS
        extended = with_fourths(tracklets, triplets, self.index.near(triplets), least_sum)
        conics = [self._fit(starts.four, 4, _JOINING_ITERATIONS), self._fit(extended, 4)]
        quadruplets = weigh_perturbed(tracklets, conics, self.log_density)
        least = KeptOdds(
            candidate=thresholds.CROWDED_CANDIDATE_ODDS, tentative=thresholds.HUNCH_ODDS
        )
        notable = _NOTABLE(tracklets=tracklets.device_columns, triplets=triplets, least=least)
        return _Outcome(
            passed={"triplets proposed": members_of(proposed), "triplets": members_of(triplets)},
            quadruplets=Seeds.fetched(quadruplets, size=4),
            triplets=Seeds.fetched(notable, size=3),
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
            odds=self.least_odds[size],
            per_anchor=most,
        )
        return fit_seeds(
            self.tracklets,
            starts,
            size=size,
            gates=gates,
            log_density=self.log_density,
            iterations=iterations,
        )
