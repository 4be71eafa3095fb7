"""The index over the Keplerian integrals: which arcs to pair, and which may lie on an orbit."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.lists.ranges import RUN
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.index import queries, table
from keplink_jax.kernels.stages.index.queries import GAUSS, Query
from keplink_jax.kernels.stages.index.table import Gaps, Index
from keplink_jax.kernels.stages.matches import Hit
from keplink_jax.kernels.stages.pair_lists import Pairs
from keplink_jax.kernels.stages.seed_lists import Seed
from keplink_jax.kernels.thresholds import SEASON_DAYS, SHORT_GAP_DAYS
from keplink_jax.runtime.devices import in_parallel, within_memory, worker_count
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.lists import ListStep, send, sending_size
from keplink_jax.runtime.memory import release_freed_memory
from keplink_jax.runtime.steps import Step, fetched
from keplink_jax.runtime.tables import on_every_device, resident, table_capacity, with_rows
from keplink_jax.search.propose.arc_table import ArcTable
from keplink_jax.search.thresholds import CONFIRM_NIGHTS, SAME_SEASON_FAVOUR

Report = Callable[[float, float], None]  # hears how many arcs have been drawn, and of how many
_DRAW, _NO_COUNTS = ListStep(queries.draw_arcs, sized_by="arcs"), Step(table.empty_counts)
_COUNT = Step(table.count_cells, donated=("counts",))
_FILL = Step(table.fill_cells, donated=("contents",))
_NO_ENTRIES = Step(table.empty_entries, static=("capacity",))
_CHOOSE = ListStep(queries.chosen_pairs, sized_by="turns", static=("places",))
_LOOK_UP = ListStep(queries.hits_in_index, sized_by="triplets")
# So many arcs' cells, half a gigabyte, wait for the second pass. The others are drawn again.
_MOST_WAITING = 1 << 18
_FEWEST_PLACES, _FEWEST_ENTRIES = 256, 1 << 23  # so that small inputs share one compilation


def places_for(quota: Int[np.ndarray, "n"]) -> int:
    """In each arc's answer. Every number is one more compilation."""
    return max(_FEWEST_PLACES, 1 << int(quota.max() - 1).bit_length())


class ArcIndex:
    """`columns` is the arcs' table on the device. Tentative arcs take its last rows."""

    def __init__(self, table: ArcTable, *, most_tentative: int, report: Report) -> None:
        self._table, self._tracklets = table, table.tracklets
        # With the tracklets' own capacity, a kernel that reads either table is compiled only once.
        rows = max(len(table) + sending_size(most_tentative), len(self._tracklets))
        self.columns = resident(table.columns(), table_capacity(rows))
        self._index = on_every_device(within_memory(partial(self._built, report)))
        self.arc_of = np.zeros(len(self._tracklets), np.int32)
        self.arc_of[table.arcs.members] = np.arange(len(table))[:, None]
        self._arc_of = resident(self.arc_of)
        release_freed_memory()
        report(2 * len(table), 2 * len(table))

    def _built(self, report: Report, scale: int) -> Index:
        counts, count, step = _NO_COUNTS(), len(self._table), scale * capacities.ANCHORS
        firsts, waiting = range(0, count, step), []
        for first, words in self._drawn(firsts, lambda done: report(done, 2 * count)):
            counts = _COUNT(counts=counts, words=words)
            waiting += [(first, words)] * (first < _MOST_WAITING)
        capacity = max(sending_size(int(fetched(counts.entries)) + RUN), _FEWEST_ENTRIES)
        if capacity > np.iinfo(np.uint32).max:
            raise InputError(f"{count:,} arcs are more than the index holds; split the input")
        release_freed_memory()
        contents = _NO_ENTRIES(counts=counts, capacity=capacity)
        again = self._drawn(firsts[len(waiting) :], lambda done: report(count + done, 2 * count))
        for first, words in chain((waiting.pop(0) for _ in range(len(waiting))), again):
            contents = _FILL(contents=contents, first=np.int32(first), words=words)
        return jax.block_until_ready(Index(contents, counts.weight))

    def _drawn(
        self, firsts: range, report: Callable[[int], None]
    ) -> Iterator[tuple[int, Buffer[Array]]]:
        """The cells of the arcs from each of these to the next."""
        count, capacity = len(self._table), firsts.step

        def draw(first: int) -> tuple[int, Buffer[Array]]:
            arcs = send(np.arange(first, min(first + capacity, count)), capacity)
            words = _DRAW(gaussians=self.columns.gaussians, arcs=arcs)
            return first, jax.block_until_ready(words)

        for done in range(0, len(firsts), worker_count()):
            report(firsts[done])
            yield from in_parallel(draw, firsts[done : done + worker_count()])

    def take_tentative(self, tentative: ArcTable) -> Int[np.ndarray, "tentative"]:
        """In place of any earlier ones. Returns their rows."""
        self.columns = with_rows(self.columns, len(self._table), tentative.columns())
        return len(self._table) + np.arange(len(tentative))

    def partners(
        self,
        arcs: Int[np.ndarray, "n"],
        quota: Int[np.ndarray, "n"],
        *,
        after: Int[np.ndarray, "n"],
        places: int,
        active: np.ndarray,
        max_gap_days: float,
        scale: int,
    ) -> Buffer[Pairs]:
        """Each of these rows with the likeliest indexed arcs over long gaps, of the `active` ones.

        It gets only rows beyond its own `after`. Link2 in single precision takes half the time and
        loses one pair in a hundred. So it is double only for a pair that holds a whole linkage,
        whose object may have no other.
        """
        asking = send(Query(arcs, after, quota), scale * capacities.ANCHORS)
        gaps = Gaps(
            least=GAUSS * SHORT_GAP_DAYS,
            most=GAUSS * max_gap_days,
            season=GAUSS * SEASON_DAYS,
            season_favour=SAME_SEASON_FAVOUR,
        )
        return _CHOOSE(
            index=self._index,
            arcs=self.columns.arcs,
            tracklets=self._tracklets.device_columns,
            active=active,
            turns=asking,
            words=_DRAW(gaussians=self.columns.gaussians, arcs=asking.of(asking.rows.arc)),
            gaps=jax.tree.map(np.float32, gaps),
            double_from=CONFIRM_NIGHTS,
            places=places,
        )

    def near(self, triplets: Buffer[Seed]) -> Buffer[Hit]:
        """The heads of a few further arcs near each one's path."""
        return _LOOK_UP(
            contents=self._index.contents,
            arcs=self.columns.arcs,
            arc_of=self._arc_of,
            tracklets=self._tracklets.device_columns,
            middle=self._table.middle,
            triplets=triplets,
        )


def flags_on_device(flags: Bool[np.ndarray, "tracklets"]) -> np.ndarray:
    """As bits, lowest first."""
    return resident(np.packbits(flags, bitorder="little"), table_capacity(len(flags)) // 8)
