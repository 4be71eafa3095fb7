"""Hard arcs of many kinds, each with a later place at which to judge its ephemeris."""

from typing import NamedTuple

import numpy as np

import keplink_jax as kl
from keplink_jax.astrometry.solar_system import earth_state
from keplink_jax.kernels.constants import ARCSEC, AU_KM, DAY_S, EARTH, MU, PLANET_MU

KM_S = DAY_S / AU_KM
PLANETS = kl.planets(58_000, 63_000, precise=True)
TRACKLET = np.arange(4) * 0.01  # days


class Plan(NamedTuple):
    state: np.ndarray  # at the day 0
    days: np.ndarray  # of the detections, and last of the follow-up
    noise: float = 0.3  # arcsec
    station: str = "G96"
    outlier: float = 0.0  # arcsec, added to one detection


def unit(vector):
    return vector / np.linalg.norm(vector)


def nights(*days, then):
    return np.append((np.array(days)[:, None] + TRACKLET).ravel(), then)


def near_earth(rng, earth, distance, speed, *, across=False):
    """Somewhere on the night side, moving in any direction or else across the line of sight."""
    out = unit(unit(earth[:3]) + 0.5 * rng.normal(size=3))
    heading = unit(np.cross(out, rng.normal(size=3)) if across else rng.normal(size=3))
    return earth + np.append(distance * out, speed * heading)


def in_the_belt(rng, earth, turn=0.3):
    pole = unit(np.cross(earth[:3], earth[3:]))
    out = unit(
        unit(earth[:3]) + rng.uniform(-turn, turn) * unit(earth[3:]) + 0.1 * rng.normal() * pole
    )
    distance = rng.uniform(2.1, 3.2)
    heading = np.cross(pole, out) + rng.normal(0, [0.08, 0.08, 0.08]) + 0.1 * rng.normal() * pole
    return np.append(distance * out, np.sqrt(MU / distance) * heading)


def grazing_flyby(rng, earth):
    distance = rng.uniform(2, 20) * 6371 / AU_KM
    speed = np.hypot(rng.uniform(3, 12) * KM_S, np.sqrt(2 * PLANET_MU[EARTH] / distance))
    return Plan(near_earth(rng, earth, distance, speed, across=True), nights(-4, -2, 2, 5, then=9))


def close_minimoon(rng, earth):
    distance = rng.uniform(0.001, 0.003)
    speed = rng.uniform(0.8, 1.2) * np.sqrt(PLANET_MU[EARTH] / distance)
    state = near_earth(rng, earth, distance, speed, across=True)
    return Plan(state, nights(0, 2, 5, 9, 14, 20, then=23))


def falling(rng, earth):
    state = near_earth(rng, earth, rng.uniform(0.002, 0.004), 0.0)
    state[3:] -= unit(state[:3] - earth[:3]) * rng.uniform(5, 9) * KM_S
    return Plan(state, np.append(np.linspace(0, 0.08, 9), 0.2))


def sungrazer(rng, earth):
    q = rng.uniform(0.006, 0.05)
    elements = np.array(
        [q / 1e-4, 1 - 1e-4, np.arccos(rng.uniform(-1, 1)), *rng.uniform(0, 6.28, 2), 0]
    )
    days = np.append(np.linspace(-1.6, -0.3, 40), -0.2)
    return Plan(np.asarray(kl.from_elements(elements)), days, noise=10.0, station="500")


def passing(days):
    def plan(rng, earth):
        distance = np.exp(rng.uniform(np.log(0.01), np.log(0.3)))
        return Plan(near_earth(rng, earth, distance, rng.uniform(4, 11) * KM_S), days)

    return plan


def belt(days, turn=0.3, outlier=0.0):
    return lambda rng, earth: Plan(in_the_belt(rng, earth, turn), days, outlier=outlier)


KINDS = {
    "grazing flyby": grazing_flyby,
    "close minimoon": close_minimoon,
    "falling": falling,
    "sungrazer": sungrazer,
    "near-Earth tracklet": passing(nights(0, then=1)),
    "near-Earth two nights": passing(nights(0, 1, then=5)),
    "tracklet with an outlier": belt(nights(0, then=2), outlier=4.0),
    "three detections": belt(np.array([0, 10, 20, 50.0]), turn=8.0),
    "three nights": belt(nights(0, 3, 8, then=60)),
    "two nights, months apart": belt(nights(0, 75, then=120)),
    "two nights, years apart": belt(nights(0, 930, then=960)),
}


def invent(count, seed):
    """The detections as a table, and for each object its kind, state and later place."""
    rng, parts, truths = np.random.default_rng(seed), [], []
    for kind, make in KINDS.items():
        for _ in range(count):
            start, name = rng.integers(58_500, 61_000) + 0.3, f"x{len(truths)}"
            plan = make(rng, earth_state(np.array([start]))[0])
            mjd = np.resize(start + plan.days, 41)  # one compilation
            blank = {"tracklet": np.arange(41), "mjd_tt": mjd, "ra": 0 * mjd, "dec": 0 * mjd}
            observer = kl.read_observations(blank, station=plan.station).observer_position
            sky = np.array(kl.predict(kl.Orbit(plan.state, start), mjd, observer, PLANETS))
            seen = len(plan.days) - 1
            if np.isnan(sky).any():
                continue
            error = rng.normal(0, plan.noise, (seen, 2))
            error[rng.integers(seen), 1] += plan.outlier
            error[:, 0] /= np.cos(sky[:seen, 1])
            ra, dec = np.degrees(sky[:seen] + error * ARCSEC).T
            own = {
                "object": name,
                "station": plan.station,
                "rmsRA": plan.noise,
                "rmsDec": plan.noise,
            }
            columns = {key: np.full(seen, value) for key, value in own.items()}
            parts.append(columns | {"mjd_tt": mjd[:seen], "ra": ra % 360, "dec": dec})
            later = {"mjd_tt": mjd[seen], "ra": sky[seen, 0], "dec": sky[seen, 1]}
            truths.append({"object": name, "station": plan.station, "kind": kind, **later})
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}, truths
