"""Taking up the linkages of an earlier run beside new observations."""

from collections import defaultdict

import numpy as np
from scipy.spatial import KDTree

from keplink_jax.astrometry.checks import check_records
from keplink_jax.astrometry.observations import Observations, details_of, keyed_records
from keplink_jax.astrometry.records import Ledger, Records, Source
from keplink_jax.io.results.link_result import LinkResult, orbits_of, owners_of, records_of
from keplink_jax.io.tabular.arrow import arrow_digest
from keplink_jax.kernels.constants import DAY_S
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.numerics.sphere import sky_basis
from keplink_jax.search.linkage import Proposal
from keplink_jax.tracking.assembly import reassembled
from keplink_jax.tracking.grouping import SAME_PLACE
from keplink_jax.tracking.table import TrackletTable

_NAME = "the earlier run's residuals"


def _same_detections(wanted: Records, among: Records) -> np.ndarray:
    """The row of each, or -1. Names may have changed, so go by the place and by the second."""

    def points(records: Records) -> np.ndarray:
        sight = sky_basis(np.radians(records.ra_deg), np.radians(records.dec_deg)).sight
        return np.column_stack([sight / SAME_PLACE, records.mjd_utc * DAY_S])

    distance, row = KDTree(points(among)).query(points(wanted), distance_upper_bound=1.0)
    return np.where(np.isfinite(distance), row, -1)


def with_earlier_detections(new: Observations, earlier: LinkResult) -> Observations:
    """The new observations, and the earlier linkages' tracklets that are not among them.

    A detection that is given again without a name stays in the tracklet that it had.
    """
    details = details_of(new)
    source = Source(_NAME, arrow_digest(earlier.residuals), "row")
    ledger = Ledger(sources=[*details.sources, source])
    old = records_of(earlier, _NAME)
    old.source[:] = ledger.current
    twin, unnamed = _same_detections(old, details.records), details.records.unnamed
    present = set(old.track_id[(twin >= 0) & ~unnamed[twin]])
    absent = np.array([name not in present for name in old.track_id], bool)
    old = check_records(old[absent], details.stations, ledger)
    ledger.stop_if_bad()
    # Keyed by their present names, the tracklets keep them, unless an old and a new one share one.
    keyed = keyed_records(new)
    keyed = keyed[~(unnamed & np.isin(np.arange(len(keyed)), twin))]
    return reassembled(new, Records.concatenate([keyed, old]), [source])


def earlier_proposals(tracklets: TrackletTable, earlier: LinkResult) -> list[Proposal]:
    """Each earlier linkage's tracklets in the table, with its orbit moved to the nearest one."""
    observations = tracklets.stated
    rows = _same_detections(records_of(earlier, _NAME), details_of(observations).records)
    member = np.argsort(tracklets.source)[observations.tracklet[rows]]
    members: dict[int, set[int]] = defaultdict(set)
    for owner, tracklet in zip(owners_of(earlier).tolist(), member.tolist(), strict=True):
        if tracklets.has_rate[tracklet]:
            members[owner].add(tracklet)
    proposals = []
    for k, (state, epoch) in enumerate(zip(*orbits_of(earlier), strict=True)):
        if len(own := sorted(members[k])) > 2:
            anchor = own[int(np.abs(tracklets.epoch[own] - epoch).argmin())]
            # The two epochs are hours apart at most, and the fit mends what a straight line misses.
            moved = np.array(state)
            moved[POSITION] += state[VELOCITY] * (tracklets.epoch[anchor] - epoch)
            proposals.append(Proposal(own, anchor, moved))
    return proposals
