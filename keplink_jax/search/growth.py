"""Growing linkages until they hold all their object's tracklets, and cutting off what is not vouched for."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from keplink_jax.rows import runs
from keplink_jax.search.attribution import Forecaster, Orbits
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.linkage import CONFIRM_NIGHTS, CONFIRM_ODDS, Linkage, Proposal, fit_linkages

_SURE_ODDS, _WORTH_A_FIT = 4.0, -1.0
_MOST_FAILURES = 4


@dataclass
class _Growing:
    linkage: Linkage
    refused: set[int] = field(default_factory=set)
    one_by_one: bool = False
    offers: list[tuple[int, float]] | None = None  # None until the current orbit has had its forecast

    def next_members(self, catalog: Catalog) -> list[int]:
        """All the tracklets that are nearly certain, or else the likeliest one."""
        chosen: list[int] = []
        for tracklet, odds in self.offers or ():
            if odds < _WORTH_A_FIT or (chosen and (self.one_by_one or odds < _SURE_ODDS)):
                break
            if tracklet not in self.refused and not _same_exposures(
                catalog, tracklet, [*self.linkage.members, *chosen]
            ):
                chosen.append(tracklet)
        return chosen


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


def grow(catalog: Catalog, forecaster: Forecaster, linkages: Sequence[Linkage]) -> list[Linkage]:
    """A forecast proposes tracklets, and an n-body fit with them decides."""
    everyone = growing = [_Growing(linkage) for linkage in linkages]
    while growing:
        if stale := [item for item in growing if item.offers is None]:
            _make_offers(forecaster, stale)
        trials = [(item, new) for item in growing if (new := item.next_members(catalog))]
        fits = fit_linkages(
            catalog, [([*it.linkage.members, *new], it.linkage.anchor, it.linkage.state) for it, new in trials]
        )
        for (item, new), fit in zip(trials, fits, strict=True):
            if fit is not None and (fit.support[np.isin(fit.members, new)] > CONFIRM_ODDS).all():
                item.linkage, item.offers = fit, None
            elif len(new) > 1:
                item.one_by_one = True
            else:
                item.refused.update(new)
        growing = [item for item, _ in trials if len(item.refused) < _MOST_FAILURES + len(item.linkage.members) // 4]
    return [item.linkage for item in everyone]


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
    result = list(linkages)
    weak = range(len(result))
    while parts := [
        (k, part)
        for k in weak
        if result[k].weakest < CONFIRM_ODDS and catalog.nights(part := _stronger_part(result[k])) >= CONFIRM_NIGHTS
    ]:
        fits = fit_linkages(catalog, [with_members(result[k], part) for k, part in parts])
        fitted = {k: fit for (k, _), fit in zip(parts, fits, strict=True) if fit is not None}
        result, weak = [fitted.get(k, linkage) for k, linkage in enumerate(result)], list(fitted)  # type: ignore[assignment]
    return result
