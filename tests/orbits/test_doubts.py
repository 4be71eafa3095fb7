"""Input that can be read but cannot be right, and runs that link next to nothing."""

import numpy as np
import pandas as pd
import pytest
from samples import CSV

import keplink_jax as kl


@pytest.fixture(scope="module")
def table():
    """Thirty tracklets near opposition, about midnight in Hawaii."""
    rng = np.random.default_rng(0)
    since = (0.011 * np.arange(4) + rng.uniform(0, 0.004, (30, 4))).ravel()
    night, ra, dec = (np.repeat(rng.uniform(0, 5, 30), 4) for _ in range(3))
    return pd.DataFrame(
        {
            "tracklet": np.repeat([f"t{k}" for k in range(30)], 4),
            "mjd_utc": 60000.4 + night // 1 + since,
            "ra": 150 + ra - 0.25 * since,
            "dec": 10 + dec + 0.05 * since,
            "station": "F51",
        }
    )


def warnings(table):
    return kl.read_observations(table).warnings


def in_float32(table, name, shift=0.0):
    return table.drop(columns="mjd_utc").assign(**{name: np.float32(table.mjd_utc + shift)})


MISTAKES = {
    "338 s, as float32": lambda t: in_float32(t, "mjd_utc"),
    "338 s, as float32 rounds": lambda t: in_float32(t, "mjd_tai").drop(columns="tracklet"),
    "338 s, as float32 rounds them": lambda t: t.assign(mjd_utc=np.float32(t.mjd_utc).astype(str)),
    "21,600 s, as float32": lambda t: in_float32(t, "jd_utc", 2400000.5),
    "times are rounded to 864 s": lambda t: t.round({"mjd_utc": 2}).groupby("tracklet").head(2),
    "times are rounded to 86 s": lambda t: t.round({"mjd_utc": 3}),
    "positions are rounded to 3.6 arcsec": lambda t: t.round({"ra": 3, "dec": 3}),
    "Sun was up at F51; check the time zone": lambda t: t.assign(mjd_utc=t.mjd_utc - 10 / 24),
    "Sun was up at 024": lambda t: t.assign(station=["024"] * 4 + ["F51"] * 116),
    "horizon of F51; right ascension may be in hours": lambda t: t.assign(ra=t.ra / 15),
    "may be in radians": lambda t: t.assign(ra=np.radians(t.ra), dec=np.radians(t.dec)),
    "horizon of F51; check the station": lambda t: t.assign(dec=-70 - t.dec),
    "30 microarcseconds": lambda t: t.assign(rmsRA=3e-5, rmsDec=3e-5),
    "errors of 360 arcsec": lambda t: t.assign(sigma_deg=0.1),
    "C51 is inside the Earth": lambda t: t.assign(
        station="C51", sys="ICRF_KM", ctr=399, pos1=4e-5, pos2=2e-5, pos3=0
    ),
}
SOUND = {
    "as it is": lambda t: t,
    "times to the second": lambda t: t.round({"mjd_utc": 5, "ra": 5, "dec": 5}),
    "angles in float32": lambda t: t.astype({"ra": "float32", "dec": "float32"}),
    "coarse times that say so": lambda t: in_float32(t, "mjd_utc").assign(rmsTime=100),
    "round times that are exact": lambda t: t.assign(
        mjd_utc=60000.4 + np.arange(120) // 40 + np.arange(120) % 4 / 100,
        ra=150.123456 + np.arange(120) * 0.0025,
        dec=10.123456,
    ),
    "errors of Gaia": lambda t: t.assign(
        station="258", sys="ICRF_AU", ctr=399, pos1=0.01, pos2=0, pos3=0, rmsRA=3e-4, rmsDec=3e-4
    ),
}


@pytest.mark.parametrize("said", MISTAKES)
def test_a_mistake_gets_one_warning_with_its_cause(table, said):
    (warning,) = warnings(MISTAKES[said](table))
    assert said in warning


@pytest.mark.parametrize("kind", SOUND)
def test_sound_input_gets_none(table, kind):
    assert warnings(SOUND[kind](table)) == []


def test_commands_and_functions_name_the_file(keplink, tmp_path, capsys):
    (tmp_path / "good.csv").write_text(
        CSV.replace(",-0.21", ",10.21").replace("359.9", "170.9").replace(",0.0,", ",171.0,")
    )
    (tmp_path / "noon.csv").write_text(CSV.replace("ab1", "cd1").replace("87.4", "87.9"))
    said = f"warning: {tmp_path / 'noon.csv'}: the Sun was up at F51"
    printed = keplink("attributables", tmp_path / "good.csv", tmp_path / "noon.csv").err
    assert (printed.count("warning"), said in printed, "(3 detections)" in printed) == (
        1,
        True,
        True,
    )
    kl.tracklets(tmp_path / "noon.csv")
    assert said in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "suspected"),
    [
        (lambda t: t, "nothing in the input looks wrong"),
        (lambda t: t[t.mjd_utc < 60002], "three nights, and 2 have any"),
        (lambda t: t.assign(dec=t.dec + np.arange(120) % 2 / 1800), "stray from their own lines"),
        (lambda t: t.assign(ra=t.ra / 15, mjd_utc=t.mjd_utc + 220), "may be in hours"),
        (lambda t: in_float32(t, "mjd_utc"), "float32"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_run_that_links_nothing_says_what_it_suspects(table, change, suspected, capsys):
    result = kl.link(change(table), max_gap_days=9)
    assert len(result.linkages) == 0
    said = capsys.readouterr().err.partition("next to nothing was linked")[2]
    assert suspected in said
    assert "max_gap_days may leave the objects out" in said


def test_a_run_that_links_suspects_nothing(result):
    assert result.record["suspicions"] == []
