"""The hand-written arithmetic against NumPy's, and what follows a failed iteration or tile."""

from collections import Counter
from itertools import combinations

import jax
import numpy as np
import pytest
from oracle import ARCSEC, columns, ellipse, observer_at, random_arcs, read_csv, seen_from
from samples import attributable_table

import keplink_jax as kl
from keplink_jax.api.reading import as_table
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.tabular.write import write_table
from keplink_jax.kernels.gronchi import link2, link3
from keplink_jax.kernels.numerics.angles import arctan2, sin_cos, wrap
from keplink_jax.kernels.numerics.roots import bracketed_roots
from keplink_jax.kernels.stages.pair_lists import CONIC_LANES
from keplink_jax.kernels.stages.pairs import TILE_CAPACITIES
from keplink_jax.orbits import pairs, solutions

ANGLES = np.concatenate(
    [np.random.default_rng(0).uniform(-20, 20, 2000), np.pi / 4 * np.arange(-8, 9)]
)


@pytest.mark.parametrize("radius", [1e-12, 1.0, 1e12])
def test_arctan2_in_every_quadrant_and_on_the_axes(radius):
    y = radius * np.append(np.sin(ANGLES), [0, 0, 1, -1])
    x = radius * np.append(np.cos(ANGLES), [1, -1, 0, 0])
    np.testing.assert_allclose(arctan2(y, x), np.arctan2(y, x), rtol=0, atol=1e-10)


def test_the_slopes_of_arctan2():
    y, x = 2 * np.sin(ANGLES), 2 * np.cos(ANGLES)
    slopes = jax.vmap(jax.jacfwd(arctan2, (0, 1)))(y, x)
    np.testing.assert_allclose(slopes, [x / 4, -y / 4], rtol=0, atol=1e-8)


def test_sine_cosine_and_wrapping():
    np.testing.assert_allclose(
        sin_cos(ANGLES), [np.sin(ANGLES), np.cos(ANGLES)], rtol=0, atol=1e-14
    )
    wrapped = np.asarray(wrap(ANGLES))
    np.testing.assert_allclose(np.exp(1j * wrapped), np.exp(1j * ANGLES), rtol=0, atol=1e-14)
    assert -np.pi < wrapped.min() < wrapped.max() <= np.pi


@pytest.mark.parametrize(("module", "size"), [(link2, 2), (link3, 3)], ids=["link2", "link3"])
def test_a_root_that_does_not_settle_is_flagged_and_is_no_solution(module, size, monkeypatch):
    def sloppy(coefficients):
        roots = bracketed_roots(coefficients)
        return roots._replace(value=roots.value * np.array([1.0, 1.02]))

    monkeypatch.setattr(module, "solver_named", lambda _: sloppy)
    atts, rho, _ = random_arcs("main belt", 1, size)
    solve = getattr(module, f"link{size}").__wrapped__  # without JAX's memory of the true solver
    found = jax.jit(lambda *twice: solve(*twice))(*(att[[0, 0]] for att in atts))
    assert found.status.tolist() == [kl.Status.OK, kl.Status.NOT_CONVERGED]
    assert (np.abs(found.rho - rho).max(axis=-1) < 0.05).any(axis=1).tolist() == [True, False]


@pytest.mark.slow
def test_the_commands_give_an_unsettled_pair_to_the_reference_solver(
    keplink, tmp_path, monkeypatch
):
    fast = solutions._SOLVERS["bracket"]

    def never_settles(**arguments):
        found = jax.tree.map(np.zeros_like, fast(**arguments))
        return found._replace(status=found.status + kl.Status.NOT_CONVERGED)

    monkeypatch.setitem(solutions._SOLVERS, "bracket", never_settles)
    example = kl.paper.MOSSOTTI
    both = jax.tree.map(lambda *leaves: np.stack(leaves), *example.attributables())
    write_table(tmp_path / "in.csv", [attributable_table(example.observations(), both)])
    keplink("link2", tmp_path / "in.csv", "--out", tmp_path / "out.csv")
    rho = columns(read_csv(tmp_path / "out.csv"), "rho_1_au", "rho_2_au")
    np.testing.assert_allclose(rho, example.distances, rtol=0, atol=1e-4)


def test_a_fit_that_runs_out_of_iterations_says_so():
    elements, mjd = np.array([2.6, 0.15, 0.25, 1.0, 2.0, 3.0]), 60_000 + np.linspace(-90, 90, 8)
    observer = observer_at(mjd)
    x, y, z = seen_from(elements, mjd, observer)[:, :3].T
    seen = kl.Detections(
        mjd, np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)), observer[:, :3], ARCSEC
    )
    guess = kl.Orbit(1.05 * ellipse(elements), 60_000.0)
    hasty, patient = (kl.fit_orbit(guess, seen, iterations=count) for count in (2, 40))
    assert (hasty.status, patient.status) == (kl.Status.NOT_CONVERGED, kl.Status.OK)
    np.testing.assert_allclose(patient.orbit.state, ellipse(elements), rtol=1e-6)


def test_a_crowded_tile_is_done_again_and_loses_nothing():
    survey = kl.simulate(10, seed=6)
    tracklets = TrackletTable(as_table(survey.observations))
    owner = {row["tracklet"]: row["object"] for row in survey.truth.to_pylist()}
    labels = [owner[name] for name in tracklets.name]
    everyone = np.array(list(combinations(range(len(labels)), 2)))
    true = everyone[[labels[a] == labels[b] for a, b in everyone]]

    def orbits(given):
        found = pairs.conic_orbits(tracklets, given, gate=16.0)
        return Counter(zip(found.first, found.second, found.first_rho.round(6), strict=True))

    of_true, of_everyone = orbits(true), orbits(everyone)
    assert len({ends[:2] for ends in of_true}) > 0.9 * len(true)
    # A first tile of true pairs alone, which cannot hold them all, and a second that is sparse.
    copies = -(-CONIC_LANES // len(true))
    assert copies * of_true.total() > TILE_CAPACITIES["any"].results * CONIC_LANES
    found = orbits(np.vstack([np.tile(true, (copies, 1)), everyone]))
    assert found == of_everyone + Counter({orbit: copies * n for orbit, n in of_true.items()})
