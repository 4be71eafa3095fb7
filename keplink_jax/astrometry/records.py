"""Detections as a reader hands them over, and the ledger of lines that could not be used."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from keplink_jax.astrometry.radar import SKIPPED, Echo, Radar
from keplink_jax.kernels.numerics.sphere import sky_basis
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.rows import Rows, Selection


class Frame(IntEnum):
    """What `Records.offset` is measured in."""

    STATION = 0  # none given: the station list has the place
    GEOCENTRIC = 1
    EARTH_FIXED = 2
    HELIOCENTRIC = 3


def _is_absent(column: np.ndarray) -> bool:
    if not len(column) or column.dtype.kind == "i":
        return False
    if column.dtype.kind == "f":
        return bool(np.isnan(column[0]).all() and np.isnan(column).all())
    if isinstance(column[0], str):
        return bool(column[0] == "" and (column == "").all())
    return all(cell is None for cell in column)


def _repeated(column: np.ndarray, count: int) -> np.ndarray:
    """Its first row so many times, in the memory of one. It is read-only."""
    return np.broadcast_to(column[:1].copy(), (count, *column.shape[1:]))


@dataclass
class Records(Rows):
    """One row per detection. Text is in object arrays, "" where absent; absent numbers are NaN."""

    line: np.ndarray
    source: np.ndarray  # index into Ledger.sources
    name: np.ndarray  # the observer's name for the tracklet
    track_id: np.ndarray  # a globally unique tracklet key
    designation: np.ndarray  # the object's, unpacked
    mpc_name: np.ndarray  # the same, if it is one of the MPC's and no survey's own
    provisional: np.ndarray  # one of the MPC's that was given too
    detection_id: np.ndarray  # the survey's own, kept exactly
    station: np.ndarray
    mjd_utc: np.ndarray
    mjd_tt: np.ndarray
    ra_deg: np.ndarray
    dec_deg: np.ndarray
    rms_ra: np.ndarray  # arcsec, cos(dec) included
    rms_dec: np.ndarray
    rms_correlation: np.ndarray
    rms_time: np.ndarray  # s
    rounding: np.ndarray  # arcsec, the step of the last printed digit
    magnitude: np.ndarray
    band: np.ndarray
    mode: np.ndarray
    catalog: np.ndarray
    note_1: np.ndarray  # columns 14 and 15 of an 80-column record
    note_2: np.ndarray
    frame: np.ndarray
    offset: np.ndarray  # (n, 3) au
    # None, or the 4 x 4 covariance of the ready-made attributable that the row stands for.
    ready_covariance: np.ndarray

    @classmethod
    def of(cls, line: np.ndarray | Sequence[int], source: int, **given: np.ndarray) -> Self:
        """The columns that are not `given` are filled as absent."""
        count = len(line)
        names = ("name", "track_id", "designation", "mpc_name", "provisional", "detection_id")
        texts = (*names, "station", "band", "mode", "catalog", "note_1", "note_2")
        absent = {**dict.fromkeys(texts, ""), "ready_covariance": None}
        columns: dict[str, np.ndarray] = {
            "line": np.asarray(line, np.int64),
            "source": np.full(count, source, np.int32),
            "frame": np.zeros(count, np.int8),
            "offset": np.full((count, 3), np.nan),
            **given,
        }
        for name in cls.__dataclass_fields__.keys() - columns.keys():
            columns[name] = (
                np.full(count, absent[name], object) if name in absent else np.full(count, np.nan)
            )
        return cls(**columns)

    def __getitem__(self, index: Selection) -> Self:
        count = len(self.line[index])

        def selected(column: np.ndarray) -> np.ndarray:
            is_repeated = len(column) > 1 and column.strides[0] == 0
            return _repeated(column, count) if is_repeated else column[index]

        return type(self)(**{name: selected(column) for name, column in self.columns().items()})

    def compacted(self) -> Self:
        """The columns that no row has take no memory. In most inputs that is two thirds of them."""
        absent = {name: column for name, column in self.columns().items() if _is_absent(column)}
        return replace(self, **{name: _repeated(own, len(self)) for name, own in absent.items()})

    @property
    def unnamed(self) -> np.ndarray:
        return np.asarray((self.name == "") & (self.track_id == ""))

    def sight(self) -> np.ndarray:
        """The unit vector towards each."""
        return np.asarray(sky_basis(np.radians(self.ra_deg), np.radians(self.dec_deg)).sight)

    def keys(self) -> np.ndarray:
        """Each one's `detection_id`, or else the numbers of its file and line."""
        keys = self.detection_id.copy()
        for row in np.flatnonzero(keys == "").tolist():
            keys[row] = f"f{self.source[row] + 1}_{self.line[row]}"
        return keys

    def without_names(self) -> Self:
        none = np.full(len(self), "", object)
        return replace(self, name=none, track_id=none, designation=none, mpc_name=none)


class Source(NamedTuple):
    name: str
    sha256: str
    unit: str = "line"  # or "row", where the input is not text
    text_of: Callable[[list[int]], list[str]] | None = None  # the lines of given numbers


class Skipped(NamedTuple):
    file: str
    line: int
    reason: str
    text: str


@dataclass
class Ledger:
    """Every line that does not become an observation is refused, listed or counted here."""

    skip_bad: bool = False
    sources: list[Source] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    refused: dict[tuple[int, int], str] = field(default_factory=dict)  # by source and line
    # If it is a list, it gets the detections that the input marks as withdrawn or superseded.
    withdrawn: list[Records] | None = None
    radar: list[Radar] = field(default_factory=list)

    @property
    def current(self) -> int:
        return len(self.sources) - 1

    def place(self, line: int, source: int | None = None) -> str:
        origin = self.sources[self.current if source is None else source]
        return f"{origin.name}, {origin.unit} {line}"

    def refuse(self, line: int | np.integer, reason: str) -> None:
        self.refused.setdefault((self.current, int(line)), reason)

    def screen(
        self, bad: np.ndarray, lines: np.ndarray, reason: Callable[[int], str]
    ) -> np.ndarray:
        """Refuse the rows marked bad, and return the mask of the others."""
        for row in np.flatnonzero(bad)[: None if self.skip_bad else 1]:
            self.refuse(lines[row], reason(row))
        return ~bad

    def count(self, what: str, number: int | np.integer = 1) -> None:
        if number:
            self.counts[what] += int(number)

    def add_radar(self, echoes: Sequence[Echo]) -> None:
        self.count(SKIPPED, len({own.line for own in echoes}))
        self.radar += [Radar.of(echoes, self.current)] if echoes else []

    def stop_if_bad(self, remedy: str = "") -> None:
        if self.refused and not self.skip_bad:
            raise InputError(self.first_fault() + remedy)

    def first_fault(self) -> str:
        if not self.refused:
            return ""
        source, line = min(self.refused)
        return f"{self.place(line, source)}: {self.refused[source, line]}"

    def skipped(self) -> list[Skipped]:
        listed = []
        for index, source in enumerate(self.sources):
            lines = sorted(line for origin, line in self.refused if origin == index)
            texts = source.text_of(lines) if source.text_of and lines else [""] * len(lines)
            listed += [
                Skipped(file=source.name, line=n, reason=self.refused[index, n], text=text)
                for n, text in zip(lines, texts, strict=True)
            ]
        return listed
