"""Radar in four formats. The echoes come from REBOUND, and the antennas' places from astropy."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from astropy.time import Time
from astropy.utils import iers
from near import EARTH, EPOCH, from_the_earth, nights, observed
from oracle import AU_KM, LIGHT, MU, STATE, columns, read_csv, sigmas_off, to_icrf
from rebound_system import solar_system

import keplink_jax as kl
from keplink_jax.api.observations import as_internal
from keplink_jax.io.tabular.write import make_table, write_table

BODY, NAME, MHZ = from_the_earth(0.03, [-2, 6, 3]), "2023 DW", 8560.0
# The MPC's longitudes and parallax constants. Green Bank listens to Goldstone on the last day.
ANTENNAS = {"253": (243.11046, 0.815912, 0.576509), "256": (280.16016, 0.78445, 0.61832)}
RECEIVED = {
    "2023-02-25 05:00:00": "253",
    "2023-02-26 09:10:20": "253",
    "2023-02-27 07:00:00": "256",
}


def delay(simulation, received, receiver):
    """In seconds, with Shapiro's."""

    def places(day, code=None):
        simulation.integrate(day)
        sun, earth, body = (np.array(simulation.particles[k].xyz) for k in (0, EARTH, -1))
        if code is None:
            return sun, body
        longitude, across, up = ANTENNAS[code]
        x, y = across * np.cos(np.radians(longitude)), across * np.sin(np.radians(longitude))
        site = EarthLocation.from_geocentric(*np.array([x, y, up]) * 6378.137, unit="km")
        gcrs, _ = site.get_gcrs_posvel(Time(EPOCH, day, format="mjd", scale="tdb"))
        return sun, earth + gcrs.xyz.to_value("km") / AU_KM

    def leg(day, end, code=None):
        flight = 0.0
        for _ in range(4):
            sun, start = places(day - flight, code)
            way, round_the_sun = (
                np.linalg.norm(end - start),
                np.linalg.norm([end - sun, start - sun], axis=1).sum(),
            )
            flight = way / LIGHT + 2 * MU / LIGHT**3 * np.log(
                (round_the_sun + way) / (round_the_sun - way)
            )
        return flight, start

    day = (received.tdb - Time(EPOCH, format="mjd", scale="tdb")).jd
    down, bounce = leg(day, places(day, receiver)[1])
    return 86_400 * (down + leg(day - down, bounce, "253")[0])


@pytest.fixture(scope="module")
def echoes():
    """The time, the receiver, the delay in microseconds and the shift in Hz."""
    simulation, found = solar_system(BODY), []
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        for text, code in RECEIVED.items():
            before, now, after = (
                delay(simulation, Time(text) + s * u.s, code) for s in (-10, 0, 10)
            )
            found.append((Time(text), code, 1e6 * now, -1e6 * MHZ * (after - before) / 20))
    return found


def listing(echoes):
    for time, code, us, hz in echoes:
        for value, sigma, unit in ((us, 0.5, "us"), (hz, 0.2, "Hz")):
            cells = (f"({NAME})", time.iso[:19], f"{value:.2f}", sigma, unit, 8560, code, -14, "C")
            yield "\t".join(map(str, cells))


def obs80(echoes):
    for time, code, us, hz in echoes:
        date = f"{time.strftime('%Y %m')} {time.datetime.day + time.mjd % 1:09.6f}"
        shift = f"{'+-'[int(hz < 0)]}{abs(hz) * 100:12.0f}  "
        yield f"     K23D00W  R{date}{us * 100:13.0f}  {shift} 8560 253 JPLRS{code}"
        yield f"     K23D00W  r{date}C{50:12}  {20:13}        253 JPLRS{code}"


def ades(echoes):
    yield "provID|trx|rcv|obsTime|delay|rmsDelay|doppler|rmsDoppler|com|frq"
    for time, code, us, hz in echoes:
        yield f"{NAME}|253|{code}|{time.isot}Z|{us / 1e6:.8f}|0.5|||1|8560"
        yield f"{NAME}|253|{code}|{time.isot}Z|||{hz:.2f}|0.2|1|8560"


def rwo(echoes):
    yield "END_OF_HEADER"
    km, km_a_day = 0.149896229, 299_792.458 / 2 * 86_400 / (1e6 * MHZ)  # for a microsecond; a Hz
    for time, code, us, hz in echoes:
        for kind, value, sigma in (("R", us * km, 0.5 * km), ("V", -hz * km_a_day, 0.2 * km_a_day)):
            date, stations = (
                time.strftime("%Y %m %d %H:%M:%S"),
                "-14 " + {"256": "-9"}.get(code, "-14"),
            )
            measure = f"{value:.5f} {sigma:.5f} {sigma:.5f}"
            yield f" 2023DW  {kind} c   {date} {measure} F 0.0 0.0 {stations} 0.1 1"


@pytest.fixture(scope="module")
def optical(tmp_path_factory):
    path = tmp_path_factory.mktemp("radar") / "optical.csv"
    write_table(path, [make_table(observed(NAME, BODY, nights(-3, -1.7, 0.3, 2.3, 4.3)))])
    return path


def run(keplink, folder, optical, lines, code=0):
    (folder / "radar.txt").write_text("\n".join(lines) + "\n")
    outputs = ("--out", folder / "orbit.csv", "--residuals", folder / "residuals.csv")
    printed = keplink("fit", optical, folder / "radar.txt", "--epoch", EPOCH, *outputs, code=code)
    if code:
        return printed.err
    radar = [row for row in read_csv(folder / "residuals.csv") if row["kind"] != "optical"]
    return printed.err, read_csv(folder / "orbit.csv")[0], radar


@pytest.mark.parametrize("form", [listing, obs80, ades, rwo])
def test_radar_fixes_the_distance_to_a_few_hundred_metres(form, echoes, optical, keplink, tmp_path):
    printed, row, radar = run(keplink, tmp_path, optical, form(echoes))
    assert "6 radar measurements" in printed
    assert "skipped" not in printed
    assert [own["kind"] for own in radar] == ["delay", "doppler"] * 3
    assert {own["rejected"] for own in radar} == {"0"}
    assert np.abs(np.divide(*columns(radar, "radar_residual", "radar_sigma").T)).max() < 0.5
    miss = (to_icrf(columns([row], *STATE)[0]) - BODY)[:3] * AU_KM
    assert (row["quality"], row["forces"]) == ("good", "gravity")
    assert abs(miss @ BODY[:3]) / np.linalg.norm(BODY[:3]) < 0.3  # it is outward from the Earth


def test_radar_settles_an_arc_that_is_too_short(echoes, keplink, tmp_path):
    write_table(tmp_path / "short.csv", [make_table(observed(NAME, BODY, nights(0.3)))])
    assert kl.fit(tmp_path / "short.csv", progress=False)["quality"].to_pylist() == ["undetermined"]
    _, row, _ = run(keplink, tmp_path, tmp_path / "short.csv", listing(echoes))
    assert (row["quality"], row["range_orbits"]) == ("good", "")
    assert sigmas_off(row, BODY) < 5


def test_radar_that_is_not_used_is_named_with_its_cause(echoes, optical, keplink, tmp_path):
    lines = list(listing(echoes))
    late = lines[2].replace("09:10:20", "09:10:30")
    lines += [lines[0], lines[0].replace(NAME, "2023 DX"), lines[1].replace("-14", "-99"), late]
    printed, row, radar = run(keplink, tmp_path, optical, lines)
    assert row["quality"] == "good"
    assert sorted(own["line"] for own in radar if own["rejected"] == "1") == ["10", "7", "8", "9"]
    for line, cause in enumerate(("given twice", "no optical", "'-99' is unknown", "misses it"), 7):
        assert any(
            f"radar.txt, line {line}:" in own and cause in own for own in printed.split("\n")
        )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("\t0.5\t", "\t0\t", "no sigma"), ("02-26", "02-30", "date"), ("\tus", "\tkm", "nine fields")],
)
def test_a_bad_line_of_a_listing_is_refused(old, new, cause, echoes, optical, keplink, tmp_path):
    lines = list(listing(echoes))
    lines[2] = lines[2].replace(old, new)
    printed = run(keplink, tmp_path, optical, lines, code=2)
    assert "radar.txt, line 3: " in printed
    assert cause in printed


def test_a_listing_as_a_spreadsheet_saves_it(optical, tmp_path):
    def read(line):
        (tmp_path / "radar.txt").write_text(line, encoding="utf-8")
        return as_internal(kl.read_observations([optical, tmp_path / "radar.txt"])).radar

    line = (
        "99942 Apophis (2004\u00a0MN4);2005-01-27 23:31;\u2212100849,1434;0,25;Hz;2380;251,0;251;C"
    )
    radar = read(line)
    assert (radar.provisional[0], radar.value[0], radar.receiver[0]) == (
        "2004 MN4",
        -100849.1434,
        "251",
    )
    with pytest.raises(kl.InputError, match="line 1: a radar time must be written as"):
        read(line.replace("2005-01-27", "27/01/2005"))
