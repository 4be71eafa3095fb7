"""Completeness and purity against a known truth."""

from collections import defaultdict
from typing import NamedTuple

import pyarrow as pa

from keplink_jax.errors import InputError
from keplink_jax.io.result import LinkResult
from keplink_jax.search.linkage import CONFIRM_NIGHTS


class Score(NamedTuple):
    """Attributes:

    findable: Objects with tracklets on four nights or more.
    completeness: The share of them with a confirmed linkage that holds four of their nights and nothing else.
    whole: The share whose linkage holds all their nights.
    purity: The share of confirmed linkages that are of one object.
    impure, unlabelled: Counts. A linkage of unknown tracklets alone is neither pure nor impure.
    """

    findable: int
    completeness: float
    whole: float
    purity: float
    impure: int
    unlabelled: int


def score(result: LinkResult, truth: pa.Table) -> Score:
    """`truth` has the columns tracklet, object (empty if unknown) and night."""
    known = {row["tracklet"]: (row["object"] or "", row["night"]) for row in truth.to_pylist()}
    nights = defaultdict(set)
    for name, night in known.values():
        nights[name].add(night)
    findable = sum(bool(name) and len(seen) >= CONFIRM_NIGHTS for name, seen in nights.items())
    linkages = result.linkages.select(["linkage", "status"]).to_pylist()
    members: dict[str, list[tuple[str, int]]] = {row["linkage"]: [] for row in linkages if row["status"] == "confirmed"}
    for row in result.members.to_pylist():
        if row["linkage"] in members:
            if row["tracklet"] not in known:
                raise InputError(f"the truth has no tracklet {row['tracklet']!r}; is it from another survey?")
            members[row["linkage"]].append(known[row["tracklet"]])
    labelled = [
        (set(names), set(seen)) for names, seen in (zip(*rows, strict=True) for rows in members.values()) if any(names)
    ]
    pure = [(names.pop(), seen) for names, seen in labelled if len(names) == 1]
    found = {name for name, seen in pure if len(seen) >= CONFIRM_NIGHTS}
    whole = {name for name, seen in pure if name in found and seen == nights[name]}
    purity = len(pure) / len(labelled) if labelled else 1.0
    shares = (len(found) / max(findable, 1), len(whole) / max(findable, 1), purity)
    return Score(findable, *shares, len(labelled) - len(pure), len(members) - len(labelled))
