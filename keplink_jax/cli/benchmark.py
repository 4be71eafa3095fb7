"""`keplink benchmark`."""

import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Mapping
from importlib.metadata import distributions
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from keplink_jax.api.benchmark import SLOW_BATCH, time_kernels
from keplink_jax.runtime.baseline import baseline_seconds
from keplink_jax.runtime.errors import InputError


class Measured(NamedTuple):
    seconds: float
    peak_gb: float
    longest_silence: float  # s without a line on stderr


def run_measured(*arguments: str | Path, environment: Mapping[str, str] | None = None) -> Measured:
    """A keplink command in a process of its own."""
    times, message = [time.perf_counter()], ""
    with subprocess.Popen(
        [sys.executable, "-m", "keplink_jax", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        env={**os.environ, **(environment or {})},
    ) as child:
        for line in child.stderr or ():
            times.append(time.perf_counter())
            message = line.strip() or message
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    times.append(time.perf_counter())
    if child.returncode:
        raise InputError(message.removeprefix("keplink: error: "))
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Measured(times[-1] - times[0], peak_bytes / 1e9, float(np.diff(times).max()))


def _whole_runs(files: list[Path], scratch: Path) -> None:
    if not files:
        run_measured(
            "simulate", "--objects", "200", "--unrelated", "1000", "--out", scratch / "survey"
        )
    for file in files or [scratch / "survey" / "observations.csv"]:
        command = ("link", file, "--out", scratch / "result", "--overwrite")
        first = run_measured(*command).seconds
        before = baseline_seconds()
        seconds, memory, _ = run_measured(*command)
        unit = min(before, baseline_seconds())
        record = json.loads((scratch / "result" / "run.json").read_bytes())
        stages, device, counts = record["seconds"], record["device"], record["counts"]
        print(f"\nlink {file if files else 'on a synthetic survey of 2,000 tracklets'}")
        solves = f"{seconds / unit / 1e6:.2f} million baseline solves"
        print(f"  {solves} ({seconds:.1f} s), peak memory {memory:.2f} GB")
        sizes = f"{counts['tracklets']:,} tracklets and {counts['pairs solved']:,} pairs"
        host = f"{device['host_seconds']:.1f} s on the host"
        print(f"  {sizes}; {host}, {device['bytes_moved'] / 1e6:.0f} MB to and from the device")
        print(f"  the run before it, which compiled whatever was not in the cache: {first:.1f} s")
        for stage, spent in (
            stages | {"start-up, reading, writing": seconds - sum(stages.values())}
        ).items():
            print(f"    {stage:<28}{spent / unit / 1e6:6.2f} million{spent:7.1f} s", flush=True)


def _versions() -> list[str]:
    """Of what sets the speed."""
    wanted = re.compile(r"keplink.jax|jax|jaxlib|jax.cuda\d+.plugin|libtpu|numpy")
    installed = {f"{own.name} {own.version}" for own in distributions()}
    return sorted(own for own in installed if wanted.fullmatch(own.split()[0]))


def run(options: Namespace) -> None:
    if options.batch < SLOW_BATCH:
        raise InputError(f"--batch must be {SLOW_BATCH} or more")
    # Whole runs come first: their processes need the accelerator before this one claims it.
    if not options.quick:
        with tempfile.TemporaryDirectory() as scratch:
            _whole_runs(options.files, Path(scratch))
    # On a shared machine the baseline wanders. Its least value is the strictest.
    timed = time_kernels(options.batch, not options.quick)
    timings, units = zip(*((timing, baseline_seconds()) for timing in timed), strict=True)
    unit = min(units)
    print(
        f"\ndevice: {jax.device_count()} x {jax.devices()[0].device_kind};",
        f"{os.cpu_count()} CPU cores",
    )
    print(f"versions: Python {platform.python_version()}", *_versions(), sep=", ")
    meaning = "numpy.linalg.eigvals of a 9 x 9 companion matrix"
    print(f"one baseline solve ({meaning}): {unit * 1e6:.1f} us")
    print(f"{'':<38}{'us each':>10}{'baselines':>11}{'speed':>9}{'first call':>12}")
    for name, seconds, first_call, remark in timings:
        ratios = f"{seconds / unit:11.3f}{unit / seconds:8.2f}x"
        line = f"{name:<38}{seconds * 1e6:10.2f}{ratios}{first_call:10.1f} s  {remark}"
        print(line.rstrip(), flush=True)
