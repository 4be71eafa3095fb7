"""This checkout beside an earlier commit: python benchmarks/against_release.py COMMIT [SET...]

Both link each real set in turn, with warm caches. Prints whether their linkages are the same, and
the ratio of their times. Fails if the linkages differ.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from common import CLONE, SETS, linkages, observations_of, require_data

from keplink_jax.cli.benchmark import run_measured

# After one that warms the caches. A shared machine's speed wanders from minute to minute, so each
# round gives a ratio of its own, and the median counts.
ROUNDS = 5


def compare(name, trees, scratch):
    source, seconds = observations_of(name), defaultdict(list)
    for turn in range(ROUNDS + 1):
        for side in sorted(trees, reverse=turn % 2 == 1):
            # With a safe path, the package comes from PYTHONPATH and not from the current folder.
            environment = {"PYTHONPATH": os.fspath(trees[side]), "PYTHONSAFEPATH": "1"}
            command = ("link", source, "--out", scratch / side, "--overwrite")
            seconds[side].append(run_measured(*command, environment=environment).seconds)
    old, new = (linkages(scratch / side) for side in ("earlier", "now"))
    before, after = (np.array(seconds[side][1:]) for side in ("earlier", "now"))
    ratios = after / before
    common = old.keys() & new.keys()
    axis = max(abs(new[key]["a_au"] - old[key]["a_au"]) / old[key]["sigma_a_au"] for key in common)
    print(
        f"{name}: {len(common)} linkages in common, {len(old) - len(common)} lost,",
        f"{len(new) - len(common)} gained; a within {axis:.0e} sigma;",
        f"{np.median(before):.1f} s then, {np.median(after):.1f} s now;",
        f"{np.median(ratios):.2f} times ({ratios.min():.2f} to {ratios.max():.2f})",
        flush=True,
    )
    return old.keys() == new.keys()


if len(sys.argv) < 2:
    sys.exit(__doc__)
require_data()
commit, *names = sys.argv[1:]
with tempfile.TemporaryDirectory() as folder:
    archive = subprocess.check_output(["git", "archive", commit, "keplink_jax"], cwd=CLONE)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(Path(folder, "source"), filter="data")
    trees = {"earlier": Path(folder, "source"), "now": CLONE}
    same = [compare(name, trees, Path(folder)) for name in names or SETS]
sys.exit(0 if all(same) else 1)
