"""Reading within a limit on memory.

Unnamed detections go to the disk as they come, once they are too many for one search. Named ones
stay until the end, since any later row may be of the same tracklet.
"""

from collections.abc import Iterable, Mapping

from keplink_jax.astrometry.records import Ledger, Records
from keplink_jax.astrometry.stations import Station
from keplink_jax.data.assembly import assemble, ungrouped_if_lone
from keplink_jax.io.observations.recognise import joined_records
from keplink_jax.runtime.memory import release_freed_memory
from keplink_jax.search.patches.limit import Intake, MemoryLimit
from keplink_jax.search.patches.stock import STOCK_BYTES, Stock, StockWriter
from keplink_jax.search.propose.memory import Tally

# Python and JAX with a chunk in hand; for each byte of a file; for each row of one whole table.
_READER_BYTES, _FILE_COPIES, _WHOLE_ROW_BYTES = 0.7e9, 2.5, 750


class _Reader:
    def __init__(self, limit: MemoryLimit, stations: Mapping[str, Station], ledger: Ledger) -> None:
        self.limit, self.stations, self.ledger = limit, stations, ledger
        self.tally, self.held = Tally(), list[Records]()
        self.written: StockWriter | None = None
        self.example = Records.of([], 0)  # one row, to make a table for the account of the reading
        self.only_counts = False  # it will be refused, with a need that is sure to do

    def _table_bytes(self) -> float:
        """For the rows that cannot go to the disk as they come."""
        whole = self.tally.rows - self.tally.unnamed * (not self.limit.why_whole(self.tally))
        return _READER_BYTES + _WHOLE_ROW_BYTES * whole

    def _put_away_unnamed(self) -> None:
        ledger = Ledger(sources=self.ledger.sources, counts=self.ledger.counts)
        for records in (own[own.unnamed] for own in self.held if own.unnamed.any()):
            self.written = self.written or StockWriter(self.limit.folder)
            self.written.add(assemble(records, self.stations, ledger))
            self.example = records[[0]]
        self.held = [own[~own.unnamed] for own in self.held if not own.unnamed.all()]
        release_freed_memory()

    def add(self, chunk: Records) -> None:
        limit, settings, tally = self.limit, self.limit.run.settings, self.tally.add(chunk)
        # A small input is read even under too low a limit, since its places tell what would do.
        room = max(limit.bytes, Tally().peak_bytes(settings))
        self.only_counts |= limit.is_given and self._table_bytes() > room
        self.held = [] if self.only_counts else [*self.held, chunk]
        may_go = chunk.unnamed.any() and not limit.why_whole(tally)
        if may_go and tally.peak_bytes(settings) > limit.bytes:
            self._put_away_unnamed()

    def finish(self, file_bytes: int) -> Intake:
        needed = self._table_bytes() + STOCK_BYTES * self.tally.rows + _FILE_COPIES * file_bytes
        if self.only_counts:
            whole = self.tally.peak_bytes(self.limit.run.settings)
            raise self.limit.refusal(max(needed, whole), self.tally)
        if self.written is None or self.held:
            records, self.held = joined_records(self.held, self.ledger), []
            table = assemble(records, self.stations, self.ledger)
            if self.written is None:
                return Intake(table, self.tally, needed)
            self.written.add(ungrouped_if_lone(table))
        account = assemble(self.example, self.stations, self.ledger, warnings=())
        return Intake(Stock(self.written, account), self.tally, needed)


def read_within(
    limit: MemoryLimit,
    chunks: Iterable[Records],
    stations: Mapping[str, Station],
    ledger: Ledger,
    file_bytes: int,
) -> Intake:
    """`file_bytes` of the files are in memory at once while the `chunks` come."""
    reader = _Reader(limit, stations, ledger)
    for chunk in chunks:
        reader.add(chunk)
    return reader.finish(file_bytes)
