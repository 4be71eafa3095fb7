"""How honest `fit` and `ephemeris` are on short and hard arcs, and what the hardest cost.

python benchmarks/arcs.py [invented] [real] [costs]
"""

import csv
import sys
import time
from collections import defaultdict

import numpy as np
from common import DATA, require_data
from invented_arcs import invent

import keplink_jax as kl
from keplink_jax.api.observations import as_internal
from keplink_jax.runtime.baseline import baseline_seconds

# The set and its file; the nights in an arc; and the most days from its first to the follow-up.
REAL = [
    *(("month", "observations.csv.gz", count, 30) for count in (1, 2, 3)),
    *(("archive", "observations.obs", count, 30) for count in (1, 2)),
    *(("distant", "observations.obs", count, 120) for count in (1, 2)),
]
EACH = 100


def chi2_of(row, ra, dec):
    """Of a true place (rad) in a row's ellipse."""
    if row["ra_deg"] is None:
        return np.inf
    own_ra, own_dec, turn = np.radians([row["ra_deg"], row["dec_deg"], row["position_angle_deg"]])
    east = np.cos(dec) * np.sin(ra - own_ra)
    north = np.cos(own_dec) * np.sin(dec) - np.sin(own_dec) * np.cos(dec) * np.cos(ra - own_ra)
    ahead = np.sin(own_dec) * np.sin(dec) + np.cos(own_dec) * np.cos(dec) * np.cos(ra - own_ra)
    miss, bearing = (
        np.degrees(np.arctan2(np.hypot(east, north), ahead)) * 3600,
        np.arctan2(east, north),
    )
    along, across = miss * np.cos(bearing - turn), miss * np.sin(bearing - turn)
    return (along / row["sigma_major_arcsec"]) ** 2 + (across / row["sigma_minor_arcsec"]) ** 2


def judge(detections, truths):
    orbits = kl.fit(detections, progress=False)
    at = {name: [true[name] for true in truths] for name in ("object", "mjd_tt", "station")}
    fitted, kinds = {row["object"]: row for row in orbits.to_pylist()}, defaultdict(list)
    for true, row in zip(
        truths, kl.ephemeris(orbits, at=at, progress=False).to_pylist(), strict=True
    ):
        own = fitted[true["object"]]
        facts = (own["converged"], own["quality"] == "good", own["quality"] == "ambiguous")
        chances = (own["neo_probability"] or 0, row["impact_probability"] or 0)
        kinds[true["kind"]].append((*facts, *chances, chi2_of(row, true["ra"], true["dec"])))
    print(f"{'':26}objects  orbit   good  ambig.  p(NEO)  p(hit)  inside  median chi2")
    for kind, rows in kinds.items():
        *shares, chi2 = np.array(rows, float).T
        means = "".join(f"{np.mean(own):7.2f} " for own in (*shares, chi2 < 9.21))
        print(f"{kind:26}{len(rows):6} {means}{np.median(chi2):8.2f}")


def real_arcs():
    """The first nights of real objects. The truth is a detection of their next."""
    require_data()
    rng, parts, truths = np.random.default_rng(0), [], []
    for name, file, count, most_days in REAL:
        seen = kl.read_observations(DATA / name / file)
        details, index = as_internal(seen), {own: k for k, own in enumerate(seen.tracklets)}
        usable = (details.size > 1) & (details.records.frame[details.first_row] == 0)
        objects = defaultdict(dict)
        with open(DATA / name / "truth.csv") as truth:
            for row in csv.DictReader(truth):
                if row["object"] and usable[k := index[row["tracklet"]]]:
                    objects[row["object"]][details.night[k]] = k
        arcs = [[own[night] for night in sorted(own)][: count + 1] for own in objects.values()]
        arcs = [own for own in arcs if len(own) > count and np.ptp(details.night[own]) < most_days]
        for *own, later in rng.permutation(arcs)[:EACH]:
            rows, row, label = (
                details.rows_of(np.array(own)),
                details.first_row[later],
                f"r{len(truths)}",
            )
            r = details.records[rows]
            place = {"mjd_tt": r.mjd_tt, "ra": r.ra_deg, "dec": r.dec_deg, "station": r.station}
            rest = {"rmsRA": r.rms_ra, "rmsDec": r.rms_dec, "mag": r.magnitude, "band": r.band}
            parts.append({"object": np.full(len(r), label), **place, **rest})
            place = {"mjd_tt": seen.mjd_tt[row], "ra": seen.ra[row], "dec": seen.dec[row]}
            kind = f"{name}, {count} night{'s' * (count > 1)}"
            truths.append({"object": label, "station": seen.station[row], "kind": kind, **place})
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}, truths


def costs():
    """With the kernels compiled. A hopeless object is unrelated tracklets under one name."""
    require_data()
    inputs = {path.name: path for path in sorted((DATA / "cases" / "fit").iterdir())}
    del inputs["link_flyby.obs.gz"]
    for count in (5, 40, 400):
        for cadence in ("fortnight", "years"):
            table = kl.simulate(0, unrelated=count, cadence=cadence, seed=count).observations
            inputs[f"hopeless, {count} in {cadence}"] = table.append_column(
                "object", [["x"] * len(table)]
            )
    for name, given in inputs.items():
        kl.fit(given, progress=False)
        start = time.perf_counter()
        quality = kl.fit(given, progress=False)["quality"].to_pylist()
        seconds = time.perf_counter() - start
        print(
            f"{name:28}{seconds:6.1f} s {seconds / baseline_seconds() / 1e6:5.2f} million solves",
            *quality,
        )


if __name__ == "__main__":
    jobs = {
        "invented": lambda: judge(*invent(30, seed=0)),
        "real": lambda: judge(*real_arcs()),
        "costs": costs,
    }
    for job in sys.argv[1:] or jobs:
        jobs[job]()
