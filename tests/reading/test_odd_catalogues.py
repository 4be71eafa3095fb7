"""Catalogue entries that once stopped a file, or were misread."""

import json

import numpy as np
import pytest
from oracle import MU, columns, read_csv, separation, to_icrf
from test_catalogues import EXTENDED, FIELDS, MPCORB, as_csv

import keplink_jax as kl
from keplink_jax.astrometry.brightness import visual_magnitudes
from keplink_jax.astrometry.records import Ledger
from keplink_jax.io.orbits.recognise import read_catalogues


@pytest.fixture
def cases(data):
    return data / "cases" / "catalogues"


def read(path):
    return read_catalogues([path], Ledger())


def semimajor_axis(state):
    return 1 / (2 / np.linalg.norm(state[:3]) - state[3:] @ state[3:] / MU)


def test_u_means_the_same_in_every_format(tmp_path):
    def sigmas(code, spelt):
        forms = [
            MPCORB[:105] + code + MPCORB[106:],
            json.dumps([EXTENDED | {"U": spelt}]),
            *(as_csv(FIELDS | {name: spelt}) for name in ("condition_code", "u_param")),
        ]
        for k, text in enumerate(forms):
            (tmp_path / str(k)).write_text(text)
        return np.array([read(tmp_path / str(k)).relative_sigma[0] for k in range(len(forms))])

    six, nine, assumed = sigmas("6", 6), sigmas("9", 9.0), sigmas("E", "E")
    np.testing.assert_allclose(nine, six[0] * 4.4**3, rtol=0.01)
    np.testing.assert_allclose(assumed, six[0] * 4.4**4, rtol=0.01)


def test_an_object_is_found_under_any_form_of_its_name(tmp_path):
    (path := tmp_path / "orbits").write_text(MPCORB + "A0433  " + MPCORB[7:])
    asked = ["K14AC3B", "(2014 AB123)", "2014\u00a0AB123", "A0433", "(100433)", "100433.0"]
    at = {"object": asked, "mjd_utc": [60_000.0] * 6, "station": ["500"] * 6}
    assert kl.ephemeris(path, at=at, progress=False)["object"].to_pylist()[3:] == asked[3:]
    found = kl.ephemeris(path, objects=asked, start=60_000, progress=False)
    assert found["object"].to_pylist() == ["2014 AB123", "100433"]


def test_the_mpcs_band_offsets():
    offsets = {"g": -0.28, "r": 0.23, "i": 0.39, "z": 0.37, "y": 0.36, "w": -0.16, "G": 0.24}
    offsets |= {"": -0.8, "Pw": -0.16, "Lr": 0.23}
    found = visual_magnitudes(np.full(len(offsets), 20.0), np.array(list(offsets), object))
    np.testing.assert_allclose(found - 20, list(offsets.values()))


@pytest.mark.parametrize(("name", "within"), [("wide_a.txt", 1e-3), ("blank_a.txt", 2.6)])
def test_an_axis_that_has_no_room(cases, name, within):
    """The mean motion has three digits, which give the axis to 2.6 au."""
    assert semimajor_axis(read(cases / name).state[-1]) == pytest.approx(3549.257, abs=within)


def test_the_mpcs_table_and_its_json_orbit(cases, tmp_path):
    np.testing.assert_allclose(
        read(cases / "mpc_orbits.csv").state[0], read(cases / "blank_a.txt").state[0], atol=1e-9
    )
    # keplink reads the elements, and the file has the state too.
    document = json.loads((cases / "2020AB_mpcorb.json").read_text())
    cells, turn = document["CAR"]["covariance"], to_icrf(np.eye(6)).T
    covariance = [[cells[f"cov{min(j, k)}{max(j, k)}"] for k in range(6)] for j in range(6)]
    (tmp_path / "reply.json").write_text(json.dumps([{"mpc_orb": [document]}, 200]))
    for path in (cases / "2020AB_mpcorb.json", tmp_path / "reply.json"):
        found = read(path)
        assert (found.name[0], found.h[0], found.has_measured_errors[0]) == (
            "2020 AB",
            26.036,
            True,
        )
        state = to_icrf(np.array(document["CAR"]["coefficient_values"]))
        np.testing.assert_allclose(found.state[0], state, atol=1e-9)
        factor = np.linalg.solve(turn, found.factor[0])
        np.testing.assert_allclose(factor @ factor.T, covariance, rtol=1e-3)


def test_ancient_comets(cases, keplink):
    wanted = ("--object", "C/2024 Y91 (Alpha)", "--start", 60_700)
    said = keplink("ephemeris", cases / "ancient_comets.txt", *wanted)
    assert "outside 1553 to 2646, left out: 2" in said.err
    assert said.out.count("C/2024 Y9") == 1


@pytest.mark.parametrize("path", ["packed_object_name/MPCORB.DAT", "pluto/jpl.json"])
def test_places(cases, path):
    folder = (cases / path).parent
    found = kl.ephemeris(cases / path, at=folder / "at.csv", progress=False).to_pylist()
    truth = read_csv(folder / "truth.csv")
    assert [row["object"] for row in found] == [row["object"] for row in truth]
    places = np.radians([*columns(found, "ra_deg", "dec_deg").T, *columns(truth, "ra", "dec").T])
    assert separation(*places).max() < 0.05


@pytest.mark.parametrize(
    ("path", "name", "count"),
    [
        ("assumed_e_distant/MPCORB.DAT", "2024 SZ98", 2),
        ("identify_across_flyby/NEA.txt", "2004 XK3", 39),
    ],
)
def test_poor_orbits_identify_their_tracklets(cases, path, name, count):
    found = kl.identify((cases / path).with_name("obs.txt"), cases / path, progress=False)
    assert found["object"].to_pylist() == [name] * count


def test_a_past_impactor_is_explained(cases, keplink):
    folder = cases / "past_impactor"
    said = keplink("identify", folder / "2008TC3_1.rwo", "--known", folder / "NEA.txt").err
    assert "2008 TC3 cannot be identified: it hit or grazed the Earth" in said
