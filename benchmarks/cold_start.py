"""What a new user waits for: `keplink demo` and then `link` on `years`, from an empty cache.

python benchmarks/cold_start.py
"""

import tempfile
from pathlib import Path

from common import observations_of, require_data

from keplink_jax.cli.benchmark import run_measured
from keplink_jax.runtime.baseline import baseline_seconds

require_data()
with tempfile.TemporaryDirectory() as scratch:
    environment = {"KEPLINK_CACHE": f"{scratch}/cache", "JAX_COMPILATION_CACHE_DIR": ""}
    link = ("link", observations_of("years"), "--out", f"{scratch}/result", "--overwrite")
    units, runs = [baseline_seconds()], {}
    for cache in ("empty", "warm"):
        runs[cache] = [run_measured(*job, environment=environment) for job in (("demo",), link)]
        units.append(baseline_seconds())
    size = sum(path.stat().st_size for path in Path(scratch, "cache").rglob("*"))

unit = min(units)  # on a shared machine the baseline wanders, and its least value is the strictest
print(f"one baseline solve: {unit * 1e6:.1f} us; the cache came to {size / 1e6:.0f} MB")
for cache, (demo, years) in runs.items():
    print(
        f"{cache} cache: demo {demo.seconds:.1f} s, years {years.seconds:.1f} s; together",
        f"{(demo.seconds + years.seconds) / unit / 1e6:.2f} million baseline solves",
    )
