"""The baseline solve: a unit of time that is measured in the same run, so that machines compare."""

import time
from collections.abc import Callable

import jax
import numpy as np

BASELINE_MATRICES = 8192  # part of the baseline's definition


def best_time(function: Callable[[], object], seconds: float) -> float:
    """The least of the calls in so many seconds: the one that other programs disturbed least."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < seconds:
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times)


def baseline_seconds(matrices: int = BASELINE_MATRICES, seconds: float = 1.5) -> float:
    """The time per matrix of numpy.linalg.eigvals on stacked 9 x 9 companion matrices."""
    companion = np.tile(np.eye(9, k=-1), (matrices, 1, 1))
    companion[:, :, -1] = np.random.default_rng(0).normal(size=(matrices, 9))
    return best_time(lambda: np.linalg.eigvals(companion), seconds) / matrices
