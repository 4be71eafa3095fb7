"""Why a run may have linked next to nothing."""

import math
from collections.abc import Iterator

import numpy as np

from keplink_jax.astrometry.doubts import other_readings
from keplink_jax.astrometry.observations import Observations, details_of
from keplink_jax.astrometry.rounding import motions_of
from keplink_jax.errors import Option
from keplink_jax.search.conclusion import Conclusion
from keplink_jax.search.rounds import Request, Searched
from keplink_jax.search.thresholds import CANDIDATE_NIGHTS
from keplink_jax.tracking.table import TrackletTable

# The share of the detections that are in a linkage, below which it is next to nothing. The MPC's
# isolated tracklets, which many have picked over, give a few times as much.
_NEXT_TO_NOTHING = 0.01
_BENT = 4.0  # sigmas, of the median tracklet; errors that are right give 1.4
_ELSE = (
    "nothing in the input looks wrong, so its objects may not return on three nights; "
    "else check the station, the time scale, and that the positions are J2000"
)


def _of_the_input(observations: Observations, tracklets: TrackletTable) -> Iterator[str]:
    yield from observations.warnings
    details = details_of(observations)
    if (nights := len(np.unique(tracklets.night[tracklets.has_rate]))) < CANDIDATE_NIGHTS:
        yield f"a linkage needs two detections on each of three nights, and {nights} have any"
        return
    bend = motions_of(observations, np.flatnonzero(details.size > 2)).bend
    if len(bend) and (usual := np.median(bend)) > _BENT:
        yield (
            f"tracklets stray from their own lines by {usual:.0f} sigmas: the errors are larger "
            "than stated, the times are off, or a name covers several objects"
        )
    if not any("below the horizon" in line for line in observations.warnings):
        yield from other_readings(details.records)
    if (observations.station == "500").mean() > 0.5:
        yield "station 500 is the Earth's centre; without its real place, parallax spoils the rates"


def _of_the_settings(request: Request, searched: Searched) -> Iterator[str]:
    settings = request.settings
    for option, is_set in (
        (Option.MAX_GAP, settings.max_gap_days < math.inf),
        (Option.MIN_DISTANCE, settings.min_distance_au > 0),
        (Option.MAX_DISTANCE, settings.max_distance_au < math.inf),
    ):
        if is_set:
            yield f"{option} may leave the objects out"
    if searched.grouped.account is not None:
        yield f"{Option.MAX_RATE} stops the search at {settings.max_rate_deg_day:g} deg/day"
    if searched.budget.indexed:
        yield f"only the likeliest pairs were solved; {Option.EFFORT} adds more"


def suspicions(request: Request, searched: Searched, conclusion: Conclusion) -> list[str]:
    """The likeliest first. None if the run linked a fair share, or had nothing left to search."""
    observations = request.observations
    members = [member for item in conclusion.settled for member in item.linkage.members]
    linked = conclusion.tracklets.size[members].sum()
    if linked >= _NEXT_TO_NOTHING * len(observations) or len(observations) == 1:
        return []
    of_the_input = list(_of_the_input(observations, searched.tracklets))
    return [*of_the_input, *_of_the_settings(request, searched), *[_ELSE] * (not of_the_input)]
