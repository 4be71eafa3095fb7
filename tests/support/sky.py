"""A small survey of one field at opposition, with its truth in each detection's key."""

from collections import defaultdict

import numpy as np
from oracle import ARCSEC, MU

import keplink_jax as kl

START = 60_000.4


def observer_at(mjd):
    zero = np.zeros(len(mjd))
    table = {"tracklet": np.arange(len(mjd)), "mjd_tt": mjd, "ra": zero, "dec": zero}
    return kl.read_observations(table, station="F51").observer_position


def belt_states(count, rng):
    """Of objects within about half a degree of opposition at START."""
    here, later = observer_at(START + np.array([0.0, 1.0]))
    out = here / np.linalg.norm(here)
    pole = np.cross(here, later) / np.linalg.norm(np.cross(here, later))
    position = here + rng.uniform(1.2, 2.2, (count, 1)) * (out + rng.normal(0, 0.005, (count, 3)))
    circular = np.sqrt(MU / np.linalg.norm(position, axis=1, keepdims=True))
    return np.hstack([position, circular * (np.cross(pole, out) + rng.normal(0, 0.08, (count, 3)))])


def states_toward(centre, width_deg, count, rng, distance=(1.3, 2.2), scatter=0.08):
    """On about circular orbits, and within a square about that direction at START."""
    here, later = observer_at(START + np.array([0.0, 1.0]))
    axes = np.linalg.svd(np.array([centre], float)).Vh[1:]
    sight = centre + np.radians(width_deg) * rng.uniform(-0.5, 0.5, (count, 2)) @ axes
    position = here + rng.uniform(*distance, (count, 1)) * sight / norm(sight)
    ahead = np.cross(np.cross(here, later), position)
    velocity = ahead / norm(ahead) + rng.normal(0, scatter, (count, 3))
    return np.hstack([position, np.sqrt(MU / norm(position)) * velocity])


def norm(vectors):
    return np.linalg.norm(vectors, axis=-1, keepdims=True)


def opposition():
    here = observer_at(np.array([START]))[0]
    return here / norm(here)


def visual_magnitude(h, position, observer):
    """By the IAU's H and G, with G = 0.15."""
    r, delta = np.linalg.norm(position, axis=-1), np.linalg.norm(position - observer, axis=-1)
    phase = np.arccos((r**2 + delta**2 - (observer**2).sum(axis=-1)) / (2 * r * delta))
    half = np.tan(phase / 2)
    lit = 0.85 * np.exp(-3.33 * half**0.63) + 0.15 * np.exp(-1.87 * half**1.22)
    return h + 5 * np.log10(r * delta) - 2.5 * np.log10(lit)


def survey_of(states, visits, *, noise=0.1, false=0, h=None, seed=0):
    """`visits` gives the exposures of each night, by its number; they are 25 minutes apart."""
    rng = np.random.default_rng(seed)
    mjd = np.array([START + day + k * 25 / 1440 for day in visits for k in range(visits[day])])
    slots, observer = np.resize(mjd, 32), observer_at(np.resize(mjd, 32))  # one compilation
    planets, rows = kl.planets(59_000, 62_000), []
    for number, state in enumerate(states):
        orbit = kl.Orbit(state, START)
        sky = np.asarray(kl.predict(orbit, slots, observer, planets))[: len(mjd)]
        sky = sky + rng.normal(0, noise * ARCSEC, sky.shape)
        straight = state[:3] + state[3:] * (mjd - START)[:, None]  # good to 0.01 mag
        mag = (
            np.nan * mjd
            if h is None
            else visual_magnitude(h[number], straight, observer[: len(mjd)])
        )
        rows += [(f"object{number}@{k}", mjd[k], *sky[k], mag[k]) for k in range(len(mjd))]
    for k, (_, time, ra, dec, _) in enumerate(rows[: len(mjd)] * false):
        place = np.array([ra, dec]) + rng.uniform(-0.01, 0.01, 2)
        rows.append((f"false{k}@0", time, *place, np.nan if h is None else rng.uniform(19, 22)))
    names = ("detection_id", "mjd_tt", "ra_rad", "dec_rad", "mag")
    table = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    return table | {"band": np.full(len(rows), "V"), "station": np.full(len(rows), "F51")}


def with_names(table):
    """An object's detections of one night are a tracklet."""
    nights = np.floor(table["mjd_tt"] - START + 0.5).astype(int)
    labels = (key.partition("@")[0] for key in table["detection_id"])
    return table | {"tracklet": [f"{own}n{k}" for own, k in zip(labels, nights, strict=True)]}


def held(result, least=0.95):
    """For each linkage of this probability, the keys of its detections."""
    likely = {row["linkage"] for row in result.linkages.to_pylist() if row["probability"] >= least}
    keys = defaultdict(set)
    for row in result.residuals.to_pylist():
        if row["linkage"] in likely:
            keys[row["linkage"]].add(row["detection_id"])
    return set(map(frozenset, keys.values()))


def objects_in(table):
    keys = defaultdict(set)
    for key in table["detection_id"]:
        if key.startswith("object"):
            keys[key.partition("@")[0]].add(key)
    return set(map(frozenset, keys.values()))
