"""What a search ends with, and what run.json says of it."""

from typing import NamedTuple

import pyarrow as pa

from keplink_jax.astrometry.weights import ErrorTable
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.linkages import JudgedLinkages, Note
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.results.link_result import LinkResult
from keplink_jax.search.decide.chance import expected_false
from keplink_jax.search.form.forming import FormedTracklets
from keplink_jax.search.propose.budget import Budget
from keplink_jax.search.propose.cost import expected_cost
from keplink_jax.search.results.tables import ResultTables
from keplink_jax.search.run import REFITTED, STEPS, Run

# run.json's `seconds` are by kind of work. The sweeps time theirs; any other stage is one kind.
_KINDS_OF_WORK = {
    "set_known_aside": "identifying",
    "measure_scatter": "learning errors",
    "form_tracklets": "forming tracklets",
    "tabulate_tracklets": "attributables",
    "add_three_night_linkages": "conflicts",
    "merge_duplicates": "conflicts",
    "learn_errors": "learning errors",
    "complete_designations": "designated objects",
    "follow_close_approaches": "close approaches",
    "split_into_detections": "gathering",
    "attach_lone_detections": "gathering",
    "resolve_conflicts": "conflicts",
    "add_probabilities": "probabilities",
    "result_tables": "final orbits",
}


class Outcome(NamedTuple):
    tables: ResultTables
    judged: JudgedLinkages
    known: pa.Table | None  # what `identify` says of the tracklets that are not unknown
    detections: DetectionTable  # that were searched
    formed: FormedTracklets
    tracklets: TrackletTable
    budget: Budget
    errors: ErrorTable  # that replaced the stations' defaults
    learned: ErrorTable  # those of them that come from linkages


def describe_outcome(outcome: Outcome, earlier: LinkResult | None, run: Run) -> dict[str, object]:
    budget, account, judged = outcome.budget, outcome.formed.account, outcome.judged
    confirmed, passed = int((judged.note == Note.CONFIRMED).sum()), run.monitor.counts
    false = min(expected_false(judged.note, judged.log_odds), confirmed)
    cost = expected_cost(outcome.tracklets, budget, account)
    formed = len(outcome.formed.detections.names)
    counts = {"observations": len(outcome.detections), "tracklets": formed}
    if earlier is not None:
        counts |= {"earlier linkages": len(earlier.linkages), REFITTED: passed[REFITTED]}
    counts |= {step: passed[step] for step in STEPS}
    seconds = run.monitor.seconds.copy()
    for stage, spent in run.seconds.items():
        if kind := _KINDS_OF_WORK.get(stage.removesuffix(" again")):
            seconds[kind] += spent
    return {
        "finished": not run.so_far,
        "forming": account and account._asdict(),
        "station_errors": {
            code: {
                "sigma_arcsec": errors.independent,
                "shared_arcsec": errors.shared,
                "learned_from": "linkages" if code in outcome.learned.station else "tracklets",
            }
            for code, errors in outcome.errors.to_dict().items()
        },
        "pairs_over_long_gaps": {"all": budget.long_pairs, "chosen_by_index": budget.indexed},
        "expected_false_linkages": round(false, 1),
        "counts": counts | {"confirmed": confirmed, "candidates": len(judged) - confirmed},
        "estimate": {"seconds": round(cost.seconds), "peak_gb": round(cost.peak_bytes / 1e9, 1)},
        "seconds": {kind: round(spent, 3) for kind, spent in seconds.items()},
        "stage_seconds": {stage: round(spent, 3) for stage, spent in run.seconds.items()},
    }
