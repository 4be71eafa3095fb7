"""Other projects' sample files as they came, and files that a release has misread."""

import json

import numpy as np
import pytest
from oracle import read_csv, separation

import keplink_jax as kl


def test_every_real_file_reads(data):
    survey = {
        "ra_deg": "AstRA(deg)",
        "dec_deg": "AstDec(deg)",
        "sigma_deg": "AstrometricSigma(deg)",
    }
    # Lines that hold an optical position, counted in the files with grep.
    counts = {
        "1862.obs": 1390,
        "1862.psv": 1391,
        "2023MQ5.psv": 2,
        "319.psv": 4,
        "319.xml": 4,
        "3I_ATLAS_ades.csv": 48,
    }
    counts |= {
        "ades_sample.xml": 3,
        "j4767_wise_excerpt.txt": 12,
        "newy6_tiny.txt": 395,
        "obs80_two_line_records.txt": 3,
    }
    counts |= {
        "obs_v2022.xml": 4,
        "test.itf": 668,
        "test.mpc": 42,
        "test_TenObjects01a.csv": 123,
        "trksub_sub.xml": 3,
    }
    for name, count in counts.items():
        obs = kl.read_observations(
            data / "formats" / name, columns=survey if "TenObjects" in name else None
        )
        assert len(obs) + obs.notes.get("duplicated observations dropped", 0) == count, name
        assert np.isfinite(kl.attributables(obs).covariance).all(), name


def test_apollo_in_two_formats(data):
    old, new = (kl.read_observations(data / "formats" / f"1862.{kind}") for kind in ("obs", "psv"))
    apart = np.abs(old.mjd_tt[:, None] - new.mjd_tt) * 86_400
    angle = np.where(
        apart < 0.01, separation(old.ra[:, None], old.dec[:, None], new.ra, new.dec), np.inf
    )
    twin = angle.argmin(axis=1)
    assert angle.min(axis=1).max() < 1e-3
    assert np.abs(old.observer_position - new.observer_position[twin]).max() < 1e-9


SAME_OBJECT = [
    *("control_clean.obs", "astrometrica_MPCReport.txt", "neocp.html", "orbfit.rwo"),
    *("paste_nbsp.txt", "paste_tabs.txt", "paste_stripped.txt", "mpc_api_obs80.json"),
    *("mpc_api_ades.json", "new_spacecraft.psv", "permid_provid.psv"),
]


@pytest.mark.parametrize("name", SAME_OBJECT)
def test_one_object_as_observers_bring_it(data, name):
    (row,) = kl.fit(data / "cases" / "files" / name, progress=False).to_pylist()
    assert row["n_observations"] == 15
    for element, expected in {"a_au": 2.44998, "e": 0.17, "i_deg": 9.0001}.items():
        sigmas = 3 if "spacecraft" in name else 0.1  # that file alone has noise of its own
        assert row[element] == pytest.approx(expected, abs=sigmas * row[f"sigma_{element}"])


@pytest.mark.parametrize(
    ("name", "detections", "note"),
    [
        ("2004XK3.rwo", 142, "several nights"),
        ("float32_times.parquet", 600, "as float32 rounds"),
        ("float64_times.parquet", 600, ""),
        ("sexagesimal.csv", 2, ""),
        ("daytime.csv", 2, "the Sun was up"),
        ("rms_in_degrees.csv", 2, "30 microarcseconds"),
        ("all_columns.csv", 2, ""),
        ("pg_nulls.tsv", 2, ""),
        ("withdrawn.csv", 2, "withdrawn records skipped"),
        ("new_station.csv", 2, ""),
    ],
)
def test_files_that_were_once_misread(data, name, detections, note):
    folder = data / "cases" / "files"
    obs = kl.read_observations(folder / name, stations=folder / "api_stations.json")
    assert len(obs) == detections
    assert [note in own for own in (*obs.notes, *obs.warnings)] == [True] * bool(note)
    assert detections > 2 or len(obs.tracklets) == 1


@pytest.mark.parametrize(
    ("name", "rule"),
    [("designated.psv", ""), ("rubin_ids.csv", "no trkSub"), ("near_duplicate.psv", "2 arcsec")],
)
def test_links_that_the_mpc_would_refuse(data, tmp_path, name, rule):
    kl.link(data / "cases" / "mpc" / name, progress=False).write(tmp_path)
    (row,) = read_csv(tmp_path / "linkages.csv")
    assert (rule in row["mpc_rule"], row["mpc_acceptable"]) == (True, "0" if rule else "1")
    links = [
        json.loads(path.read_text())["links"]["link_0"] for path in tmp_path.glob("mpc_*.json")
    ]
    named = [(own["designations"], [key[0] for key in own["trksubs"]]) for own in links]
    assert named == [(["_HS02TB"], ["zq00003", "zq00004"])] * (not rule)
