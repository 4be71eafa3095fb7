"""Which pairs a sweep over all of them lists. `stages/pair_choice.py` lists them on the device."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.stages import capacities, pair_choice
from keplink_jax.kernels.stages.pair_choice import Anchors
from keplink_jax.kernels.stages.pair_lists import Pairs
from keplink_jax.kernels.thresholds import SHORT_GAP_DAYS
from keplink_jax.orbits.pairs import PairSolver
from keplink_jax.orbits.sky_index import index_nights
from keplink_jax.runtime.lists import ListStep, send
from keplink_jax.runtime.tables import resident
from keplink_jax.search.settings import Settings
from keplink_jax.search.thresholds import DOUBTFUL_NIGHTS

_SMOOTH = ListStep(pair_choice.smooth_pairs, sized_by="anchors")
_LONG = ListStep(pair_choice.long_pairs, sized_by="anchors")
_NIGHT_SLACK_DAYS = 2  # a night's number can be off its epochs by a day, depending on the longitude

# The index is built anew for so many tracklets or more, once they are this share of what it holds.
_WORTH_NARROWING, _NARROWED_SHARE = 4096, 0.75


class _Windows(NamedTuple):
    """Two ranges of sorted dates for each epoch: one before it, and one after."""

    begin: Int[np.ndarray, "n 2"]
    end: Int[np.ndarray, "n 2"]


def _windows(
    epoch: np.ndarray, dates: np.ndarray, *, above: float, most: np.ndarray | float
) -> _Windows:
    gaps = np.stack(np.broadcast_arrays(above, np.maximum(most, above)), axis=-1)
    before = np.searchsorted(dates, epoch[:, None] - gaps[..., ::-1], "left")
    after = np.searchsorted(dates, epoch[:, None] + gaps, "right")
    return _Windows(*np.stack([before.T, after.T], axis=-1))


def long_partners(epoch: Float[np.ndarray, "n"], max_gap_days: float) -> Int[np.ndarray, "n"]:
    """How many of these epochs lie a long gap from each one."""
    begin, end = _windows(epoch, np.sort(epoch), above=SHORT_GAP_DAYS, most=max_gap_days)
    return np.asarray((end - begin).sum(axis=1))


def turns_on_device(tracklets: TrackletTable, queue: np.ndarray) -> np.ndarray:
    """Each tracklet's place in the queue, or -1."""
    turn = np.full(len(tracklets), -1)
    turn[queue] = np.arange(len(queue))
    return resident(turn)


class PairChoice(ABC):
    solvers: PairSolver  # that its pairs may ask for

    def narrow(self, queue: np.ndarray) -> None:  # noqa: B027
        """From now on, all anchors and partners are among these."""

    @abstractmethod
    def pairs(self, anchors: np.ndarray, turn: np.ndarray, scale: int) -> Buffer[Pairs]:
        """Each anchor with partners whose turn is later, so that no pair is solved twice."""


class SmoothPairs(PairChoice):
    """Over short gaps: those that move smoothly, found by a sky index for each night."""

    solvers = PairSolver.SCAN

    def __init__(
        self, tracklets: TrackletTable, settings: Settings, nights: float = np.inf
    ) -> None:
        """A partner is so many `nights` away at most."""
        self._tracklets, self._indexed = tracklets, np.flatnonzero(tracklets.is_searched)
        self._index = index_nights(tracklets, self._indexed)
        self._longest = float(min(SHORT_GAP_DAYS, settings.max_gap_days))
        self._nights = min(self._longest + _NIGHT_SLACK_DAYS, nights)

    def narrow(self, queue: np.ndarray) -> None:
        """In a dense field, most of the time goes into reading the index."""
        if _WORTH_NARROWING <= len(queue) < _NARROWED_SHARE * len(self._indexed):
            self._indexed = np.sort(queue)
            self._index = index_nights(self._tracklets, self._indexed)

    def pairs(self, anchors: np.ndarray, turn: np.ndarray, scale: int) -> Buffer[Pairs]:
        tracklets, usual = self._tracklets, self._nights
        most = np.where(tracklets.doubtful[anchors], min(usual, DOUBTFUL_NIGHTS), usual)
        windows = _windows(tracklets.night[anchors], self._index.number, above=0, most=most)
        return _SMOOTH(
            tracklets=self._tracklets.device_columns,
            points=self._index.points,
            rates=self._index.rates,
            nights=self._index.nights,
            turn=turn,
            anchors=send(Anchors(anchors, *windows), scale * capacities.ANCHORS),
            longest=self._longest,
        )


class LongPairs(PairChoice):
    """Over longer gaps: every pair."""

    solvers = PairSolver.DOUBLE | PairSolver.SCAN

    def __init__(self, tracklets: TrackletTable, settings: Settings) -> None:
        self._tracklets, self._settings = tracklets, settings

    def pairs(self, anchors: np.ndarray, turn: np.ndarray, scale: int) -> Buffer[Pairs]:
        epoch, most = self._tracklets.epoch, self._settings.max_gap_days
        windows = _windows(epoch[anchors], epoch, above=SHORT_GAP_DAYS, most=most)
        return _LONG(
            tracklets=self._tracklets.device_columns,
            turn=turn,
            anchors=send(Anchors(anchors, *windows), scale * capacities.ANCHORS),
        )
