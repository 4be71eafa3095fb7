"""What a search will cost, by the rates that benchmarks/scale.py measured on two CPU cores."""

from typing import NamedTuple

from keplink_jax.search.budget import Budget
from keplink_jax.search.thresholds import EVERY_PAIR_UP_TO

_START_S, _TRACKLET_S, _PAIR_S = 6.0, 3e-4, 2.5e-6
# A pair that the index chose is likely to pass, and so to need further work.
_CHOSEN_PAIR_S, _ARC_S = 9e-6, 6e-4
_ARC_AGAINST_ARC_S = 6e-10  # the one quadratic term

_START_BYTES, _TRACKLET_BYTES = 7e8, 2500
_WAITING_PAIR_BYTES = 12  # the few orbits that pass wait for their other end's turn
_INDEX_BYTES, _ARC_BYTES = 9e8, 2700


class Cost(NamedTuple):
    seconds: float  # with the kernels compiled
    peak_bytes: float


def expected_cost(tracklets: int, budget: Budget) -> Cost:
    seconds, memory = _START_S + _TRACKLET_S * tracklets, _START_BYTES + _TRACKLET_BYTES * tracklets
    if not budget.indexed:
        waiting = _WAITING_PAIR_BYTES * min(budget.pairs, EVERY_PAIR_UP_TO)
        return Cost(seconds + _PAIR_S * budget.pairs, memory + waiting)
    choosing = budget.arcs * (_ARC_S + _ARC_AGAINST_ARC_S * budget.arcs)
    return Cost(
        seconds=seconds + choosing + _CHOSEN_PAIR_S * budget.pairs,
        peak_bytes=memory + _INDEX_BYTES + _ARC_BYTES * budget.arcs,
    )
