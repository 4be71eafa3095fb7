"""One run of the search: its settings, and what times and saves its stages."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Concatenate, ParamSpec, TypeVar, cast

import numpy as np
from jaxtyping import Bool, Float, UInt64

from keplink_jax.astrometry.weights import ErrorTable, FaintErrors
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.memory import release_freed_memory
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.runtime.processes import check_in
from keplink_jax.runtime.rows import Table
from keplink_jax.search.checkpoint import Checkpoint
from keplink_jax.search.settings import Settings

First = TypeVar("First")
Others = ParamSpec("Others")
Result = TypeVar("Result")
Saved = TypeVar("Saved", bound=Table)

# What the monitor counts: how many got as far as each step, and how many earlier linkages did.
STEPS = (
    "pairs solved",
    "pair orbits",
    "triplets proposed",
    "triplets",
    "quadruplets",
    "n-body fits",
)
REFITTED = "earlier linkages refitted"


@dataclass(frozen=True)
class News:
    """What a search of an archive's unlinked detections knows of the searches before it."""

    ids: UInt64[np.ndarray, "n"]  # of the detections that none of them had
    errors: ErrorTable
    faint: FaintErrors
    linked_speeds: Float[np.ndarray, "tracklets"]  # rad/day, of those that linkages took away
    with_index: bool  # else, in a crowd, pairs over long gaps are left to a later search


@dataclass
class Run:
    """`Run()` serves to call a stage by itself: default settings, no output and no checkpoint."""

    settings: Settings = field(default_factory=Settings)
    monitor: Monitor = field(default_factory=Monitor)
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    so_far: bool = False  # the result is what the checkpoint holds: nothing is searched or saved
    seconds: dict[str, float] = field(default_factory=dict)  # of each stage so far, in order
    current_stage: str = ""  # its name in the checkpoint
    news: News | None = None  # only linkages with a new detection are then sought

    def is_new(self, tracklets: TrackletTable) -> Bool[np.ndarray, "tracklets"]:
        if self.news is None:
            return np.ones(len(tracklets), bool)
        rows, stated = np.isin(tracklets.stated.ids(), self.news.ids), tracklets.stated
        return np.asarray(np.logical_or.reduceat(rows, stated.first_row)[tracklets.source])

    @property
    def linked_speeds(self) -> Float[np.ndarray, "tracklets"]:
        return self.news.linked_speeds if self.news else np.zeros(0)

    def stage(
        self,
        function: Callable[Concatenate[First, Others], Result],
        first: First,
        /,
        *others: Others.args,
        **named: Others.kwargs,
    ) -> Result:
        """Call a stage, or take its result from the checkpoint.

        The result is saved if the function declares it a `Table`. Any tracklets that it names must
        be those of the first argument.
        """
        name, kind = function.__name__, function.__annotations__["return"]
        self.current_stage = name = f"{name} again" if name in self.seconds else name
        tracklets = first if isinstance(first, TrackletTable) else None
        is_saved, start = isinstance(kind, type) and issubclass(kind, Table), time.perf_counter()
        self.monitor.bars.remark(name.replace("_", " "))
        if (result := self.checkpoint.get(name, kind, tracklets) if is_saved else None) is None:
            result = function(first, *others, **named)
            if is_saved and not self.so_far:
                self.checkpoint.put(name, cast(Table, result), tracklets, self.monitor.counts)
        release_freed_memory()
        self.seconds[name] = time.perf_counter() - start
        return cast(Result, result)

    @contextmanager
    def saving_if_stopped(self) -> Iterator[None]:
        try:
            yield
        except (KeyboardInterrupt, InputError):
            self.checkpoint.flush()
            raise

    def progress_saved(self, kind: type[Saved], tracklets: TrackletTable) -> Saved | None:
        """Where the current stage stood when an earlier run stopped in it."""
        return self.checkpoint.get(self.current_stage, kind, tracklets, finished=False)

    def save_progress(self, progress: Table, tracklets: TrackletTable) -> None:
        """Between two blocks of a long stage. Several processes stop together here."""
        counts = self.monitor.counts
        self.checkpoint.put(self.current_stage, progress, tracklets, counts, finished=False)
        check_in()
