"""The stages that find linkages: from given orbits, over days, over years, and unbound ones."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from keplink_jax.data.linkages import Linkages
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.results.link_result import LinkResult
from keplink_jax.kernels.thresholds import SEASON_DAYS
from keplink_jax.orbits.pairs import PairOrbits
from keplink_jax.runtime.processes import check_in, sharing
from keplink_jax.search import thresholds
from keplink_jax.search.grow.fitting import fit_linkages, is_sure
from keplink_jax.search.grow.given import designated_guesses, earlier_guesses
from keplink_jax.search.grow.growth import add_repeats
from keplink_jax.search.propose.budget import Budget
from keplink_jax.search.propose.following import Findings, Follower, ShortLinkages, pick_seeds
from keplink_jax.search.propose.index_sweep import IndexProgress, IndexSweep
from keplink_jax.search.propose.pair_sweep import PairProgress, PairSweep, Sweep
from keplink_jax.search.propose.short_arcs import ShortArcs, queue_of_arcs
from keplink_jax.search.run import REFITTED, Run
from keplink_jax.search.settings import Settings


def anchor_order(
    tracklets: TrackletTable, settings: Settings, budget: Budget, *, over_years: bool
) -> Int[np.ndarray, "anchors"]:
    """The tracklets that get a turn in a sweep.

    Precise ones come first: they have the fewest false pairs, and their objects then retire.
    """
    eligible = tracklets.has_rate & (tracklets.farthest > settings.min_distance_au)
    eligible &= ~(tracklets.doubtful & over_years)  # though a forecast may still find them
    imprecision = tracklets.rate_sigma / (tracklets.speed + tracklets.rate_sigma)
    order = np.argsort(imprecision, kind="stable")
    order = order[eligible[order]]
    if over_years or not budget.indexed:
        return order
    # In a crowd the seasons go one by one, so that few pair orbits wait for their other end's turn.
    season = (tracklets.epoch[order] - tracklets.epoch.min()) // SEASON_DAYS
    return order[np.argsort(season, kind="stable")]


def _follower(
    tracklets: TrackletTable, order: np.ndarray, found: Findings, run: Run, short: ShortLinkages
) -> Follower:
    follower = Follower(tracklets, run.monitor, np.isin(np.arange(len(tracklets)), order), short)
    follower.retire(found.linkages)
    return follower


def _is_too_small(tracklets: TrackletTable) -> bool:
    return bool(tracklets.is_searched.sum() < thresholds.CANDIDATE_NIGHTS)


def start_from_given_orbits(
    tracklets: TrackletTable, earlier: LinkResult | None, run: Run
) -> Findings:
    """Fit and grow an earlier run's linkages and the designated objects, before any search."""
    check_in()
    run.monitor.counts[REFITTED] = 0
    with run.monitor.timing("designated objects"):
        guesses = earlier_guesses(tracklets, earlier), designated_guesses(tracklets)
    if _is_too_small(tracklets) or not any(map(len, guesses)):
        return Findings.of(Linkages.none())
    follower = Follower(tracklets, run.monitor, active=np.ones(len(tracklets), bool))
    with sharing():
        refitted, designated = map(follower.fit, guesses)
        grown = [follower.grow(refitted), follower.grow(designated)]
    run.monitor.counts[REFITTED] = len(refitted)
    return Findings.of(Linkages.concatenate(grown))


def _sure_linkages(
    tracklets: TrackletTable, found: Findings, budget: Budget, run: Run, kind: Sweep
) -> Linkages:
    """From a further sweep over days, among the tracklets that are left and not doubtful."""
    order = anchor_order(tracklets, run.settings, budget, over_years=False)
    order = order[~tracklets.doubtful[order]]
    saved = run.progress_saved(PairProgress, tracklets)
    progress = saved or PairProgress(Findings.of(Linkages.none()), order, PairOrbits.none())
    new = progress.found.linkages
    if not (run.so_far or _is_too_small(tracklets)):
        follower = _follower(tracklets, order, found, run, ShortLinkages.RETIRE)
        follower.retire(new)
        new = PairSweep(follower, budget, run, kind).finish(progress, len(order)).linkages
    return new[is_sure(tracklets, new)]


def link_near_nights(
    tracklets: TrackletTable, found: Findings, budget: Budget, run: Run
) -> Linkages:
    """In a dense field, first try only the pairs a few nights apart, which find most objects.

    Chance's pairs grow with the fourth power of the gap, and the next sweep has only what is left.
    """
    likely = tracklets.is_searched & ~tracklets.doubtful
    in_season = (tracklets.log_density - tracklets.season_odds)[likely]
    if (in_season > thresholds.DENSE_LOG_DENSITY).sum() < thresholds.DENSE_TRACKLETS:
        return Linkages.none()
    return _sure_linkages(tracklets, found, budget, run, Sweep.NIGHTS)


def link_over_days(tracklets: TrackletTable, found: Findings, budget: Budget, run: Run) -> Findings:
    """Try every pair up to 16 days apart that moves smoothly."""
    order = anchor_order(tracklets, run.settings, budget, over_years=False)
    saved = run.progress_saved(PairProgress, tracklets)
    progress = saved or PairProgress(found, order, PairOrbits.none())
    if run.so_far or _is_too_small(tracklets):
        return progress.found
    follower = _follower(tracklets, order, progress.found, run, ShortLinkages.RETIRE)
    return PairSweep(follower, budget, run, Sweep.DAYS).finish(progress, len(order))


def link_over_years(
    tracklets: TrackletTable,
    found: Findings,
    budget: Budget,
    run: Run,
    midway: Callable[[Findings], None] | None = None,
) -> Findings:
    """Try every pair over a longer gap, or else those that the index chooses.

    In a long sweep by the index, `midway` hears of the findings when the arcs of three nights have
    had their turns, and again after those of two.
    """
    order = anchor_order(tracklets, run.settings, budget, over_years=True)
    saved = run.progress_saved(IndexProgress if budget.indexed else PairProgress, tracklets)
    found = saved.found if isinstance(saved, IndexProgress | PairProgress) else found
    if run.so_far or _is_too_small(tracklets) or not budget.long_pairs:
        return found
    if budget.indexed and run.news and not run.news.with_index:
        return found
    short = ShortLinkages.KEEP_ALL if budget.indexed else ShortLinkages.KEEP_ENDS
    follower = _follower(tracklets, order, found, run, short)
    if not budget.indexed:
        if not isinstance(saved, PairProgress):
            saved = PairProgress(found, order, PairOrbits.none())
        return PairSweep(follower, budget, run, Sweep.YEARS).finish(saved, len(order))
    if not isinstance(saved, IndexProgress):
        waiting = order[follower.active[order]]
        arcs = queue_of_arcs(tracklets, waiting, found.linkages, found.triplets, found.pairs)
        saved = IndexProgress(replace(found, pairs=ShortArcs.none()), arcs, done=np.array(0))
    if len(saved.arcs) < 2:
        return found
    return IndexSweep(follower, saved.arcs, budget, run).finish(saved, midway)


def link_interstellar(
    tracklets: TrackletTable, found: Findings, budget: Budget, run: Run
) -> Linkages:
    """Sweep over days again, among what is left, for orbits that are far from bound.

    Such objects are so rare, and their speeds give chance so many more tries, that only sure
    linkages count.
    """
    return _sure_linkages(tracklets, found, budget, run, Sweep.INTERSTELLAR)


def add_three_night_linkages(tracklets: TrackletTable, found: Findings) -> Linkages:
    """Fit the triplets that found no fourth, and whose tracklets are in no other linkage."""
    triplets, members = found.triplets.distinct(), found.linkages.members
    longer = members[members.length > 2]
    free = triplets[~np.isin(triplets.members, longer.values).any(axis=1)]
    fitted = fit_linkages(tracklets, pick_seeds(tracklets, free, most=1, tried=set())).passed
    fitted = add_repeats(tracklets, fitted)
    likely = fitted[fitted.weakest > thresholds.CANDIDATE_ODDS]
    return Linkages.concatenate([found.linkages, likely])
