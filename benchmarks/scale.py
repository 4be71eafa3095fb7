"""Time and memory against a synthetic survey's size: python benchmarks/scale.py [TRACKLETS...]

Two thirds of the tracklets are of objects seen on five nights in eight years; the rest are lone.
"""

import json
import sys
import tempfile
from pathlib import Path

import common  # noqa: F401

import keplink_jax as kl
from keplink_jax.benchmark import baseline_seconds
from keplink_jax.cli.benchmark import run_measured

for count in [300, *map(int, sys.argv[1:] or (3000, 30_000))]:  # the first only warms the cache
    objects = 2 * count // 15
    mix = ["main-belt"] * 17 + ["near-earth", "trojan", "distant"]
    survey = kl.simulate(
        objects, populations=mix, stations=("F51", "G96", "I41"), unrelated=count - 5 * objects
    )
    with tempfile.TemporaryDirectory() as scratch:
        survey.write(scratch)
        before = baseline_seconds()
        seconds, memory = run_measured(
            "link", Path(scratch, "observations.csv"), "--out", Path(scratch, "result")
        )
        solves = seconds / min(before, baseline_seconds())
        result = kl.read_result(Path(scratch, "result"))
    cost = f"{solves / 1e6:.1f} million baseline solves ({seconds:.0f} s), {memory:.2f} GB"
    print(f"\n{count:,} tracklets: {cost}")
    print(f"  {solves / (count * (count - 1) / 2):.3f} baseline solves for each possible pair")
    print(" ", kl.score(result, survey.truth))
    print(
        " ",
        json.dumps(result.record["counts"]),
        json.dumps(result.record["seconds"]),
        sep="\n  ",
        flush=True,
    )
