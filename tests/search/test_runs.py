"""Long runs: checkpoints, interruptions, several devices and several processes."""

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

import numpy as np
import pytest
from oracle import groups
from places import STORED

import keplink_jax as kl
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.search.propose import pair_sweep

# Every stage compiles anew for a further device, and then runs for a second.
QUICK_TO_COMPILE = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"


def start(*arguments, program=("-m", "keplink_jax"), **environment):
    return subprocess.Popen(
        [sys.executable, *program, *map(str, arguments)],
        env={**os.environ, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*processes, code=0):
    """Returns what each wrote on stderr."""
    try:
        messages = [process.communicate(timeout=600)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert {process.returncode for process in processes} == {code}, messages
    return messages


KILLED_IN_THE_SECOND_SWEEP = """
import os, signal, sys
from keplink_jax.cli.main import main
from keplink_jax.search.run import Run

save = Run.save_progress

def save_and_die(run, *progress):
    save(run, *progress)
    if run.current_stage == "link_over_years":
        run.checkpoint.flush()
        os.kill(os.getpid(), signal.SIGKILL)

Run.save_progress = save_and_die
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


@pytest.mark.slow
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


def test_ctrl_c_between_blocks_loses_nothing(survey, keplink, tmp_path, monkeypatch, interrupted):
    survey.write(tmp_path)
    monkeypatch.setattr(pair_sweep, "_FEWEST_ANCHORS", 10)
    monkeypatch.setattr(pair_sweep, "_PAIRS_IN_A_BLOCK", 3000)
    command = ("link", tmp_path / "observations.csv", "--out")
    keplink(*command, tmp_path / "whole")
    queues = []

    def is_midway(progress):
        queues.append(len(progress.queue))
        if is_due := queues[0] - queues[-1] > 25:
            assert len(progress.waiting) and len(progress.found.linkages)
        return is_due

    with interrupted("link_over_years", is_midway):
        keplink(*command, tmp_path / "out", code=130)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["checkpoint.npz"]
    keplink(*command, tmp_path / "out")
    resumed, whole = (kl.read_result(tmp_path / name) for name in ("out", "whole"))
    assert resumed.linkages.equals(whole.linkages)
    assert resumed.record["counts"] == whole.record["counts"]


@pytest.mark.parametrize(
    "name", ["v1", "v1_midway", "v2_indexed", "v3_midway", "v3_indexed", "v4_midway", "v4_indexed"]
)
def test_a_stored_checkpoint_resumes_and_a_damaged_one_is_refused(name, solved, tmp_path):
    stored = STORED / name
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
    names = ["linkage", "tracklet"]
    assert found.members.select(names).equals(result.members.select(names))
    for odds in ("log_odds", "gap_log_odds"):  # which are rounded to 0.01
        np.testing.assert_allclose(found.members[odds], result.members[odds], atol=0.011)
    assert found.record["counts"] == result.record["counts"]
    assert len(found.record["devices"]) == 2
    np.testing.assert_allclose(found.linkages["a_au"], result.linkages["a_au"], rtol=1e-8)


@pytest.mark.slow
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


# The second process is asked to stop in its second sweep. The first is the one that saves.
TERMINATED_IN_THE_SECOND_SWEEP = """
import os, signal, sys
from keplink_jax.cli.main import main
from keplink_jax.search.run import Run

save = Run.save_progress

def ask_to_stop_and_save(run, *progress):
    if run.current_stage == "link_over_years":
        os.kill(os.getpid(), signal.SIGTERM)
    save(run, *progress)

Run.save_progress = ask_to_stop_and_save
sys.exit(main(sys.argv[1:]))
"""


def as_two_processes(*command):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [
        (*command, "--coordinator", address, "--processes", 2, "--process-id", k) for k in (0, 1)
    ]


@pytest.mark.slow
def test_two_processes_share_a_search_and_stop_and_resume_together(survey, result, tmp_path):
    survey.write(tmp_path)
    command = ("link", tmp_path / "observations.csv", "--out", tmp_path / "out", "--overwrite")
    first, second = as_two_processes(*command)
    stopping = ("-c", TERMINATED_IN_THE_SECOND_SWEEP)
    finish(start(*first), start(*second, program=stopping, XLA_FLAGS=QUICK_TO_COMPILE), code=130)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["checkpoint.npz"]
    assert pairs_saved(tmp_path / "out" / "checkpoint.npz") > 0
    first, second = as_two_processes(*command)
    messages, _ = finish(start(*first), start(*second, XLA_FLAGS=QUICK_TO_COMPILE))
    assert "resuming" in messages
    assert_same_linkages(tmp_path / "out", result)

    # With the index, as Slurm would start them, and kill them at the end of their time.
    def under_slurm(job, **how):
        slurm = {"SLURM_JOB_ID": str(job), "SLURM_STEP_NODELIST": "localhost", "SLURM_NTASKS": "2"}
        ranks = [dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID"), rank) for rank in "01"]
        ranks[1]["XLA_FLAGS"] = QUICK_TO_COMPILE
        options = ("--effort", 2e-4, "--distributed")
        return [start(*command, *options, **how, **slurm, **rank) for rank in ranks]

    killed = under_slurm(os.getpid(), program=("-c", KILLED_IN_THE_SECOND_SWEEP))
    finish(*killed, code=-signal.SIGKILL)
    messages, _ = finish(*under_slurm(os.getpid() + 1))  # the job's number sets the port
    assert "resuming" in messages
    assert_same_linkages(tmp_path / "out", kl.link(survey.observations, effort=2e-4))


def test_a_cached_kernel_that_calls_lapack_runs_in_a_new_process(keplink, tmp_path):
    kl.simulate(1, tracklets=2).write(tmp_path)
    command = ("link2", tmp_path / "observations.csv", "--method", "eig", "--out")
    keplink(*command, tmp_path / "compiled.csv")
    finish(start(*command, tmp_path / "loaded.csv"))
    assert (tmp_path / "loaded.csv").read_text() == (tmp_path / "compiled.csv").read_text()
