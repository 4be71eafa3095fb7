"""What this machine has: its processor, and any accelerator that JAX does not use."""

import os
import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax

from keplink_jax.runtime.devices import on_accelerator
from keplink_jax.runtime.messages import warn

_DEVICE_FILES, _PROCESSOR_FILE = Path("/dev"), Path("/proc/cpuinfo")


class _Accelerator(NamedTuple):
    name: str
    extra: str  # that installs JAX's plugin for it


@cache
def describe_processor() -> str:
    """Equal only where the same machine code runs: its instruction sets, or else its host."""
    with suppress(OSError):
        if found := re.search(r"^(?:flags|Features)\s*:(.+)", _PROCESSOR_FILE.read_text(), re.M):
            return found[1]
    return f"{platform.node()} {platform.machine()}"


def _present() -> _Accelerator | None:
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if any(_DEVICE_FILES.glob("nvidia[0-9]*")) and not hidden:
        return _Accelerator("an NVIDIA GPU", extra="cuda12")
    if any(_DEVICE_FILES.glob("accel[0-9]*")) or os.environ.get("TPU_ACCELERATOR_TYPE"):
        return _Accelerator("a TPU", extra="tpu")
    return None


def _cpu_was_asked_for() -> bool:
    return bool(jax.config.values["jax_platforms"] == "cpu")


@cache
def warn_of_idle_accelerator() -> None:
    """Once. This starts JAX."""
    if _cpu_was_asked_for() or on_accelerator():
        return
    if found := _present():
        device, extra = found
        warn(f"WARNING: this machine has {device}, and JAX IS NOT USING IT: all runs on the CPU.")
        warn(f'  In the clone, `pip install ".[{extra}]"` installs the plugin that matches JAX.')
