"""A limit on memory, and whether a search keeps it whole, in patches or not at all."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.data.assembly import ungrouped_if_lone
from keplink_jax.data.detections import DetectionTable
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.memory import machine_bytes
from keplink_jax.runtime.processes import exchange
from keplink_jax.search.checkpoint import Checkpoint
from keplink_jax.search.patches.division import (
    Division,
    describe_input,
    folder_of,
    is_begun_in_patches,
    remove_checkpoint,
    save_division,
    saved_division,
)
from keplink_jax.search.patches.sky import LONGEST_DAYS, divide
from keplink_jax.search.patches.stock import STOCK_BYTES, Stock
from keplink_jax.search.propose.memory import Tally
from keplink_jax.search.run import Run
from keplink_jax.search.settings import Settings

_DEFAULT_SHARE = 0.5  # of the machine's memory
_STEP_GB = 0.1  # in which a need is stated
_ORBIT_BYTES = 600  # of a catalogue
_SMALLEST_PATCH = 1e8  # in load: 30,000 detections, enough to learn a station's errors from
_SHARES = np.geomspace(1e-4, 1, 500)  # of the load, that a patch may have


class TooLarge(InputError):
    """For a limit that was given."""


class Intake(NamedTuple):
    """What was read."""

    detections: DetectionTable | Stock
    tally: Tally
    reading_bytes: float = 0.0  # the least that this takes
    held_bytes: float = 0.0  # by its caller, all through the search

    @classmethod
    def of(cls, table: DetectionTable) -> "Intake":
        return cls(table, Tally().add(table.records))

    @property
    def account(self) -> DetectionTable:
        """A table with the sources, notes and warnings of the whole."""
        return self.detections.account if isinstance(self.detections, Stock) else self.detections

    def stock(self, folder: Path | None) -> Stock:
        read = self.detections
        return read if isinstance(read, Stock) else Stock.of(ungrouped_if_lone(read), folder)


class _Need:
    """What an input takes, in bytes."""

    def __init__(self, intake: Intake, catalogue: Catalogue | None, settings: Settings) -> None:
        self._tally, self._reading, self._settings = intake.tally, intake.reading_bytes, settings
        self._beside = _ORBIT_BYTES * len(catalogue or ()) + intake.held_bytes
        self.whole = max(self._of_share(1.0), self._reading)

    def _of_share(self, share: float) -> float:
        return self._tally.peak_bytes(self._settings, share) + self._beside

    def capacity(self, stock: Stock, most: float) -> float:
        """The load of the largest patch that so much holds."""
        fit = bisect_right(_SHARES, most - STOCK_BYTES * len(stock), key=self._of_share)
        return _SHARES[fit - 1] * self._tally.load if fit and self._reading <= most else 0.0

    def division(self, stock: Stock, most: float) -> Division | None:
        capacity = self.capacity(stock, most)
        patches = divide(stock.items, capacity) if capacity >= _SMALLEST_PATCH else None
        return Division(stock, patches, capacity) if patches else None

    def least(self, stock: Stock, *, above: float) -> float:
        step = 1e9 * _STEP_GB
        steps = step * np.arange(above // step + 1, self.whole / step)
        first = bisect_left(steps, True, key=lambda most: bool(self.division(stock, most)))
        return float(np.append(steps, self.whole)[first])


@dataclass(frozen=True)
class MemoryLimit:
    """One that was given is a promise. The default is kept where it can be, with a word if not."""

    gigabytes: float
    is_given: bool
    run: Run
    whole_because: str  # as `why_whole`, for any input

    @classmethod
    def of(cls, given: float | None, run: Run, *, extends_earlier: bool) -> "MemoryLimit":
        if given is not None and not (np.ndim(given) == 0 and given > 0):
            raise InputError(f"{Option.MEMORY} must be a positive number of GB, not {given}")
        most = _DEFAULT_SHARE * machine_bytes() / 1e9 if given is None else float(given)
        most = min(exchange(most)) if jax.process_count() > 1 else most
        path, reason = run.checkpoint.path, f"{Option.ORBITS} needs one search" * extends_earlier
        if path and path.exists() and not (given and run.checkpoint.overwrite):
            reason = reason or f"{path} is of one search"
        return cls(most, given is not None, run, reason)

    @property
    def bytes(self) -> float:
        return 1e9 * self.gigabytes

    @property
    def folder(self) -> Path | None:
        """For what waits on the disk. The system's temporary one may itself be in memory."""
        path = self.run.checkpoint.path
        return path.parent if path and path.parent.is_dir() else None

    def why_whole(self, tally: Tally) -> str:
        """Why the sky may not be divided for this input, if so."""
        days = max(tally.tracklets, default=0) - min(tally.tracklets, default=0)
        return self.whole_because or f"its {days:,} days need one search" * (days > LONGEST_DAYS)

    def refusal(self, least_bytes: float, tally: Tally) -> TooLarge:
        least = math.ceil(least_bytes / 1e9 / _STEP_GB - 1e-6) * _STEP_GB
        reason = f" ({why}, without patches)" if (why := self.why_whole(tally)) else ""
        return TooLarge(
            f"{Option.MEMORY}: this input cannot be linked in {self.gigabytes:g} GB{reason}; "
            f"the least that would do is {least:.1f} GB"
        )

    def plan(self, intake: Intake, catalogue: Catalogue | None) -> DetectionTable | Division:
        """What to search. A limit that was given and cannot be kept is refused."""
        need, read = _Need(intake, catalogue, self.run.settings), intake.detections
        path, least, is_over = self.run.checkpoint.path, need.whole, need.whole > self.bytes
        may_divide = not self.why_whole(intake.tally)
        if is_begun_in_patches(path) or (is_over and may_divide):
            stock = intake.stock(self.folder)
            about = describe_input(stock, catalogue, self.run.settings) | {
                "earlier orbits": not may_divide
            }
            if division := self._resumed(stock, need, about):
                return division
            if is_over and may_divide:
                if division := need.division(stock, self.bytes):
                    if path and not self.run.so_far:
                        save_division(division, path, about)
                    return division
                least = need.least(stock, above=self.bytes)
        if is_over and self.is_given:
            raise self.refusal(least, intake.tally)
        if is_over:
            self.run.monitor.bars.say(
                f"warning: this search may take {need.whole / 1e9:.1f} GB, over half of the "
                f"{machine_bytes() / 1e9:.1f} GB that this machine allows"
            )
        return read.table(np.arange(len(read))) if isinstance(read, Stock) else read

    def _resumed(self, stock: Stock, need: _Need, about: dict[str, object]) -> Division | None:
        if (path := self.run.checkpoint.path) is None or not is_begun_in_patches(path):
            return None
        try:
            division = saved_division(stock, path, about)
            if self.is_given and division.capacity > need.capacity(stock, self.bytes):
                raise Checkpoint(folder_of(path)).refusal(
                    f"has patches too large for {Option.MEMORY}"
                )
        except InputError:
            if self.run.so_far or not self.run.checkpoint.overwrite:
                raise
            remove_checkpoint(path)
            return None
        self.run.checkpoint.was_resumed = True
        return division
