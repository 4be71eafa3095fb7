"""What the input says is one object already: an earlier run's linkages, and designated objects."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from keplink_jax.astrometry.checks import check_records
from keplink_jax.astrometry.records import Ledger, Records, Source
from keplink_jax.data.assembly import reassembled
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.grouping import SAME_PLACE
from keplink_jax.data.linkages import Linkages, OrbitGuesses
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.results.link_result import LinkResult, orbits_of, owners_of, records_of
from keplink_jax.io.tabular.arrow import arrow_digest
from keplink_jax.kernels.constants import DAY_S
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.orbits.determination.attempts import as_guesses, determine
from keplink_jax.runtime.groups import Ragged, best_in_group
from keplink_jax.search.grow.close_approaches import CloseForecaster
from keplink_jax.search.grow.fitting import fit_linkages
from keplink_jax.search.grow.growth import grow_and_prune

EARLIER_NAME = "the earlier run's residuals"
_OBJECTS_AT_ONCE = 200  # bounds the memory for their first guesses


def same_detections(wanted: Records, among: Records) -> np.ndarray:
    """The row of each, or -1. Another format may have rounded it, so its id would not do."""

    def points(records: Records) -> np.ndarray:
        return np.column_stack([records.sight() / SAME_PLACE, records.mjd_utc * DAY_S])

    tree = KDTree(points(among), balanced_tree=False, compact_nodes=False)
    distance, row = tree.query(points(wanted), distance_upper_bound=1.0)
    return np.where(np.isfinite(distance), row, -1)


def with_earlier_detections(new: DetectionTable, earlier: LinkResult | None) -> DetectionTable:
    """The new detections, and the earlier linkages' tracklets that are not among them.

    A detection that is given again without a name stays in the tracklet that it had.
    """
    if earlier is None:
        return new
    source = Source(EARLIER_NAME, arrow_digest(earlier.residuals), "row")
    ledger, old = Ledger(sources=[*new.sources, source]), records_of(earlier, EARLIER_NAME)
    old.source[:] = ledger.current
    twin, unnamed = same_detections(old, new.records), new.records.unnamed
    present = set(old.track_id[(twin >= 0) & ~unnamed[twin]])
    absent = np.array([name not in present for name in old.track_id], bool)
    old = check_records(old[absent], new.stations, ledger)
    ledger.stop_if_bad()
    # Keyed by their present names, the tracklets keep them, unless an old and a new one share one.
    keyed = new.keyed_records()[~(unnamed & np.isin(np.arange(len(new)), twin))]
    return reassembled(new, Records.concatenate([keyed, old]), [source])


def earlier_guesses(tracklets: TrackletTable, earlier: LinkResult | None) -> OrbitGuesses:
    """Each earlier linkage's tracklets in the table, with its orbit moved to the nearest one."""
    if earlier is None:
        return as_guesses([])
    rows = same_detections(records_of(earlier, EARLIER_NAME), tracklets.stated.records)
    member = np.argsort(tracklets.source)[tracklets.stated.tracklet[rows]]
    orbits = orbits_of(earlier)
    moving = tracklets.has_rate[member]
    members = Ragged.sets(owners_of(earlier)[moving], member[moving], len(earlier.linkages))
    enough = members.length > 2
    members, orbits = members[enough], Orbit(orbits.state[enough], orbits.epoch[enough])
    wait = np.abs(tracklets.epoch[members.values] - orbits.epoch[members.owner])
    anchor = members.values[best_in_group(members.owner, wait)]
    return OrbitGuesses.from_epochs(tracklets, members, anchor, orbits)


def _designated(tracklets: TrackletTable) -> Ragged:
    """The tracklets with a rate under each designation, by its number."""
    own = np.flatnonzero((tracklets.designation >= 0) & tracklets.has_rate)
    return Ragged.sets(tracklets.designation[own], own, tracklets.designation.max() + 1)


def _all_orbits(tracklets: TrackletTable, groups: Sequence[Sequence[int]]) -> OrbitGuesses:
    """Every orbit that fits each group, since a further tracklet may tell which is right."""
    objects, attempts = [np.array(own) for own in groups], []
    for k in range(0, len(objects), _OBJECTS_AT_ONCE):
        found = determine(tracklets, objects[k : k + _OBJECTS_AT_ONCE])
        attempts += [attempt for own in found for attempt in own.solutions]
    return as_guesses(attempts)


def designated_guesses(tracklets: TrackletTable) -> OrbitGuesses:
    objects = _designated(tracklets)
    return _all_orbits(tracklets, objects[tracklets.nights(objects) > 1].lists())


def complete_designations(tracklets: TrackletTable, linkages: Linkages) -> Linkages:
    """Fit a linkage that holds part of a designation with the rest of it, however far that lies."""
    members, designation = linkages.members, tracklets.designation[linkages.members.values]
    held = Ragged.sets(members.owner[designation >= 0], designation[designation >= 0], len(members))
    rest = _designated(tracklets)[held.values]
    unions = members.union(Ragged.sets(held.owner[rest.owner], rest.values, len(members)))
    unions = unions[unions.length > members.length]
    _, distinct = np.unique(tracklets.ids_of(unions), return_index=True)
    guesses = _all_orbits(tracklets, unions[distinct].lists())
    if not len(joined := fit_linkages(tracklets, guesses).passed):
        return linkages
    grown = grow_and_prune(CloseForecaster(tracklets, tracklets.is_searched), joined)
    return Linkages.concatenate([grown, linkages])
