"""After the sweeps: linkages are fitted with the learned errors, and take up lone detections.

Formed tracklets compete for detections, so from here on each of their detections is a member by
itself. No two members then share one, and `conflicts.py` can award them as it does tracklets.
"""

import numpy as np
from scipy.spatial import KDTree

from keplink_jax.astrometry.weights import ErrorTable, FaintErrors
from keplink_jax.data.density import SKY_NEIGHBOURS, sky_density
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.linkages import Linkages, OrbitGuesses
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.fits.splits import ChanceDensity
from keplink_jax.kernels.numerics.sphere import sky_basis
from keplink_jax.runtime.groups import Ragged
from keplink_jax.search.form.forming import FormedTracklets
from keplink_jax.search.grow.close_approaches import CloseForecaster
from keplink_jax.search.grow.fitting import Fitted, fit_linkages, is_strong
from keplink_jax.search.grow.growth import grow
from keplink_jax.search.grow.pruning import prune
from keplink_jax.search.thresholds import (
    CANDIDATE_NIGHTS,
    CONFIRM_NIGHTS,
    SPARSE_GAP_DAYS,
    SPARSE_NIGHTS,
)

_COMMON_RATE = 0.005  # rad/day, as in the main belt


def _among_lone(time: np.ndarray, sight: np.ndarray, lone: int) -> np.ndarray:
    """For all after the first `lone`: whether enough of those are near to make a sparse track.

    Near is within the longest gap of such a track, and as far on the sky as is common in that time.
    """
    points = np.column_stack([sight / _COMMON_RATE, time])
    needed = SPARSE_NIGHTS - CANDIDATE_NIGHTS + 1
    tree, reach = KDTree(points[:lone], balanced_tree=False), 2 * SPARSE_GAP_DAYS
    apart, _ = tree.query(points[lone:], [needed], distance_upper_bound=reach)
    return np.isfinite(apart[:, 0])


def split_into_detections(
    tracklets: TrackletTable,
    linkages: Linkages,
    detections: DetectionTable,
    formed: FormedTracklets,
    assumed: ErrorTable,
    learned: ErrorTable,
    faint: FaintErrors,
) -> TrackletTable:
    """The final members: each detection that is free to join, and the given tracklets that are in
    a linkage or among such detections.

    With no such detection and no new errors, those are the tracklets as they are.
    """
    has_lone = len(formed.free) or tracklets.competes or not tracklets.has_rate.all()
    if not (has_lone or (len(learned) and len(linkages))):
        return tracklets
    read, members = detections.with_errors(assumed.updated(learned)), linkages.members.values[::-1]
    moving = np.full(len(read), np.nan)  # each detection's, by the first linkage that has it
    linked = tracklets.stated.original[tracklets.rows_of(members)]
    moving[linked] = np.repeat(tracklets.chance.moving[members], tracklets.size[members])
    is_original, named = read.original == np.arange(len(read)), read.names != ""
    lone = (read.regroupable | (read.size == 1)[read.tracklet]) & is_original & named[read.tracklet]
    lone = np.concatenate([np.flatnonzero(lone), formed.free])
    whole = np.flatnonzero(~read.regroupable[read.first_row] & (read.size > 1))
    first = np.concatenate([lone, read.first_row[whole]])
    sight = sky_basis(read.ra[first], read.dec[first]).sight
    density = np.log(sky_density(sight, SKY_NEIGHBOURS)) if len(lone) else np.zeros(len(first))

    wanted = np.isfinite(moving[read.first_row[whole]])
    if len(lone) and (among := _among_lone(read.mjd_tt[first], sight, len(lone)) & ~wanted).any():
        given = np.flatnonzero(tracklets.has_rate & ~tracklets.regroupable)
        first_rows = tracklets.stated.original[tracklets.first_row[given]]
        moving[first_rows] = tracklets.chance.moving[given]
        wanted |= among
    kept, whole = np.append(np.ones(len(lone), bool), wanted), whole[wanted]
    if not kept.any():
        return tracklets
    singles = Ragged(lone, np.ones(len(lone), np.int64))
    groups = Ragged.concatenate([singles, Ragged(read.rows_of(whole), read.size[whole])])
    split = read.regrouped(groups, read.names[read.tracklet[first[kept]]]).with_faint_errors(faint)
    return TrackletTable(split, chance=ChanceDensity(moving[first[kept]], density[kept]))


def _in_members(
    members: TrackletTable, tracklets: TrackletTable, linkages: Linkages
) -> OrbitGuesses:
    """The linkages of `tracklets`, as sets of the `members` that hold their detections."""
    member_of = np.zeros(members.stated.original.max() + 1, np.int64)
    member_of[members.stated.original] = np.argsort(members.source)[members.stated.tracklet]
    rows, original = tracklets.detections_of(linkages.members), tracklets.stated.original
    groups = Ragged.sets(rows.owner, member_of[original[rows.values]], len(rows))
    anchor = member_of[original[tracklets.first_row[linkages.anchor]]]
    return OrbitGuesses.from_epochs(members, groups, anchor, linkages.orbits(tracklets))


def _without_outliers(members: TrackletTable, guesses: OrbitGuesses, fitted: Fitted) -> Linkages:
    """Fitted again until no single detection is an outlier. One in a given tracklet stays, marked.

    Those with too few nights left, or with no good fit, are dropped.
    """
    clean = [Linkages.none()]
    while len(guesses):
        groups, size = guesses.members, members.size[guesses.members.values]
        rejected = (size == 1) & fitted.linkages.rejected.values[np.cumsum(size) - 1]
        unwanted = np.where(fitted.good[groups.owner], rejected, groups.is_in(fitted.outlying))
        rest = guesses.with_members(groups.where(~unwanted))
        has_outliers = groups.count(unwanted) > 0
        clean.append(fitted.linkages[fitted.good & ~has_outliers])
        guesses = rest[has_outliers & (members.nights(rest.members) >= CANDIDATE_NIGHTS)]
        fitted = fit_linkages(members, guesses)
    return Linkages.concatenate(clean)


def _pruned(members: TrackletTable, linkages: Linkages) -> Linkages:
    """Among lone detections, three sure nights are worth more than those and a doubtful fourth."""
    has_lone = ~linkages.members.reduce(np.minimum, members.has_rate)
    return prune(members, linkages, np.where(has_lone, CANDIDATE_NIGHTS, CONFIRM_NIGHTS))


def _grown(members: TrackletTable, linkages: Linkages, *, among: np.ndarray) -> Linkages:
    grown = grow(CloseForecaster(members, among), linkages)
    as_they_are = Fitted(grown, np.ones(len(grown), bool), Ragged.of([()] * len(grown)))
    return _without_outliers(members, grown, as_they_are)


def attach_lone_detections(
    members: TrackletTable,
    tracklets: TrackletTable,
    linkages: Linkages,
    assumed: ErrorTable,
    learned: ErrorTable,
) -> Linkages:
    """From linkages of `tracklets` to linkages of the `members` of `split_into_detections`."""
    if members is tracklets or not len(linkages):
        return linkages
    guesses = _in_members(members, tracklets, linkages)
    linkages = _without_outliers(members, guesses, fit_linkages(members, guesses))
    is_kept = np.isin(guesses.members.values, linkages.members.values)
    lost = guesses[guesses.members.count(is_kept) == 0]
    if len(lost) and len(learned):
        # A comet or a bright object scatters more than its station, so it keeps the old errors.
        before = ErrorTable(learned.station, assumed.of(learned.station))
        again = fit_linkages(members, lost, members.floored.with_errors(before)).passed
        linkages = Linkages.concatenate([linkages, again[is_strong(members, again)]])
    linkages = _pruned(members, linkages)
    if not len(linkages) or members.has_rate.all():
        return linkages
    return _pruned(members, _grown(members, linkages, among=~members.has_rate))


def refit_and_grow(members: TrackletTable, hoped: OrbitGuesses, held: OrbitGuesses) -> Linkages:
    """For linkages that were found before: each with the members `hoped` for, or else as `held`."""
    linkages = _without_outliers(members, hoped, fit_linkages(members, hoped))
    lost = held[held.members.count(np.isin(held.members.values, linkages.members.values)) == 0]
    again = _without_outliers(members, lost, fit_linkages(members, lost))
    if not len(linkages := _pruned(members, Linkages.concatenate([linkages, again]))):
        return linkages
    return _pruned(members, _grown(members, linkages, among=np.ones(len(members), bool)))


def add_sparse_linkages(
    members: TrackletTable, tracks: OrbitGuesses, linkages: Linkages
) -> Linkages:
    """Fit the sparse tracks, and give them their other detections."""
    if not len(new := _without_outliers(members, tracks, fit_linkages(members, tracks))):
        return linkages
    new = prune(members, _grown(members, new, among=np.ones(len(members), bool)))
    return Linkages.concatenate([linkages, new[members.nights(new.members) >= CONFIRM_NIGHTS]])
