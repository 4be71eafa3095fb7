"""What a search ends with, and what run.json says of it."""

from typing import NamedTuple

import pyarrow as pa

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.weights import ErrorTable
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.linkages import JudgedLinkages, Note
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.results.link_result import LinkResult
from keplink_jax.search.decide.verdict import expected_false
from keplink_jax.search.form.forming import FormedTracklets
from keplink_jax.search.propose.budget import Budget
from keplink_jax.search.propose.cost import expected_cost
from keplink_jax.search.results.tables import ResultTables
from keplink_jax.search.run import REFITTED, STEPS, Run
from keplink_jax.search.thresholds import FALSE_RATE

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
    "follow_moons": "moons",
    "split_into_detections": "gathering",
    "attach_lone_detections": "gathering",
    "learn_faint_errors": "learning errors",
    "propose_sparse_tracks": "sparse tracks",
    "add_sparse_linkages": "sparse tracks",
    "resolve_conflicts": "conflicts",
    "add_probabilities": "probabilities",
    "confirm": "probabilities",
    "fit_final_orbits": "final orbits",
    "result_tables": "final orbits",
}


class Searched(NamedTuple):
    """What the sweeps work on, and where it came from."""

    detections: DetectionTable
    others: DetectionTable  # those that a linkage's detections may be near-duplicates of
    catalogue: Catalogue | None
    known: pa.Table | None  # what `identify` says of the tracklets that are not unknown
    formed: FormedTracklets
    assumed: ErrorTable  # in place of the stations' defaults
    tracklets: TrackletTable
    budget: Budget


class Outcome(NamedTuple):
    searched: Searched
    tables: ResultTables
    judged: JudgedLinkages
    learned: ErrorTable  # from the linkages; they replace those that were assumed


def describe_outcome(outcome: Outcome, earlier: LinkResult | None, run: Run) -> dict[str, object]:
    searched, judged = outcome.searched, outcome.judged
    budget, account = searched.budget, searched.formed.account
    confirmed, passed = int((judged.note == Note.CONFIRMED).sum()), run.monitor.counts
    cost = expected_cost(searched.tracklets, budget, account)
    formed = len(searched.formed.detections.names)
    counts = {"observations": len(searched.detections), "tracklets": formed}
    if earlier is not None:
        counts |= {"earlier linkages": len(earlier.linkages), REFITTED: passed[REFITTED]}
    counts |= {step: passed[step] for step in STEPS}
    seconds = run.monitor.seconds.copy()
    for stage, spent in run.seconds.items():
        if kind := _KINDS_OF_WORK.get(stage.removesuffix(" again")):
            seconds[kind] += spent
    return {
        "forming": account and account._asdict(),
        "station_errors": {
            code: {
                "sigma_arcsec": errors.independent,
                "shared_arcsec": errors.shared,
                "learned_from": "linkages" if code in outcome.learned.station else "tracklets",
            }
            for code, errors in searched.assumed.updated(outcome.learned).to_dict().items()
        },
        "pairs_over_long_gaps": {"all": budget.long_pairs, "chosen_by_index": budget.indexed},
        "expected_false_linkages": float(f"{expected_false(judged):.3g}"),
        "allowed_false_rate": FALSE_RATE,
        "counts": counts | {"confirmed": confirmed, "candidates": len(judged) - confirmed},
        "estimate": {"seconds": round(cost.seconds), "peak_gb": round(cost.peak_bytes / 1e9, 1)},
        "seconds": {kind: round(spent, 3) for kind, spent in seconds.items()},
        "stage_seconds": {stage: round(spent, 3) for stage, spent in run.seconds.items()},
    }
