"""Textbook two-body motion in NumPy, and small helpers. Nothing here calls the code under test."""

import csv

import numpy as np

from keplink_jax import Attributable

MU, LIGHT, ARCSEC = 0.01720209895**2, 173.1446326742403, np.pi / 648_000
OBLIQUITY = 84381.448 * ARCSEC
AU_KM = 149_597_870.7
# Reciprocal masses, and the ephemeris's path from the barycentre.
BODIES = {
    (1,): 6023657.33,
    (2,): 408523.7187,
    (3, 399): 332946.0487,
    (3, 301): 27068703.2,
    (4,): 3098703.59,
}
BODIES |= {(5,): 1047.348644, (6,): 3497.9018, (7,): 22902.98, (8,): 19412.26}
RANGES = {
    "main belt": ((2.1, 3.3), 0.3),
    "near-Earth": ((0.8, 2.2), 0.7),
    "distant": ((30, 60), 0.3),
}


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def columns(rows, *names):
    return np.array([[float(row[name]) for name in names] for row in rows])


def turn(vector, axis, angle):
    i, j = (axis + 1) % 3, (axis + 2) % 3
    out = np.array(vector)
    out[..., i] = np.cos(angle) * vector[..., i] - np.sin(angle) * vector[..., j]
    out[..., j] = np.sin(angle) * vector[..., i] + np.cos(angle) * vector[..., j]
    return out


def to_icrf(state):
    return np.concatenate(
        [turn(state[..., :3], 0, OBLIQUITY), turn(state[..., 3:], 0, OBLIQUITY)], axis=-1
    )


def ellipse(elements, days=0.0):
    """The ICRF state `days` after the epoch of ecliptic elements."""
    a, e, i, node, peri, mean = np.moveaxis(np.asarray(elements), -1, 0)
    n = np.sqrt(MU / a**3)
    mean = (mean + n * days) % (2 * np.pi)
    E = np.pi + 0 * mean
    for _ in range(60):
        E = E - (E - e * np.sin(E) - mean) / (1 - e * np.cos(E))
    b, rate = a * np.sqrt(1 - e * e), n / (1 - e * np.cos(E))
    plane = (
        [a * (np.cos(E) - e), b * np.sin(E), 0 * E],
        [-a * np.sin(E) * rate, b * np.cos(E) * rate, 0 * E],
    )
    return to_icrf(
        np.concatenate(
            [turn(turn(turn(np.stack(x, -1), 2, peri), 0, i), 2, node) for x in plane], -1
        )
    )


def observer_at(mjd):
    """An Earth on a conic, with a station turning on it."""
    spin = 6.3004 * np.asarray(mjd)
    c, s = 3.9e-5 * np.cos(spin), 3.9e-5 * np.sin(spin)
    station = np.stack([c, s, 1.5e-5 + 0 * c, -6.3004 * s, 6.3004 * c, 0 * c], -1)
    return ellipse([1.0, 0.0167, 0.0, 0.0, 1.8, 0.0], mjd - 60_000) + station


def seen_from(elements, mjd, observer):
    """The relative state when the light left."""
    delay = 0.0
    for _ in range(5):
        relative = ellipse(elements, mjd - 60_000 - delay) - observer
        delay = np.linalg.norm(relative[..., :3], axis=-1) / LIGHT
    return relative


def attributable(elements, mjd, position_sigma=0.05 * ARCSEC, rate_sigma=3 * ARCSEC):
    """With the true distance and radial velocity."""
    observer = observer_at(mjd)
    x, y, z, vx, vy, vz = np.moveaxis(seen_from(elements, mjd, observer), -1, 0)
    flat, rho = np.hypot(x, y), np.sqrt(x * x + y * y + z * z)
    rho_dot = (x * vx + y * vy + z * vz) / rho
    angles = [
        np.arctan2(y, x) % (2 * np.pi),
        np.arctan2(z, flat),
        (x * vy - y * vx) / flat**2,
        (vz - z * rho_dot / rho) / flat,
    ]
    covariance = np.broadcast_to(
        np.diag([position_sigma, position_sigma, rate_sigma, rate_sigma]) ** 2, (*rho.shape, 4, 4)
    )
    return (
        Attributable(np.stack(angles, -1), covariance, mjd, observer[..., :3], observer[..., 3:]),
        rho,
        rho_dot,
    )


def random_arcs(kind, count, size, seed=0):
    """`size` attributables of `count` objects, 30 days to 10 years apart; distances; elements."""
    rng = np.random.default_rng(seed)
    axis, eccentricity = RANGES[kind]
    shape = (
        rng.uniform(*axis, count),
        rng.uniform(0, eccentricity, count),
        rng.uniform(0.01, 0.5, count),
    )
    elements = np.column_stack([*shape, *rng.uniform(0, 2 * np.pi, (3, count))])
    epochs = 60_000 + np.cumsum(
        np.exp(rng.uniform(np.log(30), np.log(3652), (size, count))), axis=0
    )
    atts, rho, _ = zip(*(attributable(elements, epoch) for epoch in epochs), strict=True)
    return atts, np.stack(rho, -1), elements


def separation(ra1, dec1, ra2, dec2):
    """In arcsec, for small angles."""
    return (
        np.hypot(((ra1 - ra2 + np.pi) % (2 * np.pi) - np.pi) * np.cos(dec1), dec1 - dec2) / ARCSEC
    )


STATE = ("x_au", "y_au", "z_au", "vx_au_day", "vy_au_day", "vz_au_day")


def covariance_of(row):
    axes = ("x", "y", "z", "vx", "vy", "vz")
    return np.array(
        [
            [float(row[f"cov_{axes[min(j, k)]}_{axes[max(j, k)]}"]) for k in range(6)]
            for j in range(6)
        ]
    )


def groups(result, status="confirmed"):
    """The sets of tracklet names."""
    wanted = {
        row["linkage"]: set() for row in result.linkages.to_pylist() if row["status"] == status
    }
    for row in result.members.to_pylist():
        wanted.get(row["linkage"], set()).add(row["tracklet"])
    return {frozenset(names) for names in wanted.values()}


def sigmas_off(row, state):
    """The Mahalanobis distance of an ICRF state from a row's orbit."""
    miss, turned = to_icrf(columns([row], *STATE)[0]) - state, to_icrf(np.eye(6)).T
    return np.sqrt(miss @ np.linalg.solve(turned @ covariance_of(row) @ turned.T, miss))
