"""Recognise an input by its content, and hand it to the reader of its format."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from os import PathLike
from typing import TypeAlias

from keplink_jax.astrometry.checks import check_records
from keplink_jax.astrometry.records import Ledger, Records, Source
from keplink_jax.astrometry.stations import Station
from keplink_jax.io import radar
from keplink_jax.io.observations import ades, alerts, columns, obs80, rwo, surveys
from keplink_jax.io.observations.attributables import holds_attributables, records_of_attributables
from keplink_jax.io.observations.designations import under_their_numbers
from keplink_jax.io.observations.json_documents import read_json_detections
from keplink_jax.io.observations.obs80_lines import is_damaged_obs80, is_obs80
from keplink_jax.io.observations.options import ReadOptions
from keplink_jax.io.source import (
    AVRO,
    PARQUET,
    FilePath,
    is_json,
    is_xml,
    lines_at,
    load,
    source_name,
)
from keplink_jax.io.tabular import arrow, delimited, dumps
from keplink_jax.io.tabular.input_table import CHUNK_ROWS, InputTable, plain
from keplink_jax.io.web_page import is_web_page, page_text
from keplink_jax.runtime.errors import InputError, Option, column_option

Input: TypeAlias = FilePath | arrow.TableLike
_EXAMPLE_HEADER = "tracklet,mjd_utc,ra_deg,dec_deg,station"
_NOTHING = re.compile(rb"\s*(?:\[\s*\]\s*)?|(?:[#!][^\n]*+(?:\n\s*+|\Z))++")  # or comments alone


def _looks_like_names(names: list[str]) -> bool:
    """A header none of whose names is known, so that the error can list them."""
    return len(names) >= 4 and all(name[:1].isalpha() for name in names)


def _is_header(names: list[str], options: ReadOptions) -> bool:
    """A title may hold two known words by chance, so a long line needs three."""
    words = {plain(header) for header in options.columns.values()} | surveys.HEADERS
    known = sum(name in words or columns.is_known(name) for name in names)
    return known >= (3 if len(names) > 5 else 2) or (len(names) > 1 and "obs80" in names)


def _text_blocks(
    data: bytes, options: ReadOptions, ledger: Ledger, *, from_page: bool
) -> Iterator[InputTable | Records]:
    """A new format of text gets its branch here, before the catch-all of delimited text."""
    is_header = partial(_is_header, options=options)
    if is_xml(data):
        return ades.read_xml(data, ledger)
    if dumps.is_dump(data):
        return dumps.read_dump(data, is_header, ledger)
    if ades.is_psv(data):
        return ades.read_psv(data, ledger)
    if rwo.is_rwo(data):
        return rwo.read_rwo(data, ledger)
    if radar.is_listing(data):
        radar.read_listing(data, ledger)
        return iter(())
    header = delimited.find_header(data, is_header)
    is_table = header is not None and header.delimiter != " "
    in_cells = is_table and b"obs80" in data[: data.find(b"\n")].lower()
    if (is_obs80(data) and not in_cells) or (not is_table and is_damaged_obs80(data)):
        return obs80.read_obs80(data, ledger, among_prose=from_page)
    if from_page and header is None:
        raise InputError(f"{ledger.sources[ledger.current].name}: a web page without observations")
    if header := header or delimited.find_header(data, _looks_like_names):
        return delimited.read_delimited(data, header, ledger)
    if not data.strip():
        raise InputError(f"{ledger.sources[ledger.current].name}: the file is empty")
    raise InputError(
        f"{ledger.place(1)}: not 80-column, ADES, JSON, .rwo, Parquet, Avro, or CSV with a header "
        f"such as {_EXAMPLE_HEADER}"
    )


def _blocks(given: Input, options: ReadOptions, ledger: Ledger) -> Iterable[InputTable | Records]:
    """Enters the input in the ledger, as its current source."""
    if not isinstance(given, str | PathLike):
        table = arrow.to_arrow(given)
        ledger.sources.append(Source("table", arrow.arrow_digest(table), "row"))
        starts = range(0, max(len(table), 1), CHUNK_ROWS)
        return alerts.tables_of_chunks((table.slice(k, CHUNK_ROWS) for k in starts), ledger)
    name, (data, digest) = source_name(given), load(given, options.encoding)
    if data.startswith(PARQUET):
        ledger.sources.append(Source(name, digest, "row"))
        return alerts.tables_of_chunks(arrow.parquet_chunks(data, name), ledger)
    if data.startswith(AVRO):
        ledger.sources.append(Source(name, digest, "row"))
        return alerts.read_avro(data, ledger)
    if options.may_be_empty and _NOTHING.fullmatch(data):
        ledger.sources.append(Source(name, digest))
        return ()
    if from_page := is_web_page(data):
        data = page_text(data)
    if is_json(data):
        ledger.sources.append(Source(name, digest, "row"))
        return read_json_detections(data, ledger)
    text_of = partial(lines_at, data) if ledger.skip_bad else None
    ledger.sources.append(Source(name, digest, "line", text_of=text_of))
    return _text_blocks(data, options, ledger, from_page=from_page)


def _interpret(block: InputTable | Records, options: ReadOptions) -> Records | None:
    if isinstance(block, Records):
        return block
    if holds_attributables(block):
        return records_of_attributables(block)
    if (whole := block.find("obs80")) is not None and block.find("ra", "raStar") is None:
        return obs80.records_of_column(block, whole)
    return columns.records_of_table(block, options)


def ungrouped(records: Records) -> Records:
    if any(covariance is not None for covariance in records.ready_covariance):
        raise InputError(f"{Option.UNGROUPED}: attributables have no detections to group anew")
    return records.without_names()


def records_in_chunks(
    inputs: Iterable[Input],
    *,
    options: ReadOptions,
    stations: Mapping[str, Station],
    ledger: Ledger,
) -> Iterator[Records]:
    """The usable detections of all the inputs. Every other line is in the ledger."""
    unmatched, is_empty = dict(options.columns), options.may_be_empty
    for given in inputs:
        for block in _blocks(given, options, ledger):
            if isinstance(block, InputTable):
                unmatched = {
                    name: header for name, header in unmatched.items() if block.find(header) is None
                }
                if options.may_be_empty and not len(block.line):
                    continue
            is_empty = False
            if (records := _interpret(block, options)) is not None:
                records = ungrouped(records) if options.ungrouped else records
                yield check_records(records, stations, ledger).compacted()
        ledger.stop_if_bad(f" ({Option.SKIP_BAD} goes on without such lines)")
    if not ledger.sources:
        raise InputError("no input was given")
    for name, header in () if is_empty else unmatched.items():
        last, asked = ledger.sources[ledger.current].name, column_option(name, header)
        raise InputError(f"{last}: {asked}: there is no column {header!r}")


def joined_records(parts: list[Records], ledger: Ledger) -> Records:
    whole = Records.concatenate(parts or [Records.of([], 0)])
    return under_their_numbers(whole, ledger).compacted()
