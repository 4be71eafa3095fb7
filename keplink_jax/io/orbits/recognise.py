"""Tell a table of orbits by its content, and read it."""

from os import PathLike
from pathlib import Path
from typing import TypeAlias

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.records import Ledger, Source
from keplink_jax.io.observations.recognise import Input
from keplink_jax.io.orbits.own_tables import is_own_table, read_own_table
from keplink_jax.io.results.link_result import LinkResult
from keplink_jax.io.source import PARQUET, load
from keplink_jax.io.tabular import arrow, delimited
from keplink_jax.io.tabular.input_table import plain

OrbitInput: TypeAlias = Input | LinkResult


def read_orbits(given: OrbitInput, ledger: Ledger, encoding: str | None = None) -> Catalogue | None:
    """None if it holds something else. A pipe is left unread, since it could not be read again."""
    if isinstance(given, str | PathLike):
        path = Path(given, "linkages.csv") if Path(given).is_dir() else Path(given)
        if path == Path(given) and not path.is_file():
            return None
        name, (data, digest) = str(path), load(path, encoding)
        if not data.startswith(PARQUET):
            if (header := delimited.find_header(data, is_own_table)) is None:
                return None
            ledger.sources.append(Source(name, digest))
            chunks = delimited.read_delimited(data, header, ledger)
            return Catalogue.concatenate([read_own_table(chunk) for chunk in chunks])
        table = arrow.read_parquet(data, name)
    else:
        name, table = (
            "table",
            arrow.to_arrow(given.linkages if isinstance(given, LinkResult) else given),
        )
    if not is_own_table([plain(header) for header in table.column_names]):
        return None
    ledger.sources.append(Source(name, "", "row"))
    return read_own_table(arrow.table_of_arrow(table, ledger))
