"""How the pairs that the index may choose are shared out."""

import numpy as np
import pytest

from keplink_jax.search import thresholds
from keplink_jax.search.propose.budget import quotas
from keplink_jax.search.propose.short_arcs import lone_turns
from keplink_jax.search.settings import Settings


def quotas_among(arcs, effort=1.0):
    """Of ten years. One in ten has several nights, and those have the first turns."""
    epoch = np.random.default_rng(0).uniform(0, 3650, arcs)
    joined = np.arange(arcs) < arcs // 10
    return quotas(epoch, joined, Settings(effort=effort), long_pairs=arcs**2 // 2), joined


@pytest.mark.parametrize("effort", [1, 2])
@pytest.mark.parametrize("arcs", [100_000, 400_000, 2_000_000])
def test_the_pairs_grow_as_the_arcs(arcs, effort):
    given, _ = quotas_among(arcs, effort)
    assert given.own.sum() == pytest.approx(effort * thresholds.PAIRS_PER_ARC * arcs, rel=0.01)


def test_in_a_large_crowd_only_the_first_lone_tracklets_ask():
    given, joined = quotas_among(2_000_000)
    lone = given.own[~joined]
    assert set(lone) == {0, thresholds.FEWEST_LONE_PARTNERS} and (np.diff(lone) <= 0).all()
    assert given.own[joined].sum() / given.own.sum() == pytest.approx(0.8, abs=0.01)
    assert given.if_joined.min() > 1000
    assert quotas_among(100_000)[0].own.min() > 100


def test_a_rare_motion_asks_first_however_noisy_and_then_the_sharpest_rates():
    log_density = np.array([22.0, 21, 23, 14, 22, 20, 23, 21, 22, 20])
    rate_sigma = np.array([5.0, 3, 1, 90, 2, 8, 4, 7, 6, 9])
    turns = lone_turns(log_density=log_density, rate_sigma=rate_sigma)
    assert rate_sigma[turns].tolist() == [90, 1, 2, 3, 4, 5, 6, 7, 8, 9]
    assert not len(lone_turns(log_density=np.zeros(0), rate_sigma=np.zeros(0)))
