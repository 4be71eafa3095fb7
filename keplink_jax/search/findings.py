"""What a search has found so far, and how seeds join it: n-body fits, growth and retirement."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import jax
import numpy as np

from keplink_jax.kernels.fits.arcs import ANCHOR
from keplink_jax.runtime.groups import Ragged, best_in_group
from keplink_jax.runtime.processes import exchange
from keplink_jax.search import thresholds
from keplink_jax.search.attribution import Forecaster
from keplink_jax.search.conflicts import Settled, settle
from keplink_jax.search.growth import grow
from keplink_jax.search.linkage import Linkage, Proposal, fit_linkages, is_confirmable
from keplink_jax.search.monitor import COUNTS, Monitor
from keplink_jax.search.progress import Progress, packed, unpacked
from keplink_jax.search.pruning import prune
from keplink_jax.search.seeds import Seeds
from keplink_jax.search.short_arcs import ShortArcs
from keplink_jax.tracking.table import TrackletTable


class Findings:
    """`active` holds the tracklets that are still in the search."""

    def __init__(
        self, tracklets: TrackletTable, *, progress: Progress, monitor: Monitor, indexed: bool
    ) -> None:
        self.tracklets, self.forecaster = tracklets, Forecaster(tracklets, tracklets.has_rate)
        self.progress, self.monitor, self._indexed = progress, monitor, indexed
        self.active = np.ones(len(tracklets), bool)

    def begin_sweep(self, eligible: np.ndarray) -> None:
        self.active = eligible.copy()
        self._retire(self.progress.linkages)

    @contextmanager
    def pooled(self) -> Iterator[None]:
        """Within this each process works on its own share. After it, all have what any found."""
        if jax.process_count() == 1:
            yield
            return
        progress, counts = self.progress, self.monitor.counts
        before, counted = replace(progress, linkages=list(progress.linkages)), counts.copy()
        yield
        own = Progress(
            triplets=progress.triplets[len(before.triplets) :],
            linkages=progress.linkages[len(before.linkages) :],
            arcs=progress.arcs[len(before.arcs) :],
        )
        gained = np.array([counts[name] - counted[name] for name in COUNTS])
        with self.monitor.timing("other processes"):
            shares = exchange(packed(own) | {"counts": gained})
        parts = [unpacked(share) for share in shares]
        new = [linkage for part in parts for linkage in part.linkages]
        progress.linkages = before.linkages + new
        progress.triplets = Seeds.concatenate([part.triplets for part in (before, *parts)])
        progress.arcs = ShortArcs.concatenate([part.arcs for part in (before, *parts)])
        for k, name in enumerate(COUNTS):
            counts[name] = counted[name] + sum(int(share["counts"][k]) for share in shares)
        self._retire(new)

    def adopt(self, proposals: Sequence[Proposal], least_odds: float = -np.inf) -> int:
        """Fit, grow and keep. Returns how many had a good fit."""
        with self.monitor.timing("n-body fits"):
            fits = fit_linkages(self.tracklets, proposals)
        fitted = [fit for fit in fits if isinstance(fit, Linkage) and not fit.weakest < least_odds]
        self.monitor.passed("n-body fits", [linkage.members for linkage in fitted])
        with self.monitor.timing("growth"):
            grown = prune(self.tracklets, grow(self.forecaster, fitted))
        self.progress.linkages += grown
        self._retire(grown)
        return len(fitted)

    def adopt_seeds(self, seeds: Seeds, fitted: set[frozenset[int]]) -> None:
        """The best first, so that a success spares its rivals. `fitted` gains those tried."""
        self.monitor.passed("quadruplets", seeds.members)
        by_index = self._indexed and self.progress.sweep > 0
        least_odds = thresholds.WORTH_GROWING_ODDS if by_index else -np.inf
        for rivals in thresholds.FITS_PER_TRACKLET:
            # The fourth may have retired: it could be in a linkage that this one extends.
            at_most_one_retired = (~self.active[seeds.members]).sum(axis=1) <= 1
            self.adopt(_pick(seeds[at_most_one_retired], rivals, fitted), least_odds)

    def extend(
        self, seeds: Seeds, *, with_another: Callable[[Seeds], Seeds], waves: Sequence[int]
    ) -> None:
        """Look for a further tracklet of each anchor's best seeds, so many in each wave."""
        untried = np.ones(len(seeds), bool)
        fitted: set[frozenset[int]] = set()
        for wave in waves:
            rows = np.flatnonzero(untried & self.active[seeds.members].all(axis=1))
            rows = rows[best_in_group(seeds.anchor[rows], -seeds.odds[rows], wave)]
            untried[rows] = False
            with self.monitor.timing("quadruplets"):
                longer = with_another(seeds[rows])
            self.adopt_seeds(longer, fitted)

    def keep_unclaimed(self, triplets: Seeds, least_odds: float) -> None:
        """Each anchor's best triplet that is left, as a possible candidate."""
        left = triplets[self.active[triplets.members].all(axis=1) & (triplets.odds > least_odds)]
        best = left[best_in_group(left.anchor, -left.odds)]
        self.progress.triplets = Seeds.concatenate([self.progress.triplets, best])

    def settled(self) -> list[Settled]:
        with self.monitor.timing("conflicts"):
            return settle(self.tracklets, self.progress.linkages + self._three_night_candidates())

    def _retire(self, linkages: Sequence[Linkage]) -> None:
        """Over years a short arc goes on: as a whole with the index, and else by its two ends."""
        sure = [own for own in linkages if own.weakest > thresholds.RETIRE_ODDS]
        members = Ragged.of([own.members for own in sure if is_confirmable(self.tracklets, own)])
        short = members.span(self.tracklets.epoch) < thresholds.SETTLED_ARC_DAYS
        goes_on = np.full(len(members.values), self._indexed)
        goes_on[members.first] = goes_on[members.first + members.length - 1] = True
        goes_on &= short[members.owner] & (self.progress.sweep > 0)
        self.active[members.values[~goes_on]] = False
        if self.tracklets.competes:
            self.active[self.tracklets.rivals(members.values)] = False

    def _three_night_candidates(self) -> list[Linkage]:
        triplets = self.progress.triplets.distinct()
        longer = (own.members for own in self.progress.linkages if len(own.members) > 2)
        linked = [member for members in longer for member in members]
        free = triplets[~np.isin(triplets.members, linked).any(axis=1)]
        fits = fit_linkages(self.tracklets, _pick(free, rivals=1, fitted=set()))
        good = [fit for fit in fits if isinstance(fit, Linkage)]
        return [linkage for linkage in good if linkage.weakest > thresholds.CANDIDATE_ODDS]


def _pick(ranked: Seeds, rivals: int, fitted: set[frozenset[int]]) -> list[Proposal]:
    """The best seeds not yet in `fitted`, which they join. No tracklet is in more than `rivals`."""
    uses: Counter[int] = Counter()
    full: set[int] = set()
    chosen = []
    for row, members in enumerate(ranked.members.tolist()):
        if full.isdisjoint(members) and frozenset(members) not in fitted:
            for member in members:
                uses[member] = count = uses.get(member, 0) + 1
                if count >= rivals:
                    full.add(member)
            fitted.add(frozenset(members))
            chosen.append(Proposal(members, anchor=members[ANCHOR], state=ranked.state[row]))
    return chosen
