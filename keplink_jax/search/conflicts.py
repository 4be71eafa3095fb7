"""From overlapping linkages to a result: merge the duplicates, and give each tracklet one owner."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from keplink_jax.runtime.groups import Ragged
from keplink_jax.search.linkage import Linkage, fit_linkages, is_confirmable
from keplink_jax.search.pruning import prune
from keplink_jax.search.thresholds import CANDIDATE_NIGHTS, CLEAR_LEAD_ODDS, CONFIRM_NIGHTS
from keplink_jax.tracking.table import TrackletTable

# Why a linkage is only a candidate. Users read these in the column `note`.
CONFLICT = "shares a tracklet with another linkage"
WEAK = "could be chance"
THREE_NIGHTS = "three nights"


class Settled(NamedTuple):
    linkage: Linkage
    note: str  # empty if it is confirmed
    log_odds: float

    @classmethod
    def of(cls, linkage: Linkage, note: str) -> "Settled":
        return cls(linkage, note=note, log_odds=linkage.weakest)


class _Award(NamedTuple):
    winners: list[Linkage]
    beaten: list[Linkage]


def _by_odds(linkages: Sequence[Linkage]) -> list[Linkage]:
    return sorted(linkages, key=lambda linkage: (-linkage.odds, linkage.members))


def _is_mostly(linkage: Linkage, among: set[int]) -> bool:
    return 2 * len(among.intersection(linkage.members)) > len(linkage.members)


def _merge(tracklets: TrackletTable, linkages: Sequence[Linkage]) -> list[Linkage]:
    """Drop what another linkage contains, and join linkages that overlap if one orbit fits them."""
    tried: set[frozenset[int]] = set()
    while True:
        kept: list[Linkage] = []
        owners: dict[int, list[int]] = defaultdict(list)
        unions = {}
        for linkage in sorted(_by_odds(linkages), key=lambda linkage: -len(linkage.members)):
            shared_with = Counter(k for member in linkage.members for k in owners[member])
            if len(linkage.members) in shared_with.values():
                continue
            for k in shared_with:
                if (union := frozenset(linkage.members + kept[k].members)) not in tried:
                    unions[union] = kept[k].with_members(sorted(union))
                    break
            for member in linkage.members:
                owners[member].append(len(kept))
            kept.append(linkage)
        if not unions:
            return kept
        tried.update(unions)
        fits = fit_linkages(tracklets, list(unions.values()))
        joined = [
            fit for fit in fits if isinstance(fit, Linkage) and is_confirmable(tracklets, fit)
        ]
        linkages = kept + joined


def _bidders(linkages: Sequence[Linkage]) -> _Award:
    """A linkage mostly of better ones' tracklets is a wrong version of one, and gets no bid."""
    claimed: set[int] = set()
    award = _Award(winners=[], beaten=[])
    for linkage in _by_odds(linkages):
        if _is_mostly(linkage, claimed):
            award.beaten.append(linkage)
        else:
            award.winners.append(linkage)
            claimed.update(linkage.members)
    return award


def _award(tracklets: TrackletTable, linkages: Sequence[Linkage]) -> _Award:
    """A disputed tracklet goes to the linkage that it clearly fits best, or to none."""
    bidders, beaten = _bidders(linkages)
    bids: dict[int, list[float]] = defaultdict(list)
    for linkage in bidders:
        for member, member_odds in zip(linkage.members, linkage.member_odds, strict=True):
            bids[member].append(member_odds)

    winners, trimmed, proposals = [], [], []
    for linkage in bidders:
        won = [
            member
            for member, member_odds in zip(linkage.members, linkage.member_odds, strict=True)
            if sum(bid > member_odds - CLEAR_LEAD_ODDS for bid in bids[member]) == 1  # its own
        ]
        if len(won) == len(linkage.members):
            winners.append(linkage)
        elif tracklets.nights(won) >= CONFIRM_NIGHTS:
            trimmed.append(linkage)
            proposals.append(linkage.with_members(won))
        else:
            beaten.append(linkage)
    for linkage, fit in zip(trimmed, fit_linkages(tracklets, proposals), strict=True):
        remains = prune(tracklets, [fit]) if isinstance(fit, Linkage) else []
        if remains and is_confirmable(tracklets, *remains):
            winners += remains
        else:
            beaten.append(linkage)
    return _Award(winners, beaten)


def settle(tracklets: TrackletTable, linkages: Sequence[Linkage]) -> list[Settled]:
    """The confirmed linkages, which share no tracklet, and then the candidates."""
    strong = [linkage for linkage in linkages if is_confirmable(tracklets, linkage)]
    weak = [linkage for linkage in linkages if not is_confirmable(tracklets, linkage)]
    members = Ragged.of([linkage.members for linkage in strong])
    overlaps = members.reduce(np.maximum, np.bincount(members.values)) > 1
    winners, beaten = _award(tracklets, _merge(tracklets, list(compress(strong, overlaps))))
    winners += compress(strong, ~overlaps)
    result = [Settled.of(linkage, "") for linkage in sorted(winners, key=lambda own: own.members)]
    taken = {member for linkage in winners for member in linkage.members}
    result += [Settled.of(own, CONFLICT) for own in _by_odds(beaten) if not _is_mostly(own, taken)]
    for linkage in _by_odds(weak):
        nights = tracklets.nights(linkage.members)
        if nights >= CANDIDATE_NIGHTS and taken.isdisjoint(linkage.members):
            result.append(Settled.of(linkage, WEAK if nights >= CONFIRM_NIGHTS else THREE_NIGHTS))
            taken.update(linkage.members)
    return result
