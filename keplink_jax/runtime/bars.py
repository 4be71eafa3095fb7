"""Progress on stderr: live bars on a terminal, and else a line now and then."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING

from keplink_jax.runtime.messages import COMPILING, is_compiling, warn

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_LOG_INTERVAL_S = 8.0  # so that a log is never silent for ten
_BAR_WIDTH = 30


class Bars:
    """These show nothing. The subclasses do."""

    def update(self, stage: str, done: float, total: float) -> None:
        """Each stage has a bar of its own."""

    def remark(self, text: str) -> None:
        """What goes on at the moment, beside the latest bar."""

    def say(self, message: str) -> None:
        """A line of its own."""


class BarsWithin(Bars):
    """Shows a part's stages beside the bar of the whole. Its lines are not said."""

    def __init__(self, whole: Bars) -> None:
        self._whole = whole

    def update(self, stage: str, done: float, total: float) -> None:
        self._whole.remark(f"{stage} {done / total if total else 1:.0%}")


class _Log(Bars):
    say = staticmethod(warn)

    def __init__(self) -> None:
        self._stage, self._share, self._remark = "", 0.0, ""
        self._start = time.monotonic()

    def update(self, stage: str, done: float, total: float) -> None:
        share = done / total if total else 1.0
        begins_or_ends = stage != self._stage or self._share < share >= 1
        self._remark = self._remark if stage == self._stage else ""
        self._stage, self._share = stage, share
        if begins_or_ends:
            self._write("")

    def remark(self, text: str) -> None:
        self._remark = text

    def repeat_until(self, finished: threading.Event) -> None:
        while not finished.wait(_LOG_INTERVAL_S):
            self._write(COMPILING if is_compiling() else self._remark)

    def _write(self, remark: str) -> None:
        bar = f"[{'#' * int(_BAR_WIDTH * self._share):<{_BAR_WIDTH}}] {self._share:6.1%}"
        elapsed = timedelta(seconds=int(time.monotonic() - self._start))
        warn(f"{self._stage:<18} {bar}  {elapsed}  {remark}".rstrip())


class _Remark:
    """Read anew each time that the bars are drawn."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        return COMPILING if is_compiling() else self._text


class _Live(Bars):
    say = staticmethod(warn)

    def __init__(self, display: "Progress") -> None:
        self._display = display
        self._tasks: dict[str, TaskID] = {}

    def update(self, stage: str, done: float, total: float) -> None:
        if stage not in self._tasks:
            self._beside_latest("")
            self._tasks[stage] = self._display.add_task(stage, remark=_Remark(""))
        self._display.update(self._tasks[stage], completed=done or not total, total=total or 1)

    def remark(self, text: str) -> None:
        self._beside_latest(_Remark(text))

    def _beside_latest(self, remark: _Remark | str) -> None:
        if self._tasks:
            self._display.update(max(self._tasks.values()), remark=remark)


@contextmanager
def progress_bars(shown: bool = True) -> Iterator[Bars]:
    if not shown:
        yield Bars()
        return
    if not sys.stderr.isatty():
        log, finished = _Log(), threading.Event()
        clock = threading.Thread(target=log.repeat_until, args=(finished,), daemon=True)
        clock.start()
        try:
            yield log
        finally:
            finished.set()
            clock.join()
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    columns = (SpinnerColumn(), *Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(
        *columns, "{task.fields[remark]}", console=Console(stderr=True), redirect_stdout=False
    ) as display:
        yield _Live(display)
