"""What final fits cost, and how often they add a force to ordinary objects.

python benchmarks/precise.py [costs] [ordinary]
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from common import DATA, labels_of, observations_of, require_data

import keplink_jax as kl
from keplink_jax.api.observations import as_internal
from keplink_jax.cli.benchmark import run_measured
from keplink_jax.runtime.baseline import baseline_seconds

FILES = {
    "Apophis": ["apophis.obs.gz", "apophis_radar.txt"],
    "Bennu": ["bennu.obs", "bennu_radar.txt"],
    "2009 BD": ["2009BD.rwo"],
    "Eros": ["eros.rwo.gz"],
    "3I/ATLAS": ["../formats/3I_ATLAS_ades.csv"],
}
ORDINARY, MOST_OF_EACH = ("years", "archive", "pairs", "distant", "month"), 400


def costs():
    """Of the second run of each command."""
    with tempfile.TemporaryDirectory() as folder:
        for name, files in FILES.items():
            paths = [DATA / "precise" / own for own in files]
            command = ["fit", *paths, "--out", Path(folder, "out.csv"), "--overwrite"]
            run_measured(*command)
            seconds, peak_gb, _ = run_measured(*command)
            millions = seconds / baseline_seconds() / 1e6
            print(f"{name:10}{seconds:6.1f} s {millions:5.2f} million solves {peak_gb:5.2f} GB")


def by_object(name):
    """A set's objects that have four tracklets or more, as seen from the ground."""
    seen, labels = as_internal(kl.read_observations(observations_of(name))), labels_of(name)
    chosen = [own for own, count in Counter(labels.values()).items() if own and count >= 4]
    objects = np.array([labels.get(own, "") for own in seen.names])[seen.tracklet]
    rows = np.isin(objects, chosen[:MOST_OF_EACH]) & (seen.records.frame == 0)
    r = seen.records[rows]
    place = {"mjd_tt": r.mjd_tt, "ra": r.ra_deg, "dec": r.dec_deg, "station": r.station}
    rest = {"rmsRA": r.rms_ra, "rmsDec": r.rms_dec, "mode": r.mode, "astCat": r.catalog}
    return {"object": objects[rows], **place, **rest}


def ordinary():
    for name in ORDINARY:
        rows = kl.fit(by_object(name), progress=False).to_pylist()
        pushed = [(row["object"], row["forces"]) for row in rows if row["a2_au_per_day2"]]
        good = sum(row["quality"] == "good" for row in rows)
        doubted = sum("may be missing" in row["reason"] for row in rows)
        print(f"{name:10}{len(rows):5} objects, {good} good, {doubted} doubted; forces: {pushed}")


if __name__ == "__main__":
    require_data()
    jobs = {"costs": costs, "ordinary": ordinary}
    for job in sys.argv[1:] or jobs:
        jobs[job]()
