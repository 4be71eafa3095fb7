"""Searches in which there is nothing true to find, or nothing true across years."""

import numpy as np
from common import DATA, observations_of, require_data

import keplink_jax as kl
from keplink_jax.io.simple_table import read_truth

require_data()


def relink(obs, days=0.0, ra=0.0, dec=0.0):
    table = {"tracklet": obs.tracklets[obs.tracklet], "station": obs.station, "mjd_tt": obs.mjd_tt + days}
    return kl.link(kl.read_observations({**table, "ra_rad": (obs.ra + ra) % (2 * np.pi), "dec_rad": obs.dec + dec}))


years = kl.read_observations(observations_of("years"))
for seed in range(3):
    rng = np.random.default_rng(seed)
    size, bearing = (rng.uniform(*span, len(years.tracklets)) for span in (np.radians([1, 3]), (0, 2 * np.pi)))
    east = size * np.sin(bearing) / np.cos(kl.attributables(years).angles[:, 1])
    moved = relink(years, ra=east[years.tracklet], dec=(size * np.cos(bearing))[years.tracklet])
    print(f"years, each tracklet moved by 1 to 3 degrees, seed {seed}: {moved}", flush=True)

# Whole years keep the geometry and every short arc, and break each link between labelled and unlabelled tracklets.
archive = kl.read_observations(observations_of("archive"))
labelled = {row["tracklet"] for row in read_truth(DATA / "archive" / "truth.csv").to_pylist() if row["object"]}
shifted = np.array([name in labelled for name in archive.tracklets])[archive.tracklet]
for count in (1, -2, 3):
    result = relink(archive, days=365.0 * count * shifted)
    kinds = {}
    for row in result.members.to_pylist():
        kinds.setdefault(row["linkage"], set()).add(row["tracklet"] in labelled)
    mixed = [
        row for row in result.linkages.to_pylist() if len(kinds[row["linkage"]]) > 1 and row["status"] == "confirmed"
    ]
    odds = [round(row["log_odds"], 1) for row in mixed]
    print(f"archive, labelled tracklets moved by {count} years: {result}; log odds of false ones: {odds}", flush=True)
