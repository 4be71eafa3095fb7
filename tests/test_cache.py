"""The cache of traces must never run a stale kernel."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import keplink_jax as kl
from keplink_jax.kernels.stages.solutions import all_roots
from keplink_jax.runtime.cache import Kernel, trace_key

SEMIMAJOR_AXIS = """
import numpy as np
from keplink_jax.kernels.stages.elements import describe_states
from keplink_jax.runtime.cache import enable_cache
from keplink_jax.runtime.tiles import Tiled

enable_cache()
print(Tiled(describe_states, lanes=1)(state=np.array([[2.0, 0, 0, 0, 0, 0]])).value.elements.a[0])
"""


def test_an_edit_deep_in_the_kernels_is_traced_anew_and_nothing_else_is(tmp_path):
    package, cache = tmp_path / "keplink_jax", tmp_path / "cache"
    shutil.copytree(Path(kl.__file__).parent, package)

    def run():
        environment = {**os.environ, "KEPLINK_CACHE": str(cache), "PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-c", SEMIMAJOR_AXIS]
        printed = subprocess.check_output(command, cwd=tmp_path, env=environment)
        return float(printed), {path: path.stat().st_mtime_ns for path in cache.glob("*.traced")}

    axis, traces = run()
    assert (axis, len(traces)) == (1.0, 1)  # a body at rest falls from twice its axis
    assert run() == (axis, traces)
    vectors = package / "kernels" / "numerics" / "vectors.py"
    vectors.write_text(
        vectors.read_text() + "\nVec.norm = lambda self: 3 * self.dot(self) ** 0.5\n"
    )
    assert run()[0] == pytest.approx(3.0)


@pytest.mark.slow
def test_machine_code_is_made_anew_if_damaged_or_of_another_processor(tmp_path):
    def run(processor):
        pretend = f"""
import keplink_jax.runtime.cache
keplink_jax.runtime.cache.describe_processor = lambda: {processor!r}
"""
        environment = {**os.environ, "KEPLINK_CACHE": str(tmp_path)}
        command = [sys.executable, "-c", pretend + SEMIMAJOR_AXIS]
        assert float(subprocess.check_output(command, env=environment)) == 1.0
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.compiled")}

    (kept,) = run("avx2")
    kept.write_bytes(half := kept.read_bytes()[: kept.stat().st_size // 2])
    repaired = run("avx2")
    assert kept.stat().st_size > len(half)
    assert run("avx2") == repaired
    both = run("avx2 avx512f")
    assert len(both) == 2 and both[kept] == repaired[kept]


def test_the_key_follows_the_function_its_arguments_and_the_settings():
    kernel, example = Kernel(all_roots, {"method": "eig"}), {"atts": np.zeros(3)}
    keys = [
        trace_key(kernel, example),
        trace_key(kernel._replace(function=kl.link2), example),
        trace_key(kernel._replace(static={"method": "bracket"}), example),
        trace_key(kernel._replace(tuned=False), example),
        trace_key(kernel, {"atts": np.zeros(4)}),
        trace_key(kernel, {"atts": np.zeros(3, np.float32)}),
        trace_key(kernel, {"other": np.zeros(3)}),
    ]
    with jax.default_matmul_precision("bfloat16"):
        keys.append(trace_key(kernel, example))
    assert len(set(keys) - {None}) == len(keys)
    assert trace_key(kernel, {"atts": np.ones(3)}) == keys[0]


def test_a_function_that_the_key_cannot_vouch_for_is_not_cached():
    assert trace_key(Kernel(lambda x: x, {}), {"x": np.zeros(3)}) is None
    assert trace_key(Kernel(kl.score, {}), {"x": np.zeros(3)}) is None
