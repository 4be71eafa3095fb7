"""Link2 and Link3 on exact and on noisy synthetic orbits."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from oracle import ARCSEC, RANGES, attributable, random_arcs

import keplink_jax as kl
from keplink_jax.api.benchmark import share_found
from keplink_jax.kernels.numerics.roots import bracketed_roots, companion_roots

COUNT = 2000
SOLVERS = {2: kl.link2, 3: kl.link3}
SIZES = pytest.mark.parametrize("size", SOLVERS)


@SIZES
@pytest.mark.parametrize("kind", RANGES)
@pytest.mark.parametrize("method", ["bracket", "eig"])
def test_true_distances_come_back(size, kind, method, figure):
    atts, rho, _ = random_arcs(kind, COUNT, size)
    found = SOLVERS[size](*atts, method=method)
    hit = (np.abs(found.rho / rho[:, None] - 1) < 1e-6).all(axis=-1) & found.valid
    figure(f"exact data, link{size}, {kind}, {method}", f"{hit.any(axis=1).mean():.2%} come back")
    assert hit.any(axis=1).mean() >= 0.995


@pytest.mark.slow
@SIZES
def test_both_solvers_agree_on_unrelated_tracklets(size):
    atts = [random_arcs("main belt", 20 * COUNT, size, seed)[0][seed] for seed in range(size)]
    fast, reference = (SOLVERS[size](*atts, method=method) for method in ("bracket", "eig"))
    assert reference.valid.sum() > 5000
    assert min(share_found(reference, fast), share_found(fast, reference)) >= 0.999


@pytest.mark.parametrize("solver", [bracketed_roots, companion_roots])
def test_close_roots_are_told_apart_and_a_complex_pair_is_no_root(solver):
    polynomial = np.poly([-3, 0.001, 2, 2.001, 40, 5 + 0.01j, 5 - 0.01j]).real[::-1]
    value, real, near, _ = (
        part[:, 0] for part in solver([np.array([term]) for term in polynomial])
    )
    np.testing.assert_allclose(value[real], [0.001, 2, 2.001, 40], rtol=1e-7)
    assert np.abs(value[near] - 5).min() < 1e-3


def test_the_straight_line_root_is_never_a_solution():
    atts = [random_arcs("main belt", COUNT, 3, seed)[0][seed] for seed in range(3)]
    found = kl.link3(*atts)
    state = np.asarray(kl.preliminary_orbits(atts, found).state[found.valid][:, 0])
    assert np.linalg.norm(np.cross(state[:, :3], state[:, 3:]), axis=-1).min() > 1e-9


def test_batch_shapes_broadcast_and_vmap_agrees():
    (first, second), _, _ = random_arcs("main belt", 6, 2)
    table = kl.link2(first[:, None], second[[0, 2, 3]])
    assert table.rho.shape == (6, 3, 9, 2)
    map_rows = jax.jit(jax.vmap(kl.link2, (0, None)))(first, second[2])
    np.testing.assert_array_equal(map_rows.valid, table.valid[:, 1])
    np.testing.assert_allclose(map_rows.rho, table.rho[:, 1], rtol=1e-8)
    assert map_rows.valid[2].any()


@SIZES
def test_bad_rows_get_a_status_and_spoil_neither_values_nor_gradients(size):
    atts, rho, _ = random_arcs("main belt", 4, size)
    atts = jax.tree.map(np.array, atts)
    for leaf, other in zip(jax.tree.leaves(atts[1]), jax.tree.leaves(atts[0]), strict=True):
        leaf[1] = other[1]
    atts[0].angles[2, 0] = np.nan
    atts[0].angles[3, 2:] = 0

    def total(given):
        found = SOLVERS[size](*given)
        return found.rho.sum(), found

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(atts)
    assert found.status.tolist() == [
        kl.Status.OK,
        kl.Status.DEGENERATE,
        kl.Status.NOT_FINITE,
        kl.Status.DEGENERATE,
    ]
    assert not found.valid[1:].any()
    assert not found.rho[1:].any()
    assert np.abs(found.rho[0] - rho[0]).max(axis=-1).min() < 1e-6
    assert gradient[0].angles[0].all()
    assert all(np.isfinite(leaf).all() and not leaf[1:].any() for leaf in jax.tree.leaves(gradient))


def noisy_copies(size, scale, count=COUNT):
    elements, rng = np.array([2.6, 0.15, 0.25, 1.0, 2.0, 3.0]), np.random.default_rng(1)
    sigma = np.array([0.05, 0.05, 3, 3]) * ARCSEC * scale
    exact = [
        attributable(elements, np.full(count, epoch), *sigma[1:3])
        for epoch in (60_100.0, 60_650.3, 61_500.6)[:size]
    ]
    noisy = [
        replace(att, angles=att.angles + sigma * rng.normal(size=(count, 4))) for att, _, _ in exact
    ]
    found = SOLVERS[size](*noisy)
    slot = np.abs(found.rho[..., 0] - exact[0][1][:, None]).argmin(axis=1)
    nearest = jax.tree.map(
        lambda leaf: leaf[np.arange(count), slot, None], found._replace(status=None)
    )
    assert nearest.valid.all()
    return noisy, nearest


@SIZES
def test_covariance_agrees_with_monte_carlo(size):
    atts, found = noisy_copies(size, 1e-3)
    test = jax.tree.map(lambda leaf: np.asarray(leaf[:, 0]), kl.compatibility(atts, found))
    sigma = np.sqrt(np.diag(test.covariance[0]))
    assert np.abs((np.cov(test.psi.T) - test.covariance[0]) / np.outer(sigma, sigma)).max() < 0.12
    assert test.chi2.mean() == pytest.approx({2: 2, 3: 6}[size], rel=0.1)


def test_attribution_penalty_is_chi_square_with_four_degrees_of_freedom():
    atts, found = noisy_copies(2, 1e-3)
    test = jax.tree.map(lambda leaf: leaf[:, 0], kl.compatibility(atts, found))
    sigma = np.array([5e-5, 5e-5, 3e-3, 3e-3]) * ARCSEC
    third = attributable(
        np.array([2.6, 0.15, 0.25, 1.0, 2.0, 3.0]), np.full(COUNT, 60_300.0), *sigma[1:3]
    )[0]
    third = replace(
        third, angles=third.angles + sigma * np.random.default_rng(2).normal(size=(COUNT, 4))
    )
    assert kl.attribution_penalty(
        test.orbit, test.orbit_covariance, third, 8
    ).mean() == pytest.approx(4 / 8, rel=0.1)


@SIZES
def test_refined_chi_square_has_its_degrees_of_freedom(size):
    refined = kl.refine(*noisy_copies(size, 1.0))
    # The allowance for perturbations, which these conics lack, takes a little off.
    assert 0.7 < refined.chi2.mean() / {2: 2, 3: 6}[size] < 1.05
    assert refined.accepted.mean() > 0.995
