"""One run at a time in a folder."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import keplink_jax as kl
from keplink_jax.cli import link
from keplink_jax.io.files import in_use, replacing

HOLDER = "import sys, filelock; (own := filelock.FileLock(sys.argv[1])).acquire(); print(); input()"


def test_a_second_run_is_refused_before_it_reads(keplink, tmp_path, monkeypatch):
    survey, out, search = kl.simulate(2), tmp_path / "out", link.run_search
    survey.write(tmp_path)

    def with_a_rival(*arguments, **options):
        result = search(*arguments, **options)
        with ThreadPoolExecutor(1) as pool, pytest.raises(kl.InputError, match="out is in use"):
            pool.submit(result.write, out, overwrite=True).result()
        return result

    monkeypatch.setattr(link, "run_search", with_a_rival)
    keplink("link", tmp_path / "observations.csv", "--out", out)
    assert len(kl.read_result(out).linkages) == 2
    assert not list(out.glob(".*"))


def test_another_process_holds_the_folder_until_it_is_killed(keplink, tmp_path):
    command = [sys.executable, "-uc", HOLDER, tmp_path / ".keplink.lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        said = keplink("link", "absent.csv", "--out", tmp_path, "--overwrite", code=2).err
        holder.kill()
    assert "in use by another run" in said
    assert "absent.csv" in keplink("link", "absent.csv", "--out", tmp_path, code=2).err


def test_a_run_that_writes_nothing_leaves_no_folder(tmp_path):
    with in_use(tmp_path / "new" / "out"):
        assert (tmp_path / "new" / "out").is_dir()
    assert not list(tmp_path.iterdir())


def test_a_users_own_file_of_changes_is_left_alone(result, tmp_path):
    (tmp_path / "changes.csv").write_text("what I changed\n")
    result.write(tmp_path)
    assert kl.read_result(tmp_path).changes is None
    assert (tmp_path / "changes.csv").read_text() == "what I changed\n"


def test_two_writers_of_one_file_do_not_mix(tmp_path):
    with replacing(path := tmp_path / "out.csv") as first:
        first.write(b"the first, which is longer")
        first.flush()
        with replacing(path) as second:
            second.write(b"the second")
        assert path.read_bytes() == b"the second"
    assert path.read_bytes() == b"the first, which is longer"
    assert list(tmp_path.iterdir()) == [path]
