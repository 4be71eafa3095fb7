"""The paper's printed tables."""

from dataclasses import replace

import numpy as np
import pytest
from keplink_jax.paper import LAPLACE, MOSSOTTI
from oracle import columns, read_csv
from samples import attributable_table

import keplink_jax as kl
from keplink_jax.io.tabular.write import write_table

EXAMPLES = pytest.mark.parametrize("example", [MOSSOTTI, LAPLACE], ids=lambda example: example.name)


def solve(example, method="bracket"):
    atts = example.attributables()
    return atts, (kl.link2 if len(atts) == 2 else kl.link3)(*atts, method=method)


def in_degrees(state):
    return np.asarray(kl.to_elements(state)) * [1, 1, *[180 / np.pi] * 4]


def listed(values):
    return " ".join(f"{value:.5f}" for value in values)


@EXAMPLES
def test_the_printed_observations_give_the_printed_rates_to_their_rounding(example, figure):
    fitted = kl.attributables(example.observations(), degree=2).angles[:, 2:]
    printed = np.array([att.angles[2:] for att in example.attributables()])
    worst = (np.linalg.norm(fitted - printed, axis=1) / np.linalg.norm(printed, axis=1)).max()
    figure(f"paper, {example.name}, rates from the printed observations", f"within {worst:.1%}")
    # Half of the last digit, at both ends of a tracklet that moves by 100 of them.
    assert worst < 0.01


@EXAMPLES
@pytest.mark.parametrize("method", ["bracket", "eig"])
def test_exactly_the_papers_solutions(example, method, figure):
    _, found = solve(example, method)
    assert found.status == kl.Status.OK
    worst = np.abs(found.rho[found.valid][::-1] - np.array(example.distances)).max()
    figure(f"paper, {example.name}, distances by {method}", f"within {worst:.1e} au")
    np.testing.assert_allclose(found.rho[found.valid][::-1], example.distances, rtol=0, atol=1e-4)


@EXAMPLES
def test_preliminary_orbits_to_the_rounding_of_the_printed_attributables(example, figure):
    rng, half_digit = np.random.default_rng(0), np.array([5e-7, 5e-7, 5e-9, 5e-9])
    rounding = np.append(0, np.ones(99))[:, None] * half_digit
    atts = [
        replace(att, angles=att.angles + rounding * rng.uniform(-1, 1, (100, 4)))
        for att in example.attributables()
    ]
    found = (kl.link2 if len(atts) == 2 else kl.link3)(*atts)
    orbits, printed = kl.preliminary_orbits(atts, found), np.array(example.preliminary)
    elements = (
        in_degrees(orbits.state[found.valid])
        .reshape(100, -1, len(atts), 6)[:, ::-1]
        .reshape(100, -1, 6)
    )
    figure(
        f"paper, {example.name}, preliminary elements within",
        listed(np.abs(elements[0] - printed[:, :6]).max(axis=0)),
    )
    assert (np.abs(elements[0] - printed[:, :6]) < 2.5 * elements.std(axis=0) + 5e-6).all()
    assert (np.abs(elements[0] - printed[:, :6]) < [2e-4, 2e-4, 1e-4, 3e-4, 0.03, 0.04]).all()
    np.testing.assert_allclose(
        orbits.epoch[0][found.valid[0]][::-1].ravel(), printed[:, 6], rtol=0, atol=1.5e-5
    )


def test_the_second_laplace_triplet_wins_on_the_norm():
    atts, found = solve(LAPLACE)
    second, first = kl.compatibility(atts, found).chi2[found.valid]
    assert second < 12.6 < first


def least_squares(example):
    atts, found = solve(example)
    obs = example.observations()
    seen = kl.Detections(obs.mjd_tt, obs.ra, obs.dec, obs.observer_position, obs.sigma)
    orbits = kl.Orbit(*(part[found.valid][0] for part in kl.preliminary_orbits(atts, found)))
    best = int(np.argmin(kl.keplerian_rms(orbits, seen)))
    planets, epoch = kl.planets(55_600, 56_700), example.least_squares[6]
    guess = kl.propagate(kl.Orbit(orbits.state[best], orbits.epoch[best]), epoch)[0]
    fit = kl.fit_orbit(kl.Orbit(guess, epoch), seen, planets)
    assert fit.status == kl.Status.OK
    return best, fit


def test_laplace_least_squares(figure):
    best, fit = least_squares(LAPLACE)
    figure("paper, Laplace, a and e", listed(in_degrees(fit.orbit.state)[:2]))
    assert best == 0  # the paper's choice by rms
    assert (
        np.abs(in_degrees(fit.orbit.state) - LAPLACE.least_squares[:6])
        < [1e-4, 1e-4, 1e-4, 1e-4, 2e-3, 2e-3]
    ).all()


def test_mossotti_least_squares_is_loose_but_holds_the_known_orbit(figure):
    best, fit = least_squares(MOSSOTTI)
    draws = np.random.default_rng(0).multivariate_normal(
        fit.orbit.state, fit.covariance, 2000, method="cholesky"
    )
    sigma = in_degrees(draws)[:, :2].std(axis=0)
    figure(
        "paper, Mossotti, a and e", f"{listed(in_degrees(fit.orbit.state)[:2])} +- {listed(sigma)}"
    )
    assert best == 0
    assert sigma[0] > 1e-3
    assert (np.abs(in_degrees(fit.orbit.state)[:2] - [3.00997, 0.05614]) < 3 * sigma).all()


@EXAMPLES
def test_command_line_from_the_printed_attributables(example, keplink, tmp_path):
    atts = example.attributables()
    whole = kl.Attributable(*map(np.stack, zip(*(vars(att).values() for att in atts), strict=True)))
    write_table(tmp_path / "in.csv", [attributable_table(example.observations(), whole)])
    keplink(f"link{len(atts)}", tmp_path / "in.csv", "--out", tmp_path / "out.csv")
    rows = sorted(read_csv(tmp_path / "out.csv"), key=lambda row: -float(row["rho_1_au"]))
    rho = columns(rows, *(f"rho_{k + 1}_au" for k in range(len(atts))))
    np.testing.assert_allclose(rho, example.distances, rtol=0, atol=1e-4)
    assert rows[-1]["accepted"] == "1"
