"""The search on twins of the MPC's archive: python benchmarks/scale.py FOLDER [SHARE...]

A share of 1 has 2.5 million tracklets. 0.04:7 is the share 0.04 with the seed 7. Twins and results
stay in FOLDER. Each one's figures replace its own in docs/scale.json, from which the manual's
picture of the probabilities is drawn again. On two cores the default shares take half an hour, and
a share of 1 takes two and a half hours and 14 GB. A first run of a size also compiles, for two
minutes.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from common import CLONE, TOOLS, require_data, tools_score
from probabilities import Bin, bins_of, draw_calibration

import keplink_jax as kl
from keplink_jax.cli.benchmark import run_measured
from keplink_jax.io.lists import read_truth
from keplink_jax.runtime.baseline import baseline_seconds
from keplink_jax.search.thresholds import CONFIRM_NIGHTS

RECORDS = CLONE / "docs" / "scale.json"
SHARES = ("0.04", "0.16")


def twin(folder, name):
    share, _, seed = name.partition(":")
    if not (folder / "states.parquet").exists():  # the last file to be written
        command = [TOOLS / "twin.py", "archive", folder, "--share", share, "--seed", seed or "0"]
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run([sys.executable, *command], check=True, env=one_thread)
    return folder


def measure(folder, out):
    command = ("link", folder / "observations.parquet", "--out", out, "--overwrite")
    before = baseline_seconds()
    cost = run_measured(*command)
    unit = min(before, baseline_seconds())
    score = tools_score("twin", folder, out)
    record = json.loads((out / "run.json").read_bytes())
    bins = bins_of(kl.read_result(out), read_truth(folder / "truth.csv"), CONFIRM_NIGHTS)
    commit = subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], cwd=CLONE, text=True)
    return {
        "commit": commit.strip(),
        "tracklets": record["counts"]["tracklets"],
        "pairs_solved": record["counts"]["pairs solved"],
        "confirmed": record["counts"]["confirmed"],
        **score,
        "million_solves": round(cost.seconds / unit / 1e6, 1),
        "seconds": round(cost.seconds),
        "estimated_seconds": record["estimate"]["seconds"],
        "peak_gb": round(cost.peak_gb, 2),
        "estimated_gb": record["estimate"]["peak_gb"],
        "longest_silence": round(cost.longest_silence, 1),
        "calibration": [own._asdict() for own in bins],
    }


def store(name, figures):
    records = json.loads(RECORDS.read_text()) | {name: figures}
    RECORDS.write_text(json.dumps(dict(sorted(records.items())), indent=1) + "\n")
    runs = {
        f"{own['tracklets']:,} tracklets": [Bin(**row) for row in own["calibration"]]
        for _, own in sorted(records.items())
    }
    draw_calibration(runs, CLONE / "docs" / "twin_calibration.png")


def main(folder, *names):
    require_data()
    if not (TOOLS / "twin.py").exists():
        print(f"skipped: no {TOOLS / 'twin.py'} to make the twins")
        return
    for name in names or SHARES:
        figures = measure(twin(Path(folder, name), name), Path(folder, name, "result"))
        print(f"{name}: {figures}", flush=True)
        store(name, figures)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
