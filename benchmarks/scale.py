"""Completeness, time and memory in crowds: python benchmarks/scale.py FOLDER [CASE...]

A case is written like archive+100000@0.3: a set, the tracklets added to it, and the effort. All of
them take about three hours on two cores. FOLDER keeps each one's result and figures, and those are
not measured again. Then it prints them all, and draws scale_effort.png and scale_size.png there.
"""

import json
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import require_data
from crowds import CROWD_TOOL, SIMULATED, Case, measure

SETS, EFFORTS, CROWD = ("years", "archive"), (0.1, 0.3, 1.0, 2.0), 100_000
BY_EFFORT = {name: [Case(name, CROWD, effort) for effort in EFFORTS] for name in SETS}
BY_SIZE = {
    "years": [Case("years", crowd) for crowd in (30_000, CROWD, 1_000_000)],
    "archive": [Case("archive", crowd) for crowd in (30_000, CROWD, 300_000, 1_000_000)],
}
OTHERS = [Case("month"), Case(SIMULATED, CROWD)]
WHOLE_ARCHIVE = 2_600_000  # tracklets in the MPC's Isolated Tracklet File


def parse(text):
    if not (parts := re.fullmatch(r"(\w+)(?:\+(\d+))?(?:@([\d.]+))?", text)):
        sys.exit(__doc__)
    return Case(parts[1], int(parts[2] or 0), float(parts[3] or 1))


def warm_cache():
    """Compiling is no part of the figures. A few kernels depend on the size, and remain."""
    with tempfile.TemporaryDirectory() as scratch:
        measure(Case("archive", 3000, effort=0.01), Path(scratch, "result"))


def describe(case, own):
    estimate, tracklets = own["run"]["estimate"], own["run"]["counts"]["tracklets"]
    print(
        f"{case}: {tracklets:,} tracklets, {own['run']['counts']['pairs solved']:,} pairs solved\n"
        f"  completeness {own['completeness']:.2%}, purity {own['purity']:.2%};",
        f"{own['impure']} impure, {own['run']['expected_false_linkages']} expected\n"
        f"  {own['million_solves']:.1f} million baseline solves; {own['seconds']:.0f} s and",
        f"{own['peak_gb']:.2f} GB, estimated as {estimate['seconds']} s and",
        f"{estimate['peak_gb']} GB; silent for {own['longest_silence']:.1f} s at most",
        flush=True,
    )
    for population, share in own.get("populations", {}).items():
        print(f"  {population}: {share:.0%}")


def column(runs, name):
    return np.array([(own | own["run"]["counts"])[name] for own in runs])


def draw_effort(figures, path):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for name, cases in BY_EFFORT.items():
        runs = {case.effort: figures[case] for case in cases if case in figures}
        label = f"{name} + {CROWD:,}"
        found = 100 * column(runs.values(), "completeness")
        axes[0].plot(list(runs), found, "o-", label=label)
        axes[1].plot(list(runs), column(runs.values(), "million_solves"), "o-")
    for ax, label in zip(axes, ("completeness (%)", "million baseline solves"), strict=True):
        ax.set(xlabel="effort", ylabel=label, xscale="log")
        ax.set_xticks(EFFORTS, map("{:g}".format, EFFORTS))
        ax.grid(alpha=0.3)
    axes[0].legend()
    figure.savefig(path, dpi=90)


def draw_size(figures, path):
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for name, cases in BY_SIZE.items():
        runs = [figures[case] for case in cases if case in figures]
        size = column(runs, "tracklets")
        axes[0].loglog(size, column(runs, "million_solves"), "o-", label=f"{name} + a crowd")
        axes[1].loglog(size, column(runs, "peak_gb"), "o-")
        axes[2].semilogx(size, 100 * column(runs, "completeness"), "o-")
    labels = ("million baseline solves", "peak memory (GB)", "completeness (%)")
    for ax, label in zip(axes, labels, strict=True):
        ax.set(xlabel="tracklets", ylabel=label)
        ax.grid(alpha=0.3, which="both")
    axes[0].legend()
    figure.savefig(path, dpi=90)


def extrapolate(runs):
    """From the two largest: time as a power of the size, and memory as a line."""
    size, solves, memory = (column(runs, n) for n in ("tracklets", "million_solves", "peak_gb"))
    power = np.log(solves[1] / solves[0]) / np.log(size[1] / size[0])
    time = solves[1] * (WHOLE_ARCHIVE / size[1]) ** power
    room = np.polyval(np.polyfit(size, memory, 1), WHOLE_ARCHIVE)
    print(f"\ntime grows as the size to the power {power:.2f}; {WHOLE_ARCHIVE:,} tracklets would")
    print(f"take {time:.0f} million baseline solves and {room:.0f} GB")


if len(sys.argv) < 2:
    sys.exit(__doc__)
require_data()
if not CROWD_TOOL.exists():
    print(f"skipped: no {CROWD_TOOL} to make the crowds")
    sys.exit(0)
folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
every = {*OTHERS}.union(*BY_EFFORT.values(), *BY_SIZE.values())
wanted = list(map(parse, sys.argv[2:])) or sorted(every, key=lambda case: (case.crowd, case))
if missing := [case for case in wanted if not (folder / f"{case}.json").exists()]:
    warm_cache()
for case in missing:
    (folder / f"{case}.json").write_text(json.dumps(measure(case, folder / str(case))))
    print(f"measured {case}", flush=True)
figures = {parse(path.stem): json.loads(path.read_text()) for path in folder.glob("*.json")}
for case in sorted(figures):
    describe(case, figures[case])
if len(sizes := [figures[case] for case in BY_SIZE["archive"] if case in figures]) > 1:
    extrapolate(sizes[-2:])
    draw_effort(figures, folder / "scale_effort.png")
    draw_size(figures, folder / "scale_size.png")
