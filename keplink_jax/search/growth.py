"""Growing linkages until they hold all their object's tracklets."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.runtime.groups import Ragged
from keplink_jax.search import thresholds
from keplink_jax.search.attribution import Forecaster
from keplink_jax.search.linkage import Linkage, Misfit, fit_linkages
from keplink_jax.tracking.table import TrackletTable


class _Offer(NamedTuple):
    tracklet: int
    odds: float


@dataclass
class _Growing:
    linkage: Linkage
    refused: set[int] = field(default_factory=set)
    at_once: int = 1 << 20  # the most to add in one fit; it halves when a fit cannot say who failed
    matches: list[_Offer] | None = None  # best first; None until this orbit has had its forecast

    def next_members(self, tracklets: TrackletTable) -> list[int]:
        """All the tracklets that are nearly certain, or else the likeliest one."""
        if not self.matches:
            return []
        members = self.linkage.members
        patience = thresholds.MOST_REFUSALS + len(members) // thresholds.MEMBERS_PER_REFUSAL
        if len(self.refused) >= patience:
            return []
        chosen: list[int] = []
        for tracklet, odds in self.matches:
            needed = thresholds.SURE_ODDS if chosen else thresholds.WORTH_A_FIT_ODDS
            if odds < needed or len(chosen) == self.at_once:
                break
            clashes = _same_exposures(tracklets, tracklet, [*members, *chosen])
            if not clashes and tracklet not in self.refused:
                chosen.append(tracklet)
        return chosen

    def take(self, new: list[int], fit: Linkage | Misfit) -> None:
        """Keep the fit with the `new` members, or refuse those to blame, or try fewer next time."""
        if isinstance(fit, Misfit):
            weak = list(fit.culprits)
        else:
            weak = list(
                compress(fit.members, (fit.member_odds <= thresholds.CONFIRM_ODDS).tolist())
            )
        blamed = set(new).intersection(weak)
        if isinstance(fit, Linkage) and not blamed:
            self.linkage, self.matches, self.at_once = fit, None, 2 * self.at_once
        elif len(new) == 1 or 0 < 2 * len(blamed) <= len(new):
            self.refused.update(blamed or new)
        else:
            self.at_once = len(new) // 2


class _Trial(NamedTuple):
    item: _Growing
    new: list[int]

    @property
    def members(self) -> list[int]:
        return [*self.item.linkage.members, *self.new]


def _same_exposures(tracklets: TrackletTable, tracklet: int, others: list[int]) -> bool:
    """An object is in one place at a time."""
    begins, ends, station = tracklets.begins.item, tracklets.ends.item, tracklets.station.item
    begin, end, own = begins(tracklet), ends(tracklet), station(tracklet)
    return any(ends(k) >= begin and begins(k) <= end and station(k) == own for k in others)


def uncertain_orbits(linkages: Sequence[Linkage]) -> UncertainOrbit:
    return UncertainOrbit(
        anchor=np.array([linkage.anchor for linkage in linkages]),
        state=np.array([linkage.state for linkage in linkages]),
        factor=np.array([linkage.factor for linkage in linkages]),
    )


def _make_offers(forecaster: Forecaster, growing: list[_Growing]) -> None:
    matches = forecaster.in_n_body(uncertain_orbits([item.linkage for item in growing]))
    members = Ragged.of([item.linkage.members for item in growing])
    count = len(forecaster.tracklets)
    known = members.owner * count + members.values
    matches = matches[~np.isin(matches.orbit * count + matches.tracklet, known)]
    matches = matches[np.lexsort((matches.tracklet, -matches.odds, matches.orbit))]
    offered = list(map(_Offer, matches.tracklet.tolist(), matches.odds.tolist()))
    edges = np.searchsorted(matches.orbit, np.arange(len(growing) + 1)).tolist()
    for item, (begin, end) in zip(growing, pairwise(edges), strict=True):
        item.matches = offered[begin:end]


def _uncontained(groups: Sequence[Sequence[int]], reach: Sequence[Sequence[int]]) -> list[int]:
    """The groups that do not lie within the reach of one before them that is itself kept."""
    kept: list[int] = []
    reaching: dict[int, list[set[int]]] = defaultdict(list)
    for k, group in enumerate(groups):
        if not any(wider.issuperset(group) for wider in reaching.get(group[0], ())):
            kept.append(k)
            own = set(reach[k])
            for member in own:
                reaching[member].append(own)
    return kept


def grow(forecaster: Forecaster, linkages: Sequence[Linkage]) -> list[Linkage]:
    """A forecast proposes tracklets, and an n-body fit with them decides.

    An object seen on many nights has many seeds. One grows while those in its reach wait, and then
    vanish in it.
    """
    tracklets, items = forecaster.tracklets, [_Growing(linkage) for linkage in linkages]
    while True:
        items.sort(key=lambda item: -len(item.linkage.members))
        members = [item.linkage.members for item in items]
        items = [items[k] for k in _uncontained(members, reach=members)]
        if stale := [item for item in items if item.matches is None]:
            _make_offers(forecaster, stale)
        trials = [_Trial(item, new) for item in items if (new := item.next_members(tracklets))]
        if not trials:
            return [item.linkage for item in items]
        members = [trial.item.linkage.members for trial in trials]
        trials = [trials[k] for k in _uncontained(members, [trial.members for trial in trials])]
        proposals = [trial.item.linkage.with_members(trial.members) for trial in trials]
        for trial, fit in zip(trials, fit_linkages(tracklets, proposals), strict=True):
            trial.item.take(trial.new, fit)
