"""How many rows the stages' lists hold on a CPU. A larger device has a multiple, its *scale*."""

from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.numerics.arrays import Tree

ANCHORS = 1 << 10
PAIRS = 1 << 18  # of two tracklets, or of an orbit and a tracklet: a dozen bytes each
FORECASTS = 4 * PAIRS  # of an orbit for a visit. Few of a known orbit's bring a hit.
SEEDS = 1 << 14  # and any other orbits with a covariance
MATCHES = 2 * SEEDS  # of which only the best go on

# Cheap work goes in chunks of so many lanes: enough to hide a loop's overhead, and few enough to
# stay in a processor's cache.
LIGHT_LANES = 512


def scale_of(held: Buffer[Tree], capacity: int) -> int:
    """Of the device, from a list that would have this capacity on a CPU."""
    return held.capacity // capacity
