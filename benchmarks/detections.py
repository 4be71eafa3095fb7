"""Linking from raw detections: python benchmarks/detections.py FOLDER [PART...]

The parts are sets, sparse, shuffled, fields, density, near-earth and calibration; all take about 25
minutes on two cores. The last draws the manual's picture from the results of the first.
"""

import csv
import sys
import time
from collections import Counter, defaultdict
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from common import CLONE, DATA, observations_of, require_data, rubin_twin, tools_score
from probabilities import bins_of, draw_calibration, labels_held

import keplink_jax as kl
from keplink_jax.cli.benchmark import run_measured
from keplink_jax.io.lists import read_truth
from keplink_jax.io.results.link_result import believed
from keplink_jax.runtime.baseline import baseline_seconds

RAW = {name: DATA / "detections" / name for name in ("deep", "ztf")}
FIELD_DEG = 5.0  # the width of `deep`


def linked(file, out, *options):
    before = baseline_seconds()
    cost = run_measured("link", file, "--out", out, "--overwrite", *options)
    solves = cost.seconds / min(before, baseline_seconds()) / 1e6
    text = f"{solves:.1f} million baseline solves ({cost.seconds:.0f} s), {cost.peak_gb:.2f} GB"
    return kl.read_result(out), cost, text


def deep_columns():
    table = pyarrow.csv.read_csv(RAW["deep"] / "detections.csv.gz")
    return {name: table[name].to_numpy() for name in table.column_names[1:]}


def saved(columns, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    pyarrow.parquet.write_table(pa.table(columns), path)
    return path


def sets(folder):
    for name, raw in RAW.items():
        linked(raw / "detections.csv.gz", folder / name)  # compiles
        result, cost, text = linked(raw / "detections.csv.gz", folder / name)
        print(f"{name}: {kl.score(result, read_truth(raw / 'truth.csv.gz'))}\n  {text}")
        print(f"  estimated {result.record['estimate']}; silent for {cost.longest_silence:.0f} s")
        print(f"  {result.record['forming']}\n  {result.record['station_errors']}")


def sparse(folder):
    """The objects that have five nights, and tracklets on fewer than three."""
    for name, truth in (RAW | {"twin": rubin_twin(folder, 10)}).items():
        result, _, text = linked(next(truth.glob("detections.*")), folder / name)
        rows = read_truth(truth / "truth.csv.gz").to_pylist()
        label = {
            row["detection_id"]: (row["object"], row["night"]) for row in rows if row["object"]
        }
        visits = Counter(label.values())
        nights = Counter(own for own, _ in visits)
        tracklets = Counter(own for (own, _), count in visits.items() if count > 1)
        held, trusted = (
            defaultdict(set),
            set(result.linkages["linkage"].to_numpy()[believed(result)]),
        )
        for row in result.residuals.select(["linkage", "detection_id"]).to_pylist():
            if row["linkage"] in trusted and row["detection_id"] in label:
                held[row["linkage"]].add(label[row["detection_id"]])
        objects = [{own for own, _ in seen} for seen in held.values() if len(seen) >= 5]
        found = {own for one in objects if len(one) == 1 for own in one}
        print(f"{name}: {tools_score('singles', truth, folder / name)}\n  {text}")
        for count in (2, 1, 0):
            sought = {own for own in nights if nights[own] >= 5 and tracklets[own] == count}
            print(f"  with {count} tracklets: {len(sought & found)} of {len(sought)}")


def shuffled(folder):
    columns = deep_columns()
    dates, night = np.unique(np.floor(columns["mjd_utc"] - 0.7), return_inverse=True)
    orders = (np.random.default_rng(seed).permutation(dates) for seed in range(100))
    # Three nights that stay as far apart as they were would still hold real objects.
    mixed = (own for own in orders if np.unique(own - dates, return_counts=True)[1].max() < 3)
    for moved in islice(mixed, 5):
        mjd = columns["mjd_utc"] + (moved - dates)[night]
        result, *_ = linked(
            saved(columns | {"mjd_utc": mjd}, folder / "in.parquet"), folder / "null"
        )
        order, count = (moved - dates[0]).astype(int).tolist(), believed(result).sum()
        print(f"deep with its nights on the days {order}: {result}, {count} confirmed or likely")


def fields(folder):
    """Side by side, so that fast movers and chance cross from one into the next."""
    columns, costs = deep_columns(), []
    for count in (1, 10):  # the part `sets` has compiled most of their kernels
        many = {name: np.tile(column, count) for name, column in columns.items()}
        place = np.repeat(np.arange(count), len(columns["ra_deg"]))
        many["ra_deg"] = many["ra_deg"] + FIELD_DEG * (place % 5 - count // 5)
        many["dec_deg"] = many["dec_deg"] + FIELD_DEG * (place // 5)
        result, cost, text = linked(saved(many, folder / "in.parquet"), folder / "fields")
        print(f"{count} fields: {result}; {text}")
        costs.append(cost)
    one, ten = costs
    print(f"ratios: time {ten.seconds / one.seconds:.1f}, memory {ten.peak_gb / one.peak_gb:.1f}")


def density(folder):
    """`deep` with further false detections, each near one of its own in the same exposure."""
    columns, rng = deep_columns(), np.random.default_rng(0)
    truth = read_truth(RAW["deep"] / "truth.csv.gz")
    for times in (3, 10):
        many = {name: np.tile(column, times) for name, column in columns.items()}
        count = len(many["ra_deg"])
        for axis in ("ra_deg", "dec_deg"):
            many[axis][len(truth) :] += rng.normal(0, 0.1, count - len(truth))
        keys, start = np.arange(count).astype(str), time.perf_counter()
        added = {
            "detection_id": keys[len(truth) :],
            "object": np.char.add("added", keys[len(truth) :]),
        }
        whole = pa.concat_tables([truth, pa.table(added | {"night": added["object"]})])
        try:
            result, _, text = linked(
                saved(many | {"detection_id": keys}, folder / "in.parquet"), folder / "dense"
            )
            print(f"{times} times as dense: {kl.score(result, whole)}\n  {text}")
        except kl.InputError as error:
            print(f"{times} times as dense, after {time.perf_counter() - start:.0f} s: {error}")


def near_earth(folder):
    nights = {
        row["tracklet"]: row["night"]
        for row in read_truth(DATA / "month" / "truth.csv").to_pylist()
    }
    with open(DATA / "known" / "mpc_neas_truth.csv") as file:
        names = {row["tracklet"]: row["object"] for row in csv.DictReader(file)}
    seen = defaultdict(set)
    for tracklet, name in names.items():
        seen[name].add(nights[tracklet])
    result, *_ = linked(observations_of("month"), folder / "month")
    held = labels_held(result.members, "tracklet", defaultdict(str, names))
    trusted = result.linkages["linkage"].to_numpy()[believed(result)]
    found = {name for linkage in trusted if len(held[linkage]) == 1 for name in held[linkage]}
    findable = {name for name, own in seen.items() if len(own) >= 3}
    print(f"month: {len(found & findable)} of {len(findable)} near-Earth objects with three nights")


def calibration(folder):
    runs = {
        name: bins_of(kl.read_result(folder / name), read_truth(raw / "truth.csv.gz"))
        for name, raw in RAW.items()
    }
    draw_calibration(runs, CLONE / "docs" / "calibration.png")


PARTS = (sets, sparse, shuffled, fields, density, near_earth, calibration)


def main(folder, *named):
    require_data()
    parts = {part.__name__.replace("_", "-"): part for part in PARTS}
    for name in named or parts:
        parts[name](Path(folder))
        sys.stdout.flush()


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
