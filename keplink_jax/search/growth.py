"""Growing linkages until they hold all their object's tracklets."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from keplink_jax.runtime.groups import runs
from keplink_jax.search import thresholds
from keplink_jax.search.attribution import AnchoredOrbits, Forecaster
from keplink_jax.search.linkage import Linkage, Misfit, fit_linkages
from keplink_jax.tracklets.table import TrackletTable


class _Offer(NamedTuple):
    tracklet: int
    odds: float


@dataclass
class _Growing:
    linkage: Linkage
    refused: set[int] = field(default_factory=set)
    at_once: int = 1 << 20  # the most to add in one fit; it halves when a fit cannot say who failed
    offers: list[_Offer] | None = None  # best first; None until this orbit has had its forecast

    def next_members(self, tracklets: TrackletTable) -> list[int]:
        """All the tracklets that are nearly certain, or else the likeliest one."""
        members = self.linkage.members
        patience = thresholds.MOST_REFUSALS + len(members) // thresholds.MEMBERS_PER_REFUSAL
        if len(self.refused) >= patience:
            return []
        chosen: list[int] = []
        for tracklet, odds in self.offers or ():
            needed = thresholds.SURE_ODDS if chosen else thresholds.WORTH_A_FIT_ODDS
            if odds < needed or len(chosen) == self.at_once:
                break
            if tracklet in self.refused or _same_exposures(
                tracklets, tracklet, [*members, *chosen]
            ):
                continue
            chosen.append(tracklet)
        return chosen

    def take(self, new: list[int], fit: Linkage | Misfit) -> None:
        """Keep the fit with the `new` members, or refuse those to blame, or try fewer next time."""
        if isinstance(fit, Misfit):
            weak = list(fit.culprits)
        else:
            weak = np.array(fit.members)[fit.support <= thresholds.CONFIRM_ODDS].tolist()
        blamed = set(new).intersection(weak)
        if isinstance(fit, Linkage) and not blamed:
            self.linkage, self.offers, self.at_once = fit, None, 2 * self.at_once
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
    begins, ends, station = tracklets.begins, tracklets.ends, tracklets.station
    overlap = (begins[others] <= ends[tracklet]) & (ends[others] >= begins[tracklet])
    return bool((overlap & (station[others] == station[tracklet])).any())


def _make_offers(forecaster: Forecaster, growing: list[_Growing]) -> None:
    orbits = AnchoredOrbits(
        anchor=np.array([item.linkage.anchor for item in growing]),
        state=np.array([item.linkage.state for item in growing]),
        factor=np.array([item.linkage.factor for item in growing]),
    )
    matches = forecaster.in_n_body(orbits)
    matches = matches[np.lexsort((-matches.odds, matches.orbit))]
    for item in growing:
        item.offers = []
    for rows in runs(matches.orbit):
        item = growing[matches.orbit[rows.start]]
        offers = map(_Offer, matches.tracklet[rows].tolist(), matches.odds[rows].tolist())
        item.offers = [offer for offer in offers if offer.tracklet not in item.linkage.members]


def _uncontained(groups: Sequence[Sequence[int]], reach: Sequence[Sequence[int]]) -> list[int]:
    """The groups that do not lie within the reach of one before them that is itself kept."""
    kept: list[int] = []
    owners: dict[int, set[int]] = defaultdict(set)
    for k, group in enumerate(groups):
        if not set.intersection(*(owners[member] for member in group)):
            kept.append(k)
            for member in reach[k]:
                owners[member].add(k)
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
        if stale := [item for item in items if item.offers is None]:
            _make_offers(forecaster, stale)
        trials = [_Trial(item, new) for item in items if (new := item.next_members(tracklets))]
        if not trials:
            return [item.linkage for item in items]
        members = [trial.item.linkage.members for trial in trials]
        trials = [trials[k] for k in _uncontained(members, [trial.members for trial in trials])]
        proposals = [trial.item.linkage.with_members(trial.members) for trial in trials]
        for trial, fit in zip(trials, fit_linkages(tracklets, proposals), strict=True):
            trial.item.take(trial.new, fit)
