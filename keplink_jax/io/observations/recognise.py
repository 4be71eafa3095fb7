"""Recognise an input by its content, and hand it to the reader of its format."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from os import PathLike
from typing import TypeAlias

from keplink_jax.astrometry.checks import check_records
from keplink_jax.astrometry.records import Ledger, Records, Source
from keplink_jax.astrometry.stations import Station
from keplink_jax.errors import InputError, Option, column_option
from keplink_jax.io.observations import ades, columns, obs80, surveys
from keplink_jax.io.observations.attributables import holds_attributables, records_of_attributables
from keplink_jax.io.observations.options import ReadOptions
from keplink_jax.io.source import PARQUET, FilePath, is_xml, lines_at, load, source_name
from keplink_jax.io.tabular import arrow, delimited
from keplink_jax.io.tabular.input_table import InputTable, plain

Input: TypeAlias = FilePath | arrow.TableLike
_EXAMPLE_HEADER = "tracklet,mjd_utc,ra_deg,dec_deg,station"


def _looks_like_names(names: list[str]) -> bool:
    """A header none of whose names is known, so that the error can list them."""
    return len(names) >= 4 and all(name[:1].isalpha() for name in names)


def _find_header(data: bytes, options: ReadOptions) -> delimited.Header | None:
    words = {plain(header) for header in options.columns.values()} | surveys.HEADERS

    def is_header(names: list[str]) -> bool:
        # A title may hold two known words by chance, so a long line needs three.
        known = sum(name in words or columns.is_known(name) for name in names)
        return known >= (3 if len(names) > 5 else 2)

    return delimited.find_header(data, is_header) or delimited.find_header(data, _looks_like_names)


def _text_blocks(
    data: bytes, options: ReadOptions, ledger: Ledger
) -> Iterator[InputTable | Records]:
    """A new format of text gets its branch here, before the catch-all of delimited text."""
    if is_xml(data):
        return ades.read_xml(data, ledger)
    if ades.is_psv(data):
        return ades.read_psv(data, ledger)
    if obs80.is_obs80(data):
        return obs80.read_obs80(data, ledger)
    if header := _find_header(data, options):
        return delimited.read_delimited(data, header, ledger)
    if not data.strip():
        raise InputError(f"{ledger.sources[ledger.current].name}: the file is empty")
    raise InputError(
        f"{ledger.place(1)}: not 80-column, ADES, Parquet, or CSV with a header such as "
        + _EXAMPLE_HEADER
    )


def _blocks(given: Input, options: ReadOptions, ledger: Ledger) -> Iterable[InputTable | Records]:
    """Enters the input in the ledger, as its current source."""
    if not isinstance(given, str | PathLike):
        table = arrow.to_arrow(given)
        ledger.sources.append(Source("table", arrow.arrow_digest(table), "row"))
        return [arrow.table_of_arrow(table, ledger)]
    name, (data, digest) = source_name(given), load(given, options.encoding)
    if data.startswith(PARQUET):
        ledger.sources.append(Source(name, digest, "row"))
        return [arrow.table_of_arrow(arrow.read_parquet(data, name), ledger)]
    text_of = partial(lines_at, data) if ledger.skip_bad else None
    ledger.sources.append(Source(name, digest, "line", text_of=text_of))
    return _text_blocks(data, options, ledger)


def _interpret(block: InputTable | Records, options: ReadOptions) -> Records | None:
    if isinstance(block, Records):
        return block
    if holds_attributables(block):
        return records_of_attributables(block)
    return columns.records_of_table(block, options)


def ungrouped(records: Records) -> Records:
    if any(covariance is not None for covariance in records.ready_covariance):
        raise InputError(f"{Option.UNGROUPED}: attributables have no detections to group anew")
    return records.without_names()


def read_records(
    inputs: Iterable[Input],
    *,
    options: ReadOptions,
    stations: Mapping[str, Station],
    ledger: Ledger,
) -> Records:
    """The usable detections of all the inputs. Every other line is in the ledger."""
    parts, unmatched = [], dict(options.columns)
    for given in inputs:
        for block in _blocks(given, options, ledger):
            if isinstance(block, InputTable):
                unmatched = {
                    name: header for name, header in unmatched.items() if block.find(header) is None
                }
            if (records := _interpret(block, options)) is not None:
                records = ungrouped(records) if options.ungrouped else records
                parts.append(check_records(records, stations, ledger))
        ledger.stop_if_bad(f" ({Option.SKIP_BAD} goes on without such lines)")
    if not ledger.sources:
        raise InputError("no input was given")
    for name, header in unmatched.items():
        last, asked = ledger.sources[ledger.current].name, column_option(name, header)
        raise InputError(f"{last}: {asked}: there is no column {header!r}")
    return Records.concatenate(parts) if parts else Records.of([], 0)
