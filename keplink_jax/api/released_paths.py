"""Modules that a release had elsewhere stay importable under their old names."""

import importlib
import sys

_JOBS = "benchmark calibration fitting grouping identifying linking paper plots predicting reading"
_MOVED = {
    **{name: f"api.{name}" for name in (*_JOBS.split(), "scoring", "solving")},
    "errors": "runtime.errors",
    "astrometry.observations": "api.observations",
}


def register() -> None:
    for old, new in _MOVED.items():
        module = sys.modules[f"keplink_jax.{old}"] = importlib.import_module(f"keplink_jax.{new}")
        parent, _, name = f"keplink_jax.{old}".rpartition(".")
        setattr(sys.modules[parent], name, module)
