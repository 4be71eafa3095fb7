"""Orbit catalogues as they are published. The lines here are invented."""

import gzip
import json

import numpy as np
import pytest
from oracle import MU, columns, ellipse, read_csv, separation, to_icrf

import keplink_jax as kl
from keplink_jax.astrometry.records import Ledger
from keplink_jax.io.observations.designations import designation_in
from keplink_jax.io.orbits.recognise import read_catalogues

A, E, ANGLES = 2.5000001, 0.2000001, (7.00001, 80.00001, 210.00001, 300.00001)  # i, node, peri, M
STATE = ellipse([A, E, *np.radians(ANGLES)])
MPCORB = (
    "K14AC3B 17.5   0.15 K232P 300.00001  210.00001   80.00001    7.00001  0.2000001  0.24934119"
    "   2.5000001  2 MPO000001   100   4 2014-2022 0.40 M-v 38h MPCLINUX   0000 "
    "         2014 AB123         20221111\n"
)
COMET = "0999P      b  2023 02 15.0000  1.500000  1.000000   30.0000   40.0000  120.0000  20230225"
FIELDS = {
    "full_name": "   (2014 AB123)",
    "epoch_mjd": 60000,
    "e": ".2000001",
    "a": "2.5000001",
    "H": 17.5,
}
FIELDS |= dict(zip(("i", "om", "w", "ma"), ANGLES, strict=True))
PASSAGE = 2_460_000.5 + np.radians(360 - ANGLES[-1]) * np.sqrt(A**3 / MU)
EXTENDED = {
    "Principal_desig": "2014 AB123",
    "Epoch": 2460000.5,
    "e": E,
    "a": A,
    "H": 17.5,
    "U": "2",
}
EXTENDED |= dict(zip(("i", "Node", "Peri", "M"), ANGLES, strict=True))


def as_csv(row):
    return f"{','.join(row)}\n{','.join(map(str, row.values()))}\n"


BY_PASSAGE = {key: own for key, own in FIELDS.items() if key not in ("a", "ma", "epoch_mjd")}
FORMS = {
    "extract": MPCORB,
    "whole": f"MINOR PLANET CENTER ORBIT DATABASE\n\nDes'n  H  G\n{'-' * 160}\n{MPCORB}\n\n",
    "short lines": MPCORB[:103] + "\r\n",
    "jpl json": json.dumps({"data": [list(FIELDS.values())], "fields": list(FIELDS)}, indent=1),
    "jpl csv": as_csv(FIELDS),
    "by passage": as_csv(BY_PASSAGE | {"q": A * (1 - E), "tp": PASSAGE, "epoch": 2460000.5}),
    "mpc json": json.dumps([EXTENDED]),
}


@pytest.fixture
def catalogue(tmp_path):
    def read(content, ledger=None):
        (tmp_path / "orbits").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return read_catalogues([tmp_path / "orbits"], ledger or Ledger())

    return read


@pytest.mark.parametrize("saved", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_orbit(catalogue, form, saved):
    found = catalogue(saved(FORMS[form]))
    assert (found.name.tolist(), found.epoch.tolist(), found.h.tolist()) == (
        ["2014 AB123"],
        [60_000],
        [17.5],
    )
    np.testing.assert_allclose(found.state[0], STATE, atol=1e-9)


def test_a_parabola_in_text_and_in_json(catalogue):
    row = {"Designation_and_name": "999P-B/Some-One", "Perihelion_dist": 1.5, "e": 1.0, "H": 9.0}
    row |= {
        "Peri": 30.0,
        "Node": 40.0,
        "i": 120.0,
        "Epoch_year": 2023,
        "Epoch_month": 2,
        "Epoch_day": 25,
    }
    row |= {"Year_of_perihelion": 2023, "Month_of_perihelion": 2, "Day_of_perihelion": 15.0}
    # Barker's equation, ten days after perihelion.
    (half,) = (
        root.real
        for root in np.roots([1 / 3, 0, 1, -10 * np.sqrt(MU / 2 / 1.5**3)])
        if not root.imag
    )
    for found in (catalogue(COMET), catalogue(json.dumps([row]))):
        (r, v), pole = (
            found.state[0].reshape(2, 3),
            [np.sin(np.radians(120)) * np.sin(np.radians(40))],
        )
        assert (found.name[0], found.epoch[0], np.isnan(found.h[0])) == ("999P-B", 60_000, True)
        np.testing.assert_allclose(
            [r @ r, v @ v], [(1.5 * (1 + half**2)) ** 2, 2 * MU / np.sqrt(r @ r)]
        )
        np.testing.assert_allclose(np.cross(r, v)[0] / np.sqrt(2 * MU * 1.5), pole)


@pytest.mark.parametrize(
    ("name", "designation"),
    [
        *(("1 Ceres (A801 AA)", "1"), ("54520 (2000 PJ30)", "54520"), ("(433)", "433")),
        *(("(2022 OU15)", "2022 OU15"), ("2022 OU15", "2022 OU15"), ("(4007 P-L)", "4007 P-L")),
        *(
            ("7P/Pons-Winnecke", "7P"),
            ("73P/Schwassmann-Wachmann 3-AW", "73P-AW"),
            ("2I/Borisov", "2I"),
        ),
        *(
            ("C/1995 O1 (Hale-Bopp)", "C/1995 O1"),
            ("D/1993 F2-N (Shoemaker-Levy 9)", "D/1993 F2-N"),
        ),
        *(("2010 Chebyshev (1969 TL4)", "2010"), ("my object", "my object"), ("1\xa0Ceres", "1")),
    ],
)
def test_names(name, designation):
    assert designation_in(name) == designation


def test_errors_follow_u_and_the_rounding(catalogue, tmp_path):
    def drift(text):
        """One sigma on the sky, ten years after the last observation."""
        catalogue(text)
        return kl.ephemeris(tmp_path / "orbits", start="2032-11-11", progress=False)[
            "sigma_major_arcsec"
        ][0].as_py()

    # U = 6 is 1,692 to 7,488 arcsec at three sigma, as seen from the Sun.
    assert 1692 / 6 < drift(MPCORB[:105] + "6" + MPCORB[106:]) < 7488
    assert drift(MPCORB) < 20
    assert drift(as_csv(FIELDS | {"a": "2.501", "condition_code": 0})) > 500


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            MPCORB + MPCORB.replace("0.2000001", "0.20x0001"),
            "line 2: '0.20x0001' in columns 71-79 is no e",
        ),
        (MPCORB + MPCORB[:98], "line 2: .* in columns 93-103 is no a"),
        (MPCORB + MPCORB[:30] + MPCORB[31:], "line 2: .* is no mean anomaly"),
        (MPCORB + MPCORB.replace("K232P", "K232Z"), "line 2: 'K232Z' .* is no packed date"),
        (
            MPCORB + MPCORB.replace("0.2000001", "1.2000001"),
            "line 2: a 2.5, e 1.2 and i 7.00001 are no orbit",
        ),
        (as_csv(FIELDS) + "b,60000,x,2,9,1,1,1,1\n", "line 3: e is 'x', not a number"),
        (as_csv(FIELDS) + 'b,"60,000",.1,2,9,1,1,1,1\n', "line 3: .* a mark of thousands"),
        (json.dumps([EXTENDED, 5]), "row 2: not a record"),
    ],
)
def test_a_bad_line_is_named_or_else_skipped_and_listed(catalogue, content, expected):
    with pytest.raises(kl.InputError, match=expected):
        catalogue(content)
    assert len(catalogue(content, ledger := Ledger(skip_bad=True))) == len(ledger.skipped()) == 1


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (FORMS["jpl json"].replace("],\n", "\n", 1)[:-40] + '"fields": ["e"]', "malformed JSON"),
        (as_csv({key: own for key, own in FIELDS.items() if key != "ma"}), "tp is needed"),
        ("tracklet,mjd_utc,ra,dec\n", "no catalogue of orbits"),
    ],
)
def test_a_bad_file_is_refused(catalogue, content, expected):
    with pytest.raises(kl.InputError, match=expected):
        catalogue(content)


def test_published_catalogues_are_read_whole(data):
    expected = {"jpl_asteroids.json": 7099, "jpl_comets.json": 3768, "mpc_comets.json": 952}
    for name, count in (expected | {"mpc_comets.txt": 949, "mpc_neas.txt": 20_060}).items():
        found = read_catalogues([data / "known" / f"{name}.gz"], ledger := Ledger())
        left_out = sum(own for what, own in ledger.counts.items() if what.endswith("left out"))
        assert len(found) + left_out == count, name
        assert np.isfinite(found.state).all(), name


def test_a_catalogue_against_horizons(data):
    objects, rows = (read_csv(data / "horizons" / name) for name in ("states.csv", "ephemeris.csv"))
    names = ("mjd_tdb", "a_au", "e", "i_deg", "node_deg", "peri_deg", "mean_anomaly_deg")
    table = dict(
        zip(("epoch_mjd", "a", "e", "i", "om", "w", "ma"), columns(objects, *names).T, strict=True)
    )
    table["full_name"] = [row["object"] for row in objects]
    states = to_icrf(columns(objects, "x", "y", "z", "vx", "vy", "vz"))
    np.testing.assert_allclose(read_catalogues([table], Ledger()).state, states, atol=1e-8)
    rows = [row for row in rows if row["object"].startswith("3753")]
    at = {
        "object": ["3753"] * len(rows),
        "mjd_utc": columns(rows, "mjd_utc")[:, 0],
        "station": [row["station"] for row in rows],
    }
    found = kl.ephemeris(table, at=at, progress=False).to_pylist()
    places = (np.radians(columns(own, "ra_deg", "dec_deg")).T for own in (found, rows))
    assert separation(*next(places), *next(places)).max() < 0.5
