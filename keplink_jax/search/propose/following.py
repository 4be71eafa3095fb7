"""What both sweeps do with their seeds: fit and grow them, and retire sure ones' tracklets."""

from collections import Counter
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from jaxtyping import Bool

from keplink_jax.data.linkages import Linkages, OrbitGuesses
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.orbits.forecasts import Forecaster
from keplink_jax.runtime.groups import Ragged, best_in_group
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.runtime.rows import Table
from keplink_jax.search import thresholds
from keplink_jax.search.grow.fitting import fit_linkages, is_sure
from keplink_jax.search.grow.growth import grow_and_prune
from keplink_jax.search.propose.seeds import Seeds
from keplink_jax.search.propose.short_arcs import ShortArcs


@dataclass
class Findings(Table):
    """What the sweeps have found. The linkages may overlap."""

    linkages: Linkages
    triplets: Seeds  # each anchor's best that found no fourth tracklet
    pairs: ShortArcs  # each anchor's best over days, if the index will need them

    @classmethod
    def of(cls, linkages: Linkages) -> "Findings":
        return cls(linkages, Seeds.none(3), ShortArcs.none())

    def with_more(self, linkages: Linkages) -> "Findings":
        return replace(self, linkages=Linkages.concatenate([self.linkages, linkages]))


class ShortLinkages(Enum):
    """What stays in a sweep of a sure linkage that is too short to forecast to another year."""

    RETIRE = auto()
    KEEP_ENDS = auto()  # its first and last tracklets, which look for partners by pairs
    KEEP_ALL = auto()  # since the index takes it as one arc


def pick_seeds(tracklets: TrackletTable, ranked: Seeds, most: int, tried: set[int]) -> OrbitGuesses:
    """The best seeds whose ids are not yet `tried`, and then are. No tracklet is in over `most`."""
    uses: Counter[int] = Counter()
    full, chosen, ids = set[int](), [], tracklets.id[ranked.members].sum(axis=1).tolist()
    for row, members in enumerate(ranked.members.tolist()):
        if full.isdisjoint(members) and ids[row] not in tried:
            uses.update(members)
            full.update(member for member in members if uses[member] >= most)
            tried.add(ids[row])
            chosen.append(row)
    seeds = ranked[chosen]
    members = Ragged(np.sort(seeds.members).ravel(), np.full(len(seeds), seeds.members.shape[1]))
    return OrbitGuesses(members, seeds.anchor, seeds.state)


class Follower:
    """Turns one sweep's seeds into linkages. `active` marks the tracklets still in the sweep."""

    def __init__(
        self,
        tracklets: TrackletTable,
        monitor: Monitor,
        active: Bool[np.ndarray, "tracklets"],
        short: ShortLinkages = ShortLinkages.RETIRE,
    ) -> None:
        self.tracklets, self.monitor, self._short = tracklets, monitor, short
        self.active = active & tracklets.is_searched
        self.forecaster = Forecaster(tracklets, tracklets.is_searched)

    def retire(self, linkages: Linkages) -> None:
        """Take the sure ones' tracklets out of the sweep, which spares all their further pairs."""
        members = linkages.members[is_sure(self.tracklets, linkages)]
        members = self.tracklets.stand_ins(members)
        stays = np.full(len(members.values), self._short == ShortLinkages.KEEP_ALL)
        stays[members.first] = stays[members.last] = self._short != ShortLinkages.RETIRE
        stays &= (members.span(self.tracklets.epoch) < thresholds.SHORT_ARC_DAYS)[members.owner]
        self.active[members.values[~stays]] = False
        if self.tracklets.competes and len(members):
            self.active[self.tracklets.rivals(members.values)] = False

    def fit(self, guesses: OrbitGuesses, least_odds: float = -np.inf) -> Linkages:
        with self.monitor.timing("n-body fits"):
            fitted = fit_linkages(self.tracklets, guesses).passed
        fitted = fitted[fitted.weakest >= least_odds]
        self.monitor.passed("n-body fits", fitted.members)
        return fitted

    def grow(self, fitted: Linkages) -> Linkages:
        if len(fitted):
            with self.monitor.timing("growth"):
                fitted = grow_and_prune(self.forecaster, fitted)
            self.retire(fitted)
        return fitted

    def follow(self, quadruplets: Seeds, tried: set[int], least_odds: float = -np.inf) -> Linkages:
        """The best first, so that a success spares its rivals. `tried` gains their ids."""
        self.monitor.passed("quadruplets", quadruplets.members)
        found = []
        for most in thresholds.FITS_PER_TRACKLET:
            # The fourth may have retired: it could be in a linkage that this one extends.
            seeds = quadruplets[(~self.active[quadruplets.members]).sum(axis=1) <= 1]
            fitted = self.fit(pick_seeds(self.tracklets, seeds, most, tried), least_odds)
            found.append(self.grow(fitted))
        return Linkages.concatenate(found)

    def unclaimed(self, triplets: Seeds, least_odds: float) -> Seeds:
        """Each anchor's best triplet that is left, as a possible candidate."""
        left = triplets[self.active[triplets.members].all(axis=1) & (triplets.odds > least_odds)]
        return left[best_in_group(left.anchor, -left.odds)]
