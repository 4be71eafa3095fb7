"""Taking up the linkages of an earlier run beside new observations."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from keplink_jax.astrometry.observations import Observations, check_records, observe
from keplink_jax.astrometry.records import Ledger, Records, Source
from keplink_jax.astrometry.sky import sky_basis
from keplink_jax.io.arrow import arrow_digest
from keplink_jax.io.result import LinkResult
from keplink_jax.kernels.constants import ARCSEC, DAY_S
from keplink_jax.rows import factorize
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.linkage import Proposal

_NAME = "the earlier run's residuals"


def _same_detections(wanted: Records, among: Records) -> np.ndarray:
    """The row of each, or -1. Names may have changed, so go by time and place, within a format's rounding."""

    def points(r: Records) -> np.ndarray:
        sight = sky_basis(np.radians(r.ra_deg), np.radians(r.dec_deg))[0]
        return np.column_stack([sight / (0.3 * ARCSEC), r.mjd_utc * DAY_S])

    distance, row = KDTree(points(among)).query(points(wanted), distance_upper_bound=1.0)
    return np.where(np.isfinite(distance), row, -1)


def with_earlier_detections(new: Observations, earlier: LinkResult) -> Observations:
    """The new observations, and the earlier linkages' tracklets that are not among them."""
    ledger = Ledger(sources=[Source(*source) for source in new._sources])
    ledger.sources.append(Source(_NAME, arrow_digest(earlier.residuals), "row"))
    old = earlier._records(_NAME)
    old.source[:] = ledger.current
    present = set(old.track_id[_same_detections(old, new._records) >= 0])
    old = check_records(old[np.array([name not in present for name in old.track_id], bool)], new._stations, ledger)
    ledger.stop_if_bad()
    # Keyed by their present names, the tracklets keep them unless an old and a new one have the same.
    both = Records.concatenate([replace(new._records, track_id=new.tracklets[new.tracklet]), old])
    return replace(observe(both, new._stations, ledger), skipped=new.skipped, notes=new.notes)


def earlier_proposals(catalog: Catalog, earlier: LinkResult) -> list[Proposal]:
    """Each earlier linkage's tracklets in the catalog, with its orbit moved to the nearest of them."""
    obs = catalog.stated
    member = np.argsort(catalog.source)[obs.tracklet[_same_detections(earlier._records(_NAME), obs._records)]]
    names = np.concatenate([earlier.linkages["linkage"].to_numpy(), earlier.residuals["linkage"].to_numpy()])
    members: dict[int, set[int]] = {}
    for owner, tracklet in zip(factorize(names)[1][len(earlier.linkages) :].tolist(), member.tolist(), strict=True):
        members.setdefault(owner, set()).update([tracklet] if catalog.has_rate[tracklet] else [])
    proposals: list[Proposal] = []
    for k, (state, epoch) in enumerate(zip(*earlier._orbits(), strict=True)):
        if len(own := sorted(members.get(k, ()))) > 2:
            anchor = own[int(np.abs(catalog.epoch[own] - epoch).argmin())]
            # The two epochs are hours apart at most, and the fit that follows mends what a straight line misses.
            proposals.append((own, anchor, state + np.append(state[3:], np.zeros(3)) * (catalog.epoch[anchor] - epoch)))
    return proposals
