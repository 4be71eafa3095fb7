"""The blind search from top to bottom. docs/contributing.md follows one detection through it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.weights import ErrorTable, FaintErrors
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.linkages import JudgedLinkages, Linkages
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.results.link_result import LinkResult
from keplink_jax.known.setting_aside import set_known_aside
from keplink_jax.search.decide.conflicts import merge_duplicates, resolve_conflicts
from keplink_jax.search.decide.probability import add_probabilities
from keplink_jax.search.decide.station_errors import learn_errors, learn_faint_errors, was_misled
from keplink_jax.search.decide.verdict import confirm
from keplink_jax.search.form.forming import FormedTracklets, form_tracklets, tabulate_tracklets
from keplink_jax.search.form.scatter import measure_scatter
from keplink_jax.search.grow.close_approaches import follow_close_approaches
from keplink_jax.search.grow.given import complete_designations, with_earlier_detections
from keplink_jax.search.grow.lone_detections import (
    add_sparse_linkages,
    attach_lone_detections,
    split_into_detections,
)
from keplink_jax.search.grow.moons import follow_moons
from keplink_jax.search.propose.budget import Budget, plan_budget
from keplink_jax.search.propose.cost import announce_plan
from keplink_jax.search.propose.following import Findings
from keplink_jax.search.propose.sparse_tracks import propose_sparse_tracks
from keplink_jax.search.propose.sweeps import (
    add_three_night_linkages,
    link_interstellar,
    link_near_nights,
    link_over_days,
    link_over_years,
    start_from_given_orbits,
)
from keplink_jax.search.results.outcome import Outcome, Searched
from keplink_jax.search.results.tables import fit_final_orbits, for_the_mpc, result_tables
from keplink_jax.search.resuming import resume
from keplink_jax.search.run import Run


@dataclass(frozen=True)
class Share:
    """How the search of a patch differs from that of a whole input."""

    errors: ErrorTable = field(default_factory=lambda: ErrorTable.from_dict({}))  # known already
    sift: Callable[[FormedTracklets], FormedTracklets] = lambda formed: formed  # those to search


def search(
    given: DetectionTable,
    earlier: LinkResult | None,
    catalogue: Catalogue | None,
    run: Run,
    early: Callable[[Outcome], None] | None = None,
    share: Share | None = None,
) -> Outcome:
    """Each stage takes tables and returns tables. `run.stage` times it and saves its result.

    `early` is given what the MPC would accept, while a long search goes on.
    """
    stage, settings, monitor, share = run.stage, run.settings, run.monitor, share or Share()

    # What is there to link?
    detections, known = stage(set_known_aside, given, None if run.news else catalogue, monitor)
    detections = with_earlier_detections(detections, earlier)
    resume(run, detections, earlier, catalogue)
    errors = stage(measure_scatter, detections).updated(share.errors)
    errors = errors.updated(run.news.errors) if run.news else errors
    formed = share.sift(stage(form_tracklets, detections, errors, settings, monitor))
    others = given if earlier is None else detections

    # Find the linkages: once, or twice if they show that the errors were far from those assumed.
    for is_first in (True, False):
        tracklets = stage(tabulate_tracklets, formed, detections, errors)
        budget = plan_budget(tracklets, settings, len(run.linked_speeds))
        searched = Searched(detections, others, catalogue, known, formed, errors, tracklets, budget)
        announce_plan(tracklets, formed, detections, budget, run)
        midway = partial(_report_early, searched, run, early) if early else None
        linkages = sweep(tracklets, earlier, budget, run, midway)
        learned = stage(learn_errors, tracklets, linkages)
        if not (is_first and was_misled(detections, errors, learned, run)):
            break
        errors = errors.updated(learned)

    monitor.bars.update("finishing", 0, 2)
    members, judged, faint = _judge(searched, linkages, learned, run)
    monitor.bars.update("finishing", 1, 2)
    outcome = _describe(searched, members, judged, learned, faint, run)
    monitor.bars.update("finishing", 2, 2)
    return outcome


def sweep(
    tracklets: TrackletTable,
    earlier: LinkResult | None,
    budget: Budget,
    run: Run,
    midway: Callable[[Findings], None] | None = None,
) -> Linkages:
    """From tracklets to one linkage for each object."""
    stage = run.stage
    found = stage(start_from_given_orbits, tracklets, earlier, run)
    found = found.with_more(stage(link_near_nights, tracklets, found, budget, run))
    found = stage(link_over_days, tracklets, found, budget, run)
    found = stage(link_over_years, tracklets, found, budget, run, midway)
    found = found.with_more(stage(link_interstellar, tracklets, found, budget, run))
    linkages = stage(add_three_night_linkages, tracklets, found)
    return stage(merge_duplicates, tracklets, linkages)


def _judge(
    searched: Searched, linkages: Linkages, learned: ErrorTable, run: Run
) -> tuple[TrackletTable, JudgedLinkages, FaintErrors]:
    """Make each linkage whole, and decide which to believe."""
    stage, tracklets, errors = run.stage, searched.tracklets, (searched.assumed, learned)
    linkages = stage(complete_designations, tracklets, linkages)
    linkages = stage(follow_close_approaches, tracklets, linkages)
    linkages = stage(follow_moons, tracklets, linkages)
    # From here on, each detection of a formed tracklet is a member by itself.
    read = searched.detections, searched.formed
    faint = stage(learn_faint_errors, tracklets, linkages)
    faint = run.news.faint.updated(faint) if run.news else faint
    members = stage(split_into_detections, tracklets, linkages, *read, *errors, faint)
    linkages = stage(attach_lone_detections, members, tracklets, linkages, *errors)
    sparse = stage(propose_sparse_tracks, members, tracklets, linkages, run)
    members = members.with_densities(
        sparse.members.values, sparse.log_density[sparse.members.owner]
    )
    linkages = stage(add_sparse_linkages, members, sparse, linkages)
    judged = stage(resolve_conflicts, members, linkages)
    judged = stage(add_probabilities, members, judged, tracklets, run.linked_speeds)
    return members, stage(confirm, members, judged), faint


def _describe(
    searched: Searched,
    members: TrackletTable,
    judged: JudgedLinkages,
    learned: ErrorTable,
    faint: FaintErrors,
    run: Run,
) -> Outcome:
    orbits = run.stage(fit_final_orbits, members, judged)
    run.checkpoint.flush()  # whatever stops the writing, no fit is done again
    sources = searched.tracklets, searched.catalogue, searched.others
    tables = run.stage(result_tables, members, judged, orbits, *sources)
    return Outcome(searched, tables, judged, learned, faint)


def _report_early(
    searched: Searched, run: Run, early: Callable[[Outcome], None], found: Findings
) -> None:
    """With the errors that were assumed, which spares fitting every linkage again."""
    aside, none_learned = Run(run.settings, so_far=True), ErrorTable.from_dict({})
    linkages = merge_duplicates(searched.tracklets, found.linkages)
    members, judged, faint = _judge(searched, linkages, none_learned, aside)
    if len(judged := for_the_mpc(members, judged)):
        early(_describe(searched, members, judged, none_learned, faint, aside))
