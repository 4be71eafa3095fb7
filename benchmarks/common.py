"""What the benchmark scripts share."""

import json
import os
import subprocess
import sys
from collections import defaultdict
from itertools import chain
from pathlib import Path

import keplink_jax as kl
from keplink_jax.io.lists import read_truth

CLONE = Path(__file__).resolve().parents[1]
SETS = ("years", "archive", "fortnight", "distant")
DATA = Path(os.environ.get("KEPLINK_DATA") or CLONE.parent / "shared" / "data")
TOOLS = DATA.parent / "tools"


def require_data():
    if not DATA.is_dir():
        print(f"skipped: no real astrometry at {DATA}; set KEPLINK_DATA")
        sys.exit(0)


def rubin_twin(folder, side):
    """A fortnight of raw detections in a square of so many degrees. It is made once."""
    if not ((twin := folder / f"rubin_{side}") / "truth.csv.gz").exists():  # written last
        command = [sys.executable, TOOLS / "twin.py", "rubin", twin, "--side", str(side)]
        subprocess.run(command, check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    return twin


def tools_score(kind, truth, result):
    return json.loads(
        subprocess.check_output([sys.executable, TOOLS / "score.py", kind, truth, result])
    )


def observations_of(name):
    return next(chain(*map((DATA / name).glob, ("observations.*", "detections.*"))))


def truth_of(name):
    return read_truth(DATA / name / "truth.csv")


def labels_of(name):
    """Each tracklet's object; empty if it is unknown."""
    return {row["tracklet"]: row["object"] for row in truth_of(name).to_pylist()}


def linkages(folder):
    """The row of each, by its status, note and tracklets."""
    result, members = kl.read_result(folder), defaultdict(set)
    for row in result.members.to_pylist():
        members[row["linkage"]].add(row["tracklet"])
    rows = result.linkages.to_pylist()
    return {(row["status"], row["note"], frozenset(members[row["linkage"]])): row for row in rows}
