"""How many pairs over long gaps a run solves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.search import thresholds
from keplink_jax.search.pair_choice import long_partners
from keplink_jax.search.settings import Settings
from keplink_jax.tracklets.table import TrackletTable


class Budget(NamedTuple):
    long_pairs: int  # all that there are
    pairs: int  # about how many will be solved
    indexed: bool  # otherwise every pair is solved


def quotas(
    epoch: Float[np.ndarray, "n"], joined: Bool[np.ndarray, "n"], settings: Settings
) -> Int[np.ndarray, "n"]:
    """How many partners the index may give each arc. `joined` ones have several nights."""
    partners = long_partners(epoch, settings.max_gap_days)
    quota = np.minimum(thresholds.PARTNER_SHARE * partners, np.sqrt(partners))
    quota = np.where(joined, quota, np.minimum(quota, thresholds.LONE_PARTNERS))
    return np.minimum(np.ceil(settings.effort * quota), partners).astype(np.int64)


def plan_budget(tracklets: TrackletTable, settings: Settings) -> Budget:
    """Before any arcs are known, so it counts every tracklet as a lone one."""
    epoch = tracklets.epoch[tracklets.has_rate]
    long_pairs = int(long_partners(epoch, settings.max_gap_days).sum()) // 2
    chosen = int(quotas(epoch, np.zeros(len(epoch), bool), settings).sum())
    affordable = max(settings.effort * thresholds.EVERY_PAIR_UP_TO, chosen)
    indexed = long_pairs > affordable and not settings.exhaustive
    return Budget(long_pairs=long_pairs, pairs=chosen if indexed else long_pairs, indexed=indexed)
