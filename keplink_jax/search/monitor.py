"""What a run tells about itself: progress, counts and time by stage."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager

from keplink_jax.astrometry.weights import StationErrors
from keplink_jax.search.budget import Budget
from keplink_jax.tracking.forming import Account
from keplink_jax.tracking.table import TrackletTable

STAGES = (
    "pairs solved",
    "pair orbits",
    "triplets proposed",
    "triplets",
    "quadruplets",
    "n-body fits",
)
REFITTED = "earlier linkages refitted"
COUNTS = (*STAGES, REFITTED)


class Monitor:
    """Counts and times. Subclasses show progress, or look at the tracklets that pass each stage."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.seconds: dict[str, float] = {}

    def formed(self, account: Account) -> None:
        """Before the plan, if tracklets were formed."""

    def searching_again(self, learned: Mapping[str, StationErrors]) -> None:
        """After a search whose errors were far from these."""

    def plan(self, tracklets: TrackletTable, *, budget: Budget, resumed: bool) -> None:
        """Before the search, with what it means to solve."""

    def progress(self, stage: str, done: float, total: float) -> None:
        """After each block of work."""

    def set_aside(self, tracklets: int) -> None:
        """Before all else, with how many are of catalogued objects."""

    def passed(self, stage: str, members: Sized) -> None:
        """As an array, `members` has one row of tracklets for each survivor."""
        self.counts[stage] += len(members)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - start
