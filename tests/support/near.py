"""Detections of bodies near the Earth and elsewhere. REBOUND moves them, from DE440's planets."""

import numpy as np
from oracle import ARCSEC, AU_KM, LIGHT
from rebound_system import EPOCH, position, solar_system

import keplink_jax as kl

KM_S = 86_400 / AU_KM
EARTH, NEPTUNE = 3, 9  # their indexes in the simulation


def planet(index):
    """Its state at EPOCH, and its GM."""
    simulation = solar_system(np.array([3.0, 0, 0, 0, 0.01, 0]))
    velocity = np.subtract(simulation.particles[index].vxyz, simulation.particles[0].vxyz)
    mu = simulation.G * simulation.particles[index].m
    return np.append(position(simulation, index), velocity), mu


def moon_of(index, distance_au, rng):
    """At that distance, in any plane, and with an eccentricity of up to about 0.4."""
    state, mu = planet(index)
    out, ahead, _ = np.linalg.qr(rng.normal(size=(3, 3))).Q.T * rng.choice([-1, 1], (3, 1))
    velocity = rng.uniform(0.85, 1.15) * ahead + rng.uniform(-0.3, 0.3) * out
    return state + np.append(distance_au * out, np.sqrt(mu / distance_au) * velocity)


def from_the_earth(outward_au, velocity_km_s):
    """At EPOCH, away from the Sun. The velocity is outward, along the Earth's path, and north."""
    state, _ = planet(EARTH)
    out, ahead = (part / np.linalg.norm(part) for part in (state[:3], state[3:]))
    axes = np.array([out, ahead, np.cross(out, ahead)])
    return state + np.append(outward_au * out, KM_S * np.array(velocity_km_s) @ axes)


def nights(*days, size=4):
    return (np.array(days, float)[:, None] + 0.01 * np.arange(size)).ravel()


def true_places(state, days, station="G96", **forces):
    """Right ascension and declination in rad, so many days after EPOCH."""
    mjd = EPOCH + np.asarray(days, float)
    blank = {"tracklet": np.arange(len(mjd)), "mjd_tt": mjd, "ra": 0 * mjd, "dec": 0 * mjd}
    observers, places = kl.read_observations(blank, station=station).observer_position, []
    simulation = solar_system(state, **forces)
    for day, observer in zip(days, observers, strict=True):
        simulation.integrate(day)
        for _ in range(2):
            x, y, z = offset = position(simulation, -1) - observer
            simulation.integrate(day - np.linalg.norm(offset) / LIGHT)
        x, y, z = position(simulation, -1) - observer
        places.append((np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))))
    return np.array(places)


def observed(name, state, days, *, noise=0.2, seed=0, station="G96", **forces):
    ra, dec = true_places(state, days, station, **forces).T
    east, north = np.random.default_rng(seed).normal(0, noise * ARCSEC, (2, len(days)))
    same = {"object": name, "station": station, "rmsRA": noise, "rmsDec": noise}
    place = {"ra_rad": (ra + east / np.cos(dec)) % (2 * np.pi), "dec_rad": dec + north}
    return (
        {key: np.full(len(ra), value) for key, value in same.items()}
        | place
        | {"mjd_tt": EPOCH + days}
    )


def together(*tables):
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}


def chi2_in_ellipse(row, ra, dec):
    """Of a place in rad, for a row of an ephemeris that is near it."""
    own_ra, own_dec, turn = (
        np.radians(float(row[n])) for n in ("ra_deg", "dec_deg", "position_angle_deg")
    )
    east, north = ((ra - own_ra + np.pi) % (2 * np.pi) - np.pi) * np.cos(dec), dec - own_dec
    along, across = (
        east * np.sin(turn) + north * np.cos(turn),
        east * np.cos(turn) - north * np.sin(turn),
    )
    major, minor = (float(row[f"sigma_{axis}_arcsec"]) * ARCSEC for axis in ("major", "minor"))
    return (along / major) ** 2 + (across / minor) ** 2
