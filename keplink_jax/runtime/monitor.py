"""What a long job tells about itself: progress, counts, and where its time goes."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sized
from contextlib import contextmanager

from keplink_jax.runtime.bars import Bars


class Monitor:
    """Without `bars` it only counts and times. A subclass may look at what passes each step."""

    def __init__(self, bars: Bars | None = None) -> None:
        self.bars = bars or Bars()
        self.counts: Counter[str] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)

    def passed(self, step: str, members: Sized) -> None:
        """`members` has a row of tracklets for each pair or seed that got this far."""
        self.counts[step] += len(members)

    @contextmanager
    def timing(self, work: str) -> Iterator[None]:
        self.bars.remark(work)
        start = time.perf_counter()
        yield
        self.seconds[work] += time.perf_counter() - start
