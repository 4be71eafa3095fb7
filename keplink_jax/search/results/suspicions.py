"""Why a run may have linked next to nothing."""

import math
from collections.abc import Iterator

import numpy as np

from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.rounding import motions_of
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.data.warnings import other_readings
from keplink_jax.runtime.errors import Option
from keplink_jax.search.results.outcome import Outcome
from keplink_jax.search.settings import Settings
from keplink_jax.search.thresholds import CANDIDATE_NIGHTS

# The share of the detections that are in a linkage, below which it is next to nothing. The MPC's
# isolated tracklets, which many have picked over, give a few times as much.
_NEXT_TO_NOTHING = 0.01
_BENT = 4.0  # sigmas, of the median tracklet; errors that are right give 1.4
_ELSE = (
    "nothing in the input looks wrong, so its objects may not return on three nights; "
    "else check the station, the time scale, and that the positions are J2000"
)


def _of_the_input(detections: DetectionTable, tracklets: TrackletTable) -> Iterator[str]:
    yield from detections.warnings
    if (nights := len(np.unique(tracklets.night[tracklets.has_rate]))) < CANDIDATE_NIGHTS:
        yield f"a linkage needs two detections on each of three nights, and {nights} have any"
        return
    bend = motions_of(detections, np.flatnonzero(detections.size > 2)).bend
    if len(bend) and (usual := np.median(bend)) > _BENT:
        yield (
            f"tracklets stray from their own lines by {usual:.0f} sigmas: the errors are larger "
            "than stated, the times are off, or a name covers several objects"
        )
    if not any("below the horizon" in line for line in detections.warnings):
        yield from other_readings(detections.records)
    if (detections.station == "500").mean() > 0.5:
        yield "station 500 is the Earth's centre; without its real place, parallax spoils the rates"


def _of_the_settings(settings: Settings, outcome: Outcome) -> Iterator[str]:
    for option, is_set in (
        (Option.MAX_GAP, settings.max_gap_days < math.inf),
        (Option.MIN_DISTANCE, settings.min_distance_au > 0),
        (Option.MAX_DISTANCE, settings.max_distance_au < math.inf),
    ):
        if is_set:
            yield f"{option} may leave the objects out"
    if outcome.searched.formed.account is not None:
        yield f"{Option.MAX_RATE} stops the search at {settings.max_rate_deg_day:g} deg/day"
    if outcome.searched.budget.indexed:
        yield f"only the likeliest pairs were solved; {Option.EFFORT} adds more"


def suspicions(outcome: Outcome, settings: Settings) -> list[str]:
    """The likeliest first. None if the run linked a fair share, or had nothing left to search."""
    detections = outcome.searched.detections
    if len(outcome.tables.residuals) >= _NEXT_TO_NOTHING * len(detections) or len(detections) == 1:
        return []
    of_the_input = list(_of_the_input(detections, outcome.searched.tracklets))
    return [*of_the_input, *_of_the_settings(settings, outcome), *[_ELSE] * (not of_the_input)]
