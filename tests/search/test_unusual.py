"""Interstellar objects, moons and satellites: they are linked, named, and kept from the MPC."""

import numpy as np
import pytest
from near import EARTH, NEPTUNE, from_the_earth, moon_of, nights, observed, together
from oracle import MU, read_csv

import keplink_jax as kl

DAYS = nights(0, 2, 5, 9, 14, 20)
STATES = {
    "belt": from_the_earth(1.6, [1.0, -11.0, 2.0]),
    "comet": from_the_earth(1.0, [-12, -6, 11]),  # just bound
    "visitor": from_the_earth(2.0, [-45, -10, 25]),
    "satellite": moon_of(EARTH, 0.003, np.random.default_rng(0)),
    "moon": moon_of(NEPTUNE, 0.15, np.random.default_rng(0)),
}
CENTRES = dict.fromkeys(STATES, "Sun") | {"satellite": "Earth", "moon": "Neptune"}


def eccentricity(state):
    r, v = state[:3], state[3:]
    return np.linalg.norm(np.cross(v, np.cross(r, v)) / MU - r / np.linalg.norm(r))


def by_object(result, object_of):
    """Each linkage's row, under the one object that its tracklets are of."""
    owners = {}
    for member in result.members.to_pylist():
        owners.setdefault(member["linkage"], set()).add(object_of(member["tracklet"]))
    rows = {"+".join(owners[row["linkage"]]): row for row in result.linkages.to_pylist()}
    assert len(rows) == len(result.linkages)
    return rows


@pytest.fixture(scope="module")
def detections():
    return together(*(observed(name, state, DAYS, noise=0.1) for name, state in STATES.items()))


@pytest.fixture(scope="module")
def linked(detections):
    unnamed = {key: column for key, column in detections.items() if key != "object"}
    nightly = [f"{name[:4]}{k // 4 % 6}" for k, name in enumerate(detections["object"])]
    return kl.link(unnamed | {"trkSub": np.array(nightly)}, progress=False)


@pytest.fixture(scope="module")
def rows(linked):
    names = {name[:4]: name for name in STATES}
    return by_object(linked, lambda tracklet: names[tracklet[:4]])


def test_each_is_linked_whole_about_its_own_centre(rows):
    assert {name: row["centre"] for name, row in rows.items()} == CENTRES
    assert {(row["status"], row["n_nights"]) for row in rows.values()} == {("confirmed", 6)}
    for name in ("visitor", "comet"):
        assert abs(rows[name]["e"] - eccentricity(STATES[name])) < 4 * rows[name]["sigma_e"]


def test_the_report_flags_them_and_no_other(linked, rows, tmp_path):
    linked.write(tmp_path)
    page, name = (tmp_path / "report.html").read_text(), lambda own: rows[own]["linkage"]
    assert f'"POSSIBLY INTERSTELLAR: {name("visitor")} (e = {rows["visitor"]["e"]:.2f})"' in page
    assert f'probably artificial: {name("satellite")}"' in page
    assert f'in orbit about Neptune: {name("moon")}"' in page


def test_no_moon_goes_to_the_mpc(linked, rows, keplink, tmp_path):
    for name in ("moon", "satellite"):
        assert (rows[name]["mpc_acceptable"], rows[name]["mpc_rule"]) == (0, "bound to a planet")
    linked.write(folder := tmp_path / "result")
    header = ("--submitter", "A. Person", "--telescope", "Reflector", "--aperture", 1.5)
    export = ("export", folder, "--format", "submission", *header, "--catalog", "Gaia3")
    printed = keplink(*export)
    assert "bound to a planet: 2" in printed.err
    assert printed.out.count("|G96") == 3 * len(DAYS)
    (tmp_path / "moon.txt").write_text(rows["moon"]["linkage"])
    assert "bound to a planet" in keplink(*export, "--list", tmp_path / "moon.txt", code=2).err


def test_fit_names_the_centre_during_the_arc(detections):
    table = kl.fit(detections, epoch=61_000.0, progress=False)
    assert {row["object"]: row["centre"] for row in table.to_pylist()} == CENTRES


def test_real_interstellar_case(data, keplink, tmp_path):
    printed = keplink("link", data / "cases" / "unusual" / "interstellar.csv", "--out", tmp_path)
    found = np.array([float(row["e"]) for row in read_csv(tmp_path / "linkages.csv")])
    assert len(found) == 9
    for e in (13.71, 3.007, 0.963):
        assert np.abs(found / e - 1).min() < 0.01
    assert printed.out.startswith("POSSIBLY INTERSTELLAR")


def test_real_moons_case(data):
    result = kl.link(data / "cases" / "unusual" / "moons.obs", progress=False)
    rows = by_object(result, lambda tracklet: tracklet[:2])
    assert {name: (row["centre"], row["n_tracklets"]) for name, row in rows.items()} == {
        "sm": ("Saturn", 7),
        "jm": ("Jupiter", 7),
        "ar": ("Earth", 4),
    }
    assert not any(row["mpc_acceptable"] for row in rows.values())


@pytest.mark.parametrize("name", ["earth_satellite.obs", "geostationary.obs"])
def test_real_satellite_cases(data, keplink, tmp_path, name):
    printed = keplink("fit", data / "cases" / "unusual" / name, "--out", tmp_path / "fit.csv")
    assert [row["centre"] for row in read_csv(tmp_path / "fit.csv")] == ["Earth"]
    assert "probably artificial" in printed.out + printed.err
