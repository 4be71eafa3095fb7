"""What the search asks of a device, and what a user is told about theirs."""

import os
import re
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from oracle import groups
from places import CLONE

import keplink_jax as kl
from keplink_jax.runtime import devices, hardware, messages, steps


def adds_floats_in_any_order(module):
    return bool(re.search(r"unique_indices = false.*\n.*\n.*stablehlo\.add .*tensor<f", module))


def assert_the_usual_linkages_as_on_an_accelerator(obs, scale):
    usual = kl.link(obs, effort=2e-4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "wants_fixed_loops", lambda: True)
        patch.setattr(devices, "tile_scale", lambda: scale)
        found = kl.link(obs, effort=2e-4)
    assert found.members.equals(usual.members)
    assert found.record["counts"] == usual.record["counts"]
    np.testing.assert_allclose(found.linkages["a_au"], usual.linkages["a_au"], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.fixed_loops
def test_an_accelerators_program_gives_the_same_linkages(survey):
    obs = kl.read_observations(survey.observations)
    assert_the_usual_linkages_as_on_an_accelerator(obs, devices.scale_for(16e9))


@pytest.mark.slow
def test_an_accelerators_calls_give_the_same_linkages_and_export_for_cuda_and_tpu(
    survey, monkeypatch
):
    """The calls run with open loops, which are compiled already, and export with fixed ones."""
    obs = kl.read_observations(survey.observations)
    att = kl.attributables(obs)
    pair, run = {"first": att, "second": att}, steps.Step._run
    calls = {"link2": (kl.link2, pair), "link3": (kl.link3, pair | {"third": att})}

    def record(self, key, kernel, arguments):
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        calls.setdefault(kernel.function.__name__, (kernel._replace(room=1.0).__call__, shapes))
        return run(self, (key, "open"), kernel._replace(room=None), arguments)

    monkeypatch.setattr(steps.Step, "_run", record)
    assert_the_usual_linkages_as_on_an_accelerator(obs, scale=1)
    assert {"correct_once", "correct_stragglers", "weigh_fits"} < set(calls)

    kl.link(obs, float32_screen=True)
    kl.fit(survey.observations[:4])
    kl.link(survey.observations, known=survey.orbits[:2])
    assert {"fit_ranges", "view_orbits", "catalogue_requests", "sky_motions"} < set(calls)
    choosing = {"smooth_pairs", "long_pairs", "fill_cells", "chosen_pairs", "hits_in_index"}
    solving = {"solve_conics", "solve_chords", "join_pairs", "weigh_perturbed", "correct_groups"}
    assert choosing | solving | {"forecast_hits", "score_hits"} < set(calls)
    for name, (function, arguments) in calls.items():
        exported = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(**arguments)
        module = exported.mlir_module()
        assert "custom_call" not in module, name
        assert "complex<" not in module, name
        assert not adds_floats_in_any_order(module), name
    scattering = jax.jit(lambda x, at: x.at[at].add(x)).lower(np.ones(2), np.zeros(2, int))
    assert adds_floats_in_any_order(scattering.as_text())
    by_eig = jax.jit(lambda a: kl.link2(a, a, method="eig"))
    assert "custom_call" in jax.export.export(by_eig, platforms=("cpu",))(att).mlir_module()


def test_the_program_lowered_for_a_gpu_is_the_gpus(survey):
    """A CPU goes through a batch in small groups, which would leave a GPU idle."""
    att = kl.attributables(kl.read_observations(survey.observations))[np.zeros(8192, int)]
    traced = jax.jit(kl.link2).trace(att, att)
    cpu, gpu = (traced.lower(lowering_platforms=(own,)).as_text() for own in ("cpu", "cuda"))
    for of_a_cpu in (r"tensor<(64|4096)xf64>", "inlineable"):
        assert re.search(of_a_cpu, cpu)
        assert not re.search(of_a_cpu, gpu)


def test_the_record_counts_every_call_and_what_the_host_sends(survey, result, monkeypatch):
    """After `result`, whose run has loaded the kernels: that counts as the host's work."""
    sent, run = [], steps.Step._run

    def note(self, key, kernel, arguments):
        leaves = jax.tree.leaves(arguments)
        sent.append(sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray)))
        return run(self, key, kernel, arguments)

    monkeypatch.setattr(steps.Step, "_run", note)
    device = kl.link(survey.observations).record["device"]
    assert device["calls"] == len(sent)
    assert device["bytes_moved"] > sum(sent) > 0  # results come back as well
    assert 0 < device["host_share"] < 1


@pytest.mark.parametrize(("gigabytes", "scale"), [(0.1, 1), (6, 2), (16, 4), (60, 16)])
def test_tiles_follow_the_memory(gigabytes, scale):
    assert devices.scale_for(gigabytes * 1e9) == scale


@pytest.fixture
def exhausted(monkeypatch):
    """A device that claims to hold tiles of four times the size. Gives the scales that failed."""
    monkeypatch.setattr(devices, "_usable_scales", lambda usable={1, 2, 4}: usable)
    failed, run = [], steps.Step._run

    def beyond(most):
        def run_or_fail(self, *arguments):
            if (scale := devices.tile_scale()) > most:
                failed.append(scale)
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return run(self, *arguments)

        monkeypatch.setattr(steps.Step, "_run", run_or_fail)
        return failed

    return beyond


def test_a_device_that_runs_out_of_memory_gets_smaller_tiles(survey, result, exhausted):
    failed = exhausted(most=1)
    assert groups(kl.link(survey.observations)) == groups(result)
    assert set(failed) == {4, 2}


def test_one_that_holds_no_tile_at_all_is_an_error_in_words(survey, exhausted):
    exhausted(most=0)
    with pytest.raises(kl.InputError, match="too little memory"):
        kl.link(survey.observations)


@pytest.mark.parametrize(("file", "extra"), [("nvidia0", "cuda12"), ("accel0", "tpu"), ("tty", "")])
def test_an_idle_accelerator_gets_a_warning(file, extra, tmp_path, monkeypatch, capsys):
    (tmp_path / file).touch()
    monkeypatch.setattr(hardware, "_DEVICE_FILES", tmp_path)
    monkeypatch.setattr(hardware, "on_accelerator", lambda: False)
    monkeypatch.setattr(hardware, "_cpu_was_asked_for", lambda: False)
    for name in ("CUDA_VISIBLE_DEVICES", "TPU_ACCELERATOR_TYPE"):
        monkeypatch.delenv(name, raising=False)
    hardware.warn_of_idle_accelerator.__wrapped__()
    said = capsys.readouterr().err
    assert "NOT USING IT" in said and f".[{extra}]" in said if extra else not said


@pytest.mark.parametrize("early", [False, True])
def test_a_jax_that_started_before_the_import_gets_one_warning(early):
    program = f"import jax; {'jax.numpy.zeros(1); ' * early}import keplink_jax"
    environment = {**os.environ, "XLA_FLAGS": "", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True
    )
    assert done.stderr.count("JAX started before") == early


def test_link_shows_progress_unless_told_not_to(survey, capsys):
    kl.link(survey.observations)
    assert "linking over years" in capsys.readouterr().err
    kl.link(survey.observations, progress=False)
    assert not capsys.readouterr().err


def test_a_long_compilation_is_announced(monkeypatch):
    lines, said = [], threading.Event()
    monkeypatch.setattr(messages, "_NOTICE_AFTER_S", 0.01)
    monkeypatch.setattr(messages, "warn", lambda line: (lines.append(line), said.set()))
    with messages.announcing_compilation(), messages.compiling():
        assert said.wait(timeout=60) and messages.is_compiling()
    assert lines[0].startswith("compiling") and not messages.is_compiling()


SHARDED_LINK2 = """
import keplink_jax as kl, jax, numpy as np
from oracle import random_arcs

atts, rho, _ = random_arcs("main belt", 100, 2)
rows = np.random.default_rng(0).integers(100, size=10_000)  # several groups for each device
halves = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "x"), jax.P("x"))
given = jax.device_put([att[rows] for att in atts], halves)
solve = kl.link2.lower(*given).compile()
assert "all-gather" not in solve.as_text()
assert (np.abs(np.asarray(solve(*given).rho) - rho[rows, None]).max(-1).min(-1) < 1e-4).all()
"""


@pytest.mark.slow
def test_each_device_solves_its_own_part_of_a_sharded_batch():
    two_devices = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command, support = [sys.executable, "-c", SHARDED_LINK2], CLONE / "tests" / "support"
    subprocess.run(command, env=os.environ | two_devices, cwd=support, check=True)
