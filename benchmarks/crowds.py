"""One measured run of a set that is hidden among unrelated tracklets, for scale.py."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pyarrow.compute as pc
import pyarrow.csv
from common import DATA

import keplink_jax as kl
from keplink_jax.cli.benchmark import run_measured
from keplink_jax.io.lists import read_truth
from keplink_jax.runtime.baseline import baseline_seconds

CROWD_TOOL = DATA.parent / "tools" / "crowd.py"
SIMULATED, POPULATIONS = "simulated", ("main-belt", "near-earth", "trojan", "distant")


class Case(NamedTuple):
    name: str  # of a real set, or SIMULATED
    crowd: int = 0  # unrelated tracklets added
    effort: float = 1.0

    def __str__(self):
        return f"{self.name}+{self.crowd}@{self.effort:g}"


def _completeness_by_population(result, truth, folder):
    orbits, shares = pyarrow.csv.read_csv(folder / "orbits.csv"), {}
    for population in POPULATIONS:
        names = orbits.filter(pc.field("population") == population)["object"]
        labels = pc.if_else(pc.is_in(truth["object"], names), truth["object"], "")
        own = truth.set_column(truth.column_names.index("object"), "object", labels)
        shares[population] = kl.score(result, own).completeness
    return shares


def measure(case, out):
    """Links it into the folder `out`. Returns the figures, as JSON can hold them."""
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        folder = labelled = DATA / case.name
        if case.name == SIMULATED:
            folder = labelled = scratch / SIMULATED
            kl.simulate(200, populations=POPULATIONS).write(folder)
        files = [next(folder.glob("observations.*"))]
        if case.crowd:
            labelled = scratch / "crowd"
            donor = DATA / "month" / "observations.csv.gz"
            arguments = (folder, str(case.crowd), labelled, "0", donor)
            subprocess.run([sys.executable, CROWD_TOOL, *arguments], check=True)
            files.append(labelled / "crowd.parquet")
        before = baseline_seconds()
        cost = run_measured("link", *files, "--effort", str(case.effort), "--out", out)
        unit = min(before, baseline_seconds())
        result, truth = kl.read_result(out), read_truth(labelled / "truth.csv")
        figures = cost._asdict() | kl.score(result, truth)._asdict()
        if case.name == SIMULATED:
            figures["populations"] = _completeness_by_population(result, truth, folder)
    return figures | {"million_solves": cost.seconds / unit / 1e6, "run": result.record}
