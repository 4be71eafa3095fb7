"""The state of a search between two blocks of its work."""

from dataclasses import dataclass, field

from keplink_jax.orbits.pairs import PairOrbits
from keplink_jax.search.linkage import Linkage
from keplink_jax.search.seeds import Seeds
from keplink_jax.search.short_arcs import ShortArcs

SWEEPS = ("days", "years")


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
