"""What each real set holds, to compare a rebuilt one with: python benchmarks/sets.py [SET...]"""

import sys
from collections import Counter, defaultdict

import numpy as np
from common import DATA, SETS, observations_of, require_data, truth_of

import keplink_jax as kl
from keplink_jax.astrometry.timescales import iso_dates
from keplink_jax.search.thresholds import CONFIRM_NIGHTS


def dates(mjd):
    return " to ".join(iso_dates(np.array([mjd.min(), mjd.max()]), "D"))


def stations(codes):
    counts = Counter(codes)
    shares = (f"{code} {count / len(codes):.0%}" for code, count in counts.most_common(3))
    return f"{len(counts)} stations ({', '.join(shares)})"


def spread(values):
    """The 5th, 50th and 95th percentiles."""
    return " / ".join(f"{value:.4g}" for value in np.percentile(values, [5, 50, 95]))


def describe_truth(name, observations):
    rows, nights = truth_of(name).to_pylist(), defaultdict(set)
    for row in rows:
        nights[row["object"]].add(int(row["night"]))
    unknown = {
        row["tracklet"] for row in rows if not row["object"] or row["object"].startswith("lone")
    }
    objects = [
        sorted(seen) for label, seen in nights.items() if label and not label.startswith("lone")
    ]
    findable = [seen for seen in objects if len(seen) >= CONFIRM_NIGHTS]
    print(f"  {len(objects):,} labelled objects, {len(findable):,} of them findable, with")
    print(f"    nights {spread([len(seen) for seen in findable])}")
    print(f"    arcs of {spread([np.ptp(seen) for seen in findable])} days")
    print(f"    gaps of {spread(np.concatenate([np.diff(seen) for seen in findable]))} days")
    if unknown:
        own = np.isin(observations.tracklets, list(unknown))[observations.tracklet]
        where = f"{dates(observations.mjd_tt[own])}, {stations(observations.station[own])}"
        print(f"  {len(unknown):,} unlinked tracklets, {where}")


require_data()
print("a / b / c are the 5th, 50th and 95th percentiles")
for name in sys.argv[1:] or (*SETS, "pairs", "fit"):
    obs = kl.read_observations(observations_of(name))
    ra, dec = np.degrees(kl.attributables(obs).angles.T[:2])
    print(f"\n{name}: {len(obs.tracklets):,} tracklets, {len(obs):,} detections")
    print(f"  {dates(obs.mjd_tt)}, {stations(obs.station)}")
    print(f"  detections in a tracklet {spread(np.bincount(obs.tracklet))}")
    print(f"  right ascension {spread(ra)}, declination {spread(dec)} degrees")
    if (DATA / name / "truth.csv").exists():
        describe_truth(name, obs)
