"""The blind search, in two sweeps: over gaps of days, and then over months and years.

A sweep proposes seeds (`pair_sweep`, or `index_sweep` where the pairs over years are too many).
`findings` fits, grows and prunes them, and what is confirmed retires. At the end, `conflicts`
gives each tracklet one owner.
"""

from collections.abc import Callable, Iterator

import numpy as np

from keplink_jax.orbits.pairs import PairOrbits
from keplink_jax.runtime.processes import check_in
from keplink_jax.search.budget import Budget
from keplink_jax.search.findings import Findings
from keplink_jax.search.index_sweep import IndexSweep
from keplink_jax.search.pair_choice import by_season
from keplink_jax.search.pair_sweep import PairSweep
from keplink_jax.search.progress import SWEEPS, Progress
from keplink_jax.search.settings import Settings
from keplink_jax.search.short_arcs import queue_of_arcs


def run_sweeps(
    findings: Findings, *, settings: Settings, budget: Budget, save: Callable[[Progress], None]
) -> None:
    """From where the findings' progress stands. `save` is offered it after each block."""
    tracklets, progress = findings.tracklets, findings.progress
    eligible = tracklets.has_rate & (tracklets.farthest > settings.min_distance_au)
    # Precise tracklets first: they have the fewest false pairs, and their objects then retire.
    imprecision = tracklets.rate_sigma / (tracklets.speed + tracklets.rate_sigma)
    order = np.argsort(imprecision, kind="stable")
    order = order[eligible[order]]
    while progress.sweep < len(SWEEPS):
        if SWEEPS[progress.sweep] == "years":
            eligible &= ~tracklets.doubtful  # though a forecast may still find them
            order = order[eligible[order]]
        findings.begin_sweep(eligible)
        pair_sweep = PairSweep(findings, settings=settings, budget=budget)
        if SWEEPS[progress.sweep] == "years" and not budget.long_pairs:
            blocks: Iterator[None] = iter(())
        elif not budget.indexed:
            blocks = pair_sweep.blocks(order)
        elif SWEEPS[progress.sweep] == "days":
            blocks = pair_sweep.blocks(by_season(tracklets, order))
        else:
            blocks = _indexed_blocks(findings, order, settings, budget)
        for _ in blocks:
            save(progress)
            check_in()
        progress.sweep, progress.done = progress.sweep + 1, 0
        progress.waiting = PairOrbits.none()


def _indexed_blocks(
    findings: Findings, order: np.ndarray, settings: Settings, budget: Budget
) -> Iterator[None]:
    progress = findings.progress
    if progress.done == 0:
        progress.arcs = queue_of_arcs(
            findings.tracklets,
            order[findings.active[order]],
            linkages=progress.linkages,
            triplets=progress.triplets,
            pairs=progress.arcs,
        )
    if len(progress.arcs) > 1:
        yield from IndexSweep(findings, settings=settings, budget=budget).blocks()
