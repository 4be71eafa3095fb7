"""An archive that grows: python benchmarks/nightly.py FOLDER [PART...]

`month` adds ZTF's month a night at a time, beside one run of it. `years` does so a season at a time
with two sets of tracklets. `age` adds the same nights of a twin to a young archive and to one of
ten times the nights. Each takes about five minutes on two cores.
"""

import shutil
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet
from common import DATA, observations_of, require_data, tools_score, truth_of
from detections import linked
from scale import twin

import keplink_jax as kl
from keplink_jax.cli.benchmark import run_measured
from keplink_jax.search.nightly.addition import ACROSS_YEARS

YOUNG_NIGHTS, TIMED_NIGHTS = 230, 5


def emptied(folder):
    shutil.rmtree(folder, ignore_errors=True)
    return folder


def nights_of(table):
    """They change at 18:00 UTC, when America and Hawaii are in daylight."""
    return np.floor(table["mjd_utc"].to_numpy() - 0.75)


def owners(archive):
    rows = kl.read_result(archive).residuals
    return dict(zip(*(rows[name].to_pylist() for name in ("detection_id", "linkage")), strict=True))


def month(folder):
    raw, archive, changes = DATA / "detections" / "ztf", emptied(folder / "by_night"), Counter()
    table, unexplained, before = pyarrow.csv.read_csv(raw / "detections.csv.gz"), 0, {}
    *earlier, last = np.unique(nights := nights_of(table))
    for night in earlier:
        said = kl.add(archive, table.filter(nights == night), progress=False).changes.to_pylist()
        changes.update(row["change"] for row in said)
        moved = {row["linkage"] for row in said if row["change"] in ("merged", "split", "dropped")}
        now = owners(archive)
        unexplained += sum(
            now.get(key, was) != was and was not in moved for key, was in before.items()
        )
        before = now
    print(f"changes: {dict(changes)}; detections renamed without one: {unexplained}")
    pyarrow.parquet.write_table(table.filter(nights == last), file := folder / "last.parquet")
    costs = {"add": [], "link": []}
    for _ in range(2):  # in turn, since the machine's speed wanders
        grown = shutil.copytree(archive, emptied(folder / "grown"))
        costs["add"].append(run_measured("add", grown, file, "--out", emptied(folder / "morning")))
        costs["link"].append(linked(raw / "detections.csv.gz", folder / "once")[1])
    night, once = (min(own, key=lambda cost: cost.seconds) for own in costs.values())
    print(f"the last night: {night.seconds:.1f} s")
    print(f"  that is {night.seconds / once.seconds:.0%} of one run's {once.seconds:.0f} s")
    print(f"  {kl.read_result(folder / 'morning').record['archive']['seconds']}")
    kl.read_result(grown).write(folder / "whole", overwrite=True)
    for kind in ("detections", "singles"):
        for name in ("whole", "once"):
            print(f"{kind}, {name}: {tools_score(kind, raw, folder / name)}")


def years(folder):
    for name in ("years", "archive"):
        whole, archive = kl.read_observations(observations_of(name)), emptied(folder / "by_season")
        table = kl.tracklets(whole)
        season = nights_of(table) // 120
        for own in np.unique(season):
            kl.add(archive, table.filter(season == own), progress=False)
        ways = {f"{len(np.unique(season))} parts": kl.read_result(archive)}
        for way, result in (ways | {"one run": kl.link(whole, progress=False)}).items():
            print(f"{name} in {way}: {kl.score(result, truth_of(name))}", flush=True)


def age(folder):
    table = pyarrow.parquet.read_table(
        twin(folder / "archive_twin", "0.02") / "observations.parquet"
    )
    listed = np.unique(nights := nights_of(table))
    for count in (YOUNG_NIGHTS, 10 * YOUNG_NIGHTS):
        archive, seconds, changed = emptied(folder / "aged"), Counter(), 0
        old = np.isin(nights, listed[-TIMED_NIGHTS - 1 - count : -TIMED_NIGHTS - 1])
        kl.add(archive, table.filter(old), progress=False)
        for k, night in enumerate(listed[-TIMED_NIGHTS - 1 :]):
            result = kl.add(archive, table.filter(nights == night), progress=False)
            record, changed = result.record, changed + len(result.changes) * bool(k)
            seconds.update(record["archive"]["seconds"] if k else {})  # the first loads kernels
        asking = seconds.pop(ACROSS_YEARS) / TIMED_NIGHTS
        size = (
            f"{len(np.unique(nights[old])):,} nights, {old.sum():,} detections, {changed} changes"
        )
        print(
            f"{size}: {seconds.total() / TIMED_NIGHTS:.2f} s a night, and {asking:.1f} s of asking"
        )
        print(
            f"  { {step: round(spent / TIMED_NIGHTS, 2) for step, spent in seconds.items()} }",
            flush=True,
        )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    require_data()
    for name in sys.argv[2:] or ("month", "years", "age"):
        {"month": month, "years": years, "age": age}[name](Path(sys.argv[1]))
