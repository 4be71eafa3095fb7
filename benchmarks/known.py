"""Known objects: python benchmarks/known.py FOLDER [real] [large] [designated]"""

import csv
import json
import os
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import mpc_designation
import numpy as np
from common import DATA, labels_of, observations_of, require_data

import keplink_jax as kl
from keplink_jax.io.observations.designations import packed
from keplink_jax.runtime.baseline import baseline_seconds

REAL = {"jpl_asteroids": "jpl_asteroids.json.gz", "mpc_neas": "mpc_neas.txt.gz"}
ORBITS = 1_500_000
U_SHARES = [0.62, 0.17, 0.06, 0.02, 0.02, 0.03, 0.03, 0.02, 0.015, 0.015]


def keplink(*arguments):
    """Runs it, and says what that cost."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "keplink_jax", *map(str, arguments), "--overwrite"]
    _, status, usage = os.wait4(
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).pid, 0
    )
    assert status == 0, command
    seconds = time.perf_counter() - start
    solves = seconds / baseline_seconds() / 1e6
    return f"{seconds:.0f} s, {solves:.1f} million baseline solves, {usage.ru_maxrss / 1e6:.1f} GB"


def pairs_in(path):
    with open(path) as file:
        return {(row["tracklet"], row["object"]) for row in csv.DictReader(file) if row["object"]}


def identify(folder, sets, more=()):
    files, out = [DATA / "known" / REAL[name] for name in sets], folder / "identified.csv"
    cost = keplink("identify", observations_of("month"), "--known", *files, *more, "--out", out)
    wanted = set().union(*(pairs_in(DATA / "known" / f"{name}_truth.csv") for name in sets))
    found = pairs_in(out)
    print(f"{len(found & wanted)} of {len(wanted)} tracklets, {len(found - wanted)} wrong; {cost}")


def real(folder):
    for name in REAL:
        print(name, end=": ")
        identify(folder, [name])


def large(folder):
    """Invented orbits at 2019 July 2: the main belt, with one in forty near the Earth."""
    rng, path = np.random.default_rng(0), folder / "invented.txt"
    near = rng.random(ORBITS) < 0.025
    a = np.where(near, rng.uniform(0.9, 2.8, ORBITS), rng.uniform(2.15, 3.25, ORBITS))
    e = np.where(
        near,
        abs(1 - rng.uniform(0.5, 1.3, ORBITS) / a),
        np.minimum(rng.rayleigh(0.11, ORBITS), 0.4),
    )
    h = np.where(near, 23, 17.3) + 1.3 * rng.normal(size=ORBITS)
    u, tilt = rng.choice(10, ORBITS, p=U_SHARES), rng.rayleigh(7.5, ORBITS)
    with open(path, "w") as file:
        for k, angles in enumerate(rng.uniform(0, 359.9, (ORBITS, 3))):
            name, anomaly, peri, node = mpc_designation.pack(str(1_000_000 + k)), *angles
            elements = f"{anomaly:9.5f}  {peri:9.5f}  {node:9.5f}  {tilt[k]:9.5f}  {e[k]:9.7f}"
            size = f"{0.98560767 / a[k] ** 1.5:11.8f} {a[k]:11.7f}"
            line = f"{name:7} {h[k]:5.2f}  0.15 K1972 {elements} {size}  {u[k]}"
            file.write(f"{line:194}{2019 - u[k]}0301\n")
    print(f"with {ORBITS:,} invented orbits", end=": ")
    identify(folder, list(REAL), [path])


def designated(folder):
    """Half of the tracklets of each of `archive`'s objects, chosen at random, get a designation."""
    rng, objects, given = np.random.default_rng(0), defaultdict(list), {}
    for tracklet, label in labels_of("archive").items():
        objects[label].append(tracklet)
    rest, findable = {}, set()
    for number, own in enumerate(own for label, own in objects.items() if label and len(own) > 1):
        own, name = rng.permutation(own).tolist(), f"2031 AB{number + 1}"
        given |= dict.fromkeys(own[: len(own) // 2], name)
        rest |= dict.fromkeys(own[len(own) // 2 :], name)
        findable |= set(own[len(own) // 2 :] if len(own) > 3 else ())
    with open(observations_of("archive")) as source, open(folder / "designated.obs", "w") as file:
        for line in source:
            name = given.get(line[5:12])
            file.write(line[:5] + packed(name) + line[12:] if name else line)
    cost = keplink("link", folder / "designated.obs", "--out", folder / "designated")

    result = kl.read_result(folder / "designated")
    linkages = {row["linkage"]: row for row in result.linkages.to_pylist()}
    right, wrong = defaultdict(set), defaultdict(set)
    for tracklet, row in (
        (own["tracklet"], linkages[own["linkage"]]) for own in result.members.to_pylist()
    ):
        if row["designations"] and tracklet.startswith("t"):
            (right if rest.get(tracklet) == row["designations"] else wrong)[row["status"]].add(
                tracklet
            )
    for status, own in right.items():
        of_findable = f"{len(own & findable)} of the {len(findable)} of objects with four tracklets"
        print(f"{status}: {len(own)} of {len(rest)}, {of_findable}, {len(wrong[status])} others")
    files = sorted((folder / "designated").glob("mpc_identifications_*.json"))
    links = [link for path in files for link in json.loads(path.read_text())["links"].values()]
    print(f"{sum('designations' in link for link in links)} MPC links with a designation; {cost}")


require_data()
Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
for job in sys.argv[2:] or ("real", "large", "designated"):
    {"real": real, "large": large, "designated": designated}[job](Path(sys.argv[1]))
