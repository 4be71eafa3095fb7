"""Long runs: checkpoints, interruptions, several devices and several hosts."""

import errno
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from oracle import groups

import keplink_jax as kl
from keplink_jax.runtime import tiles
from keplink_jax.search import checkpoint, pair_choice, pair_sweep
from keplink_jax.search.monitor import Monitor

# Every stage compiles anew for several devices, and then runs for a second.
QUICK_TO_COMPILE = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"


def start(*arguments, **environment):
    command = [sys.executable, "-m", "keplink_jax", *map(str, arguments)]
    return subprocess.Popen(
        command,
        env={**os.environ, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*processes):
    try:
        for process in processes:
            messages = process.communicate(timeout=600)[1]
            assert process.returncode == 0, messages
    finally:
        for process in processes:
            process.kill()


KILLED_IN_THE_SECOND_SWEEP = """
import os, signal, sys
from keplink_jax.cli.main import main
from keplink_jax.search.checkpoint import Checkpoint

offer = Checkpoint.offer

def offer_and_die(self, progress):
    offer(self, progress)
    if progress.sweep:
        self.flush()
        os.kill(os.getpid(), signal.SIGKILL)

Checkpoint.offer = offer_and_die
main(sys.argv[1:])
"""


@pytest.fixture
def solved(monkeypatch):
    """A list that gets the size of every block of pairs that this process solves."""
    sizes, passed = [], Monitor.passed

    def note(self, stage, members):
        sizes.extend([len(members)] if stage == "pairs solved" else [])
        passed(self, stage, members)

    monkeypatch.setattr(Monitor, "passed", note)
    return sizes


def pairs_saved(path):
    with np.load(path) as archive:
        return json.loads(str(archive["header"]))["counts"]["pairs solved"]


def test_a_killed_run_resumes_to_the_same_result(keplink, solved, tmp_path):
    kl.simulate(150, unrelated=1000, seed=4).write(tmp_path)
    observations, out = tmp_path / "observations.csv", tmp_path / "out"
    keplink("link", observations, "--out", tmp_path / "whole")
    command = [sys.executable, "-c", KILLED_IN_THE_SECOND_SWEEP, "link", observations, "--out", out]
    assert subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL
    whole, saved = sum(solved), pairs_saved(out / "checkpoint.npz")
    assert 0.5 * whole < saved < whole
    solved.clear()
    assert not (out / "linkages.csv").exists()
    assert (
        "other max_gap_days"
        in keplink("link", observations, "--out", out, "--max-gap", 500, code=2).err
    )
    (tmp_path / "fewer.csv").write_text(
        "".join(observations.read_text().splitlines(keepends=True)[:-4])
    )
    assert "other observations" in keplink("link", tmp_path / "fewer.csv", "--out", out, code=2).err
    assert "resuming" in keplink("link", observations, "--out", out).err
    assert sum(solved) == whole - saved
    for name in ("linkages.csv", "members.csv", "residuals.csv"):
        assert (out / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


def test_ctrl_c_between_blocks_loses_nothing(survey, keplink, tmp_path, monkeypatch):
    survey.write(tmp_path)
    monkeypatch.setattr(pair_sweep, "_FEWEST_ANCHORS", 10)
    monkeypatch.setattr(pair_choice, "PAIRS_AT_ONCE", 3000)
    command = ("link", tmp_path / "observations.csv", "--out")
    keplink(*command, tmp_path / "whole")
    offer = checkpoint.Checkpoint.offer

    def interrupt(self, progress):
        offer(self, progress)
        if progress.sweep and progress.done > 25:
            assert len(progress.waiting) and progress.linkages
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "offer", interrupt)
        keplink(*command, tmp_path / "out", code=130)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["checkpoint.npz"]
    keplink(*command, tmp_path / "out")
    resumed, whole = (kl.read_result(tmp_path / name) for name in ("out", "whole"))
    assert resumed.linkages.equals(whole.linkages)
    assert resumed.record["counts"] == whole.record["counts"]


@pytest.mark.parametrize("name", ["v1", "v1_midway", "v2_indexed"])
def test_a_stored_checkpoint_resumes_and_a_damaged_one_is_refused(name, solved, tmp_path):
    stored = Path(__file__).parent / "stored" / name
    path = Path(shutil.copy(stored / "checkpoint.npz", tmp_path))
    obs, saved = kl.read_observations(stored / "observations.csv"), pairs_saved(path)
    whole = kl.read_result(stored)
    link = partial(kl.link, obs, effort=whole.record["settings"].get("effort", 1.0))
    resumed = link(checkpoint=path)
    for status in ("confirmed", "candidate"):
        assert groups(resumed, status) == groups(whole, status)
    assert resumed.record["counts"]["pairs solved"] == saved + sum(solved)
    assert sum(solved) < link().record["counts"]["pairs solved"] / 2
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(kl.InputError, match="damaged"):
        link(checkpoint=path)


def test_a_full_disk_leaves_the_earlier_result_whole(result, tmp_path, monkeypatch):
    result.write(tmp_path)
    before, allowed = {path: path.read_bytes() for path in tmp_path.iterdir()}, iter(range(3))

    def fsync(_):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        result.write(tmp_path, overwrite=True, submitter="Someone Else")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def assert_same_linkages(folder, result):
    found = kl.read_result(folder)
    assert found.members.equals(result.members)
    assert len(found.record["devices"]) == 2
    np.testing.assert_allclose(found.linkages["a_au"], result.linkages["a_au"], rtol=1e-8)


def test_two_devices_in_one_process(survey, result, tmp_path):
    survey.write(tmp_path)
    finish(
        start(
            "link",
            tmp_path / "observations.csv",
            "--out",
            tmp_path / "out",
            JAX_NUM_CPU_DEVICES="2",
            XLA_FLAGS=QUICK_TO_COMPILE,
        )
    )
    assert_same_linkages(tmp_path / "out", result)


@pytest.mark.parametrize("effort", [1, 2e-4], ids=["every pair", "the index"])
@pytest.mark.slow
def test_two_processes_on_loopback(survey, result, tmp_path, effort):
    survey.write(tmp_path)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = (
        "link",
        tmp_path / "observations.csv",
        "--out",
        tmp_path / "out",
        "--coordinator",
        address,
        "--processes",
        2,
        "--effort",
        effort,
    )
    finish(*(start(*command, "--process-id", k, XLA_FLAGS=QUICK_TO_COMPILE) for k in range(2)))
    assert_same_linkages(tmp_path / "out", result)


def test_every_stage_exports_for_cuda_and_tpu_without_lapack_callbacks_or_complex_numbers(
    survey, monkeypatch
):
    obs = kl.read_observations(survey.observations)
    att = kl.attributables(obs)
    pair, run = {"first": att, "second": att}, tiles.Tiled._run
    calls = {"link2": (kl.link2, pair), "link3": (kl.link3, pair | {"third": att})}

    def record(self, arguments):
        calls.setdefault(self.kernel.function.__name__, (self.kernel.function, arguments))
        return run(self, arguments)

    monkeypatch.setattr(tiles.Tiled, "_run", record)
    kl.link(obs, float32_screen=True)
    assert {
        "solve_conics",
        "solve_chords",
        "fit_seed_tile",
        "forecast",
        "attribute",
        "correct_tile",
    } < set(calls)
    for name, (function, arguments) in calls.items():
        module = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(
            **arguments
        ).mlir_module()
        assert "custom_call" not in module, name
        assert "complex<" not in module, name
    reference = jax.export.export(
        jax.jit(lambda a: kl.link2(a, a, method="eig")), platforms=("cpu",)
    )(att)
    assert "custom_call" in reference.mlir_module()
