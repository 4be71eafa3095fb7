"""Runs within a limit on memory: python benchmarks/memory.py FOLDER [PART...]

`twins` links two twins of a fortnight of Rubin in 4 GB, and takes 15 minutes on two cores. `least`
asks each set for the least memory that would do, and links it in that; it takes 20.
"""

import re
import sys
from pathlib import Path

from common import DATA, observations_of, require_data, rubin_twin, tools_score
from detections import linked

import keplink_jax as kl


def twins(folder):
    costs = []
    for side in (10, 30):
        twin, out = rubin_twin(folder, side), folder / f"side_{side}"
        result, cost, text = linked(twin / "detections.parquet", out, "--memory", 4)
        count, patches = result.record["counts"]["observations"], result.record["patches"]
        print(f"side {side}: {count:,} detections in {patches} patches; {text}")
        for kind in ("detections", "singles"):
            print(f"  {kind}: {tools_score(kind, twin, out)}", flush=True)
        costs.append(cost.seconds / count)
    print(f"the larger takes {costs[1] / costs[0]:.2f} times as long for each detection")


def least(folder):
    raw = [DATA / "detections" / "deep", DATA / "detections" / "ztf", rubin_twin(folder, 10)]
    files = [
        *map(observations_of, ("years", "month")),
        *(next(own.glob("detections.*")) for own in raw),
    ]
    for file in files:
        try:
            linked(file, folder / "least", "--memory", 0.1)
        except kl.InputError as refusal:
            limit = re.search(r"the least that would do is ([\d.]+) GB", str(refusal))[1]
        result, _, text = linked(file, folder / "least", "--memory", limit)
        print(f"{file.parent.name} in {limit} GB and {result.record['patches']} patches: {text}")
        kinds = ("detections", "singles") if file.parent in raw else ("links",)
        for kind in kinds:
            print(f"  {kind}: {tools_score(kind, file.parent, folder / 'least')}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    require_data()
    for name in sys.argv[2:] or ("twins", "least"):
        {"twins": twins, "least": least}[name](Path(sys.argv[1]))
