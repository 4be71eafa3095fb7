"""After the search: linkages take up lone detections, and compete for loose ones.

This needs a table of its own. There each loose detection is a member by itself, so no two members
share one, and `conflicts` can award them as it does tracklets.
"""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from keplink_jax.astrometry.observations import (
    Observations,
    details_of,
    regrouped,
    with_station_errors,
)
from keplink_jax.astrometry.weights import StationErrors
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.fits.splits import ChanceDensity
from keplink_jax.kernels.numerics.sphere import sky_basis
from keplink_jax.runtime.groups import Ragged
from keplink_jax.search import thresholds
from keplink_jax.search.close_approaches import CloseForecaster
from keplink_jax.search.growth import grow
from keplink_jax.search.linkage import Linkage, Misfit, Proposal, fit_linkages, is_confirmable
from keplink_jax.search.pruning import prune
from keplink_jax.search.rounds import Searched
from keplink_jax.tracking.density import SKY_NEIGHBOURS, sky_density
from keplink_jax.tracking.table import TrackletTable


class Gathered(NamedTuple):
    tracklets: TrackletTable
    linkages: list[Linkage]


class _Units(NamedTuple):
    tracklets: TrackletTable
    of_detection: Int[np.ndarray, "rows"]  # for each row as read that is in the table


def _units(
    read: Observations, free: np.ndarray, searched: TrackletTable, linkages: Sequence[Linkage]
) -> _Units:
    """The linkages' tracklets that are not loose, and every detection that could be gathered."""
    details, old = details_of(read), details_of(searched.stated)
    members = Ragged.of([linkage.members for linkage in reversed(linkages)]).values
    moving = np.full(len(read), np.nan)  # by the best linkage that has it
    moving[old.detection[old.rows_of(searched.source[members])]] = np.repeat(
        searched.chance.moving[members], searched.size[members]
    )
    is_original, named = details.detection == np.arange(len(read)), read.tracklets != ""
    lone = (details.loose | (details.size == 1)[read.tracklet]) & is_original & named[read.tracklet]
    lone = np.concatenate([np.flatnonzero(lone), free])
    fixed = np.flatnonzero(~details.loose[details.first_row] & (details.size > 1))
    first = np.concatenate([lone, details.first_row[fixed]])
    sight = sky_basis(read.ra[first], read.dec[first]).sight
    density = np.log(sky_density(sight, SKY_NEIGHBOURS)) if len(lone) else np.zeros(len(first))

    linked = np.isfinite(moving[details.first_row[fixed]])
    kept, fixed = np.append(np.ones(len(lone), bool), linked), fixed[linked]
    groups = Ragged(
        values=np.concatenate([lone, details.rows_of(fixed)]),
        length=np.concatenate([np.ones(len(lone), np.int64), details.size[fixed]]),
    )
    units = regrouped(read, groups, read.tracklets[read.tracklet[first[kept]]])
    tracklets = TrackletTable(units, chance=ChanceDensity(moving[first[kept]], density[kept]))
    of_detection = np.zeros(len(read), np.int64)
    of_detection[groups.values] = np.argsort(tracklets.source)[groups.owner]
    return _Units(tracklets, of_detection)


def _proposals(
    units: _Units, searched: TrackletTable, linkages: Sequence[Linkage]
) -> list[Proposal]:
    old, members = details_of(searched.stated), Ragged.of([own.members for own in linkages])
    new = units.of_detection[old.detection[old.rows_of(searched.source[members.values])]].tolist()
    ends = np.cumsum(members.reduce(np.add, searched.size)).tolist()
    anchors = np.array([own.anchor for own in linkages])
    moved = units.of_detection[old.detection[searched.first_row[anchors]]]
    # The two epochs are hours apart at most, and the fit mends what a straight line misses.
    state = np.array([own.state for own in linkages])
    wait = units.tracklets.epoch[moved] - searched.epoch[anchors]
    state[:, POSITION] += state[:, VELOCITY] * wait[:, None]
    return [
        Proposal(sorted(set(new[begin:end])), anchor, own)
        for begin, end, anchor, own in zip([0, *ends], ends, moved.tolist(), state, strict=False)
    ]


def _outliers(tracklets: TrackletTable, fit: Linkage | Misfit) -> Sequence[int]:
    """The members that it is better without. An outlier in a given tracklet stays, marked."""
    if isinstance(fit, Misfit):
        return fit.culprits
    if not fit.rejected.any():
        return ()
    members = np.array(fit.members)
    size = tracklets.size[members]
    return members[(size == 1) & fit.rejected[np.cumsum(size) - 1]].tolist()


def _without_outliers(
    tracklets: TrackletTable, proposals: Sequence[Proposal], fits: Sequence[Linkage | Misfit]
) -> list[Linkage]:
    """Fitted again until none is left. Those with too few nights or no good fit are dropped."""
    clean: list[Linkage] = []
    while proposals:
        again = []
        for proposal, fit in zip(proposals, fits, strict=True):
            if outliers := _outliers(tracklets, fit):
                rest = [member for member in proposal.members if member not in outliers]
                if tracklets.nights(rest) >= thresholds.CANDIDATE_NIGHTS:
                    again.append(proposal._replace(members=rest))
            elif isinstance(fit, Linkage):
                clean.append(fit)
        proposals, fits = again, fit_linkages(tracklets, again)
    return clean


def _pruned(tracklets: TrackletTable, linkages: Sequence[Linkage]) -> list[Linkage]:
    """Among lone detections, three sure nights are worth more than those and a doubtful fourth."""
    has_lone = ~Ragged.of([own.members for own in linkages]).reduce(np.minimum, tracklets.has_rate)
    return [
        *prune(tracklets, list(compress(linkages, has_lone)), thresholds.CANDIDATE_NIGHTS),
        *prune(tracklets, list(compress(linkages, ~has_lone))),
    ]


def _refitted(
    tracklets: TrackletTable,
    proposals: Sequence[Proposal],
    searched_with: Mapping[str, StationErrors],
) -> list[Linkage]:
    """A comet or a bright object scatters more than its station, so it keeps the old errors."""
    fitted = _without_outliers(tracklets, proposals, fit_linkages(tracklets, proposals))
    held = {member for linkage in fitted for member in linkage.members}
    lost = [own for own in proposals if held.isdisjoint(own.members)]
    if not lost or not searched_with:
        return fitted
    fits = fit_linkages(tracklets, lost, with_station_errors(tracklets.observations, searched_with))
    good = [fit for fit in fits if isinstance(fit, Linkage)]
    return fitted + [linkage for linkage in good if is_confirmable(tracklets, linkage)]


def gather(observations: Observations, searched: Searched) -> Gathered:
    """The linkages that the search settled, with the errors that it learned."""
    read, old = with_station_errors(observations, searched.errors), searched.tracklets
    found = [item.linkage for item in searched.settled]
    units = _units(read, searched.grouped.free, old, found)
    before = {code: searched.assumed_for(code) for code in searched.learned}
    tracklets = units.tracklets
    fitted = _pruned(tracklets, _refitted(tracklets, _proposals(units, old, found), before))
    if fitted and not tracklets.has_rate.all():
        grown = grow(CloseForecaster(tracklets, ~tracklets.has_rate), fitted)
        as_they_are = [linkage.with_members(linkage.members) for linkage in grown]
        fitted = _pruned(tracklets, _without_outliers(tracklets, as_they_are, grown))
    return Gathered(tracklets, fitted)
