"""The cache must never run a stale kernel, compile one needlessly, or outgrow its limit."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import keplink_jax as kl
from keplink_jax.kernels.stages.elements import describe_states
from keplink_jax.kernels.stages.solutions import all_roots
from keplink_jax.runtime import compiling
from keplink_jax.runtime.cache import Cache
from keplink_jax.runtime.compiling import Kernel, compile_kernel, trace_key

AT_REST = np.array([[2.0, 0, 0, 0, 0, 0]])  # such a body falls from twice its semimajor axis
SEMIMAJOR_AXIS = f"""
import numpy as np
from keplink_jax.kernels.stages.elements import describe_states
from keplink_jax.runtime.tiles import Tiled

print(Tiled(describe_states, lanes=1)(state=np.array({AT_REST.tolist()})).value.elements.a[0])
"""


def written(folder, pattern="*.compiled"):
    return {path: path.stat().st_mtime_ns for path in folder.glob(pattern)}


@pytest.mark.slow
def test_only_an_edit_that_changes_the_program_compiles_it_again(tmp_path):
    package, cache = tmp_path / "keplink_jax", tmp_path / "cache"
    shutil.copytree(Path(kl.__file__).parent, package)
    vectors = package / "kernels" / "numerics" / "vectors.py"

    def run_after(edit):
        vectors.write_text(edit(vectors.read_text()))
        environment = {**os.environ, "KEPLINK_CACHE": str(cache), "PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-c", SEMIMAJOR_AXIS]
        axis = float(subprocess.check_output(command, cwd=tmp_path, env=environment))
        return axis, written(cache, "describe_states*.traced"), written(cache)

    axis, traced, compiled = run_after(lambda text: text)
    assert (axis, len(traced), len(compiled)) == (1.0, 1, 1)
    prose = run_after(lambda text: "# A comment.\n" + text.replace('"""Vectors', '"""Arrows'))
    assert prose == (axis, traced, compiled)
    axis, traced, same = run_after(lambda text: text + "\nUNUSED = 1\n")
    assert (axis, len(traced), same) == (1.0, 2, compiled)
    tripled = "\nVec.norm = lambda self: 3 * self.dot(self) ** 0.5\n"
    axis, _, compiled = run_after(lambda text: text + tripled)
    assert (axis, len(compiled)) == (pytest.approx(3.0), 2)


def test_kernels_that_differ_only_in_which_argument_they_use_are_told_apart(tmp_path, monkeypatch):
    monkeypatch.setenv("KEPLINK_CACHE", str(tmp_path))
    given = {"a": np.ones(1), "b": np.full(1, 10.0)}
    kernels = (Kernel(function, {}) for function in (lambda a, b: 2 * a, lambda a, b: 2 * b))
    assert [compile_kernel(kernel, given)(**given)[0] for kernel in kernels] == [2, 20]


def test_so_are_kernels_whose_unused_argument_has_another_type(tmp_path, monkeypatch):
    monkeypatch.setenv("KEPLINK_CACHE", str(tmp_path))
    for unused in (np.ones(1), np.ones(1, int)):
        given = {"a": np.ones(1), "b": unused}
        assert compile_kernel(Kernel(lambda a, b: 2 * a, {}), given)(**given)[0] == 2


@pytest.fixture
def axis(tmp_path, monkeypatch):
    """Compiles or loads one kernel with an empty cache, and runs it."""
    monkeypatch.setenv("KEPLINK_CACHE", str(tmp_path))

    def run():
        kernel = compile_kernel(Kernel(describe_states, {}), {"state": AT_REST})
        return kernel(state=AT_REST).value.elements.a[0]

    return run


def test_machine_code_is_made_anew_if_damaged_or_of_another_processor(axis, tmp_path, monkeypatch):
    assert axis() == 1
    (kept,) = written(tmp_path)
    kept.write_bytes(half := kept.read_bytes()[: kept.stat().st_size // 2])
    assert axis() == 1 and kept.stat().st_size > len(half)
    repaired = written(tmp_path)
    assert axis() == 1 and written(tmp_path) == repaired
    monkeypatch.setattr(compiling, "describe_processor", lambda: "another")
    assert axis() == 1
    both = written(tmp_path)
    assert len(both) == 2 and both[kept] == repaired[kept]


@pytest.mark.filterwarnings("ignore:Error writing persistent")  # JAX's own, which tests turn on
def test_a_read_only_cache_is_read_and_is_no_error(axis, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")  # which stops root too

    def mount_read_only(patch):
        for owner, name in ((Path, "write_bytes"), (Path, "unlink"), (os, "utime")):
            patch.setattr(owner, name, refuse)

    with monkeypatch.context() as patch:
        mount_read_only(patch)
        assert axis() == 1 and not written(tmp_path)
    assert axis() == 1
    mount_read_only(monkeypatch)
    monkeypatch.delattr(compiling, "_lower")
    assert axis() == 1


def test_the_files_used_longest_ago_go_first_and_only_the_caches_own(tmp_path):
    cache = Cache(tmp_path, limit_bytes=3500)
    (tmp_path / "notes.txt").write_bytes(bytes(10_000))
    for age, name in enumerate("cba"):
        cache.write(f"{name}.compiled", bytes(1000))
        os.utime(tmp_path / f"{name}.compiled", (1e9 - age, 1e9 - age))
    assert cache.read("a.compiled") == bytes(1000)
    cache.write("d.compiled", bytes(1000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


def test_the_limit_comes_from_the_environment(monkeypatch):
    monkeypatch.setenv("KEPLINK_CACHE_MB", "2.5")
    assert Cache.from_environment().limit_bytes == 2_500_000
    monkeypatch.setenv("KEPLINK_CACHE_MB", "2 GB")
    with pytest.raises(kl.InputError, match="KEPLINK_CACHE_MB must be a number of megabytes"):
        Cache.from_environment()


def test_the_key_follows_the_function_its_arguments_and_the_settings():
    def key(kernel, **example):
        return trace_key(kernel, example, Cache.from_environment())

    kernel = Kernel(all_roots, {"method": "eig"})
    keys = [
        key(kernel, atts=np.zeros(3)),
        key(kernel._replace(function=kl.link2), atts=np.zeros(3)),
        key(kernel._replace(static={"method": "bracket"}), atts=np.zeros(3)),
        key(kernel._replace(donated=("atts",)), atts=np.zeros(3)),
        key(kernel._replace(room=0.25), atts=np.zeros(3)),
        key(kernel, atts=np.zeros(4)),
        key(kernel, atts=np.zeros(3, np.float32)),
        key(kernel, other=np.zeros(3)),
    ]
    with jax.default_matmul_precision("bfloat16"):
        keys.append(key(kernel, atts=np.zeros(3)))
    assert len(set(keys) - {None}) == len(keys)
    assert key(kernel, atts=np.ones(3)) == keys[0]
    # The key cannot vouch for code that it has not read.
    assert key(Kernel(lambda x: x, {}), x=np.zeros(3)) is None
    assert key(Kernel(kl.score, {}), x=np.zeros(3)) is None
