"""A limit on memory, and whether a search keeps it whole, in patches or not at all."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from keplink_jax.data.assembly import ungrouped_if_lone
from keplink_jax.data.detections import DetectionTable
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.memory import machine_bytes
from keplink_jax.runtime.processes import exchange
from keplink_jax.search.checkpoint import Checkpoint
from keplink_jax.search.patches.parts import folder_of, remove_checkpoint
from keplink_jax.search.patches.sky import Patch, divide
from keplink_jax.search.patches.stock import STOCK_BYTES, Stock
from keplink_jax.search.propose.memory import Tally
from keplink_jax.search.run import Run

_DEFAULT_SHARE = 0.5  # of the machine's memory
_STEP_GB = 0.1  # in which a need is stated
_ORBIT_BYTES = 600  # of a catalogue
_SMALLEST_PATCH = 1e8  # in load: 30,000 detections, enough to learn a station's errors from
_SHARES = np.geomspace(1e-4, 1, 500)  # of the load, that a patch may have


class Intake(NamedTuple):
    """What was read."""

    detections: DetectionTable | Stock
    tally: Tally
    reading_bytes: float = 0.0  # the least that this takes

    @classmethod
    def of(cls, table: DetectionTable) -> "Intake":
        return cls(table, Tally().add(table.records))

    @property
    def account(self) -> DetectionTable:
        """A table with the sources, notes and warnings of the whole."""
        return self.detections.account if isinstance(self.detections, Stock) else self.detections


class Division(NamedTuple):
    stock: Stock
    patches: list[Patch]
    capacity: float  # of a patch, in load


@dataclass(frozen=True)
class MemoryLimit:
    """One that was given is a promise. The default is kept where it can be, with a word if not."""

    gigabytes: float
    is_given: bool
    run: Run
    whole_because: str  # why the sky may not be divided, if so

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

    def refusal(self, least_bytes: float) -> InputError:
        least = math.ceil(least_bytes / 1e9 / _STEP_GB - 1e-6) * _STEP_GB
        reason = f" ({self.whole_because}, without patches)" * bool(self.whole_because)
        return InputError(
            f"{Option.MEMORY}: this input cannot be linked in {self.gigabytes:g} GB{reason}; "
            f"the least that would do is {least:.1f} GB"
        )

    def _division(self, stock: Stock, tally: Tally, room: float) -> Division | None:
        room -= STOCK_BYTES * len(stock)
        fit = bisect_right(_SHARES, room, key=lambda own: tally.peak_bytes(self.run.settings, own))
        capacity = fit and _SHARES[fit - 1] * float(stock.load.sum(dtype=float))
        patches = divide(stock.items, capacity) if capacity >= _SMALLEST_PATCH else None
        return Division(stock, patches, capacity) if patches else None

    def _require_no_patches(self) -> None:
        checkpoint = self.run.checkpoint
        if checkpoint.path and folder_of(checkpoint.path).exists():
            if self.run.so_far or not checkpoint.overwrite:
                raise Checkpoint(folder_of(checkpoint.path)).refusal(
                    "is of a run with other memory limit"
                )
            remove_checkpoint(checkpoint.path)

    def plan(self, intake: Intake, orbits: int = 0) -> DetectionTable | Division:
        """What to search, beside a catalogue of so many `orbits`."""
        (read, tally, reading), beside = intake, _ORBIT_BYTES * orbits
        whole = max(tally.peak_bytes(self.run.settings) + beside, reading)
        least = whole
        if whole > self.bytes and not self.whole_because:
            stock = (
                read if isinstance(read, Stock) else Stock.of(ungrouped_if_lone(read), self.folder)
            )

            def within(most: float) -> Division | None:
                return self._division(stock, tally, most - beside) if reading <= most else None

            if division := within(self.bytes):
                if self.run.checkpoint.path and not self.run.so_far:
                    self.run.checkpoint.path.unlink(missing_ok=True)  # it is to be overwritten
                return division
            steps = (
                1e9 * _STEP_GB * np.arange(self.gigabytes // _STEP_GB + 1, whole / 1e9 / _STEP_GB)
            )
            least = np.append(steps, whole)[
                bisect_left(steps, True, key=lambda own: bool(within(own)))
            ]
        if whole > self.bytes:
            if self.is_given:
                raise self.refusal(least)
            self.run.monitor.bars.say(
                f"warning: this search may take {whole / 1e9:.1f} GB, over half of the "
                f"{machine_bytes() / 1e9:.1f} GB that this machine allows"
            )
        self._require_no_patches()
        return read.table(np.arange(len(read))) if isinstance(read, Stock) else read
