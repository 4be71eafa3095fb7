"""Close approaches against REBOUND, the MOID against brute force, and JPL's orbits as sources."""

import json

import numpy as np
import pytest
from near import EARTH, EPOCH, KM_S, from_the_earth, nights, observed, planet
from oracle import AU_KM, OBLIQUITY, STATE, ellipse, read_csv, turn
from rebound_system import position, solar_system
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import ncx2

import keplink_jax as kl
from keplink_jax.orbits.moid import earth_moids

MOON, AXES = 4, ("x", "y", "z", "vx", "vy", "vz")
SPAN = {"start": EPOCH - 5, "stop": EPOCH + 30, "progress": False}


def before(state, days):
    simulation = solar_system(state)
    simulation.integrate(-days)
    velocity = np.subtract(simulation.particles[-1].vxyz, simulation.particles[0].vxyz)
    return np.append(position(simulation, -1), velocity)


def table_of(state, epoch, sigma_km=None, sigma_km_s=1e-9):
    ecliptic = turn(state.reshape(2, 3), 0, -OBLIQUITY).ravel()
    table = {"object": ["a"], "epoch_mjd_tt": [epoch]}
    table |= {name: [value] for name, value in zip(STATE, ecliptic, strict=True)}
    if sigma_km is not None:
        variance = np.repeat([sigma_km / AU_KM, sigma_km_s * KM_S], 3) ** 2
        for j, k in zip(*np.triu_indices(6), strict=True):
            table[f"cov_{AXES[j]}_{AXES[k]}"] = [variance[j] * (j == k)]
    return table


def closest(state, body):
    """The day, the distance in km and the speed in km/s."""
    simulation = solar_system(state)

    def distance(day):
        simulation.integrate(day)
        return np.linalg.norm(position(simulation, -1) - position(simulation, body)) * AU_KM

    best = minimize_scalar(distance, bounds=(-2, 2), options={"xatol": 1e-7})
    velocity = np.subtract(simulation.particles[-1].vxyz, simulation.particles[body].vxyz)
    return best.x, best.fun, np.linalg.norm(velocity) / KM_S


def test_times_distances_and_speeds_are_rebounds():
    state = from_the_earth(0.002, [1, 8, 3])
    table = table_of(before(state, 20), EPOCH - 20, sigma_km=50)
    rows = {row["body"]: row for row in kl.approaches(table, **SPAN).to_pylist()}
    assert rows.keys() == {"Earth", "Moon"}
    for row, body in ((rows["Earth"], EARTH), (rows["Moon"], MOON)):
        day, distance, speed = closest(state, body)
        assert row["mjd_tdb"] == pytest.approx(EPOCH + day, abs=1e-5)
        assert row["distance_km"] == pytest.approx(distance, abs=3)
        assert row["speed_km_s"] == pytest.approx(speed, rel=1e-4)
        assert row["sigma_distance_km"] == pytest.approx(50, rel=0.15)
        assert (row["impact_probability"], row["method"]) == (0, "linear")
    assert len(kl.approaches(table, within=0.001, **SPAN)) == (
        closest(state, MOON)[1] < 0.001 * AU_KM
    )


@pytest.mark.parametrize(("sigma_km", "method"), [(400, "linear"), (12_000, "sampled")])
def test_the_chance_of_an_impact_is_that_of_the_focused_disc(sigma_km, method):
    """From a day out the Sun's tide is slight, and the errors stay round."""
    speed, out_km, mu = 10.0, 864_000.0, 398_600.4
    disc = 6371 * np.sqrt(1 + 2 * mu * (1 / 6371 - 1 / out_km) / speed**2)
    aim = disc + sigma_km / 2
    state = from_the_earth(out_km / AU_KM, [-speed, 0, 0])
    pole = np.cross(*planet(EARTH)[0].reshape(2, 3))
    state[:3] += pole / np.linalg.norm(pole) * aim / AU_KM
    table = kl.approaches(table_of(state, EPOCH, sigma_km), within=0.001, **SPAN).to_pylist()
    (row,) = (own for own in table if own["body"] == "Earth")
    expected = ncx2.cdf((disc / sigma_km) ** 2, 2, (aim / sigma_km) ** 2)
    assert row["method"] == method
    assert row["impact_probability"] == pytest.approx(expected, abs=0.035)


def test_an_object_that_falls_is_given_at_the_ground(keplink, tmp_path):
    state = from_the_earth(0.001, [-12, 0.1, 0.1])
    orbits = kl.fit(observed("a", state, np.linspace(0, 0.11, 20)), progress=False)
    (row,) = (own for own in kl.approaches(orbits, **SPAN).to_pylist() if own["body"] == "Earth")
    (seen,) = kl.ephemeris(orbits, start=EPOCH, progress=False).to_pylist()
    assert (row["impact_probability"], row["note"]) == (1, "its own orbit hits")
    assert row["distance_km"] == pytest.approx(6371, abs=2)
    assert row["mjd_utc"] == pytest.approx(seen["impact_mjd_utc"], abs=1e-5)


def test_a_range_of_orbits_is_sampled():
    state = from_the_earth(0.02, [-4, 2, 1])
    orbits = kl.fit(observed("a", state, nights(0.3)), progress=False)
    rows = kl.approaches(orbits, within=1, **SPAN).to_pylist()
    row = next(own for own in rows if own["body"] == "Earth")
    assert (row["method"], row["quality"]) == ("sampled", "undetermined")
    assert row["sigma_distance_km"] > 0.1 * row["distance_km"]


def test_the_command_and_its_refusals(keplink, tmp_path):
    table = table_of(ellipse([2.7, 0.1, 0.2, 1, 2, 3]), EPOCH)
    (tmp_path / "in.csv").write_text(
        ",".join(table) + "\n" + ",".join(str(own) for (own,) in table.values())
    )
    command = ("approaches", tmp_path / "in.csv", "--start", "2023-01-01", "--stop")
    assert "0 approaches" in keplink(*command, "2024-01-01", "--out", tmp_path / "none.csv").err
    assert (tmp_path / "none.csv").read_text().startswith("object,body,mjd_tdb,distance_km,")
    keplink(*command, "2024-06-01", "--within", "2.5", "--out", tmp_path / "some.csv")
    rows = read_csv(tmp_path / "some.csv")
    assert "Earth" in {row["body"] for row in rows}
    assert {(row["sigma_distance_km"], row["impact_probability"]) for row in rows} == {("", "")}
    assert "is not after --start" in keplink(*command, "2022-01-01", code=2).err
    assert "positive" in keplink(*command, "2024-01-01", "--within", "0", code=2).err


@pytest.mark.parametrize("seed", range(6))
def test_the_moid_is_the_least_distance(seed):
    rng = np.random.default_rng(seed)
    own = np.append(rng.uniform([0.7, 0, 0], [3, 0.9, 0.3]), rng.uniform(0, 6, 3))
    earth = np.asarray(kl.to_elements(planet(EARTH)[0]))

    def distance(first, second):
        places = (
            ellipse(np.stack(np.broadcast_arrays(*elements[:5], anomaly), axis=-1))[..., :3]
            for elements, anomaly in ((own, first), (earth, second))
        )
        return np.linalg.norm(np.subtract(*places), axis=-1)

    grid = np.linspace(0, 2 * np.pi, 1500)
    start = grid[list(np.unravel_index(distance(grid[:, None], grid[None]).argmin(), (1500, 1500)))]
    least = minimize(lambda at: distance(*at), start, method="Nelder-Mead", tol=1e-7).fun
    (found,) = earth_moids(kl.Orbit(ellipse(own)[None], np.array([EPOCH])))
    assert found == pytest.approx(least, abs=1e-7)


def jpl_object(**parameters):
    values = {"e": 0.6, "q": 1.0, "i": 7.0, "om": 50.0, "w": 12.0, "tp": 2_460_100.5}
    labels = ["e", "q", "tp", "node", "peri", "i"]
    covariance = {
        "labels": labels,
        "epoch": "2460000.5",
        "data": np.diag([1e-24] * 2 + [1e-4] + [1e-24] * 3).tolist(),
    }
    orbit = {"epoch": "2460000.5", "covariance": covariance}
    for key, listed in (("elements", values), ("model_pars", parameters)):
        orbit[key] = [{"name": name, "value": f"{value:.12e}"} for name, value in listed.items()]
    return {"signature": {}, "object": {"fullname": "999P/Example"}, "orbit": orbit}


def places_of(tmp_path, reply):
    (tmp_path / "jpl.json").write_text(json.dumps(reply))
    return kl.ephemeris(tmp_path / "jpl.json", start=60_300, progress=False).to_pylist()[0]


def test_jpls_object_brings_its_covariance_and_its_law(tmp_path):
    sunlight = {"ALN": 1, "NK": 0, "NM": 2, "R0": 1}
    plain, icy, late, lit, by_area = (
        places_of(tmp_path, jpl_object(**own))
        for own in (
            {},
            {"A1": 1e-8},
            {"A1": 1e-8, "DT": 60},
            {"A1": 1e-8, **sunlight},
            {"AMRAT": 1e-8 / 2.2654e-7, **sunlight},
        )
    )
    assert len({round(row["ra_deg"] * 3600) for row in (plain, icy, late, lit)}) == 4
    assert by_area["ra_deg"] == pytest.approx(lit["ra_deg"], abs=1e-7)
    later = jpl_object()
    later["orbit"]["elements"][-1]["value"] = "2460100.51"
    moved = places_of(tmp_path, later)
    east = (moved["ra_deg"] - plain["ra_deg"]) * np.cos(np.radians(plain["dec_deg"]))
    one_sigma = 3600 * np.hypot(east, moved["dec_deg"] - plain["dec_deg"])
    assert plain["sigma_major_arcsec"] == pytest.approx(one_sigma, rel=0.01)
    del later["orbit"]["covariance"]["labels"]
    with pytest.raises(kl.InputError, match=r"jpl\.json, row 1: .* lacks 'labels'"):
        places_of(tmp_path, later)
