"""Completeness, time and memory in crowds: python benchmarks/scale.py FOLDER [CASE...]

A case is written like archive+100000@0.3: a set, the tracklets added to it, and the effort. Each
one's result goes to FOLDER, and its figures replace its row in docs/scale.csv. The manual's two
pictures are then drawn again from that table. All the cases take about three hours on two cores.
"""

import csv
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyarrow.csv
from common import CLONE, require_data
from crowds import CROWD_TOOL, SIMULATED, Case, Figures, measure

SETS, EFFORTS, CROWD = ("years", "archive"), (0.1, 0.3, 1.0), 100_000
BY_EFFORT = {name: [Case(name, CROWD, effort) for effort in EFFORTS] for name in SETS}
BY_SIZE = {name: [Case(name, crowd) for crowd in (30_000, CROWD, 1_000_000)] for name in SETS}
EVERY_CASE = {Case("month"), Case(SIMULATED, CROWD)}.union(*BY_EFFORT.values(), *BY_SIZE.values())
# Compiling is no part of the figures. A few kernels depend on the size, and remain.
WARM_UPS = (Case("archive", 3000, effort=0.01), Case("month"))
WHOLE_ARCHIVE = 2_600_000  # tracklets in the MPC's Isolated Tracklet File
DOCS = CLONE / "docs"
TABLE = DOCS / "scale.csv"


def read_table():
    rows = pyarrow.csv.read_csv(TABLE).to_pylist() if TABLE.exists() else []
    return {Case.parse(row.pop("case")): Figures(**row) for row in rows}


def write_table(figures):
    with open(TABLE, "w", newline="") as file:
        rows = [(str(case), *figures[case]) for case in sorted(figures)]
        csv.writer(file, lineterminator="\n").writerows([("case", *Figures._fields), *rows])


def columns(figures, cases):
    """Of those that have been measured, as one record of arrays."""
    rows = [figures[case] for case in cases if case in figures]
    return Figures._make(np.array([row[k] for row in rows]) for k in range(len(Figures._fields)))


def draw_effort(figures):
    figure, (found, time) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for name, cases in BY_EFFORT.items():
        efforts, runs = [case.effort for case in cases if case in figures], columns(figures, cases)
        found.plot(efforts, 100 * runs.completeness, "o-", label=f"{name} + {CROWD:,}")
        time.plot(efforts, runs.million_solves, "o-")
    for axes, label in ((found, "completeness (%)"), (time, "million baseline solves")):
        axes.set(xlabel="effort", ylabel=label, xscale="log")
        axes.set_xticks(EFFORTS, map("{:g}".format, EFFORTS))
        axes.grid(alpha=0.3)
    time.set_ylim(bottom=0)
    found.legend()
    figure.savefig(DOCS / "scale_effort.png", dpi=90)


def draw_size(figures):
    figure, (time, memory, found) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for name, cases in BY_SIZE.items():
        runs = columns(figures, cases)
        time.loglog(runs.tracklets, runs.million_solves, "o-", label=f"{name} + a crowd")
        memory.semilogx(runs.tracklets, runs.peak_gb, "o-")
        found.semilogx(runs.tracklets, 100 * runs.completeness, "o-")
    labels = ("million baseline solves", "peak memory (GB)", "completeness (%)")
    for axes, label in zip((time, memory, found), labels, strict=True):
        axes.set(xlabel="tracklets", ylabel=label)
        axes.grid(alpha=0.3, which="both")
    memory.set_ylim(bottom=0)
    time.legend()
    figure.savefig(DOCS / "scale_size.png", dpi=90)


def extrapolate(name, runs):
    """From the two largest: time as a power of the size, and memory as a line."""
    size, solves, memory = runs.tracklets[-2:], runs.million_solves[-2:], runs.peak_gb[-2:]
    power = np.log(solves[1] / solves[0]) / np.log(size[1] / size[0])
    time = solves[1] * (WHOLE_ARCHIVE / size[1]) ** power
    gigabytes = np.polyval(np.polyfit(size, memory, 1), WHOLE_ARCHIVE)
    print(f"\n{name}: from {size[0]:,} to {size[1]:,}, time grows with the power {power:.2f};")
    print(f"{WHOLE_ARCHIVE:,} would take {time:.0f} million baseline solves and {gigabytes:.0f} GB")


def main(folder, *named):
    cases = list(map(Case.parse, named)) or sorted(EVERY_CASE, key=lambda case: (case.crowd, case))
    require_data()
    if not CROWD_TOOL.exists():
        print(f"skipped: no {CROWD_TOOL} to make the crowds")
        return
    for case in WARM_UPS:
        measure(case, Path(folder, "warm-up"))
    for case in cases:
        own = measure(case, Path(folder, str(case)))
        write_table(figures := read_table() | {case: own})
        print(f"{case}: {own}", flush=True)
    draw_effort(figures)
    draw_size(figures)
    for name, sizes in BY_SIZE.items():
        if len((runs := columns(figures, sizes)).tracklets) > 1:
            extrapolate(name, runs)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
