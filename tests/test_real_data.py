"""Real astrometry with known truth."""

import re

import numpy as np
import pyarrow as pa
import pytest
from oracle import STATE, columns, covariance_of, groups, read_csv, to_icrf

import keplink_jax as kl

LIMITS = {
    "pairs": {"panstarrs": (0.975, 0.025), "all": (0.975, 0.05)},
    "triplets": {"panstarrs": (0.93, 0.005), "all": (0.93, 0.005)},
}


@pytest.mark.parametrize(("command", "kind"), [("link2", "pairs"), ("link3", "triplets")])
def test_true_ones_are_kept_and_false_ones_dropped(data, keplink, tmp_path, command, kind):
    listing = data / "pairs" / f"{kind}.csv"
    keplink(command, data / "pairs" / "observations.psv", f"--{kind}", listing, "--out", tmp_path / "out.csv")

    def names(row):
        return tuple(value for name, value in row.items() if name.startswith("tracklet_"))

    kept, rows = {names(row) for row in read_csv(tmp_path / "out.csv") if row["accepted"] == "1"}, read_csv(listing)
    for group, (least_true, most_false) in LIMITS[kind].items():
        true, false = (
            np.mean([names(r) in kept for r in rows if (r["group"], r["same"]) == (group, same)]) for same in "10"
        )
        assert true >= least_true
        assert false <= most_false


@pytest.mark.parametrize(
    ("name", "completeness", "purity"), [("years", 0.92, 0.99), ("fortnight", 0.95, 0.995), ("distant", 0.8, 0.98)]
)
def test_blind_search(data, name, completeness, purity):
    # The truth lists some objects under two labels, with and without their number: Z6888K11WF0V and K11WF0V.
    rows = read_csv(data / name / "truth.csv")
    truth = pa.Table.from_pylist(
        [{**row, "object": re.sub(r"^\w\d{4}(?=K\d\d\w{4}$)", "", row["object"])} for row in rows]
    )
    found = kl.score(kl.link(kl.read_observations(next((data / name).glob("observations.*")))), truth)
    assert found.completeness >= completeness
    assert found.purity >= purity


def test_null_search_confirms_nothing(data):
    obs, rng = kl.read_observations(data / "years" / "observations.psv"), np.random.default_rng(7)
    size, bearing = rng.uniform([1, 0], [3, 2 * np.pi], (len(obs.tracklets), 2))[obs.tracklet].T
    east = size * np.sin(bearing) / np.cos(kl.attributables(obs).angles[obs.tracklet, 1])
    moved = {"ra": (np.degrees(obs.ra) + east) % 360, "dec": np.degrees(obs.dec) + size * np.cos(bearing)}
    table = {"tracklet": obs.tracklet, "mjd_tt": obs.mjd_tt, "station": obs.station, **moved}
    assert groups(kl.link(kl.read_observations(table))) == set()


def test_fit_agrees_with_jpl(data, keplink, tmp_path):
    keplink("fit", data / "fit" / "observations.psv", "--out", tmp_path / "out.csv")
    fitted = {row["object"]: row for row in read_csv(tmp_path / "out.csv") if int(row["n_tracklets"]) >= 10}
    assert len(fitted) == 9
    for jpl in read_csv(data / "fit" / "jpl_states.csv"):
        if row := fitted.get(jpl["object"]):
            orbit = kl.Orbit(to_icrf(columns([jpl], "x", "y", "z", "vx", "vy", "vz")[0]), float(jpl["mjd_tdb"]))
            true = kl.propagate(orbit, float(row["epoch_mjd_tt"]), kl.planets(52_000, 61_500))[0, :3]
            error = np.linalg.norm(to_icrf(columns([row], *STATE)[0])[:3] - true)
            assert error < max(1e-4 * np.linalg.norm(true), 3 * np.sqrt(np.trace(covariance_of(row)[:3, :3]))), row[
                "object"
            ]


def test_an_interstellar_comet_and_single_detections_over_years(data, keplink, tmp_path):
    files = [data / "formats" / name for name in ("3I_ATLAS_ades.csv", "newy6_tiny.txt")]
    keplink("fit", *files, "--out", tmp_path / "out.csv")
    comet, *distant = read_csv(tmp_path / "out.csv")
    assert float(comet["e"]) == pytest.approx(6.14, rel=0.1)  # the file has only its first 18 days
    assert all(
        row["converged"] == "1" and float(row["rms_arcsec"]) < 0.3 and float(row["a_au"]) > 25 for row in distant
    )
