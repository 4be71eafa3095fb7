"""Tracklets that come under one of the MPC's designations are one object from the start."""

from collections.abc import Sequence

import numpy as np

from keplink_jax.orbits.determination import determine
from keplink_jax.runtime.groups import runs
from keplink_jax.search.close_approaches import CloseForecaster
from keplink_jax.search.conflicts import Settled, settle
from keplink_jax.search.growth import grow
from keplink_jax.search.linkage import Linkage, Proposal, fit_linkages
from keplink_jax.search.pruning import prune
from keplink_jax.tracking.table import TrackletTable

_AT_ONCE = 200  # objects; bounds the memory for their first guesses


def _designated(tracklets: TrackletTable) -> dict[int, np.ndarray]:
    """The tracklets with a rate under each designation, by its number."""
    own = np.flatnonzero((tracklets.designation >= 0) & tracklets.has_rate)
    own = own[np.argsort(tracklets.designation[own], kind="stable")]
    return {
        int(tracklets.designation[own[run.start]]): own[run]
        for run in runs(tracklets.designation[own])
    }


def _proposals(tracklets: TrackletTable, groups: Sequence[np.ndarray]) -> list[Proposal]:
    """Every orbit that fits each group, since a further tracklet may tell which is right."""
    found = (
        own
        for k in range(0, len(groups), _AT_ONCE)
        for own in determine(tracklets, groups[k : k + _AT_ONCE])
    )
    return [Proposal(fit.members, fit.anchor, fit.state) for own in found for fit in own.solutions]


def designated_proposals(tracklets: TrackletTable) -> list[Proposal]:
    groups = [own for own in _designated(tracklets).values() if tracklets.nights(own) > 1]
    return _proposals(tracklets, groups)


def with_whole_designations(tracklets: TrackletTable, settled: Sequence[Settled]) -> list[Settled]:
    """A linkage that holds part of a designation is fitted with the rest, however far that lies."""
    designated, unions = _designated(tracklets), {}
    for members in (item.linkage.members for item in settled) if designated else ():
        held = set(tracklets.designation[list(members)].tolist()) & designated.keys()
        union = np.unique(np.concatenate([members, *(designated[k] for k in held)]))
        if len(union) > len(members):
            unions[tuple(union)] = union
    fits = fit_linkages(tracklets, _proposals(tracklets, list(unions.values())))
    if not (joined := [fit for fit in fits if isinstance(fit, Linkage)]):
        return list(settled)
    grown = prune(tracklets, grow(CloseForecaster(tracklets, tracklets.has_rate), joined))
    return settle(tracklets, [*grown, *(item.linkage for item in settled)])
