"""This checkout beside a release: python benchmarks/against_release.py COMMIT [SET...]

Both link each real set in turn, with warm caches. Prints their scores, and the ratios of their
times and peak memory. Fails if a score fell by more than 0.3%, or if time or memory grew. All the
sets take about 45 minutes on two cores.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from common import CLONE, DATA, SETS, linkages, observations_of, require_data

import keplink_jax as kl
from keplink_jax.cli.benchmark import run_measured
from keplink_jax.io.lists import read_truth
from keplink_jax.runtime.cache import Cache

EVERY_SET = (*SETS, "month", "detections/deep", "detections/ztf")
# After one that warms the caches. A shared machine's speed wanders from minute to minute, so the
# two take turns, and each one's quickest run counts: the one that was disturbed least.
ROUNDS = 3
MOST_SCORE_LOST = 0.003


def unpack(commit, folder):
    """The package as it was at the commit."""
    archive = subprocess.check_output(["git", "archive", commit, "keplink_jax"], cwd=CLONE)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def compare(name, environments, scratch):
    """Prints a line, and returns whether this checkout is as good."""
    runs = {side: [] for side in environments}
    for turn in range(ROUNDS + 1):
        for side in sorted(environments, reverse=turn % 2 == 1):
            command = ("link", observations_of(name), "--out", scratch / side, "--overwrite")
            runs[side].append(run_measured(*command, environment=environments[side]))
    truth, sides = read_truth(next((DATA / name).glob("truth.*"))), ("release", "now")
    old, new = (kl.score(kl.read_result(scratch / side), truth) for side in sides)
    seconds = [min(run.seconds for run in runs[side][1:]) for side in sides]
    memory = [np.median([run.peak_gb for run in runs[side][1:]]) for side in sides]
    print(
        f"{name}: completeness {old.completeness:.2%} to {new.completeness:.2%};",
        f"purity {old.purity:.2%} to {new.purity:.2%};",
        f"{seconds[0]:.1f} s to {seconds[1]:.1f} s ({seconds[1] / seconds[0]:.2f});",
        f"{memory[0]:.2f} GB to {memory[1]:.2f} GB ({memory[1] / memory[0]:.2f})",
        flush=True,
    )
    if name in (*SETS, "month"):  # formed tracklets need not have the same names in both
        before, after = (linkages(scratch / side).keys() for side in sides)
        print(f"  {len(before & after)} linkages in common, {len(before - after)} lost,", end=" ")
        print(f"{len(after - before)} gained", flush=True)
    lost = max(old.completeness - new.completeness, old.purity - new.purity)
    return lost <= MOST_SCORE_LOST and seconds[1] <= seconds[0] and memory[1] <= memory[0]


def main(commit, *names):
    require_data()
    cache = Cache.from_environment().folder
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        # With a safe path, the package comes from PYTHONPATH and not from the current folder.
        environments = {
            "now": {"PYTHONPATH": os.fspath(CLONE), "PYTHONSAFEPATH": "1"},
            "release": {
                "PYTHONPATH": os.fspath(unpack(commit, scratch / "source")),
                "PYTHONSAFEPATH": "1",
                "KEPLINK_CACHE": f"{cache}-{commit}",  # so that neither evicts the other's kernels
            },
        }
        worse = [name for name in names or EVERY_SET if not compare(name, environments, scratch)]
    sys.exit(f"worse than {commit}: {', '.join(worse)}" if worse else 0)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
