"""How many pairs over long gaps a run solves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.search import thresholds
from keplink_jax.search.propose.pair_choice import long_partners
from keplink_jax.search.settings import Settings

# A plan is made before the arcs are known. It takes one tracklet in so many to begin one.
_TRACKLETS_PER_ARC = 12
# In a survey this short, it takes the others to have retired in the sweep over days.
_MOSTLY_RETIRED_DAYS = 32.0


class Budget(NamedTuple):
    long_pairs: int  # all that there are
    pairs: int  # about how many will be solved
    arcs: int  # about how many the index will hold; with none, every pair is solved

    @property
    def indexed(self) -> bool:
        return self.arcs > 0

    @property
    def crowded(self) -> bool:
        """Whatever the effort."""
        return self.long_pairs > thresholds.EVERY_PAIR_UP_TO


class Quotas(NamedTuple):
    """How many partners the index may give each arc."""

    own: Int[np.ndarray, "n"]
    if_joined: Int[np.ndarray, "n"]  # once it has several nights


def quotas(
    epoch: Float[np.ndarray, "n"],
    joined: Bool[np.ndarray, "n"],
    settings: Settings,
    long_pairs: int,
) -> Quotas:
    """For arcs in the order of their turns. `joined` ones have several nights."""
    partners = long_partners(epoch, settings.max_gap_days)
    usual = np.minimum(thresholds.PARTNER_SHARE * partners, np.sqrt(partners))
    least = thresholds.FEWEST_CHOSEN * partners / (2 * long_pairs)
    wanted = settings.effort * np.maximum(usual, least)
    allowed = settings.effort * max(thresholds.PAIRS_PER_ARC * len(epoch), thresholds.FEWEST_CHOSEN)
    for_joined = thresholds.JOINED_SHARE * allowed
    if_joined = wanted * for_joined / max(wanted[joined].sum(), for_joined)

    left = allowed - if_joined[joined].sum()
    each = max(left // max((~joined).sum(), 1), thresholds.FEWEST_LONE_PARTNERS)
    lone = np.minimum(wanted, each)
    lone[np.cumsum(lone * ~joined) - lone > left] = 0
    both = np.where(joined, if_joined, lone), if_joined
    return Quotas._make(np.minimum(np.ceil(own), partners).astype(np.int64) for own in both)


def plan_budget(tracklets: TrackletTable, settings: Settings, linked: int = 0) -> Budget:
    """Tracklets that an archive has `linked` already count, as they would in one search of all."""
    epoch = tracklets.epoch[tracklets.is_searched & ~tracklets.doubtful]
    long_pairs = int(long_partners(epoch, settings.max_gap_days).sum()) // 2
    long_pairs = round(long_pairs * (1 + linked / max(len(epoch), 1)) ** 2)
    every_pair = Budget(long_pairs=long_pairs, pairs=long_pairs, arcs=0)
    if settings.exhaustive or long_pairs <= settings.effort * thresholds.EVERY_PAIR_UP_TO:
        return every_pair
    joined = np.arange(len(epoch)) % _TRACKLETS_PER_ARC == 0
    indexed = joined | (np.ptp(epoch) > _MOSTLY_RETIRED_DAYS)
    pairs = int(quotas(epoch[indexed], joined[indexed], settings, long_pairs).own.sum())
    return Budget(long_pairs, pairs, arcs=int(indexed.sum())) if pairs < long_pairs else every_pair
