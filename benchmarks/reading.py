"""From 80-column lines to a file of attributables: python benchmarks/reading.py [LINES...]"""

import sys
import tempfile
from pathlib import Path

import common  # noqa: F401
import numpy as np

from keplink_jax.cli.benchmark import run_measured
from keplink_jax.runtime.baseline import baseline_seconds


def write_lines(path, count):
    """Tracklets of four detections over 20 years, no two at one time."""
    rng = np.random.default_rng(0)
    lows, highs = (2005, 1, 1, 0, 0, 0, -40, 0, 0), (2025, 13, 29, 800_000, 24, 60, 60, 60, 3)
    with open(path, "w") as file:
        for k, (year, month, day, time, h, m, d, dm, site) in enumerate(
            rng.integers(lows, highs, (count // 4, 9)).tolist()
        ):
            for step in range(4):
                date = f"{year} {month:02d} {day:02d}.{time + 12_000 * step:06d}"
                place = (
                    f"{h:02d} {m:02d} {20 + 0.6 * step:06.3f}{d:+03d} {dm:02d} {30 + step:05.2f}"
                )
                station = ("F51", "G96", "703")[site]
                file.write(f"     t{k:06x}  C{date}{place}         21.4 w      {station}\n")


for count in map(int, sys.argv[1:] or (1_000_000, 10_000_000)):
    with tempfile.TemporaryDirectory() as scratch:
        write_lines(Path(scratch, "big.obs"), count)
        before = baseline_seconds()
        seconds, memory, _ = run_measured(
            "attributables", Path(scratch, "big.obs"), "--out", Path(scratch, "out.csv")
        )
    solves = seconds / min(before, baseline_seconds())
    cost = f"{solves / 1e6:.2f} million baseline solves ({seconds:.1f} s), {memory:.2f} GB"
    print(f"{count:,} lines: {cost}", flush=True)
