"""The state of a search between two blocks of its work."""

from dataclasses import dataclass, field

import numpy as np

from keplink_jax.orbits.pairs import PairOrbits
from keplink_jax.search.linkage import Linkage
from keplink_jax.search.seeds import Seeds
from keplink_jax.search.short_arcs import ShortArcs

SWEEPS = ("days", "years")
# The fields of a linkage whose length varies, and the others.
_RAGGED = ("members", "rejected", "support", "cuts")
_FIELDS = {"support": "member_odds", "cuts": "gap_odds"}
_FIXED = ("anchor", "state", "factor", "odds")


@dataclass
class Progress:
    """All that a run needs to resume."""

    sweep: int = 0
    done: int = 0  # anchors that have had their turn in this sweep
    # Each begins at the anchor whose turn it waits for.
    waiting: PairOrbits = field(default_factory=PairOrbits.none)
    triplets: Seeds = field(default_factory=lambda: Seeds.none(3))  # the best that found no fourth
    linkages: list[Linkage] = field(default_factory=list)
    # With the index: over days, each anchor's best pair; over years, the queue of arcs and hunches.
    arcs: ShortArcs = field(default_factory=ShortArcs.none)


def packed(progress: Progress) -> dict[str, np.ndarray]:
    """All but its two counters, as plain arrays."""
    arrays = {
        f"{part}.{name}": column
        for part in ("waiting", "triplets", "arcs")
        for name, column in getattr(progress, part).columns().items()
    }
    for name in _FIXED:
        arrays[f"linkages.{name}"] = np.array([getattr(own, name) for own in progress.linkages])
    for name in _RAGGED:
        parts = [getattr(own, _FIELDS.get(name, name)) for own in progress.linkages]
        arrays[f"linkages.{name}"] = np.concatenate(parts) if parts else np.zeros(0)
        arrays[f"linkages.{name}.ends"] = np.cumsum([len(part) for part in parts], dtype=np.int64)
    return arrays


def unpacked(stored: dict[str, np.ndarray]) -> Progress:
    def columns(prefix: str) -> dict[str, np.ndarray]:
        return {
            name.removeprefix(prefix): stored[name] for name in stored if name.startswith(prefix)
        }

    own = columns("linkages.")
    fields = {name: list(own[name]) for name in _FIXED}
    fields |= {name: np.split(own[name], own[f"{name}.ends"])[:-1] for name in _RAGGED}
    fields["members"] = [tuple(members.tolist()) for members in fields["members"]]
    names = [_FIELDS.get(name, name) for name in fields]
    rows = zip(*fields.values(), strict=True)
    return Progress(
        waiting=PairOrbits(**columns("waiting.")),
        triplets=Seeds(**columns("triplets.")),
        arcs=ShortArcs(**arcs) if (arcs := columns("arcs.")) else ShortArcs.none(),
        linkages=[Linkage(**dict(zip(names, values, strict=True))) for values in rows],
    )
