"""A search's plan and progress, for a person."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from keplink_jax.astrometry.weights import StationErrors
from keplink_jax.errors import Option
from keplink_jax.runtime.bars import Bars
from keplink_jax.runtime.messages import warn
from keplink_jax.search.budget import Budget
from keplink_jax.search.cost import expected_cost
from keplink_jax.search.monitor import Monitor
from keplink_jax.tracking.forming import Account
from keplink_jax.tracking.table import TrackletTable

_UNITS = ((86_400, "days"), (3600, "h"), (60, "min"))
_READING = "reading"
_STAGES = {"days": "linking over days", "index": "filing the index", "years": "linking over years"}


def _duration(seconds: float) -> str:
    unit, name = next(((unit, name) for unit, name in _UNITS if seconds > 2 * unit), (1, "s"))
    return f"{seconds / unit:.0f} {name}"


class Display(Monitor):
    def __init__(self, bars: Bars) -> None:
        super().__init__()
        self._bars = bars
        self._formed: Account | None = None
        bars.update(_READING, 0, 1)

    def formed(self, account: Account) -> None:
        self._formed = account
        for line in account.lines():
            warn(line)

    def set_aside(self, tracklets: int) -> None:
        warn(f"tracklets or detections of catalogued objects, set aside: {tracklets:,}")

    def searching_again(self, learned: Mapping[str, StationErrors]) -> None:
        sigmas = ", ".join(f"{code} {own.independent:g}" for code, own in learned.items())
        warn(f"the errors were far from those assumed; searching again with (arcsec) {sigmas}")

    def plan(self, tracklets: TrackletTable, *, budget: Budget, resumed: bool) -> None:
        self._bars.update(_READING, 1, 1)
        if budget.indexed:
            chosen = f"an index chooses about {budget.pairs:,}"
            warn(f"of {budget.long_pairs:,} pairs over long gaps, {chosen} (see {Option.EFFORT})")
        else:
            warn(f"up to {budget.pairs:,} pairs over long gaps")
        seconds, memory = expected_cost(tracklets, budget, self._formed)
        cost = f"{_duration(seconds)}; memory: {memory / 1e9:.1f} GB"
        warn(f"estimated time on two CPU cores like these: {cost}")
        narrowing = f"{Option.MAX_GAP}, {Option.MIN_DISTANCE} and {Option.MAX_DISTANCE}"
        warn(f"  (a first run also compiles; {narrowing} narrow the search)")
        if resumed:
            warn("resuming from the checkpoint")

    def progress(self, stage: str, done: float, total: float) -> None:
        self._bars.update(_STAGES.get(stage, stage), done, total)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        self._bars.remark(stage)
        with super().timing(stage):
            yield
