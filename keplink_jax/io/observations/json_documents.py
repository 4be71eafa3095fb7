"""Detections in JSON: the replies of the MPC's service, and records or columns at any depth."""

from collections.abc import Iterator
from itertools import groupby, islice

from keplink_jax.astrometry.records import Ledger, Records
from keplink_jax.io.observations import ades, obs80
from keplink_jax.io.observations.alerts import ALERTS_AT_ONCE, is_alert, table_of_alerts
from keplink_jax.io.observations.columns import is_known
from keplink_jax.io.observations.surveys import HEADERS
from keplink_jax.io.tabular.input_table import InputTable, plain
from keplink_jax.io.tabular.json_rows import CHUNK_ROWS, malformed_json, table_of_items, top_items
from keplink_jax.runtime.errors import InputError

# The forms that a reply may hold of the same observations, the fullest first.
_REPLY_FORMS = ("ADES_DF", "XML", "OBS80", "OBS_DF")
_FEWEST_KNOWN = 3  # names, by which an object is taken for a detection


def _names_detections(names: list[str]) -> bool:
    bare = list(map(plain, names))
    return "obs80" in bare or sum(is_known(own) or own in HEADERS for own in bare) >= _FEWEST_KNOWN


def _rows_of_columns(columns: dict[str, object]) -> list[object]:
    """Each is a list, or has its cells under the rows' labels as pandas writes them."""
    labelled = {
        name: own if isinstance(own, dict) else dict(enumerate(own))
        for name, own in columns.items()
        if isinstance(own, list | dict)
    }
    labels = dict.fromkeys(label for own in labelled.values() for label in own)
    return [columns | {name: own.get(label) for name, own in labelled.items()} for label in labels]


def _holds_columns(item: dict[str, object]) -> bool:
    return _names_detections([name for name, own in item.items() if isinstance(own, list | dict)])


def _found_in(item: object) -> Iterator[object]:
    """Records and texts. A list that has a record is all records, so that none is passed over."""
    if isinstance(item, list):
        is_rows = any(isinstance(own, dict) and _names_detections(list(own)) for own in item[:9])
        for own in item:
            yield from list(_found_in(own)) or [own] * is_rows
    elif not isinstance(item, dict):
        return
    elif is_alert(item):
        yield item
    elif any(form in item for form in _REPLY_FORMS):
        form = next((item[form] for form in _REPLY_FORMS if item.get(form)), None)
        yield from [form.encode(errors="replace")] if isinstance(form, str) else _found_in(form)
    elif isinstance(names := item.get("fields", item.get("columns")), list) and "data" in item:
        for row in item["data"] if isinstance(item["data"], list) else ():
            is_whole = isinstance(row, list) and len(row) == len(names)
            yield dict(zip(map(str, names), row, strict=True)) if is_whole else row
    elif _holds_columns(item):
        yield from _rows_of_columns(item)
    elif _names_detections(list(item)):
        yield item
    else:
        yield from _found_in(list(item.values()))


def _everything(text: str, ledger: Ledger) -> Iterator[object]:
    after_record = False
    for item in top_items(text):
        found = list(_found_in(item))
        if not found and isinstance(item, dict) and any(form in item for form in _REPLY_FORMS):
            ledger.count("replies without observations")
        elif not found and (after_record or isinstance(item, dict)):
            found = [item]  # refused in its turn; but the code of a reply's status is no row
        after_record |= len(found) == 1 and found[0] is item
        yield from found


def _how_many_at_once(item: object) -> int:
    return 1 if isinstance(item, bytes) else ALERTS_AT_ONCE if is_alert(item) else CHUNK_ROWS


def read_json_detections(data: bytes, ledger: Ledger) -> Iterator[InputTable | Records]:
    """Rows are numbered through the file, and the lines of a reply's text within that text."""
    first, is_empty = 1, True
    with malformed_json(ledger):
        items = _everything(data.decode(), ledger)
        for at_once, run in groupby(items, _how_many_at_once):
            is_empty = False
            while chunk := list(islice(run, at_once)):
                if isinstance(text := chunk[0], bytes):
                    is_xml = text.lstrip().startswith(b"<")
                    yield from (ades.read_xml if is_xml else obs80.read_obs80)(text, ledger)
                    continue
                if is_alert(chunk[0]):
                    yield table_of_alerts(chunk, first, ledger)
                else:
                    yield table_of_items(chunk, first, None, ledger)
                first += len(chunk)
    if is_empty:
        raise InputError(f"{ledger.sources[ledger.current].name}: JSON without observations")
