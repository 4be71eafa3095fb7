"""Forces beyond gravity: found in the data, reported, and carried through the tables."""

import numpy as np
import pytest
from near import EPOCH, chi2_in_ellipse, from_the_earth, nights, observed, together, true_places
from oracle import ARCSEC, columns, ellipse, read_csv, sigmas_off
from rebound_system import marsden

import keplink_jax as kl
from keplink_jax.io.tabular.write import make_table, write_table

NEAR = from_the_earth(0.04, [0.3, 0.6, 0.5])
COMET = ellipse([2.2, 0.45, 0.2, 1.0, 2.0, -0.6])
SEASONS = np.add.outer([0, 700, 1500], [0, 6, 15, 30, 55, 80]).ravel()
RETURNS = np.add.outer([0, 1150], [0, 10, 25, 50, 80, 120, 160, 200]).ravel()
# The name, the state at EPOCH, the nights, the forces, and A1 to A3.
PUSHED = {
    "boulder": (NEAR, SEASONS, "a2", (None, -1e-11, None)),
    "rocket": (NEAR, SEASONS, "area", (2e-9, 1e-12, None)),
    "9999P": (COMET, RETURNS, "comet", (8e-8, 4e-8, -2e-8)),
    "rock": (NEAR, SEASONS, "gravity", (None, None, None)),
}
LATER = 2200


def push_of(name):
    *_, forces, strengths = PUSHED[name]
    return marsden(*(own or 0.0 for own in strengths), icy=forces == "comet")


@pytest.fixture(scope="module")
def seen():
    return {
        name: observed(name, state, nights(*days, size=2), noise=0.1, seed=k, push=push_of(name))
        for k, (name, (state, days, *_)) in enumerate(PUSHED.items())
    }


@pytest.fixture(scope="module")
def table(seen):
    return kl.fit(together(*seen.values()), epoch=EPOCH, progress=False)


def fitted(detections, **options):
    (row,) = kl.fit(detections, progress=False, **options).to_pylist()
    return row


def test_auto_fits_the_forces_that_are_there_and_no_others(table):
    for row in table.to_pylist():
        state, _, forces, strengths = PUSHED[row["object"]]
        assert (row["quality"], row["forces"], row["left_out"]) == ("good", forces, "")
        assert sigmas_off(row, state) < 5
        for k, true in enumerate(strengths, 1):
            value, sigma = row[f"a{k}_au_per_day2"], row[f"sigma_a{k}_au_per_day2"]
            assert (value, sigma) == (None, None) if true is None else abs(value - true) < 4 * sigma
        largest = max(range(3), key=lambda k: abs(strengths[k] or 0))
        assert (row[f"sigma_a{largest + 1}_au_per_day2"] or 0) <= abs(strengths[largest] or 0) / 5


def test_a_force_travels_with_its_orbit_through_a_file(table, tmp_path):
    names = ["boulder", "9999P"]
    write_table(tmp_path / "with.csv", [table])
    forces = [name for name in table.column_names if "a1" in name or "a2" in name or "a3" in name]
    at = {"object": names, "mjd_tt": [EPOCH + LATER] * 2, "station": ["G96"] * 2}
    with_force, without = (
        kl.ephemeris(source, at=at, progress=False).to_pylist()
        for source in (tmp_path / "with.csv", table.drop_columns(forces))
    )
    for name, row, wrong in zip(names, with_force, without, strict=True):
        (true,) = true_places(PUSHED[name][0], [LATER], push=push_of(name))
        assert chi2_in_ellipse(row, *true) < 14
        assert (
            chi2_in_ellipse(row | {own: wrong[own] for own in ("ra_deg", "dec_deg")}, *true) > 100
        )


def test_an_orbit_without_a_force_that_the_data_show_is_not_good(seen, keplink, tmp_path):
    write_table(tmp_path / "in.csv", [make_table(together(*seen.values()))])
    printed = keplink(
        "fit", tmp_path / "in.csv", "--forces", "gravity", "--out", tmp_path / "out.csv"
    )
    for row in read_csv(tmp_path / "out.csv"):
        needed = PUSHED[row["object"]][2]
        assert row["a2_au_per_day2"] == ""
        assert (row["quality"] == "good") == (needed == "gravity")
        assert (f"--forces {needed}" in row["reason"]) == (needed != "gravity")
    assert "boulder: not good, since the residuals show a drift" in printed.err


def test_a_force_that_is_asked_for_is_fitted(seen):
    row = fitted(seen["rock"], forces="a2")
    assert (row["quality"], row["forces"], row["a1_au_per_day2"]) == ("good", "a2", None)
    assert abs(row["a2_au_per_day2"]) < 4 * row["sigma_a2_au_per_day2"] < 1e-11
    with pytest.raises(kl.InputError, match="forces= takes one of auto, gravity"):
        fitted(seen["rock"], forces="yarkovsky")


def test_one_bad_night_is_no_force(seen):
    table = {name: column.copy() for name, column in seen["rock"].items()}
    table["ra_rad"][-2:] += 4 * ARCSEC
    row = fitted(table)
    assert (row["quality"], row["forces"], row["n_tracklets"]) == ("good", "gravity", 17)


def test_a_trend_that_no_force_explains_is_told():
    days = nights(*np.arange(0, 150, 2.5), size=1)
    table = observed("a", from_the_earth(1.6, [1.0, -11.0, 2.0]), days, noise=0.1)
    table["dec_rad"] += 0.8 * ARCSEC * np.sin(days / 7)
    row = fitted(table)
    assert (row["quality"], row["converged"]) == ("undetermined", 1)
    assert "nights in a row miss the orbit in one direction" in row["reason"]


@pytest.mark.parametrize("shared", [0.0, 0.3])
def test_the_covariance_allows_for_what_a_night_shares(shared, figure):
    state, rng = from_the_earth(1.6, [1.0, -11.0, 2.0]), np.random.default_rng(1)
    exact = observed("a", state, nights(0, 4, 9, 16, 25, 37, 50, 66, size=4), noise=1e-9)
    parts = []
    for k in range(40):
        east, north = rng.normal(0, 0.15, (2, 32)) + np.repeat(rng.normal(0, shared, (2, 8)), 4, 1)
        place = {
            "ra_rad": exact["ra_rad"] + east * ARCSEC,
            "dec_rad": exact["dec_rad"] + north * ARCSEC,
        }
        same = {"object": f"a{k}", "rmsRA": 0.15, "rmsDec": 0.15}
        parts.append(exact | place | {name: np.full(32, own) for name, own in same.items()})
    rows = kl.fit(together(*parts), epoch=EPOCH + 30, progress=False).to_pylist()
    true = kl.propagate(kl.Orbit(state, EPOCH), EPOCH + 30, kl.planets(59_000, 61_000))[0]
    squares = np.mean([sigmas_off(row, true) ** 2 for row in rows])
    figure(f"fit, nights that share {shared} arcsec", f"mean squared distance {squares:.1f} of 6")
    assert {(row["quality"], row["forces"]) for row in rows} == {("good", "gravity")}
    assert 3 < squares < 8


def test_a_station_that_was_never_measured_gets_its_published_error(seen, tmp_path):
    table = {name: own for name, own in seen["rock"].items() if not name.startswith("rms")}
    for station, published in (("G96", np.hypot(0.3, 0.15)), ("V06", 1.0)):  # they are neighbours
        fitted(table | {"station": np.full(36, station)}, residuals=tmp_path / "residuals.csv")
        errors = columns(
            read_csv(tmp_path / "residuals.csv"), "sigma_dec_arcsec", "sigma_night_arcsec"
        )
        assert np.median(np.hypot(*errors.T)) == pytest.approx(published, rel=0.1)


def test_a_star_catalogues_bias_is_taken_out(tmp_path):
    """The first tile of Eggl's table is at 45 degrees, next to the pole."""
    at = {"mjd_utc": 51_544.5 + 3652.5 + np.arange(4) / 50, "ra": [45.0] * 4, "dec": [89.3] * 4}
    same = {"object": ["a"] * 4, "station": ["G96"] * 4}
    fitted(
        at | same | {"astCat": ["USNOA1", "USNOA2", "Gaia2", "Tyc2"]}, residuals=tmp_path / "r.csv"
    )
    biases = columns(read_csv(tmp_path / "r.csv"), "bias_ra_arcsec", "bias_dec_arcsec")
    expected = [[0.279 - 0.0049, 0.326 - 0.0104], [-0.055 - 0.0049, -0.075 - 0.011], [0, 0], [0, 0]]
    np.testing.assert_allclose(biases, expected, atol=1e-5)


def test_residuals_have_a_row_for_every_observation(seen, keplink, tmp_path):
    table = together(seen["boulder"], observed("lone", NEAR, np.zeros(1)))
    table["dec_rad"][3] += 5 * ARCSEC
    write_table(tmp_path / "in.csv", [make_table(table)])
    outputs = ("--residuals", tmp_path / "r.csv", "--plot", tmp_path / "r.png")
    assert "boulder: forces a2, A2 = -" in keplink("fit", tmp_path / "in.csv", *outputs).err
    rows = read_csv(tmp_path / "r.csv")
    assert [int(row["line"]) for row in rows] == list(range(2, 39))
    assert [row["line"] for row in rows if row["rejected"] == "1"] == ["5", "38"]
    assert float(rows[3]["residual_dec_arcsec"]) == pytest.approx(5, abs=0.5)
    assert (rows[-1]["note"], rows[-1]["residual_ra_arcsec"]) == ("no orbit", "")
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    assert "exists already" in keplink("fit", tmp_path / "in.csv", *outputs, code=2).err


def test_an_asteroid_pulls_on_others_and_not_on_itself():
    """Ceres from other elements than the table's: the MPC's, of 2020 May 31."""
    angles = np.radians([10.58862, 80.28698, 73.73161, 162.68631])
    ceres, epoch = ellipse([2.7676569, 0.0775571, *angles]), 59_000.0
    beside, passing = np.array([0, 0, 0.003, 0, 0, 0]), np.array([0, 0, 0, 0.002, 0, 0])
    orbits = kl.Orbit(np.array([ceres, ceres + beside + passing]), epoch)
    plain, precise = (
        kl.propagate(orbits, epoch + 20, kl.planets(58_900, 59_900, precise=own))[:, 0]
        for own in (False, True)
    )
    own, other = np.asarray(precise - plain)[:, 3:]
    assert np.linalg.norm(own) < 1e-11
    # From the closest point of a straight pass, the kick is GM / (b v) across it and along it.
    gm, gone = 62.63 * 86_400**2 / 149_597_870.7**3, np.hypot(0.003, 0.04)
    expected = -gm / (0.003 * 0.002) * np.array([1 - 0.003 / gone, 0, 0.04 / gone])
    np.testing.assert_allclose(other, expected, atol=0.03 * np.linalg.norm(expected))
