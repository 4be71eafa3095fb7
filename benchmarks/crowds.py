"""One measured run of a set that is hidden among unrelated tracklets."""

import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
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

    @classmethod
    def parse(cls, text):
        if not (parts := re.fullmatch(r"(\w+)(?:\+(\d+))?(?:@([\d.]+))?", text)):
            raise ValueError(f"{text!r} is not a case like archive+100000@0.3")
        return cls(parts[1], int(parts[2] or 0), float(parts[3] or 1))

    def __str__(self):
        return f"{self.name}+{self.crowd}@{self.effort:g}"


class Figures(NamedTuple):
    tracklets: int
    pairs_solved: int
    completeness: float
    impure: int
    expected_false: float
    million_solves: float
    seconds: float
    estimated_seconds: float
    peak_gb: float
    estimated_gb: float
    longest_silence: float  # s
    populations: str  # the completeness of each, if they are known


def _completeness_by_population(result, truth, folder):
    orbits, shares = pyarrow.csv.read_csv(folder / "orbits.csv"), []
    for population in POPULATIONS:
        names = orbits.filter(pc.field("population") == population)["object"]
        labels = pc.if_else(pc.is_in(truth["object"], names), truth["object"], "")
        own = truth.set_column(truth.column_names.index("object"), "object", labels)
        shares.append(f"{population} {kl.score(result, own).completeness:.0%}")
    return "; ".join(shares)


class Inputs(NamedTuple):
    files: list[Path]
    folder: Path  # of the set itself
    truth: Path


@contextmanager
def inputs_of(case):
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
        yield Inputs(files, folder, labelled / "truth.csv")


def measure(case, out):
    """Links it into the folder `out`."""
    with inputs_of(case) as (files, folder, labels):
        options = ("--effort", str(case.effort), "--out", out, "--overwrite")
        before = baseline_seconds()
        cost = run_measured("link", *files, *options)
        unit = min(before, baseline_seconds())
        result, truth = kl.read_result(out), read_truth(labels)
        known = case.name == SIMULATED
        populations = _completeness_by_population(result, truth, folder) if known else ""
    score, record = kl.score(result, truth), result.record
    return Figures(
        tracklets=record["counts"]["tracklets"],
        pairs_solved=record["counts"]["pairs solved"],
        completeness=round(score.completeness, 4),
        impure=score.impure,
        expected_false=record["expected_false_linkages"],
        million_solves=round(cost.seconds / unit / 1e6, 1),
        seconds=round(cost.seconds),
        estimated_seconds=record["estimate"]["seconds"],
        peak_gb=round(cost.peak_gb, 2),
        estimated_gb=record["estimate"]["peak_gb"],
        longest_silence=round(cost.longest_silence, 1),
        populations=populations,
    )
