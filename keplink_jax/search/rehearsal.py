"""Compiling the search's last kernels while its first ones compile and run."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.runtime.devices import in_background
from keplink_jax.search.attribution import Forecaster
from keplink_jax.search.linkage import Proposal, fit_linkages

_ANY_ORBIT = np.array([3.0, 0, 0, 0, np.sqrt(MU / 3), 0])  # a circle in the main belt


@contextmanager
def rehearsing(forecaster: Forecaster) -> Iterator[None]:
    """Meanwhile a spare worker fits and forecasts a made-up orbit, and drops the results.

    One kernel's compilation leaves a second core half idle, and these are a third of a first run.
    """
    tracklets = forecaster.tracklets
    tracklets.send()

    def rehearse() -> None:
        shortest = int(tracklets.size.argmin())
        fit_linkages(tracklets, [Proposal([shortest], anchor=shortest, state=_ANY_ORBIT)])
        exact = np.zeros((1, 6, 6))
        forecaster.in_n_body(UncertainOrbit(np.array([shortest]), _ANY_ORBIT[None], exact))

    rehearsal = in_background(rehearse)
    yield
    rehearsal.result()
