"""`keplink benchmark` on the real sets, or else on a synthetic survey; then a start-up time."""

import tempfile
from pathlib import Path

from common import DATA, SETS, observations_of

from keplink_jax.cli.benchmark import run_measured
from keplink_jax.cli.main import main

if not DATA.is_dir():
    print(f"no real astrometry at {DATA}: using a synthetic survey")
main(["benchmark", *(str(observations_of(name)) for name in SETS if DATA.is_dir())])

with tempfile.TemporaryDirectory() as scratch:
    run_measured("simulate", "--objects", "1", "--tracklets", "2", "--out", scratch)
    times = [run_measured("link2", Path(scratch, "observations.csv")).seconds for _ in range(4)]
    print(f"\nlink2 on two tracklets: {times[0]:.1f} s, then at best {min(times[1:]):.1f} s")
