"""Searches in which there is nothing true to find, or nothing true across years."""

import numpy as np
from common import labels_of, observations_of, require_data

import keplink_jax as kl
from keplink_jax.kernels.gronchi.attributable import DEC

require_data()


def relink(obs, days=0.0, ra=0.0, dec=0.0):
    table = {
        "tracklet": obs.tracklets[obs.tracklet],
        "station": obs.station,
        "mjd_tt": obs.mjd_tt + days,
    }
    return kl.link(
        kl.read_observations(
            {**table, "ra_rad": (obs.ra + ra) % (2 * np.pi), "dec_rad": obs.dec + dec}
        )
    )


years = kl.read_observations(observations_of("years"))
for seed in range(3):
    rng = np.random.default_rng(seed)
    size, bearing = (
        rng.uniform(*span, len(years.tracklets)) for span in (np.radians([1, 3]), (0, 2 * np.pi))
    )
    east = size * np.sin(bearing) / np.cos(kl.attributables(years).angles[:, DEC])
    moved = relink(years, ra=east[years.tracklet], dec=(size * np.cos(bearing))[years.tracklet])
    print(f"years, each tracklet moved by 1 to 3 degrees, seed {seed}: {moved}", flush=True)

# Whole years keep the geometry and every short arc, and break each link between a labelled
# tracklet and an unlabelled one.
archive = kl.read_observations(observations_of("archive"))
labelled = {name for name, label in labels_of("archive").items() if label}
shifted = np.array([name in labelled for name in archive.tracklets])[archive.tracklet]
for count in (1, -2, 3):
    result = relink(archive, days=365.0 * count * shifted)
    kinds = {}
    for row in result.members.to_pylist():
        kinds.setdefault(row["linkage"], set()).add(row["tracklet"] in labelled)
    mixed = [
        row
        for row in result.linkages.to_pylist()
        if len(kinds[row["linkage"]]) > 1 and row["status"] == "confirmed"
    ]
    odds = [round(row["log_odds"], 1) for row in mixed]
    title = f"archive, labelled tracklets moved by {count} years"
    print(f"{title}: {result}; log odds of false ones: {odds}", flush=True)
