"""Real astrometry with known truth."""

import numpy as np
import pyarrow as pa
import pytest
from oracle import STATE, columns, covariance_of, groups, read_csv, to_icrf

import keplink_jax as kl
from keplink_jax.kernels.thresholds import ACCEPT_CHI2

# The least share of true ones kept, and the greatest of false ones: close to docs/figures.md.
LIMITS = {
    "pairs": {"panstarrs": (0.99, 0.016), "all": (0.988, 0.028)},
    "triplets": {"panstarrs": (0.98, 0.001), "all": (0.978, 0.001)},
}
# Objects missed, objects not whole, and impure linkages, as measured.
MEASURED = {"years": (2, 4, 0), "archive": (3, 3, 3), "fortnight": (2, 2, 0), "distant": (2, 2, 1)}
ROUNDING = 1  # object; another processor may round a close decision the other way


@pytest.mark.parametrize(("command", "kind"), [("link2", "pairs"), ("link3", "triplets")])
def test_true_ones_are_kept_and_false_ones_dropped(data, keplink, figure, tmp_path, command, kind):
    listing, out = data / "pairs" / f"{kind}.csv", tmp_path / "out.csv"
    keplink(command, data / "pairs" / "observations.psv", f"--{kind}", listing, "--out", out)
    rows, listed = read_csv(out), read_csv(listing)

    def names(row):
        return tuple(value for name, value in row.items() if name.startswith("tracklet_"))

    def shares(passing, group):
        """Of the true ones and of the false."""
        kept = set(map(names, passing))
        own = [row for row in listed if row["group"] == group]
        return [np.mean([names(r) in kept for r in own if r["same"] == same]) for same in "10"]

    gate = ACCEPT_CHI2[len(names(rows[0]))]
    compatible = [row for row in rows if float(row["chi2_compatibility"] or "inf") < gate]
    for group, (least_true, most_false) in LIMITS[kind].items():
        true, false = shares([row for row in rows if row["accepted"] == "1"], group)
        linear, _ = shares(compatible, group)
        text = f"{true:.2%} of true, {false:.2%} of false; by the paper's test {linear:.1%} of true"
        figure(f"{command} keeps, {group}", text)
        assert true >= least_true
        assert false <= most_false


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "archive")) for name in MEASURED],
)
def test_blind_search(data, name):
    result = kl.link(next((data / name).glob("observations.*")))
    found = kl.score(result, pa.Table.from_pylist(read_csv(data / name / "truth.csv")))
    missed, not_whole, impure = MEASURED[name]
    assert round(found.findable * (1 - found.completeness)) <= missed + ROUNDING
    assert round(found.findable * (1 - found.whole)) <= not_whole + ROUNDING
    assert found.impure <= impure


def test_null_search_confirms_nothing(data):
    obs, rng = kl.read_observations(data / "years" / "observations.psv"), np.random.default_rng(7)
    size, bearing = rng.uniform([1, 0], [3, 2 * np.pi], (len(obs.tracklets), 2))[obs.tracklet].T
    east = size * np.sin(bearing) / np.cos(kl.attributables(obs).angles[obs.tracklet, 1])
    moved = {
        "ra": (np.degrees(obs.ra) + east) % 360,
        "dec": np.degrees(obs.dec) + size * np.cos(bearing),
    }
    table = {"tracklet": obs.tracklet, "mjd_tt": obs.mjd_tt, "station": obs.station, **moved}
    assert groups(kl.link(kl.read_observations(table))) == set()


def test_fit_agrees_with_jpl(data, keplink, figure, tmp_path):
    keplink("fit", data / "fit" / "observations.psv", "--out", tmp_path / "out.csv")
    rows = [row for row in read_csv(tmp_path / "out.csv") if int(row["n_tracklets"]) >= 10]
    states = {jpl["object"]: jpl for jpl in read_csv(data / "fit" / "jpl_states.csv")}
    assert len(rows) == 9
    for row in rows:
        jpl = states[row["object"]]
        state = to_icrf(columns([jpl], "x", "y", "z", "vx", "vy", "vz")[0])
        orbit, planets = kl.Orbit(state, float(jpl["mjd_tdb"])), kl.planets(52_000, 61_500)
        true = kl.propagate(orbit, float(row["epoch_mjd_tt"]), planets)[0, :3]
        error = np.linalg.norm(to_icrf(columns([row], *STATE)[0])[:3] - true)
        sigma, distance = np.sqrt(np.trace(covariance_of(row)[:3, :3])), np.linalg.norm(true)
        text = f"{error / distance:.1e} of its distance, {error / sigma:.1f} sigma"
        figure(
            f"fit against JPL, {row['object']}", f"{text}; arc {float(row['arc_days']):.0f} days"
        )
        assert error < max(1e-4 * distance, 3 * sigma), row["object"]


def test_an_interstellar_comet_and_single_detections_over_years(data, keplink, tmp_path):
    files = [data / "formats" / name for name in ("3I_ATLAS_ades.csv", "newy6_tiny.txt")]
    keplink("fit", *files, "--out", tmp_path / "out.csv")
    comet, *distant = read_csv(tmp_path / "out.csv")
    assert float(comet["e"]) == pytest.approx(6.14, rel=0.1)  # the file has only its first 18 days
    assert all(
        row["converged"] == "1" and float(row["rms_arcsec"]) < 0.3 and float(row["a_au"]) > 25
        for row in distant
    )
