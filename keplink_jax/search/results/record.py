"""What run.json says of a search."""

from typing import Any, NamedTuple

import pyarrow as pa

from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.linkages import Note
from keplink_jax.io.results.link_result import LinkResult
from keplink_jax.search.decide.verdict import expected_false
from keplink_jax.search.propose.cost import expected_gb, expected_seconds
from keplink_jax.search.propose.sparse_tracks import SparseAccount
from keplink_jax.search.results.outcome import Outcome
from keplink_jax.search.results.suspicions import suspicions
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


def describe_work(run: Run) -> dict[str, Any]:
    seconds = run.monitor.seconds.copy()
    for stage, spent in run.seconds.items():
        if kind := _KINDS_OF_WORK.get(stage.removesuffix(" again")):
            seconds[kind] += spent
    return {
        "counts": {step: run.monitor.counts[step] for step in STEPS},
        "seconds": {kind: round(spent, 3) for kind, spent in seconds.items()},
        "stage_seconds": {stage: round(spent, 3) for stage, spent in run.seconds.items()},
    }


def _describe_outcome(outcome: Outcome, earlier: LinkResult | None, run: Run) -> dict[str, Any]:
    searched, judged, work = outcome.searched, outcome.judged, describe_work(run)
    budget, account = searched.budget, searched.formed.account
    confirmed, passed = int((judged.note == Note.CONFIRMED).sum()), run.monitor.counts
    formed = len(searched.formed.detections.names)
    counts = {"observations": len(searched.detections), "tracklets": formed}
    if earlier is not None:
        counts |= {"earlier linkages": len(earlier.linkages), REFITTED: passed[REFITTED]}
    counts |= work.pop("counts")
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
        "faint_errors": outcome.faint.to_dict(),
        "pairs_over_long_gaps": {"all": budget.long_pairs, "chosen_by_index": budget.indexed},
        "expected_false_linkages": float(f"{expected_false(judged):.3g}"),
        "allowed_false_rate": FALSE_RATE,
        "counts": counts | {"confirmed": confirmed, "candidates": len(judged) - confirmed},
        "estimate": {
            "seconds": round(expected_seconds(searched.tracklets, budget, account)),
            "peak_gb": expected_gb(searched.detections, run.settings),
        },
        **work,
        "sparse_tracks": SparseAccount.of(run.monitor)._asdict(),
        "patches": 1,
        "suspicions": suspicions(outcome, run.settings),
    }


class Found(NamedTuple):
    """All that a result is made of, from one search or from those of many patches."""

    tables: ResultTables
    known: pa.Table | None
    record: dict[str, Any]
    account: DetectionTable  # it has the sources, notes and warnings of the whole input

    @classmethod
    def of(cls, outcome: Outcome, earlier: LinkResult | None, run: Run) -> "Found":
        record, searched = _describe_outcome(outcome, earlier, run), outcome.searched
        return cls(outcome.tables, searched.known, record, searched.detections)
