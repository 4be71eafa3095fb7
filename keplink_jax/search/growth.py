"""Growing linkages until they hold all their object's tracklets, and cutting off what is not vouched for."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from keplink_jax.rows import runs
from keplink_jax.search.attribution import Forecaster, Orbits
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.linkage import CONFIRM_NIGHTS, CONFIRM_ODDS, Linkage, Misfit, Proposal, fit_linkages

_SURE_ODDS, _WORTH_A_FIT = 4.0, -1.0
_MOST_FAILURES = 4


@dataclass
class _Growing:
    linkage: Linkage
    refused: set[int] = field(default_factory=set)
    at_once: int = 1 << 20
    offers: list[tuple[int, float]] | None = None  # None until the current orbit has had its forecast

    def next_members(self, catalog: Catalog) -> list[int]:
        """All the tracklets that are nearly certain, or else the likeliest one."""
        chosen: list[int] = []
        for tracklet, odds in self.offers or ():
            if odds < _WORTH_A_FIT or (chosen and odds < _SURE_ODDS) or len(chosen) == self.at_once:
                break
            if tracklet not in self.refused and not _same_exposures(
                catalog, tracklet, [*self.linkage.members, *chosen]
            ):
                chosen.append(tracklet)
        return chosen

    def take(self, new: list[int], fit: Linkage | Misfit) -> None:
        weak = fit.culprits if isinstance(fit, Misfit) else np.array(fit.members)[fit.support <= CONFIRM_ODDS].tolist()
        blamed = set(new).intersection(weak)
        if isinstance(fit, Linkage) and not blamed:
            self.linkage, self.offers, self.at_once = fit, None, 2 * self.at_once
        elif len(new) == 1 or 0 < 2 * len(blamed) <= len(new):
            self.refused.update(blamed or new)
        else:
            self.at_once = len(new) // 2


def _same_exposures(catalog: Catalog, tracklet: int, others: list[int]) -> bool:
    """An object is in one place at a time."""
    c = catalog
    overlap = (c.begins[others] <= c.ends[tracklet]) & (c.ends[others] >= c.begins[tracklet])
    return bool((overlap & (c.station[others] == c.station[tracklet])).any())


def _make_offers(forecaster: Forecaster, growing: list[_Growing]) -> None:
    columns = (np.array([getattr(item.linkage, name) for item in growing]) for name in ("anchor", "state", "factor"))
    orbit, tracklet, odds = forecaster.attribute_perturbed(Orbits(*columns))
    order = np.lexsort((-odds, orbit))
    for item in growing:
        item.offers = []
    for rows in (order[part] for part in runs(orbit[order])):
        item = growing[orbit[rows[0]]]
        offers = zip(tracklet[rows].tolist(), odds[rows].tolist(), strict=True)
        item.offers = [offer for offer in offers if offer[0] not in item.linkage.members]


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


def grow(catalog: Catalog, forecaster: Forecaster, linkages: Sequence[Linkage]) -> list[Linkage]:
    """A forecast proposes tracklets, and an n-body fit with them decides.

    An object seen on many nights has many seeds. One grows while those in its reach wait, and then vanish in it.
    """
    items = [_Growing(linkage) for linkage in linkages]
    while True:
        items.sort(key=lambda item: -len(item.linkage.members))
        members = [item.linkage.members for item in items]
        items = [items[k] for k in _uncontained(members, members)]
        if stale := [item for item in items if item.offers is None]:
            _make_offers(forecaster, stale)
        hopeful = [item for item in items if len(item.refused) < _MOST_FAILURES + len(item.linkage.members) // 4]
        trials = [(item, new) for item in hopeful if (new := item.next_members(catalog))]
        if not trials:
            return [item.linkage for item in items]
        reach = [[*item.linkage.members, *new] for item, new in trials]
        chosen = _uncontained([item.linkage.members for item, _ in trials], reach)
        fits = fit_linkages(catalog, [with_members(trials[k][0].linkage, reach[k]) for k in chosen])
        for k, fit in zip(chosen, fits, strict=True):
            trials[k][0].take(trials[k][1], fit)


def is_confirmable(catalog: Catalog, linkage: Linkage) -> bool:
    return linkage.weakest >= CONFIRM_ODDS and catalog.nights(linkage.members) >= CONFIRM_NIGHTS


def with_members(linkage: Linkage, members: Sequence[int]) -> Proposal:
    return members, linkage.anchor, linkage.state


def _stronger_part(linkage: Linkage) -> Sequence[int]:
    members = linkage.members
    if linkage.support.min() <= linkage.cuts.min() + 1:
        return np.delete(members, linkage.support.argmin()).tolist()
    cut = int(linkage.cuts.argmin()) + 1
    return max(members[:cut], members[cut:], key=len)


def prune(catalog: Catalog, linkages: Sequence[Linkage]) -> list[Linkage]:
    """Cut each linkage at its weak joints, where that leaves enough nights to confirm."""
    result, changed = list(linkages), list(range(len(linkages)))
    while changed:
        parts = {k: _stronger_part(result[k]) for k in changed if result[k].weakest < CONFIRM_ODDS}
        parts = {k: part for k, part in parts.items() if catalog.nights(part) >= CONFIRM_NIGHTS}
        fits = fit_linkages(catalog, [with_members(result[k], part) for k, part in parts.items()])
        changed = []
        for k, fit in zip(parts, fits, strict=True):
            if isinstance(fit, Linkage):
                result[k] = fit
                changed.append(k)
    return result
