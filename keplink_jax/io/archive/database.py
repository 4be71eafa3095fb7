"""An archive's SQLite database: opening it, one writer at a time, and Arrow tables in and out.

It has a write-ahead log, so readers see the last whole addition while the next one is made.
"""

import json
import os
import socket
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.io.archive.schema import MIGRATIONS, SCHEMA, VERSION
from keplink_jax.io.files import in_use, replacing
from keplink_jax.runtime.errors import InputError

DATABASE = "archive.sqlite"
AMONG = "IN (SELECT value FROM json_each(?))"  # its parameter is an array
_HOLDER = ".keplink.writer"
_TYPES = {"INTEGER": pa.int64(), "REAL": pa.float64(), "TEXT": pa.string()}
_ROWS_AT_ONCE = 20_000  # as Python's objects
_BUSY_S = 600.0  # the wait while another process replays or empties the log
_CACHE_KB = 64_000
_OF_THE_DISK = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN", "SQLITE_READONLY")
_DAMAGED = ("SQLITE_CORRUPT", "SQLITE_NOTADB")


def is_archive(path: Path) -> bool:
    return (path / DATABASE).is_file()


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Database:
    """Within one transaction."""

    def __init__(self, folder: Path, connection: sqlite3.Connection) -> None:
        self.folder, self._connection = folder, connection

    def run(self, statement: str, *parameters: object) -> sqlite3.Cursor:
        given = (json.dumps(p.tolist()) if isinstance(p, np.ndarray) else p for p in parameters)
        return self._connection.execute(statement, tuple(given))

    def integers(self, query: str, *parameters: object) -> np.ndarray:
        """A row of the answer for each column of the query."""
        cursor = self.run(query, *parameters)
        rows = np.fromiter(chain.from_iterable(cursor), np.int64)
        return np.ascontiguousarray(rows.reshape(-1, len(cursor.description)).T)

    def columns(self, table: str) -> dict[str, pa.DataType]:
        listed = self.run(f"PRAGMA table_info({table})")
        return {name: _TYPES.get(kind, pa.binary()) for _, name, kind, *_ in listed}

    def select(
        self, table: str, names: Iterable[str] | None, rest: str, *parameters: object
    ) -> pa.Table:
        """These columns, or all. `rest` is what follows the table's name. No text is null."""
        types = self.columns(table)
        schema = pa.schema([(name, types[name]) for name in names or types])
        listed = ", ".join(f'"{name}"' for name in schema.names)
        cursor, parts = self.run(f"SELECT {listed} FROM {table} {rest}", *parameters), []
        while rows := cursor.fetchmany(_ROWS_AT_ONCE):
            columns = pa.array(rows, pa.struct(schema)).flatten()
            filled = [own.fill_null("") if own.type == pa.string() else own for own in columns]
            parts.append(pa.record_batch(filled, schema=schema))
        return pa.Table.from_batches(parts, schema).combine_chunks()

    def insert(self, table: str, rows: pa.Table | Mapping[str, object]) -> None:
        """A row takes the place of one with the same primary key."""
        for part in pa.table(rows).to_batches(_ROWS_AT_ONCE):
            filled = {name: part[name] for name in part.schema.names if not _is_blank(part[name])}
            listed, marks = ", ".join(f'"{name}"' for name in filled), ", ".join("?" * len(filled))
            cells = (own.to_numpy(zero_copy_only=False).tolist() for own in filled.values())
            if len(part):  # SQLite stores NaN as null
                statement = f"INSERT OR REPLACE INTO {table} ({listed}) VALUES ({marks})"
                self._connection.executemany(statement, zip(*cells, strict=True))

    def setting(self, name: str) -> dict:
        found = self.run("SELECT value FROM settings WHERE name = ?", name).fetchone()
        return json.loads(found[0]) if found else {}

    def set(self, name: str, value: Mapping[str, object]) -> None:
        self.insert("settings", {"name": [name], "value": [json.dumps(value)]})

    def commit(self) -> None:
        """What follows is a new transaction."""
        self.run("COMMIT")
        self.run("BEGIN IMMEDIATE")


def _is_blank(column: pa.Array) -> bool:
    is_text = column.type == pa.string()
    return column.null_count == len(column) or (is_text and pc.all(pc.equal(column, "")).as_py())


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        kind, path = getattr(error, "sqlite_errorname", ""), str(folder / DATABASE)
        if kind.startswith(_DAMAGED):
            raise InputError(f"{path}: damaged, or no archive of keplink's: {error}") from None
        if kind.startswith(_OF_THE_DISK):
            raise OSError(None, f"{error}; is the disk full, or read-only?", path) from None
        raise


def _connect(folder: Path, how: str, begin: str) -> sqlite3.Connection:
    address = f"{(folder / DATABASE).resolve().as_uri()}?{how}"
    connection = sqlite3.connect(address, uri=True, timeout=_BUSY_S, isolation_level=None)
    try:
        connection.execute(f"PRAGMA cache_size = -{_CACHE_KB}")
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            raise InputError(f"{folder}: archive version {version} needs a newer keplink")
        if version < 1:
            raise InputError(f"{folder / DATABASE}: damaged, or no archive of keplink's")
        connection.executescript(begin)
    except BaseException:
        connection.close()
        raise
    return connection


@contextmanager
def reading(folder: Path) -> Iterator[Database]:
    with _explained(folder):
        try:
            connection = _connect(folder, "mode=rw", "BEGIN")
        except sqlite3.OperationalError:
            # The log needs a file for its index. Without a log, the database is whole by itself.
            if (log := folder / f"{DATABASE}-wal").exists() and log.stat().st_size:
                raise
            connection = _connect(folder, "immutable=1", "BEGIN")
        with closing(connection):
            yield Database(folder, connection)


def _create(folder: Path) -> None:
    if other := next((own for own in folder.iterdir() if not own.name.startswith(".")), None):
        raise InputError(f"{folder} is no archive, and holds {other.name}; name a new folder")
    with closing(sqlite3.connect(":memory:")) as empty, replacing(folder / DATABASE) as file:
        empty.executescript(SCHEMA)
        file.write(empty.serialize())


def _migrate(connection: sqlite3.Connection) -> None:
    """Within the writer's transaction, so it stays only with what that commits."""
    (stored,) = connection.execute("PRAGMA user_version").fetchone()
    for version in range(stored + 1, VERSION + 1):
        for statement in (*MIGRATIONS[version], f"PRAGMA user_version = {version}"):
            connection.execute(statement)


def _holder(folder: Path) -> str:
    with suppress(OSError):
        if said := (folder / _HOLDER).read_text():
            return said
    return "another run"


@contextmanager
def writing(folder: Path, job: str) -> Iterator[Database]:
    """Makes the archive if need be. Only what is committed stays. Others are told of the `job`."""
    with in_use(folder, lambda: f"{folder} is held by {_holder(folder)}; try again after it"):
        who = os.environ.get("USER") or os.environ.get("USERNAME") or "a user"
        try:
            with suppress(OSError):
                process = f"process {os.getpid()} on {socket.gethostname()}"
                (folder / _HOLDER).write_text(f"`{job}` of {who}, {process}, since {now()}")
            if not is_archive(folder):
                _create(folder)
            begin = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; BEGIN IMMEDIATE"
            with _explained(folder), closing(_connect(folder, "mode=rw", begin)) as connection:
                _migrate(connection)
                yield Database(folder, connection)
        finally:
            with suppress(OSError):
                (folder / _HOLDER).unlink()
