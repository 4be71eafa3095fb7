"""From overlapping linkages to a result: merge the duplicates, and give each tracklet one owner."""

from collections import Counter, defaultdict

import numpy as np
from jaxtyping import Bool

from keplink_jax.data.linkages import JudgedLinkages, Linkages, Note
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.runtime.groups import Ragged, rank_in_group, take_in_turn
from keplink_jax.search.grow.fitting import fit_linkages, is_strong
from keplink_jax.search.grow.pruning import prune
from keplink_jax.search.thresholds import CANDIDATE_NIGHTS, CLEAR_LEAD_ODDS, CONFIRM_NIGHTS


def _held_by(members: Ragged, others: Linkages) -> np.ndarray:
    """How many of each one's members the others hold."""
    return members.count(np.isin(members.values, others.members.values))


def _join(tracklets: TrackletTable, linkages: Linkages) -> Linkages:
    """Drop what another linkage contains, and join linkages that overlap if one orbit fits them."""
    tried: set[frozenset[int]] = set()
    while True:
        linkages = linkages.best_first()
        linkages = linkages[np.argsort(-linkages.members.length, kind="stable")]
        groups, kept, unions = linkages.members.lists(), [], {}
        owners: dict[int, list[int]] = defaultdict(list)
        for k, group in enumerate(groups):
            shared_with = Counter(other for member in group for other in owners[member])
            if len(group) in shared_with.values():
                continue
            for other in shared_with:
                if (union := frozenset(group + groups[other])) not in tried:
                    unions[union] = other
                    break
            for member in group:
                owners[member].append(k)
            kept.append(k)
        if not unions:
            return linkages[kept]
        tried.update(unions)
        guesses = linkages[list(unions.values())].with_members(Ragged.of(list(map(sorted, unions))))
        joined = fit_linkages(tracklets, guesses).passed
        linkages = Linkages.concatenate([linkages[kept], joined[is_strong(tracklets, joined)]])


def merge_duplicates(tracklets: TrackletTable, linkages: Linkages) -> Linkages:
    """One linkage for each object: the strong ones, best first, and then the others.

    A strong one that is mostly of better ones' tracklets is a wrong version of one of them. A weak
    one may share no tracklet at all.
    """
    linkages = linkages[tracklets.nights(linkages.members) >= CANDIDATE_NIGHTS]
    stands = is_strong(tracklets, linkages)
    strong, weak = linkages[stands], linkages[~stands].best_first()
    overlaps = strong.members.overlapping()
    joined = _join(tracklets, strong[overlaps])
    strong = Linkages.concatenate([strong[~overlaps], joined]).best_first()
    strong = strong[take_in_turn(strong.members, most_taken=1 / 2)]
    weak = weak[_held_by(weak.members, strong) == 0]
    return Linkages.concatenate([strong, weak[take_in_turn(weak.members)]])


def _wins(linkages: Linkages) -> Bool[np.ndarray, "members"]:
    """Whether each member fits this linkage clearly better than any other that holds it."""
    order = np.lexsort((-linkages.member_odds.values, linkages.members.values))
    member, odds = linkages.members.values[order], linkages.member_odds.values[order]
    is_close = (np.diff(member, append=-1) == 0) & (np.roll(odds, -1) > odds - CLEAR_LEAD_ODDS)
    return ((rank_in_group(member) == 0) & ~is_close)[np.argsort(order)]


def resolve_conflicts(tracklets: TrackletTable, linkages: Linkages) -> JudgedLinkages:
    """A disputed tracklet goes to the linkage that it clearly fits best, or to none.

    A linkage that is not strong without the tracklets that it lost is only a candidate. The other
    strong ones count as confirmed until `verdict.py` has their probabilities.
    """
    linkages = merge_duplicates(tracklets, linkages)
    stands = is_strong(tracklets, linkages)
    strong, weak = linkages[stands], linkages[~stands]
    won = strong.members.where(_wins(strong))
    is_whole = won.length == strong.members.length
    losers = np.flatnonzero(~is_whole & (tracklets.nights(won) >= CONFIRM_NIGHTS))
    fitted = fit_linkages(tracklets, strong[losers].with_members(won[losers]))
    trimmed = prune(tracklets, fitted.passed)
    survives = is_strong(tracklets, trimmed)
    confirmed = Linkages.concatenate([strong[is_whole], trimmed[survives]])
    confirmed = confirmed[np.argsort(confirmed.members.values[confirmed.members.first])]
    beaten = strong[np.setdiff1d(np.flatnonzero(~is_whole), losers[fitted.good][survives])]
    beaten = beaten[2 * _held_by(beaten.members, confirmed) <= beaten.members.length]

    everyone = Linkages.concatenate([confirmed, beaten, weak])
    has_nights = tracklets.nights(weak.members) >= CONFIRM_NIGHTS
    of_strong = np.repeat([Note.CONFIRMED, Note.CONFLICT], [len(confirmed), len(beaten)])
    note = np.append(of_strong, np.where(has_nights, Note.WEAK, Note.THREE_NIGHTS))
    unknown = np.full(len(everyone), np.nan)
    return JudgedLinkages(
        **everyone.columns(), note=note, log_odds=everyone.weakest, probability=unknown
    )
