"""How real tracklets scatter about their lines, in units of their station's default error."""

from collections import defaultdict

import numpy as np
from common import observations_of, require_data
from scipy.special import chdtri

import keplink_jax as kl
from keplink_jax.api.observations import as_internal
from keplink_jax.kernels.fits.tracklet import fit_tracklet

SHARES, FEWEST = (0.5, 0.9, 0.99), 300

require_data()
found = defaultdict(list)
for name in ("pairs", "years", "fit"):
    observations = kl.read_observations(observations_of(name))
    details = as_internal(observations)
    for size in (3, 4):
        chosen = np.flatnonzero((details.size == size) & details.by_default[details.first_row])
        rows = details.rows_of(chosen).reshape(-1, size)
        line = fit_tracklet(np, details.for_kernels(rows), np.ones(len(rows), int))
        for station, chi2 in zip(observations.station[rows[:, 0]], line.chi2.sum(1), strict=True):
            found[station].append((chi2, 2 * size - 4))
for station, own in sorted(found.items()):
    if len(own) >= FEWEST:
        chi2, freedom = np.transpose(own)
        ratios = [np.quantile(chi2 / chdtri(freedom, 1 - share), share) ** 0.5 for share in SHARES]
        print(station, len(own), "tracklets:", *np.round(ratios, 2))
