"""Tell a file of orbits by its content, and hand it to the reader of its format."""

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.records import Ledger, Source
from keplink_jax.io.archive.database import is_archive, reading
from keplink_jax.io.archive.results import linkages_in
from keplink_jax.io.observations.recognise import Input
from keplink_jax.io.orbits.documents import holds_documents, read_documents
from keplink_jax.io.orbits.element_tables import is_element_table, read_element_table
from keplink_jax.io.orbits.mpc_text import is_mpc_text, read_mpc_text
from keplink_jax.io.orbits.own_tables import is_own_table, read_own_table
from keplink_jax.io.orbits.published import Published, catalogue_of
from keplink_jax.io.results.link_result import LinkResult
from keplink_jax.io.source import PARQUET, SNIFFED_BYTES, is_json, load, source_name
from keplink_jax.io.tabular import arrow, delimited
from keplink_jax.io.tabular.input_table import InputTable, plain
from keplink_jax.io.tabular.json_rows import read_json
from keplink_jax.runtime.errors import InputError, Option

OrbitInput: TypeAlias = Input | LinkResult
_Blocks: TypeAlias = Iterable[InputTable | Published | Catalogue]
_JSON_MARKS = (
    *(b'"Peri"', b'"argperi"', b'"coefficient_values"'),  # the MPC's
    *(b'"fields"', b'"signature"', b'"model_pars"', b'"spkid"'),
)


def _holds_orbits(names: list[str]) -> bool:
    return is_own_table(names) or is_element_table(names)


def _table_blocks(table: arrow.TableLike, source: Source, ledger: Ledger) -> _Blocks | None:
    if not _holds_orbits(list(map(plain, (own := arrow.to_arrow(table)).column_names))):
        return None
    ledger.sources.append(source._replace(sha256=source.sha256 or arrow.arrow_digest(own)))
    return [arrow.table_of_arrow(own, ledger)]


def _blocks(given: OrbitInput, ledger: Ledger, encoding: str | None) -> _Blocks | None:
    if not isinstance(given, str | PathLike):
        table = given.linkages if isinstance(given, LinkResult) else given
        return _table_blocks(table, Source("table", "", "row"), ledger)
    if is_archive(Path(given)):
        with reading(Path(given)) as database:
            return _table_blocks(linkages_in(database), Source(str(given), "", "row"), ledger)
    path = Path(given, "linkages.csv") if Path(given).is_dir() else given
    name, (data, digest) = source_name(path), load(path, encoding)
    if data.startswith(PARQUET):
        return _table_blocks(arrow.read_parquet(data, name), Source(name, digest, "row"), ledger)
    ends = data[:SNIFFED_BYTES] + data[-SNIFFED_BYTES:]
    if is_json(data) and any(mark in ends for mark in _JSON_MARKS):
        ledger.sources.append(Source(name, digest, "row"))
        return (read_documents if holds_documents(data) else read_json)(data, ledger)
    if is_mpc_text(data):
        ledger.sources.append(Source(name, digest))
        return read_mpc_text(data, ledger)
    if header := delimited.find_header(data, _holds_orbits):
        ledger.sources.append(Source(name, digest))
        return delimited.read_delimited(data, header, ledger)
    return None


def _catalogue(block: InputTable | Published | Catalogue, ledger: Ledger) -> Catalogue:
    if isinstance(block, Catalogue):
        return block
    if isinstance(block, Published):
        return catalogue_of(block, ledger)
    if is_own_table(list(map(plain, block.headers))):
        return read_own_table(block)
    return catalogue_of(read_element_table(block), ledger)


def read_orbits(given: OrbitInput, ledger: Ledger, encoding: str | None = None) -> Catalogue | None:
    """None if it holds something else."""
    if (blocks := _blocks(given, ledger, encoding)) is None:
        return None
    parts = [_catalogue(block, ledger) for block in blocks]
    ledger.stop_if_bad(f" ({Option.SKIP_BAD} goes on without such lines)")
    if not parts:
        raise InputError(f"{ledger.sources[ledger.current].name}: the catalogue is empty")
    return Catalogue.concatenate(parts)


def read_catalogues(
    given: Sequence[OrbitInput], ledger: Ledger, encoding: str | None = None
) -> Catalogue:
    parts = []
    for own in given:
        if (catalogue := read_orbits(own, ledger, encoding)) is None:
            name = source_name(own) if isinstance(own, str | PathLike) else "table"
            raise InputError(
                f"{name}: no catalogue of orbits. {Option.KNOWN} takes the MPC's catalogues, "
                "JPL's small-body JSON or CSV, and what `fit` or `link` wrote"
            )
        parts.append(catalogue)
    if not parts:
        raise InputError(f"{Option.KNOWN}: no catalogue was given")
    return Catalogue.concatenate(parts)
