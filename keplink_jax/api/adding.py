"""Adding observations to an archive: the job of `keplink add`."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from keplink_jax.api.identifying import Known
from keplink_jax.api.linking import describe_setup
from keplink_jax.api.observations import Observations
from keplink_jax.api.reading import as_table, known_stations, listed_inputs
from keplink_jax.api.units import takes_astropy
from keplink_jax.astrometry.records import Ledger, Records
from keplink_jax.astrometry.stations import users_stations
from keplink_jax.data.assembly import assemble
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.warnings import print_warnings
from keplink_jax.io.archive.database import Database, now, writing
from keplink_jax.io.archive.detections import StoredNights
from keplink_jax.io.archive.results import Change, changes_since
from keplink_jax.io.observations.options import ReadOptions
from keplink_jax.io.observations.recognise import Input, joined_records, records_in_chunks
from keplink_jax.io.orbits.recognise import OrbitInput
from keplink_jax.io.results.link_result import LinkResult, result_of_archive
from keplink_jax.io.results.unusual import unusual_remarks
from keplink_jax.io.source import FilePath
from keplink_jax.runtime.bars import progress_bars
from keplink_jax.runtime.messages import announcing_compilation, some_names
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.search.form.thresholds import DEFAULT_MAX_RATE_DEG_DAY
from keplink_jax.search.nightly.adding import add_delivery
from keplink_jax.search.nightly.addition import Addition, Catalogued
from keplink_jax.search.nightly.arrivals import Delivery
from keplink_jax.search.patches.limit import MemoryLimit
from keplink_jax.search.run import Run
from keplink_jax.search.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """What to add, and how to read it."""

    observations: Observations | Input | Sequence[Input]
    withdrawn: Input | Sequence[Input] = ()
    options: ReadOptions = field(default_factory=ReadOptions)
    stations: FilePath | Sequence[FilePath] | None = None
    skip_bad: bool = False

    def _records(
        self, given: Input | Sequence[Input], nights: StoredNights, ledger: Ledger
    ) -> Records:
        inputs: Sequence[Input] = listed_inputs(given)
        if not inputs:
            return Records.of([], 0)
        options = replace(self.options, may_be_empty=True)
        chunks = records_in_chunks(inputs, options=options, stations=nights.stations, ledger=ledger)
        return joined_records(list(chunks), ledger)

    def read(self, nights: StoredNights) -> tuple[Delivery, Ledger]:
        """With the archive's stations, which gain those that are given."""
        nights.use_stations(known_stations(self.stations, nights.stations))
        void = list[Records]()
        table: DetectionTable | None
        if isinstance(self.observations, Observations):
            table = as_table(self.observations, ungrouped=self.options.ungrouped)
            nights.use_stations({**nights.stations, **users_stations(table.stations)})
            ledger = Ledger(sources=list(table.sources), counts=Counter(table.notes))
        else:
            ledger = Ledger(self.skip_bad, withdrawn=void)
            records = self._records(self.observations, nights, ledger)
            table = assemble(records, nights.stations, ledger) if len(records) else None
        void.append(self._records(self.withdrawn, nights, ledger))
        return Delivery(table, Records.concatenate(void)), ledger


def _news(addition: Addition, delivery: Delivery, again: list[str]) -> list[str]:
    lines = [f"added before: {some_names(again)}"] * bool(again)
    if delivery.detections is None and not len(delivery.withdrawn):
        lines.append("no detections came")
    lines += [f"{what}: {count:,}" for what, count in addition.counts.items() if count]
    return lines + addition.remarks


def _add(
    database: Database,
    inputs: Inputs,
    known: Known | None,
    run: Run,
    limit: MemoryLimit,
    once_read: Callable[[Delivery, Ledger], None],
) -> Ledger:
    digests = sorted(own.sha256 for own in known.ledger.sources) if known else ()
    catalogued = known and Catalogued(known.catalogue, " ".join(digests))
    addition = Addition(database, run, limit, catalogued)
    addition.nights.remove_unfinished()
    try:
        with run.monitor.timing("reading"):
            run.monitor.bars.update("reading", 0, 1)
            delivery, ledger = inputs.read(addition.nights)
            once_read(delivery, ledger)
        files, again = addition.nights.enter_files(ledger.sources)
        searched = add_delivery(addition, delivery, files)
    except BaseException:
        addition.nights.remove_unfinished()
        raise
    warnings = delivery.detections.warnings if delivery.detections else ()
    notes = dict(ledger.counts) | {"bad lines skipped": len(ledger.refused)}
    seconds = {step: round(spent, 3) for step, spent in run.monitor.seconds.items()}
    record: dict[str, Any] = {
        **describe_setup(run.settings),
        "input_notes": notes,
        "warnings": list(warnings),
        "finished": True,
        **searched,
        "counts": searched.get("counts", {}) | {"observations": len(delivery.detections or ())},
        "known": known and known.record(),
        "suspicions": [],
        "archive": {
            "addition": addition.number,
            "news": _news(addition, delivery, again),
            "seconds": seconds,
        },
    }
    entry = addition.number, now(), json.dumps(record)
    database.run("INSERT INTO additions VALUES (?, ?, ?, 0)", *entry)
    return ledger


def _change_counts(result: LinkResult) -> str:
    counts = Counter(result.changes["change"].to_pylist() if result.changes else ())
    return ", ".join(f"{counts[own]:,} {own}" for own in Change if counts[own]) or "none changed"


@contextmanager
def adding(
    archive: Path,
    inputs: Inputs,
    known: Known | None,
    run: Run,
    memory_gb: float | None,
    once_read: Callable[[Delivery, Ledger], None],
) -> Iterator[LinkResult]:
    """The addition is committed before its result is handed over.

    If that fails to reach the user, the next addition's result has its changes too.
    """
    limit = MemoryLimit.of(memory_gb, run, extends_earlier=False)
    with writing(archive, "keplink add") as database:
        ledger = _add(database, inputs, known, run, limit, once_read)
        database.commit()
        (unreported,) = database.integers("SELECT addition FROM additions WHERE NOT reported")
        result = result_of_archive(changes_since(database, int(unreported.min())))
        news = result.record["archive"]["news"]
        if len(unreported) > 1:
            news.append("these changes include those of an addition that was cut off")
        news.append(f"linkages: {_change_counts(result)}")
        skipped = (*ledger.skipped(), *(known.ledger.skipped() if known else ()))
        yield replace(result, _skipped=skipped)
        database.run("UPDATE additions SET reported = 1 WHERE NOT reported")
        database.commit()


@takes_astropy
def add(
    archive: FilePath,
    observations: Observations | Input | Sequence[Input] = (),
    *,
    withdraw: Input | Sequence[Input] = (),
    known: OrbitInput | Sequence[OrbitInput] | None = None,
    max_gap_days: float = math.inf,
    min_distance_au: float = 0.0,
    max_distance_au: float = math.inf,
    float32_screen: bool = False,
    effort: float = 1.0,
    exhaustive: bool = False,
    progress: bool = True,
    ungrouped: bool = False,
    max_rate_deg_day: float = DEFAULT_MAX_RATE_DEG_DAY,
    memory_gb: float | None = None,
) -> LinkResult:
    """Put observations into an archive, and link them with all that is there: whole, or not at all.

    Args:
        archive: A folder, which is made if need be. `read_result` opens the whole of it.
        observations: As for `link`; there may be none. A detection that the archive has counts
            once, and one that comes again under its `detection_id` with other values corrects it.
        withdraw: Observations to take out of the archive's linkages and searches.
        known: Catalogues, as for `link`. A new one is compared with all that the archive has.
        max_gap_days, min_distance_au, max_distance_au, float32_screen, effort: As for `link`.
        exhaustive, progress, ungrouped, max_rate_deg_day, memory_gb: Likewise.

    Returns:
        The linkages that changed, under their lasting names. Its `changes` says how each did.

    >>> from tempfile import TemporaryDirectory
    >>> from keplink_jax import simulate
    >>> with TemporaryDirectory() as folder:
    ...     add(folder, simulate(2).observations).changes.select(["linkage", "change"]).to_pydict()
    {'linkage': ['L000001', 'L000002'], 'change': ['new', 'new']}
    """
    settings = Settings(
        max_gap_days=max_gap_days,
        min_distance_au=min_distance_au,
        max_distance_au=max_distance_au,
        float32_screen=float32_screen,
        effort=effort,
        exhaustive=exhaustive,
        max_rate_deg_day=max_rate_deg_day,
    )

    def once_read(delivery: Delivery, _: Ledger) -> None:
        if progress and delivery.detections and not isinstance(observations, Observations):
            print_warnings(delivery.detections)

    inputs = Inputs(
        observations=observations, withdrawn=withdraw, options=ReadOptions(ungrouped=ungrouped)
    )
    catalogues = None if known is None else Known.read(known, told=progress)
    with (
        announcing_compilation() if progress else nullcontext(),
        progress_bars(progress) as bars,
        adding(
            Path(archive), inputs, catalogues, Run(settings, Monitor(bars)), memory_gb, once_read
        ) as result,
    ):
        for line in (*result.record["archive"]["news"], *unusual_remarks(result.linkages)):
            bars.say(line)
    return result
