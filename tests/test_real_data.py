"""Real astrometry with known truth."""

import numpy as np
import pyarrow as pa
import pytest
from oracle import STATE, columns, covariance_of, groups, read_csv, to_icrf

import keplink_jax as kl

# The least share of true ones kept and the greatest of false ones: docs/figures.md has what is measured.
LIMITS = {
    "pairs": {"panstarrs": (0.985, 0.016), "all": (0.975, 0.028)},
    "triplets": {"panstarrs": (0.98, 0.001), "all": (0.978, 0.001)},
}
# Objects missed, objects not whole, and impure linkages, as measured.
MEASURED = {"years": (2, 4, 0), "archive": (3, 3, 3), "fortnight": (2, 2, 0), "distant": (2, 2, 1)}
ROUNDING = 1  # object; another processor may round a close decision the other way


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


@pytest.mark.parametrize("name", MEASURED)
def test_blind_search(data, name):
    result = kl.link(kl.read_observations(next((data / name).glob("observations.*"))))
    found = kl.score(result, pa.Table.from_pylist(read_csv(data / name / "truth.csv")))
    missed, not_whole, impure = MEASURED[name]
    assert round(found.findable * (1 - found.completeness)) <= missed + ROUNDING
    assert round(found.findable * (1 - found.whole)) <= not_whole + ROUNDING
    assert found.impure <= impure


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
