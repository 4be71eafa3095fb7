"""The search on twins of the MPC's archive: python benchmarks/scale.py FOLDER [SHARE...]

A share of 1 has 2.5 million tracklets. 0.04:7 is the share 0.04 with the seed 7. Twins and results
stay in FOLDER. Each one's figures replace its row in docs/scale.csv, and the manual's picture of
their probabilities is drawn again. The default shares take 35 minutes on two cores. A first run of
a size also compiles, for two minutes.
"""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

from common import CLONE, DATA, require_data
from probabilities import draw_calibration, outcomes

import keplink_jax as kl
from keplink_jax.cli.benchmark import run_measured
from keplink_jax.io.lists import read_truth
from keplink_jax.runtime.baseline import baseline_seconds
from keplink_jax.search.thresholds import CONFIRM_NIGHTS

TOOLS, TABLE = DATA.parent / "tools", CLONE / "docs" / "scale.csv"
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
    score = subprocess.check_output([sys.executable, TOOLS / "score.py", "twin", folder, out])
    record = json.loads((out / "run.json").read_bytes())
    return {
        "tracklets": record["counts"]["tracklets"],
        "pairs_solved": record["counts"]["pairs solved"],
        "confirmed": record["counts"]["confirmed"],
        **json.loads(score),
        "million_solves": round(cost.seconds / unit / 1e6, 1),
        "seconds": round(cost.seconds),
        "estimated_seconds": record["estimate"]["seconds"],
        "peak_gb": round(cost.peak_gb, 2),
        "estimated_gb": record["estimate"]["peak_gb"],
        "longest_silence": round(cost.longest_silence, 1),
    }


def store(name, figures):
    with open(TABLE, newline="") as file:
        rows = {row["twin"]: row for row in csv.DictReader(file)}
    rows[name] = {"twin": name} | figures
    with open(TABLE, "w", newline="") as file:
        writer = csv.DictWriter(file, rows[name], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows[own] for own in sorted(rows))


def main(folder, *names):
    require_data()
    if not (TOOLS / "twin.py").exists():
        print(f"skipped: no {TOOLS / 'twin.py'} to make the twins")
        return
    runs = {}
    for name in names or SHARES:
        own, out = twin(Path(folder, name), name), Path(folder, name, "result")
        store(name, figures := measure(own, out))
        print(f"{name}: {figures}", flush=True)
        label = f"{figures['tracklets']:,} tracklets"
        runs[label] = outcomes(kl.read_result(out), read_truth(own / "truth.csv"), CONFIRM_NIGHTS)
    draw_calibration(runs, CLONE / "docs" / "twin_calibration.png")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
