"""The index over the Keplerian integrals: which arcs to pair, and which may lie on an orbit."""

import math
from collections.abc import Callable, Iterator
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from keplink_jax.errors import InputError
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.stages.cells import BLANK, CELLS
from keplink_jax.kernels.stages.draws import Cloud, draw_cells
from keplink_jax.kernels.stages.index import (
    ASKING_TURNS,
    NOBODY,
    RUN,
    Asking,
    Filing,
    Gaps,
    Index,
    Tally,
    arcs_near_orbits,
    file_cells,
    likeliest_partners,
    tally_cells,
)
from keplink_jax.runtime.in_place import InPlace
from keplink_jax.runtime.tiles import Tiled, looked_up, on_every_device
from keplink_jax.search.arc_table import GAUSS, ArcTable, in_ecliptic
from keplink_jax.search.thresholds import SAME_SEASON_FAVOUR, SEASON_DAYS
from keplink_jax.tracklets.motion import SHORT_GAP_DAYS

_DRAW = Tiled(draw_cells, lanes=16, common=("nudge",))
_TALLY, _FILE = InPlace(tally_cells), InPlace(file_cells)
_NEAR_ORBITS = Tiled(arcs_near_orbits, lanes=256, common=("filed", "sightings"))
_ARCS_AT_ONCE = 2048  # whose cells are filed in one call
_ASKING_NUDGE = 0.15  # of a cell. Filed draws are not moved, which keeps their cells few.
_FEWEST_PLACES = 256
_SIZES_PER_OCTAVE = 4  # arrays are padded to these, so that runs of like size share their kernels


@cache
def _partner_kernel(places: int) -> Tiled[Array]:
    common = ("index", "times", "gaps")
    return Tiled(likeliest_partners, lanes=ASKING_TURNS, common=common, static={"places": places})


def _padded_size(count: int, multiple: int) -> int:
    step = max(multiple, 2 ** int(math.log2(count)) // _SIZES_PER_OCTAVE)
    return -(-count // step) * step


def _padded(rows: np.ndarray) -> np.ndarray:
    """With one row of NaN or more."""
    size = _padded_size(len(rows) + 1, _FEWEST_PLACES)
    return np.concatenate(
        [rows, np.full_like(rows, np.nan, shape=(size - len(rows), *rows.shape[1:]))]
    )


def _draw(cloud: Cloud, arcs: Int[np.ndarray, "n"], nudge: float) -> np.ndarray:
    return np.asarray(_DRAW(nudge=np.float32(nudge), cloud=looked_up(cloud, arcs)))


def _listed(found: Int[AnyArray, "n places"]) -> tuple[np.ndarray, np.ndarray]:
    row, place = np.nonzero(found != NOBODY)
    return row, np.asarray(found[row, place], np.int64)


class ArcIndex:
    def __init__(self, table: ArcTable, report: Callable[[float, float], None]) -> None:
        """`report` is told how much of the filing is done, and of how much."""
        self._table, self._report = table, report
        tally = Tally(jnp.zeros(CELLS + 1, jnp.uint32), jnp.zeros(CELLS + 1, jnp.float32))
        for _, words in self._drawn(earlier_passes=0):
            tally = _TALLY(held=tally, words=words)
        count = np.asarray(tally.size)
        room = _padded_size(int(count.sum(dtype=np.int64)) + RUN, RUN)
        if room > np.iinfo(count.dtype).max:
            raise InputError(f"{len(table):,} arcs are more than the index holds; split the input")
        begins = np.cumsum(count, dtype=count.dtype) - count
        filed = Filing(ends=jnp.array(begins), entries=jnp.zeros(room, jnp.uint32))
        for first, words in self._drawn(earlier_passes=1):
            filed = _FILE(held=filed, first=np.int32(first), words=words)
        self._index = on_every_device(Index(filed, tally.weight))
        self._sightings = on_every_device(_padded(table.sightings))
        self._times = on_every_device(_padded(np.asarray(table.cloud.time)))
        report(1, 1)

    def _drawn(self, earlier_passes: int) -> Iterator[tuple[int, np.ndarray]]:
        """Drawing again for the second pass costs less than the memory to keep the first."""
        count = len(self._table)
        for first in range(0, count, _ARCS_AT_ONCE):
            self._report(earlier_passes * count + first, 2 * count)
            arcs = np.arange(first, min(first + _ARCS_AT_ONCE, count))
            words = _draw(self._table.cloud, arcs, nudge=0.0)
            padding = ((0, _ARCS_AT_ONCE - len(words)), (0, 0))
            yield first, np.pad(words, padding, constant_values=BLANK)

    def partners(
        self,
        asking: ArcTable,
        arcs: Int[np.ndarray, "n"],
        quota: Int[np.ndarray, "n"],
        *,
        max_gap_days: float,
    ) -> Int[np.ndarray, "pairs 2"]:
        """Each of these rows of `asking`, with the likeliest filed arcs over long gaps.

        An arc that is itself filed gets only those after it, so that no pair comes twice.
        """
        after = arcs if asking is self._table else np.full(len(arcs), NOBODY)
        places = max(_FEWEST_PLACES, 1 << int(quota.max() - 1).bit_length())
        gaps = Gaps(
            least=GAUSS * SHORT_GAP_DAYS,
            most=GAUSS * max_gap_days,
            season=GAUSS * SEASON_DAYS,
            season_favour=SAME_SEASON_FAVOUR,
        )
        gaps = jax.tree.map(np.float32, gaps)
        own = Asking(
            words=_draw(asking.cloud, arcs, _ASKING_NUDGE),
            time=asking.cloud.time[arcs],
            after=after.astype(np.int32),
            quota=quota.astype(np.int32),
        )
        kernel = _partner_kernel(places)
        row, partner = _listed(kernel(index=self._index, times=self._times, gaps=gaps, asking=own))
        return np.column_stack([arcs[row], partner])

    def near_orbits(
        self,
        state: Float[np.ndarray, "n 6"],
        epoch: Float[np.ndarray, "n"],
        known: Int[np.ndarray, "n 3"],
    ) -> tuple[Int[np.ndarray, "hits"], Int[np.ndarray, "hits"]]:
        """For a few arcs near each orbit's path, but not its `known` ones: the orbit and arc."""
        parts = in_ecliptic(state[:, POSITION]), in_ecliptic(state[:, VELOCITY] / GAUSS)
        found = _NEAR_ORBITS(
            filed=self._index.filed,
            sightings=self._sightings,
            state=np.hstack(parts),
            time=self._table.time_of(epoch),
            known=known.astype(np.int32),
        )
        return _listed(found)
