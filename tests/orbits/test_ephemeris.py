"""`ephemeris`: places, what an observer needs, impacts, and its lists and dates."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_body
from astropy.time import Time
from astropy.utils import iers
from near import EARTH, EPOCH, from_the_earth, nights, observed, true_places
from oracle import ARCSEC, AU_KM, OBLIQUITY, STATE, columns, read_csv, separation, turn
from rebound_system import position, solar_system
from sky import visual_magnitude

import keplink_jax as kl
from keplink_jax.io.tabular.write import make_table, write_table

BELT = from_the_earth(1.6, [1.0, -11.0, 2.0])
AXES = ("x", "y", "z", "vx", "vy", "vz")
TT_LESS_UTC = 69.184 / 86_400


def orbit_table(state, covariance=None, **more):
    ecliptic = turn(state.reshape(2, 3), 0, -OBLIQUITY).ravel()
    row = {"object": "a", "epoch_mjd_tt": EPOCH, **dict(zip(STATE, ecliptic, strict=True)), **more}
    if covariance is not None:
        row |= {f"cov_{AXES[j]}_{AXES[k]}": covariance[j, k] for j in range(6) for k in range(j, 6)}
    return make_table({name: [value] for name, value in row.items()})


def predicted(source, **options):
    return kl.ephemeris(source, progress=False, **options).to_pylist()


def test_places_rates_and_circumstances():
    state, mjd = from_the_earth(0.02, [-3, 4, 5]), EPOCH + 3.3
    (row,) = predicted(orbit_table(state, h_mag=24.0), station="G96", start=mjd)
    before, now, after = true_places(state, 3.3 + TT_LESS_UTC + np.array([-1, 0, 1]) / 1440)
    assert separation(*now, *np.radians([row["ra_deg"], row["dec_deg"]])) < 0.05
    east, north = (after - before) / 2 / ARCSEC * [np.cos(now[1]), 1]
    rates = [
        row[name] for name in ("ra_rate_arcsec_min", "dec_rate_arcsec_min", "motion_angle_deg")
    ]
    np.testing.assert_allclose(
        rates, [east, north, np.degrees(np.arctan2(east, north)) % 360], 2e-3
    )
    assert (row["sigma_major_arcsec"], row["impact_probability"]) == (None, None)

    site = EarthLocation.from_geodetic(249.21128, 32.44275, 2789)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        time = Time(mjd, format="mjd")
        horizon = AltAz(obstime=time, location=site)
        target = SkyCoord(*now * units.rad).transform_to(horizon)
        sun, moon = (get_body(body, time, site).transform_to(horizon) for body in ("sun", "moon"))
    expected = {
        "altitude_deg": target.alt.deg,
        "azimuth_deg": target.az.deg,
        "sun_altitude_deg": sun.alt.deg,
        "moon_altitude_deg": moon.alt.deg,
        "elongation_deg": target.separation(sun).deg,
        "moon_separation_deg": target.separation(moon).deg,
        "moon_illumination": (1 - np.cos(sun.separation(moon).rad)) / 2,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, abs=0.03)
    simulation = solar_system(state)
    simulation.integrate(3.3)
    places = position(simulation, -1), position(simulation, EARTH)
    assert row["magnitude"] == pytest.approx(visual_magnitude(24.0, *places), abs=0.02)


def test_an_ellipse_is_the_spread_of_the_orbits_that_a_covariance_allows():
    sigma = np.array([1e-6, 4e-6, 2e-6, 3e-8, 1e-8, 2e-8])
    (row,) = predicted(orbit_table(BELT, np.diag(sigma**2)), start=EPOCH + 200)
    moved = [turn(own.reshape(2, 3), 0, OBLIQUITY).ravel() for own in np.diag(sigma)]
    centre, *others = (true_places(BELT + own, [200.0], "500")[0] for own in [0, *moved])
    offsets = (np.array(others) - centre) * [np.cos(centre[1]), 1] / ARCSEC
    _, axes, (major, _) = np.linalg.svd(offsets)
    np.testing.assert_allclose([row["sigma_major_arcsec"], row["sigma_minor_arcsec"]], axes, 0.01)
    assert row["position_angle_deg"] == pytest.approx(np.degrees(np.arctan2(*major)) % 180, abs=0.1)


def test_an_orbit_that_is_lost_gets_an_ellipse_as_wide_as_the_sky():
    covariance = np.diag([1e-12] * 3 + [1e-7] * 3)
    near, lost = predicted(
        orbit_table(BELT, covariance), start=EPOCH + 1, stop=EPOCH + 5001, step=5000
    )
    assert near["sigma_major_arcsec"] < 100
    assert lost["sigma_major_arcsec"] > 30 * 3600


def test_an_impact_is_told_with_its_time(keplink, tmp_path):
    state = from_the_earth(0.002, [-9, 0.05, 0.02])
    simulation, day = solar_system(state), 0.3
    while np.linalg.norm(position(simulation, -1) - position(simulation, EARTH)) > 6371 / AU_KM:
        simulation.integrate(day := day + 1 / 86_400)
    write_table(tmp_path / "in.csv", [make_table(observed("a", state, np.linspace(0, 0.2, 12)))])
    dates = ("--start", EPOCH + 0.25, "--stop", EPOCH + 0.5, "--step", "6h")
    printed = keplink("ephemeris", tmp_path / "in.csv", *dates, "--out", tmp_path / "out.csv")
    before, after = read_csv(tmp_path / "out.csv")
    assert "a: 100.0% of the orbits that fit hit the Earth, at about 2023-02-25T08:" in printed.err
    assert float(before["impact_mjd_utc"]) + TT_LESS_UTC == pytest.approx(
        EPOCH + day, abs=20 / 86_400
    )
    assert (before["ra_deg"] != "", after["ra_deg"]) == (True, "")
    assert after["note"] == "after its impact on the Earth"
    (exact,) = predicted(orbit_table(state), start=EPOCH)
    assert exact["impact_mjd_utc"] + TT_LESS_UTC == pytest.approx(EPOCH + day, abs=1.5 / 86_400)


def test_a_result_a_list_and_a_chart(result, keplink, tmp_path):
    result.write(tmp_path / "result")
    wanted = result.residuals.take([40, 3, 4]).select(
        ["linkage", "mjd_utc", "station", "ra_deg", "dec_deg"]
    )
    write_table(tmp_path / "at.csv", [wanted.rename_columns({"linkage": "object"})])
    files = ("--out", tmp_path / "out.csv", "--plot", tmp_path / "sky.png")
    keplink("ephemeris", tmp_path / "result", "--at", tmp_path / "at.csv", *files)
    rows = read_csv(tmp_path / "out.csv")
    assert [row["object"] for row in rows] == wanted["linkage"].to_pylist()
    places = (np.radians(columns(own, "ra_deg", "dec_deg")).T for own in (rows, wanted.to_pylist()))
    assert separation(*next(places), *next(places)).max() < 0.5
    assert (tmp_path / "sky.png").read_bytes().startswith(b"\x89PNG")
    printed = keplink(
        "ephemeris", tmp_path / "result", "--object", "L000002", "--start", "2024-01-01T03:00+01:00"
    )
    assert printed.out.splitlines()[1].split()[:3] == ["L000002", "2024-01-01T02:00:00", "500"]


def test_an_object_without_an_orbit_keeps_its_rows():
    (row,) = predicted(observed("a", BELT, np.zeros(1)), start=EPOCH + 2)
    assert (row["object"], row["ra_deg"], row["note"]) == ("a", None, "no orbit")


def test_observations_and_the_table_that_fit_makes_of_them_agree():
    detections = observed("a", BELT, nights(0))
    assert predicted(detections, start=EPOCH + 2) == predicted(kl.fit(detections), start=EPOCH + 2)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--start", "tomorrow"], "--start 'tomorrow' is no date"),
        (["--start", "60010", "--stop", "60000"], "is before --start"),
        (["--step", "0"], "--step '0' is no length of time"),
        (["--start", "50000", "--stop", "60000", "--step", "1s"], "more than 10,000,000"),
        (["--station", "C51"], "C51 has no fixed place"),
        (["--station", "QQ9"], "unknown station 'QQ9'"),
        (["--object", "b"], "--object 'b' is not among"),
        (["--plot", "sky.txt"], "must end in .png"),
        (["--at", "at.csv"], "at.csv, line 3: object is 'b', which is not among"),
        (["--at", "at.csv", "--step", "1h"], "takes no --start"),
        (["orbit.csv"], "2 orbits are called 'a'"),
        (["cut.csv"], "cut.csv, line 2: range_orbits is '0.5 1 2', which is cut short"),
        (["negative.csv"], "negative.csv, line 2: cov_x_x is '-1', but these are no covariance"),
    ],
)
def test_bad_requests(arguments, expected, keplink, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table(tmp_path / "orbit.csv", [orbit_table(BELT)])
    write_table(
        tmp_path / "cut.csv", [orbit_table(BELT, range_epoch_mjd_tt=EPOCH, range_orbits="0.5 1 2")]
    )
    write_table(tmp_path / "negative.csv", [orbit_table(BELT, -np.eye(6))])
    (tmp_path / "at.csv").write_text("object,mjd_utc,station\na,60000,G96\nb,60000,G96\n")
    assert expected in keplink("ephemeris", "orbit.csv", *arguments, code=2).err


def test_places_against_horizons(data, figure):
    objects, rows = (read_csv(data / "horizons" / name) for name in ("states.csv", "ephemeris.csv"))
    states = dict(zip(("epoch_mjd_tt", *STATE), columns(objects, "mjd_tdb", *AXES).T, strict=True))
    found = predicted(
        {"object": [row["object"] for row in objects], **states},
        at=data / "horizons" / "ephemeris.csv",
    )
    miss = separation(
        *(x for own in (found, rows) for x in np.radians(columns(own, "ra_deg", "dec_deg")).T)
    )
    pushed = np.array([row["object"].startswith("1I") for row in rows])
    figure(
        "ephemeris against Horizons",
        f"within {miss[~pushed].max():.2f} arcsec, and 1I {miss[pushed].max():.1f}",
    )
    assert miss[~pushed].max() < 0.5
    np.testing.assert_allclose(columns(found, "distance_au"), columns(rows, "range_au"), atol=1e-4)
