"""Interstellar objects, moons and satellites: python benchmarks/unusual.py [COUNT] [SEED]

So many of each kind are seen on six nights in three weeks, with the planet at opposition. Prints
how many `link` finds on four nights or more, and how many `link` and `fit` call what they are.
"""

import sys
from functools import partial

import numpy as np
from invented_arcs import KM_S, PLANETS, TRACKLET, unit

import keplink_jax as kl
from keplink_jax.astrometry.centres import OUTER_PLANETS, THE_EARTH
from keplink_jax.io.results.unusual import is_interstellar
from keplink_jax.kernels.constants import ARCSEC, MU

NIGHTS, NOISE_ARCSEC, STATION = np.array([0, 2, 5, 9, 14, 20]), 0.15, "G96"
DAYS = (NIGHTS[:, None] + TRACKLET).ravel()
DATES = 60_000.3 + np.arange(800)  # among which each planet has an opposition


def opposition(planet):
    if planet == THE_EARTH:
        return DATES[0]
    return DATES[
        np.linalg.norm((planet.state(DATES) - THE_EARTH.state(DATES))[:, :3], axis=1).argmin()
    ]


def moon(planet, rng, date):
    """At 0.15 to 0.45 Hill radii, in any plane, and with an eccentricity of up to about 0.4."""
    out, distance = unit(rng.normal(size=3)), rng.uniform(0.15, 0.45) * planet.hill_radius
    ahead = unit(np.cross(out, rng.normal(size=3)))
    velocity = rng.uniform(0.85, 1.15) * ahead + rng.uniform(-0.3, 0.3) * out
    relative = np.append(distance * out, np.sqrt(planet.mu / distance) * velocity)
    return planet.state(np.array([date]))[0] + relative


def visitor(rng, date):
    """On the night side at 1.5 to 8 au from the Sun, which it came to at 15 to 70 km/s."""
    out = unit(unit(THE_EARTH.state(np.array([date]))[0, :3]) + 0.3 * rng.normal(size=3))
    distance = rng.uniform(1.5, 8)
    speed = np.hypot(rng.uniform(15, 70) * KM_S, np.sqrt(2 * MU / distance))
    return np.append(distance * out, speed * unit(rng.normal(size=3)))


def detections(states, date, rng):
    mjd, count = date + DAYS, len(states)
    blank = {"tracklet": np.arange(len(mjd)), "mjd_tt": mjd, "ra": 0 * mjd, "dec": 0 * mjd}
    observer = kl.read_observations(blank, station=STATION).observer_position
    sky = np.concatenate(
        [kl.predict(kl.Orbit(own, date), mjd, observer, PLANETS) for own in states]
    )
    error = rng.normal(0, NOISE_ARCSEC * ARCSEC, sky.shape)
    error[:, 0] /= np.cos(sky[:, 1])
    ra, dec = np.degrees(sky + error).T
    same = {"station": STATION, "rmsRA": NOISE_ARCSEC, "rmsDec": NOISE_ARCSEC}
    columns = {key: np.full(len(ra), value) for key, value in same.items()}
    return columns | {"mjd_tt": np.tile(mjd, count), "ra": ra % 360, "dec": dec}


def kinds_in(table):
    return np.where(is_interstellar(table), "interstellar", table["centre"].to_numpy())


def measure(kind, states, date, rng):
    table = detections(states, date, rng)
    owner, night = np.divmod(np.arange(len(table["ra"])) // len(TRACKLET), len(NIGHTS))
    names = np.array([f"x{k}" for k in owner])
    fitted = kl.fit(table | {"object": names}, progress=False)
    result = kl.link(table | {"tracklet": names + "n" + night.astype(str)}, progress=False)
    members = {}
    for row in result.members.to_pylist():
        members.setdefault(row["linkage"], set()).add(row["tracklet"].split("n")[0])
    found, named, mixed = set(), set(), 0
    for row, called in zip(result.linkages.to_pylist(), kinds_in(result.linkages), strict=True):
        if len(own := members[row["linkage"]]) > 1:
            mixed += row["status"] == "confirmed"
        elif row["n_nights"] >= 4:
            found |= own
            named |= own if called == kind else set()
    is_named, is_good = kinds_in(fitted) == kind, fitted["quality"].to_numpy() == "good"
    print(
        f"{kind}: of {len(states)}, link finds {len(found)} and names {len(named)},",
        f"with {mixed} mixed linkages confirmed; fit names {is_named.sum()},",
        f"and calls {(is_good & ~is_named).sum()} of the others good",
        flush=True,
    )


def main(count=30, seed=0):
    rng, kinds = np.random.default_rng(seed), {"interstellar": (visitor, DATES[0])}
    for planet in (THE_EARTH, *OUTER_PLANETS):
        kinds[planet.name] = partial(moon, planet), opposition(planet)
    for kind, (make, date) in kinds.items():
        measure(kind, [make(rng, date) for _ in range(count)], date, rng)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
