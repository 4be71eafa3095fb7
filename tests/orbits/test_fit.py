"""`fit` near the Earth and on short arcs, and what it says of its own orbits."""

import numpy as np
import pytest
from near import EPOCH, chi2_in_ellipse, from_the_earth, nights, observed, together, true_places
from oracle import ARCSEC, MU, columns, ellipse, groups, read_csv, sigmas_off

import keplink_jax as kl
from keplink_jax.io.tabular.write import make_table, write_table
from keplink_jax.kernels.fits.whitening import tracklet_max, tracklet_sum

BELT = from_the_earth(1.6, [1.0, -11.0, 2.0])
FLYBY = from_the_earth(0.0006, [0.5, 6.0, 3.0])
# The state at EPOCH, the days of the detections, and a later day.
OBJECTS = {
    "flyby": (FLYBY, nights(-4, -2, 2, 5), 9),
    "minimoon": (from_the_earth(0.003, [0.1, 0.8, 0.4]), nights(0, 1, 3, 6, 10, 17), 21),
    "one night": (from_the_earth(0.008, [-3, 4, 2]), np.linspace(0.2, 0.42, 20), 1.3),
    "belt": (BELT, nights(0, 5, 20, 45), 300),
    "two nights": (BELT, nights(0, 2), 14),
    "tracklet": (BELT, nights(0), 2),
    "fast tracklet": (from_the_earth(0.05, [-4, 5, 3]), nights(0), 1),
    "distant": (from_the_earth(41, [0, -25.5, 0.5]), nights(0, 1, 3), 30),
    "three detections": (ellipse([2.3, 0.1, 0.2, 1.0, 2.0, 1.0]), np.array([0, 10, 20.0]), 50),
    "visitor": (from_the_earth(1.0, [-30, 20, 25]), nights(0, 5, 12, 20), 40),
}


@pytest.fixture(scope="module")
def table():
    parts = (observed(name, state, days) for name, (state, days, _) in OBJECTS.items())
    return kl.fit(together(*parts), epoch=EPOCH, progress=False)


@pytest.fixture(scope="module")
def rows(table):
    return {row["object"]: row for row in table.to_pylist()}


def fitted(detections):
    (row,) = kl.fit(detections, progress=False).to_pylist()
    return row


@pytest.mark.parametrize("name", ["flyby", "minimoon", "one night", "belt", "visitor"])
def test_a_good_orbit_holds_the_truth(rows, name):
    row = rows[name]
    assert (row["quality"], row["reason"], row["range_orbits"]) == ("good", "", "")
    assert sigmas_off(row, OBJECTS[name][0]) < 5  # 6 dof
    assert (row["e"] > 1) == (name == "visitor")


@pytest.mark.parametrize("name", ["two nights", "tracklet", "fast tracklet", "distant"])
def test_a_short_arc_gets_a_bound_orbit_and_a_range_that_holds_the_truth(rows, name):
    row, state = rows[name], OBJECTS[name][0]
    a = 1 / (2 / np.linalg.norm(state[:3]) - state[3:] @ state[3:] / MU)
    assert (row["quality"], row["converged"]) == ("undetermined", 1)
    assert "too short" in row["reason"]
    assert row["e"] < 1
    assert row["rms_arcsec"] < 0.4
    assert row["a_low_au"] < a < row["a_high_au"]
    assert row["neo_probability"] == pytest.approx(float(name == "fast tracklet"), abs=0.03)


def test_a_second_solution_is_reported(rows):
    row = rows["three detections"]
    assert (row["quality"], row["reason"]) == ("ambiguous", "another orbit fits as well")
    assert row["a_au"] == pytest.approx(2.3, abs=4 * row["sigma_a_au"])
    assert abs(row["second_a_au"] - 2.3) > 0.5
    assert row["second_probability"] < 0.5


def test_ellipses_hold_the_truth_whatever_the_quality(table, tmp_path):
    write_table(tmp_path / "orbits.csv", [table])
    later = [EPOCH + day for *_, day in OBJECTS.values()]
    at = {"object": list(OBJECTS), "mjd_tt": later}
    found = kl.ephemeris(tmp_path / "orbits.csv", at=at, station="G96", progress=False).to_pylist()
    chi2 = [
        chi2_in_ellipse(row, *true_places(state, [day])[0])
        for row, (state, _, day) in zip(found, OBJECTS.values(), strict=True)
    ]
    assert max(chi2) < 12
    assert np.median(chi2) > 0.2


def test_an_orbit_that_is_unbound_without_evidence_is_kept_bound():
    comet = np.asarray(kl.from_elements(np.array([1e5, 1 - 2e-5, 1.0, 2.5, 0.3, 0.0])))
    parts = [observed(f"c{k}", comet, nights(0, 4, 9, 15), seed=k) for k in range(6)]
    rows = kl.fit(together(*parts), progress=False).to_pylist()
    assert {row["quality"] for row in rows} == {"good"}
    assert all(1 - 4 * row["sigma_e"] < row["e"] < 1 for row in rows)
    assert any("kept bound" in row["reason"] for row in rows)


def test_one_bad_detection_does_not_make_a_tracklet_a_near_object():
    table = observed("a", BELT, nights(0))
    table["dec_rad"][-1] += 4 * ARCSEC
    row = fitted(table)
    assert (row["quality"], row["n_rejected"]) == ("undetermined", 1)
    assert row["neo_probability"] < 0.03


def test_tracklets_of_another_object_are_named_and_not_counted(keplink, tmp_path):
    other = from_the_earth(1.7, [0.0, -12.0, -1.0])
    both = together(observed("a", BELT, nights(0, 5, 12, 20, 30)), observed("a", other, nights(50)))
    write_table(tmp_path / "in.csv", [make_table(both)])
    printed = keplink("fit", tmp_path / "in.csv")
    assert "left out" in printed.err
    assert "a_G96_20230415" in printed.err
    assert {"quality", "sigma_a_au", "good"} <= set(printed.out.split())
    row = fitted(both)
    assert (row["n_tracklets"], row["n_observations"], row["n_rejected"]) == (5, 20, 0)
    assert (row["left_out"], row["arc_days"]) == ("a_G96_20230415", pytest.approx(30.03))


def test_what_has_no_orbit_says_why_and_blames_nobody():
    table = together(
        *(
            observed("a", from_the_earth(1.5, [0, v, 9]), nights(3 * k))
            for k, v in enumerate((-9, 60, -70, 30))
        )
    )
    lone, mixed = kl.fit(
        together(observed("b", BELT, np.zeros(1)), table), progress=False
    ).to_pylist()
    assert "single detection" in lone["reason"]
    assert mixed["reason"].startswith("no orbit was found")
    assert {(row["converged"], row["a_au"], row["quality"]) for row in (lone, mixed)} == {
        (0, None, "undetermined")
    }


def test_rms_time_widens_the_error_along_the_motion():
    days, fast = nights(0.3, 1.3, 2.3, 3.3, size=6), from_the_earth(0.01, [0, 9, 3])
    late = np.random.default_rng(1).normal(0, 5 / 86_400, len(days))
    table = observed("a", fast, days + late) | {"mjd_tt": EPOCH + days, "rmsTime": 0 * days + 5}
    row = fitted(table)
    assert (row["quality"], row["n_rejected"]) == ("good", 0)
    assert row["rms_arcsec"] > 5 * 0.2  # so the stated errors alone would not do
    att = kl.attributables(table, degree=1)
    on_sky = np.diag([np.cos(att.angles[0, 1]), 1])
    place, motion = on_sky @ att.covariance[0, :2, :2] @ on_sky, on_sky @ att.angles[0, 2:]
    motion /= np.linalg.norm(motion)
    across = np.array([motion[1], -motion[0]])
    assert np.sqrt(across @ place @ across) == pytest.approx(0.2 * ARCSEC / 6**0.5, rel=0.1)
    assert motion @ place @ motion > 100 * across @ place @ across


def test_a_path_that_curves_and_speeds_up_is_one_object():
    days = np.append(np.linspace(0, 0.1, 12), 0.1 + 0.033 * (1 - 0.7 ** np.arange(1, 9)))
    table = observed("a", from_the_earth(0.001, [-12, 0.5, 0.3]), days, oblate=True)
    sight = np.column_stack([table["ra_rad"], table["dec_rad"]])
    rates = np.hypot(*np.diff(sight, axis=0).T) / np.diff(days)
    assert rates.max() > 30 * rates.min()
    assert kl.read_observations(table).tracklets.tolist() == ["a"]
    assert fitted(table)["quality"] == "good"


def test_many_detections_are_integrated_and_weighed_as_few_are():
    """Beyond 128 the integrator and the shared errors take other ways, which are linear in them."""
    rng, planets = np.random.default_rng(0), kl.planets(59_000, 61_000)
    times = EPOCH + rng.uniform(-300, 300, 320)
    times[:200].sort()
    orbit = kl.Orbit(FLYBY, EPOCH)
    at_once = kl.propagate(orbit, times, planets)
    by_parts = kl.propagate(orbit, times.reshape(10, 32), planets).reshape(-1, 6)
    np.testing.assert_allclose(at_once, by_parts, rtol=0, atol=1e-9)

    tracklet, values = rng.integers(-40, 40, (2, 200)) * 1000, rng.random((2, 200))
    seen, same = (
        kl.Detections(*[0] * 5, tracklet=tracklet),
        tracklet[:, None] == tracklet[..., None],
    )
    sums = tracklet_sum(values[..., None, None], seen)[..., 0, 0]
    np.testing.assert_allclose(sums, (same * values[:, None]).sum(axis=2))
    np.testing.assert_allclose(tracklet_max(values, seen), (same * values[:, None]).max(axis=2))


def test_link_follows_an_object_through_a_flyby():
    days = nights(-30, -26, -21, -15, -3, -1, 0, 1, 4, 12, size=3)
    table = observed("a", FLYBY, days)
    names = [f"t{k // 3}" for k in range(len(days))]
    del table["object"]
    assert groups(kl.link(table | {"tracklet": names}, progress=False)) == {frozenset(names)}


def case(data, name, **options):
    return {
        row["object"]: row
        for row in kl.fit(data / "cases" / "fit" / name, progress=False, **options).to_pylist()
    }


def test_real_and_hard_cases(data):
    (row,) = case(data, "one_night_2014AA.obs").values()
    assert abs(row["a_au"] - 1.162) < 3 * row["sigma_a_au"] < 0.1
    assert abs(row["e"] - 0.211) < 3 * row["sigma_e"]
    for row in case(data, "mixed_names.psv").values():
        assert (round(row["a_au"], 2), row["n_tracklets"], row["left_out"] != "") == (2.5, 6, True)


@pytest.mark.slow
def test_real_cases_of_many_detections(data):
    (row,) = case(data, "sungrazer_earthlike.psv").values()
    np.testing.assert_allclose(
        [row["q_au"], row["e"], row["i_deg"] / 143], [0.006, 1, 1], atol=0.002
    )
    assert case(data, "rmstime_ignored.psv")["timed"]["n_rejected"] == 0
    expected = {
        "eros_8300.obs.gz": (None, 1.458, 0.223, 10.83),
        "tc3_full.obs.gz": (54_746, 1.31, 0.313, 2.55),
        "bx1_one_station.obs": (60_320, 1.334, 0.374, 7.27),
    }
    for name, (epoch, *elements) in expected.items():
        (row,) = case(data, name, epoch=epoch).values()
        np.testing.assert_allclose([row["a_au"], row["e"], row["i_deg"]], elements, rtol=0.004)
        assert row["quality"] == "good"


@pytest.mark.slow
def test_invented_arcs(data, keplink, figure, tmp_path):
    keplink("fit", data / "arcs" / "observations.psv", "--out", tmp_path / "fit.csv")
    at = ("--at", data / "arcs" / "follow_up.csv")
    keplink("ephemeris", tmp_path / "fit.csv", *at, "--out", tmp_path / "sky.csv")
    fits, places = (
        {row["object"]: row for row in read_csv(tmp_path / name)} for name in ("fit.csv", "sky.csv")
    )
    truths = read_csv(data / "arcs" / "truth.csv")
    for kind in {true["kind"] for true in truths}:
        own = [true for true in truths if true["kind"] == kind]
        later = np.radians(columns(own, "follow_up_ra_deg", "follow_up_dec_deg"))
        chi2 = np.array(
            [
                chi2_in_ellipse(places[true["object"]], *at)
                for true, at in zip(own, later, strict=True)
            ]
        )
        good = np.mean([fits[true["object"]]["quality"] == "good" for true in own])
        figure(
            f"arcs, {kind}",
            f"good {good:.2f}, inside {np.mean(chi2 < 9.21):.2f}, median {np.median(chi2):.2f}",
        )
        assert np.mean(chi2 < 9.21) >= 0.9
        assert np.median(chi2) >= 0.1
        assert np.mean([float(fits[true["object"]]["e"]) >= 1 for true in own]) <= 0.05
        assert good >= 0.9 if kind in ("flyby", "minimoon", "one_night") else good == 0
