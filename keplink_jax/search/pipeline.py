"""The blind search from top to bottom. docs/contributing.md follows one detection through it."""

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.data.detections import DetectionTable
from keplink_jax.io.results.link_result import LinkResult
from keplink_jax.known.setting_aside import set_known_aside
from keplink_jax.search.decide.conflicts import merge_duplicates, resolve_conflicts
from keplink_jax.search.decide.probability import add_probabilities
from keplink_jax.search.decide.station_errors import learn_errors, was_misled
from keplink_jax.search.form.forming import form_tracklets, tabulate_tracklets
from keplink_jax.search.form.scatter import measure_scatter
from keplink_jax.search.grow.close_approaches import follow_close_approaches
from keplink_jax.search.grow.given import complete_designations, with_earlier_detections
from keplink_jax.search.grow.lone_detections import attach_lone_detections, split_into_detections
from keplink_jax.search.propose.budget import plan_budget
from keplink_jax.search.propose.cost import announce_plan
from keplink_jax.search.propose.sweeps import (
    add_three_night_linkages,
    link_over_days,
    link_over_years,
    start_from_given_orbits,
)
from keplink_jax.search.results.outcome import Outcome
from keplink_jax.search.results.tables import result_tables
from keplink_jax.search.resuming import resume
from keplink_jax.search.run import Run


def search(
    given: DetectionTable, earlier: LinkResult | None, catalogue: Catalogue | None, run: Run
) -> Outcome:
    """Each stage takes tables and returns tables. `run.stage` times it and saves its result."""
    stage, settings, monitor = run.stage, run.settings, run.monitor

    # What is there to link?
    detections, known = stage(set_known_aside, given, catalogue, monitor)
    detections = with_earlier_detections(detections, earlier)
    resume(run, detections, earlier)
    errors = stage(measure_scatter, detections)
    formed = stage(form_tracklets, detections, errors, settings, monitor)

    # Find the linkages: once, or twice if they show that the errors were far from those assumed.
    for is_first in (True, False):
        tracklets = stage(tabulate_tracklets, formed, detections, errors)
        budget = plan_budget(tracklets, settings)
        announce_plan(tracklets, formed, budget, run)
        found = stage(start_from_given_orbits, tracklets, earlier, run)
        found = stage(link_over_days, tracklets, found, budget, run)
        found = stage(link_over_years, tracklets, found, budget, run)
        linkages = stage(add_three_night_linkages, tracklets, found)
        linkages = stage(merge_duplicates, tracklets, linkages)
        learned = stage(learn_errors, tracklets, linkages)
        assumed, errors = errors, errors.updated(learned)
        if not (is_first and was_misled(detections, assumed, learned, run)):
            break

    # Make each linkage whole. From here on, each detection of a formed tracklet is a member.
    linkages = stage(complete_designations, tracklets, linkages)
    linkages = stage(follow_close_approaches, tracklets, linkages)
    members = stage(
        split_into_detections, tracklets, linkages, detections, formed, assumed, learned
    )
    linkages = stage(attach_lone_detections, members, tracklets, linkages, assumed, learned)

    # Decide which to believe, and give them their final orbits.
    judged = stage(resolve_conflicts, members, linkages)
    judged = stage(add_probabilities, members, judged, tracklets, budget)
    others = given if earlier is None else detections
    tables = stage(result_tables, members, judged, tracklets, catalogue, others)
    return Outcome(tables, judged, known, detections, formed, tracklets, budget, errors, learned)
