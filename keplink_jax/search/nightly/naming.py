"""Which linkage each former one has become, and so what it is called.

A former linkage lives on in the one that has most of its detections, from two nights or more.
Where several live on in one, the oldest name stays and the others point to it.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from keplink_jax.io.archive.results import Change
from keplink_jax.search.nightly.holdings import Former
from keplink_jax.search.results.tables import linkage_names

_FEWEST_NIGHTS = 2  # a false linkage often has one night of a true one


class Event(NamedTuple):
    """A row of the history."""

    linkage: str
    change: str
    into: str = ""
    gained: int = 0  # detections
    lost: int = 0
    note: str = ""


def _successor(former: Former, holders: Mapping[int, list[int]]) -> int | None:
    shared: dict[int, list[int]] = defaultdict(list)
    for detection, night in former.night_of.items():
        for k in holders.get(detection, ()):
            shared[k].append(night)
    heirs = [k for k in sorted(shared) if len(set(shared[k])) >= _FEWEST_NIGHTS]
    return max(heirs, key=lambda k: len(shared[k]), default=None)


def _cause(lost: set[int], causes: Mapping[int, str]) -> str:
    counted = Counter(causes[detection] for detection in sorted(lost) if detection in causes)
    return "; ".join(f"{count} {cause}" for cause, count in counted.most_common())


def name_linkages(
    former: Sequence[Former], present: Sequence[set[int]], named: int, causes: Mapping[int, str]
) -> tuple[list[str], list[Event]]:
    """The names of the `present` sets of detections, and what changed.

    So many linkages were `named` before. `causes` says of some detections why they went.
    """
    holders: dict[int, list[int]] = defaultdict(list)
    for k, own in enumerate(present):
        for detection in own:
            holders[detection].append(k)
    former = sorted(former, key=lambda own: (len(own.name), own.name))
    successors, names = [_successor(own, holders) for own in former], [""] * len(present)
    for old, heir in zip(former, successors, strict=True):
        if heir is not None:
            names[heir] = names[heir] or old.name
    unnamed = [k for k, name in enumerate(names) if not name]
    for k, name in zip(unnamed, linkage_names(len(unnamed), first=named), strict=True):
        names[k] = name

    events = []
    for old, heir in zip(former, successors, strict=True):
        now = set() if heir is None else present[heir]
        gained, lost = len(now - old.night_of.keys()), old.night_of.keys() - now
        takers = sorted({names[j] for detection in lost for j in holders.get(detection, ())})
        went = f"some went to {' and '.join(takers)}" * bool(takers)
        note = "; ".join(filter(None, (_cause(lost, causes), went)))
        if heir is None:
            events.append(Event(old.name, Change.DROPPED, lost=len(lost), note=note))
        elif names[heir] != old.name:
            events.append(Event(old.name, Change.MERGED, names[heir], lost=len(lost), note=note))
        elif gained or lost:
            change = Change.GROWN if gained and not takers else Change.SPLIT
            events.append(Event(old.name, change, gained=gained, lost=len(lost), note=note))
    return names, events + [Event(names[k], Change.NEW, gained=len(present[k])) for k in unnamed]
