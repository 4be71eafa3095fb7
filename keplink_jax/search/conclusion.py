"""From what the search settled to the linkages of a result, each with its probability."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.observations import Observations
from keplink_jax.search.chance import discounted
from keplink_jax.search.close_approaches import follow_close_approaches
from keplink_jax.search.conflicts import Settled, settle
from keplink_jax.search.designations import with_whole_designations
from keplink_jax.search.gathering import gather
from keplink_jax.search.monitor import Monitor
from keplink_jax.search.probability import probabilities
from keplink_jax.search.rounds import Searched
from keplink_jax.tracking.table import TrackletTable


class Conclusion(NamedTuple):
    tracklets: TrackletTable  # of which the linkages' members are
    settled: list[Settled]
    probability: Float[np.ndarray, "linkages"]


def conclude(observations: Observations, searched: Searched, monitor: Monitor) -> Conclusion:
    with monitor.timing("designated objects"):
        settled = with_whole_designations(searched.tracklets, searched.settled)
    with monitor.timing("close approaches"):
        settled = follow_close_approaches(searched.tracklets, settled)
    tracklets, searched = searched.tracklets, searched._replace(settled=settled)
    if settled and (searched.learned or tracklets.competes or not tracklets.has_rate.all()):
        with monitor.timing("gathering"):
            tracklets, linkages = gather(observations, searched)
            settled = settle(tracklets, linkages)
    with monitor.timing("probabilities"):
        if crowded := searched.budget.crowded:
            settled = discounted(tracklets, settled, searched.tracklets)
        probability = probabilities(searched.tracklets, tracklets, settled, crowded=crowded)
    return Conclusion(tracklets, settled, probability)
