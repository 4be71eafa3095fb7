"""Rubin's and ZTF's alerts, as tables of the detections in them. `surveys.py` names their columns.

An alert has one detection, and repeats those that were made at its place before.
"""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.astrometry.records import Ledger
from keplink_jax.io.tabular.arrow import table_of_arrow
from keplink_jax.io.tabular.input_table import InputTable
from keplink_jax.io.tabular.json_rows import table_of_items
from keplink_jax.runtime.errors import InputError

ALERTS_AT_ONCE = 2000  # each may bring a hundred fields of a hundred earlier detections
_FORCED, _LIMITS = "forced measurements skipped", "upper limits skipped"
_NO_DETECTIONS = {
    "prvDiaForcedSources": _FORCED,
    "fp_hists": _FORCED,
    "prvDiaNondetectionLimits": _LIMITS,
}


class _Layout(NamedTuple):
    """The fields of a survey's alert."""

    detection: str
    earlier: str


_LAYOUTS = (_Layout("diaSource", "prvDiaSources"), _Layout("candidate", "prv_candidates"))


def _layout_of(alert: object) -> _Layout | None:
    fields = alert if isinstance(alert, dict) else {}
    return next((own for own in _LAYOUTS if isinstance(fields.get(own.detection), dict)), None)


def is_alert(item: object) -> bool:
    return _layout_of(item) is not None


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else []


def table_of_alerts(alerts: Sequence[Any], first: int, ledger: Ledger) -> InputTable:
    """Of alerts whose numbers are text, as JSON's are read. A row's number is its alert's."""
    rows, numbers = [], []
    for number, alert in enumerate(alerts, first):
        if (layout := _layout_of(alert)) is None:
            ledger.refuse(number, "an alert without a diaSource or a candidate")
            continue
        for own in (alert[layout.detection], *_listed(alert.get(layout.earlier))):
            fields = own if isinstance(own, dict) else {}
            rows.append({f"{layout.detection}.{name}": cell for name, cell in fields.items()})
            numbers.append(number)
        for name, what in _NO_DETECTIONS.items():
            ledger.count(what, len(_listed(alert.get(name))))
    table = table_of_items(list(rows), 0, None, ledger)
    table.line = np.array(numbers, np.int64)
    return table


def _with_text_for_numbers(value: object) -> object:
    if isinstance(value, dict):
        return {name: _with_text_for_numbers(own) for name, own in value.items()}
    if isinstance(value, list):
        return list(map(_with_text_for_numbers, value))
    return repr(value) if type(value) in (int, float) else None if type(value) is bytes else value


def _avro_records(data: bytes, name: str) -> Iterator[Any]:
    import fastavro  # slow to import, and most runs never need it

    try:
        yield from map(_with_text_for_numbers, fastavro.reader(io.BytesIO(data)))
    except Exception as error:  # it lets those of its decoders through, which have no common base
        raise InputError(f"{name}: not a readable Avro file: {error or 'cut short'}") from None


def read_avro(data: bytes, ledger: Ledger) -> Iterator[InputTable]:
    """Alerts, or else plain rows."""
    records, first = _avro_records(data, ledger.sources[ledger.current].name), 1
    while some := list(islice(records, ALERTS_AT_ONCE)):
        if any(map(is_alert, some)):
            yield table_of_alerts(some, first, ledger)
        else:
            yield table_of_items(some, first, None, ledger)
        first += len(some)


def _fields(records: pa.Array, prefix: str) -> Mapping[str, pa.Array]:
    named = zip(records.type, records.flatten(), strict=True)
    return {
        f"{prefix}.{own.name}": cells for own, cells in named if not pa.types.is_nested(own.type)
    }


def _is_list(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_list(column.type) or pa.types.is_large_list(column.type))


def _unnested(alerts: pa.Table, layout: _Layout, first: int, ledger: Ledger) -> InputTable:
    own = _fields(alerts[layout.detection].combine_chunks(), layout.detection)
    parts, numbers = [pa.table(own)], [np.arange(len(alerts))]
    lists = {name: alerts[name] for name in alerts.column_names if _is_list(alerts[name])}
    for name in _NO_DETECTIONS.keys() & lists.keys():
        ledger.count(_NO_DETECTIONS[name], pc.sum(pc.list_value_length(lists[name])).as_py() or 0)
    if layout.earlier in lists and pa.types.is_struct(lists[layout.earlier].type.value_type):
        earlier = lists[layout.earlier].combine_chunks()
        parts.append(pa.table(_fields(earlier.flatten(), layout.detection)))
        numbers.append(np.repeat(numbers[0], pc.list_value_length(earlier).fill_null(0).to_numpy()))
    try:
        table = table_of_arrow(pa.concat_tables(parts, promote_options="permissive"), ledger)
    except pa.ArrowException as error:
        raise InputError(f"{ledger.sources[ledger.current].name}: {error}") from None
    table.line = first + np.concatenate(numbers)
    return table


def tables_of_chunks(chunks: Iterable[pa.Table], ledger: Ledger) -> Iterator[InputTable]:
    """Of plain rows or of nested alerts, which are numbered through."""
    first = 1
    for chunk in chunks:
        nested = {own.name for own in chunk.schema if pa.types.is_struct(own.type)}
        if layout := next((own for own in _LAYOUTS if own.detection in nested), None):
            table = _unnested(chunk, layout, first, ledger)
        else:
            table = table_of_arrow(chunk, ledger)
            table.line = table.line + first - 1
        yield table
        first += len(chunk)


def skip_non_detections(table: InputTable) -> None:
    """Counts and leaves out forced photometry, upper limits, and what was only in the template."""

    def words(name: str) -> np.ndarray:
        return np.strings.lower(table.words(table.find(name)).astype(str))

    def skip(what: str, rows: np.ndarray) -> None:
        table.ledger.count(what, (rows & table.good).sum())
        table.good &= ~rows

    if table.find("diaForcedSourceId", "forcedSourceId") is not None:
        skip(_FORCED, (words("diaForcedSourceId") != "") | (words("forcedSourceId") != ""))
    if table.find("diffmaglim") is not None:
        skip(_LIMITS, (words("ra") == "") & (words("mag") == "") & (words("diffmaglim") != ""))
    negative = table.numbers(table.find("psfFlux")) < 0
    if table.find("isNegative", "isdiffpos") is not None:
        negative |= np.isin(words("isNegative"), ("true", "t", "1"))
        negative |= np.isin(words("isdiffpos"), ("false", "f", "0", "-1"))
    skip("negative subtractions skipped", negative)
