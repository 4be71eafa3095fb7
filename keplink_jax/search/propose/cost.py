"""What a search will cost, by the rates that benchmarks/scale.py measured on two CPU cores."""

from functools import cache

from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.runtime.baseline import baseline_seconds
from keplink_jax.runtime.errors import Option
from keplink_jax.search.form.forming import Account, FormedTracklets
from keplink_jax.search.propose.budget import Budget
from keplink_jax.search.propose.memory import Tally
from keplink_jax.search.run import Run
from keplink_jax.search.settings import Settings

# In baseline solves. A pair that the index chose is likely to pass, and so to need further work.
_START, _TRACKLET, _PAIR, _CHOSEN_PAIR, _ARC = 5e5, 25, 0.17, 0.7, 25
_DETECTION = 7  # for each that had no name, with its doubtful pairs and sparse tracks
_ARC_AGAINST_ARC = 1e-5  # the one quadratic term
_LONG_RUN = 1e7  # over two minutes


@cache
def _seconds_per_solve(*, for_a_long_run: bool) -> float:
    """On this machine, from a glance that no user will wait for.

    Other programs can slow a short one by half, and a longer one finds a quiet moment.
    """
    return baseline_seconds(matrices=256, seconds=2.0 if for_a_long_run else 0.1)


def expected_seconds(table: TrackletTable, budget: Budget, formed: Account | None) -> float:
    """With the kernels compiled."""
    tracklets, unnamed = int((~table.doubtful).sum()), formed.detections if formed else 0
    solves = _START + _TRACKLET * tracklets + _DETECTION * unnamed
    if budget.indexed:
        solves += budget.arcs * (_ARC + _ARC_AGAINST_ARC * budget.arcs)
    solves += (_CHOSEN_PAIR if budget.indexed else _PAIR) * budget.pairs
    return solves * _seconds_per_solve(for_a_long_run=solves > _LONG_RUN)


def expected_gb(detections: DetectionTable, settings: Settings) -> float:
    """At most."""
    return round(Tally().add(detections.records).peak_bytes(settings) / 1e9, 1)


def _duration(seconds: float) -> str:
    units = ((86_400, "days"), (3600, "h"), (60, "min"))
    unit, name = next(((unit, name) for unit, name in units if seconds > 2 * unit), (1, "s"))
    return f"{seconds / unit:.0f} {name}"


def announce_plan(
    tracklets: TrackletTable,
    formed: FormedTracklets,
    detections: DetectionTable,
    budget: Budget,
    run: Run,
) -> None:
    """Say what the sweeps mean to solve, and what that will cost."""
    bars = run.monitor.bars
    bars.update("reading", 1, 1)
    if run.so_far:
        return
    if budget.indexed:
        chosen = f"an index chooses about {budget.pairs:,}"
        bars.say(f"of {budget.long_pairs:,} pairs over long gaps, {chosen} (see {Option.EFFORT})")
    else:
        bars.say(f"up to {budget.pairs:,} pairs over long gaps")
    seconds = expected_seconds(tracklets, budget, formed.account)
    cost = f"{_duration(seconds)}; memory: {expected_gb(detections, run.settings)} GB at most"
    bars.say(f"estimated time on two CPU cores like these: {cost}")
    narrowing = f"{Option.MAX_GAP}, {Option.MIN_DISTANCE} and {Option.MAX_DISTANCE}"
    bars.say(f"  (a first run also compiles; {narrowing} narrow the search)")
    if run.checkpoint.was_resumed:
        bars.say("resuming from the checkpoint")
