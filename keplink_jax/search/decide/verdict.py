"""Which linkages are confirmed: the likeliest, down to a stated rate of false ones.

A fixed bar in odds would let in ever more false linkages as the input grows, and one that held
their number would lose ever more true ones.
"""

from dataclasses import replace

import numpy as np

from keplink_jax.data.linkages import JudgedLinkages, Note
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.search.thresholds import FALSE_RATE, FEWEST_FALSE, LEAST_CONFIRMED_PROBABILITY


def confirm(tracklets: TrackletTable, judged: JudgedLinkages) -> JudgedLinkages:
    """Of those that have enough nights and are in no conflict. The confirmed then come first."""
    eligible = np.flatnonzero(np.isin(judged.note, (Note.CONFIRMED, Note.WEAK)))
    ranked = eligible[np.argsort(-judged.probability[eligible], kind="stable")]
    probability, count = judged.probability[ranked], np.arange(1, len(ranked) + 1)
    affordable = np.cumsum(1 - probability) <= np.maximum(FALSE_RATE * count, FEWEST_FALSE)
    note = judged.note.copy()
    is_confirmed = affordable & (probability >= LEAST_CONFIRMED_PROBABILITY)
    note[ranked] = np.where(is_confirmed, Note.CONFIRMED, Note.WEAK)
    start = tracklets.epoch[judged.members.values[judged.members.first]]
    order = np.argsort(np.where(note == Note.CONFIRMED, start, np.inf), kind="stable")
    return replace(judged, note=note)[order]


def expected_false(judged: JudgedLinkages) -> float:
    """How many of the confirmed."""
    return float((1 - judged.probability[judged.note == Note.CONFIRMED]).sum())
