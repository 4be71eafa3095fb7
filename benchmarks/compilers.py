"""Every kernel, compiled for an NVIDIA A100: python benchmarks/compilers.py FOLDER [SHARE]

It needs `pip install ".[compilers]"` and no GPU, and times nothing on one. A twin of the archive is
linked on the CPU by the calls that an accelerator gets, but with a CPU's tiles and open loops, so
that a kernel's share of the work holds no padding. A short search with the tiles of a 16 GB device
gives the kernels' sizes there, and small jobs reach those that a twin does not. Of each kernel, the
call with the largest arguments is compiled, with all its room. The twin stays in FOLDER.
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"

import sys
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from common import require_data
from hlo import summary_of
from jax.experimental.topologies import get_topology_desc
from scale import twin

import keplink_jax as kl
from keplink_jax.kernels.stages.known import integral_slopes
from keplink_jax.runtime import devices, steps
from keplink_jax.runtime.compiling import Kernel, compile_kernel

# What XLA would ask of the device itself.
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936 threads_per_core_limit: 2048
  core_count: 108 fpus_per_core: 64 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 memory_bandwidth: 1555000000000 l2_cache_size: 41943040
  clock_rate_ghz: 1.41 device_memory_size: 42331013120 registers_per_core_limit: 65536
  registers_per_block_limit: 65536 cuda_compute_capability { major: 8 }
}
platform_name: "CUDA" dnn_version_info { major: 9 } device_description_str: "A100 40GB"
"""
MOST_GB = 16
SOLVER_BATCH = 1 << 18
LITTLE_EFFORT = 0.01


class Call(NamedTuple):
    kernel: Kernel
    shapes: dict

    @property
    def size(self):
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.shapes))


class Recorder:
    """Stands in for `compile_kernel`, and notes the calls of what it returns."""

    def __init__(self):
        self.seconds, self.largest = Counter(), {}
        self.loaded = {}  # emptied between jobs, since Linux maps only so much code into a process

    def note(self, call):
        name = call.kernel.function.__name__
        self.largest[name] = max(call, self.largest.get(name, call), key=lambda own: own.size)

    def __call__(self, kernel, example):
        shapes = jax.tree.map(jax.ShapeDtypeStruct.like, example)
        call = Call(kernel._replace(room=kernel.room and 1.0), shapes)
        on_cpu = kernel._replace(room=None)
        key = repr((on_cpu, shapes))

        def timed(**arguments):
            if key not in self.loaded:
                self.loaded[key] = compile_kernel(on_cpu, arguments)
            start = time.perf_counter()
            results = jax.block_until_ready(self.loaded[key](**arguments))
            self.seconds[kernel.function.__name__] += time.perf_counter() - start
            self.note(call)
            return results

        return timed


def run_small_jobs(recorder, folder):
    """Every pair with a catalogue, a fit, `identify` and the paper's solvers."""
    survey, catalogue = kl.simulate(20), folder / "catalogue.csv"
    catalogue.write_text("full_name,epoch,a,e,i,om,w,ma\nInvented,2460000.5,2.5,0.1,5,10,20,30\n")
    kl.link(survey.observations, known=catalogue, float32_screen=True, progress=False)
    kl.fit(survey.observations[:4], progress=False)
    kl.identify(survey.observations, survey.orbits, progress=False)
    att = kl.attributables(kl.read_observations(survey.observations))[np.zeros(SOLVER_BATCH, int)]
    shapes = jax.tree.map(jax.ShapeDtypeStruct.like, att)
    recorder.note(Call(Kernel(kl.link2, {}), dict.fromkeys(("first", "second"), shapes)))
    recorder.note(Call(Kernel(kl.link3, {}), dict.fromkeys(("first", "second", "third"), shapes)))
    # A search calls this only for a linkage that is close to a catalogued orbit.
    states = jax.ShapeDtypeStruct((SOLVER_BATCH, 6), float)
    recorder.note(Call(Kernel(integral_slopes, {}), {"state": states}))


def compiled_for(device, call):
    there, kernel = jax.sharding.SingleDeviceSharding(device), call.kernel
    shapes = jax.tree.map(lambda leaf: leaf.update(sharding=there), call.shapes)
    function = jax.jit(kernel.__call__, donate_argnames=kernel.donated)
    return function.lower(**shapes).compile()


def gigabytes(program):
    own = program.memory_analysis()
    held = own.argument_size_in_bytes + own.output_size_in_bytes - own.alias_size_in_bytes
    return (held + own.temp_size_in_bytes) / 1e9


def print_table(device, calls, seconds):
    """Returns the names of the kernels that do not fit."""
    print("| Kernel | Share of the work | Fusions | Open loops | Launches | GB |")
    print("|---" * 6 + "|")
    too_large, without_open_loops = [], 0.0
    for name in sorted(calls, key=lambda name: (-seconds[name], name)):
        program, share = compiled_for(device, calls[name]), seconds[name] / seconds.total()
        summary, memory = summary_of(program.as_text()), gigabytes(program)
        print(
            f"| `{name}` | {share:.1%} | {summary.fusions} | {summary.open_loops} of",
            f"{summary.loops} | {summary.launches:,} | {memory:.2f} |",
            flush=True,
        )
        without_open_loops += 0 if summary.open_loops else share
        too_large += [name] * (memory > MOST_GB)
    print(f"kernels with no open loop do {without_open_loops:.1%} of the work")
    return too_large


def main(folder, share="0.04"):
    require_data()
    jax.devices()
    (device,) = get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices
    own = twin(Path(folder, share), share)
    steps.compile_kernel = recorder = Recorder()
    devices.wants_fixed_loops = lambda: True
    kl.link(own / "observations.parquet", progress=False)
    seconds = recorder.seconds.copy()
    recorder.loaded.clear()
    devices.tile_scale = lambda: devices.scale_for(MOST_GB * 1e9)
    kl.link(own / "observations.parquet", effort=LITTLE_EFFORT, progress=False)
    recorder.loaded.clear()
    run_small_jobs(recorder, own)
    too_large = print_table(device, recorder.largest, seconds)
    sys.exit(f"over {MOST_GB} GB: {', '.join(too_large)}" if too_large else 0)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
