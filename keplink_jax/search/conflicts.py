"""From overlapping linkages to a result: merge the duplicates, and give each tracklet one owner."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from keplink_jax.search.catalog import Catalog
from keplink_jax.search.growth import is_confirmable, prune, with_members
from keplink_jax.search.linkage import CONFIRM_NIGHTS, Linkage, fit_linkages

_CLEAR_LEAD = 2.0  # log odds by which a linkage must outbid another for a tracklet
CONFLICT, WEAK, THREE_NIGHTS = "shares a tracklet with another linkage", "could be chance", "three nights"


def _by_odds(linkages: Sequence[Linkage]) -> list[Linkage]:
    return sorted(linkages, key=lambda linkage: (-linkage.odds, linkage.members))


def _merge(catalog: Catalog, linkages: Sequence[Linkage]) -> list[Linkage]:
    """Drop what another linkage contains, and join linkages that overlap if one orbit fits them."""
    failed: set[frozenset[int]] = set()
    while True:
        kept: list[Linkage] = []
        owners: dict[int, list[int]] = defaultdict(list)
        unions = {}
        for linkage in sorted(_by_odds(linkages), key=lambda linkage: -len(linkage.members)):
            shares = Counter(k for member in linkage.members for k in owners[member])
            if len(linkage.members) in shares.values():
                continue
            for k in shares:
                if (union := frozenset(linkage.members + kept[k].members)) not in failed:
                    unions[union] = with_members(kept[k], sorted(union))
                    break
            for member in linkage.members:
                owners[member].append(len(kept))
            kept.append(linkage)
        if not unions:
            return kept
        failed.update(unions)
        fits = fit_linkages(catalog, list(unions.values()))
        linkages = kept + [fit for fit in fits if isinstance(fit, Linkage) and is_confirmable(catalog, fit)]


def _award(catalog: Catalog, linkages: list[Linkage]) -> tuple[list[Linkage], list[Linkage]]:
    """Disjoint linkages, and those that were left with too little."""
    claimed: set[int] = set()
    standing: list[Linkage] = []
    beaten: list[Linkage] = []
    # A linkage made mostly of a better one's tracklets is a wrong version of it, and gets no bid.
    for linkage in _by_odds(linkages):
        rival = 2 * len(claimed.intersection(linkage.members)) > len(linkage.members)
        (beaten if rival else standing).append(linkage)
        claimed.update(() if rival else linkage.members)
    bids: dict[int, list[float]] = defaultdict(list)
    for linkage in standing:
        for member, support in zip(linkage.members, linkage.support, strict=True):
            bids[member].append(support)

    whole, trimmed = [], []
    for linkage in standing:
        won = [
            member
            for member, support in zip(linkage.members, linkage.support, strict=True)
            if sum(bid > support - _CLEAR_LEAD for bid in bids[member]) == 1
        ]
        if len(won) == len(linkage.members):
            whole.append(linkage)
        elif catalog.nights(won) >= CONFIRM_NIGHTS:
            trimmed.append((linkage, won))
        else:
            beaten.append(linkage)
    for (linkage, _), fit in zip(
        trimmed, fit_linkages(catalog, [with_members(*item) for item in trimmed]), strict=True
    ):
        if isinstance(fit, Linkage) and is_confirmable(catalog, fit := prune(catalog, [fit])[0]):
            whole.append(fit)
        else:
            beaten.append(linkage)
    return whole, beaten


def settle(catalog: Catalog, linkages: Sequence[Linkage]) -> list[tuple[Linkage, str]]:
    """Confirmed linkages with an empty reason, then candidates with the reason that they are no more."""
    strong = [linkage for linkage in linkages if is_confirmable(catalog, linkage)]
    confirmed, beaten = _award(catalog, _merge(catalog, strong))
    result = [(linkage, "") for linkage in sorted(confirmed, key=lambda linkage: linkage.members)]
    taken = {member for linkage in confirmed for member in linkage.members}
    weak = [linkage for linkage in linkages if not is_confirmable(catalog, linkage)]
    for linkage in [*_by_odds(beaten), *_by_odds(weak)]:
        shared = len(taken.intersection(linkage.members))
        if is_confirmable(catalog, linkage):
            if 2 * shared <= len(linkage.members):
                result.append((linkage, CONFLICT))
        elif not shared:
            result.append((linkage, WEAK if catalog.nights(linkage.members) >= CONFIRM_NIGHTS else THREE_NIGHTS))
            taken.update(linkage.members)
    return result
