"""A night goes in whole or not at all, and readers go on meanwhile."""

import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from contextvars import Context

import pytest
from nightly import DAYS, add, changes, holdings, news, of_object

import keplink_jax as kl
from keplink_jax.io.archive import database
from keplink_jax.io.tabular.write import write_table

# It kills itself at the given one of its writes: a statement to the database, or a file's fsync.
KILLED = """
import itertools, os, signal, sys
from keplink_jax.cli.main import main
from keplink_jax.io.archive.database import Database

def deadly(function, applies=lambda *arguments: True):
    def call(*arguments):
        if applies(*arguments) and next(count) == int(sys.argv[2]):
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments)
    return call

count = itertools.count(1)
if sys.argv[1] == "fsync":
    os.fsync = deadly(os.fsync)
else:
    Database.run = deadly(Database.run, lambda _, text, *rest: text.startswith(sys.argv[1]))
main(sys.argv[3:])
"""


def contents(folder):
    result = kl.read_result(folder)
    return [table.to_pylist() for table in (result.linkages, result.residuals, result.changes)]


def parquet_files(folder):
    return sorted(path.name for path in (folder / "detections").iterdir())


@pytest.fixture
def night(nights, tmp_path):
    write_table(file := tmp_path / "night.parquet", [nights[DAYS[5]]])
    return file


@pytest.fixture
def undisturbed(archive, night, tmp_path):
    folder = shutil.copytree(archive, tmp_path / "undisturbed")
    return folder, changes(add(folder, night))


def test_what_a_kill_leaves_at_any_write_opens_and_can_be_added_to(
    archive, night, undisturbed, tmp_path, monkeypatch
):
    """A killed process leaves the files as they are, so a copy of them stands for it."""
    before, after, copies, seen = contents(archive), contents(undisturbed[0]), [], set()

    def copy_first(function):
        def call(*arguments):
            state = tuple(
                (own, own.stat().st_size, own.stat().st_mtime_ns)
                for own in sorted(archive.rglob("*"))
                if own.is_file() and "-shm" not in own.name
            )
            if state not in seen:
                seen.add(state)
                copies.append(shutil.copytree(archive, tmp_path / f"copy{len(copies)}"))
            return function(*arguments)

        return call

    with monkeypatch.context() as patch:
        patch.setattr(database, "_CACHE_KB", 8)  # so that the log is written before the commit too
        patch.setattr(database.Database, "run", copy_first(database.Database.run))
        patch.setattr(os, "fsync", copy_first(os.fsync))
        add(archive, night)
    assert len(copies) > 10
    found = [contents(copy) for copy in copies]
    assert found[0] == before and found[-1] == after
    for copy, held in list(zip(copies, found, strict=True))[:-1]:  # the last has had its report
        assert held in (before, after)
        assert changes(add(copy, night)) == undisturbed[1]
        assert contents(copy) == after and parquet_files(copy) == parquet_files(undisturbed[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "moment",
    [("fsync", 1), ("DELETE FROM residuals", 2), ("COMMIT", 1), ("fsync", 5), ("COMMIT", 2)],
    ids=["storing", "refitting", "before the commit", "writing the result", "after it"],
)
def test_a_killed_command_is_simply_run_again(
    archive, night, undisturbed, keplink, tmp_path, moment
):
    before, command = contents(archive), ["add", archive, night, "--out", tmp_path / "out"]
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, *map(str, (*moment, *command))], capture_output=True
    )
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert contents(archive) in (before, contents(undisturbed[0]))
    keplink(*command)
    assert contents(archive) == contents(undisturbed[0])
    assert changes(kl.read_result(tmp_path / "out")) == undisturbed[1]


@contextmanager
def no_file_beyond(size):
    """The system refuses the write, as it does on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("size", [0, 1000, 33_000, 60_000])
def test_a_full_disk_loses_nothing(archive, night, undisturbed, keplink, size):
    before = contents(archive)
    with no_file_beyond(size):
        assert str(archive) in keplink("add", archive, night, code=2).err
        assert contents(archive) == before
    assert changes(add(archive, night)) == undisturbed[1]
    assert parquet_files(archive) == parquet_files(undisturbed[0])
    assert contents(archive) == contents(undisturbed[0])


def test_changes_that_never_reached_the_user_come_with_the_next(
    archive, nights, keplink, tmp_path, monkeypatch
):
    def refuse(*_, **__):
        raise OSError(28, "No space left on device")

    write_table(file := tmp_path / "first.csv", [of_object(nights[DAYS[5]], 0)])
    with monkeypatch.context() as patch:
        patch.setattr(kl.LinkResult, "write", refuse)
        keplink("add", archive, file, "--out", tmp_path / "out", code=2)
    result = add(archive, of_object(nights[DAYS[5]], 1))
    assert len(changes(result)) == len(result.linkages) == 2 and "cut off" in news(result)
    assert changes(add(archive)) == {}


def test_a_bad_line_in_any_file_keeps_the_whole_night_out(archive, night, keplink, tmp_path):
    (tmp_path / "bad.csv").write_text("mjd_utc,ra_deg,dec_deg,station\n60020.4,150,95,F51\n")
    before = contents(archive)
    assert "bad.csv, line 2" in keplink("add", archive, night, tmp_path / "bad.csv", code=2).err
    assert contents(archive) == before


def test_a_second_writer_is_told_who_holds_it_and_readers_go_on(archive, night, keplink):
    before = holdings(archive)
    with database.writing(archive, "keplink add") as held:
        held.run("DELETE FROM residuals")
        for command in (("add", archive, night), ("export", archive, "--mark-sent")):
            refusal = Context().run(keplink, *command, code=2).err
            assert "held by `keplink add`" in refusal and f"process {os.getpid()} on" in refusal
        assert holdings(archive) == before
        assert len(keplink("export", archive).out.splitlines()) == 62
    assert holdings(archive) == before


def test_what_is_no_archive_of_this_version_is_refused(archive, night, keplink, tmp_path):
    assert "is no archive, and holds" in keplink("add", tmp_path, night, code=2).err
    for command in (("link", night), ("add", archive, night)):
        assert "needs a folder of its own" in keplink(*command, "--out", archive, code=2).err
    (lost := next((archive / "detections").iterdir())).unlink()
    assert f"{lost} is missing" in keplink("add", archive, night, code=2).err
    with closing(sqlite3.connect(archive / "archive.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 99")
    for command in (("add", archive, night), ("export", archive)):
        assert "version 99 needs a newer keplink" in keplink(*command, code=2).err
    (archive / "archive.sqlite").write_text("some other program's" * 100)
    assert "damaged, or no archive" in keplink("export", archive, code=2).err
