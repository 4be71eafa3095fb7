"""Other projects' sample files, as they came."""

import numpy as np
from oracle import separation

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
