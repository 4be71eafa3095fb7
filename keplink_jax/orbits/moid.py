"""The MOID: the least distance between an orbit and the Earth's, both osculating at one epoch."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.solar_system import earth_state
from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY, Orbit
from keplink_jax.kernels.numerics.sphere import dot, length

_POINTS, _MINIMA = 512, 4  # along the orbit; and the most that two conics have
_REFINEMENTS, _FINER = 10, np.linspace(-1, 1, 9)  # each divides the step by four
_FOOT_ITERATIONS = 4  # each gains the Earth's eccentricity squared


class _Curve(NamedTuple):
    """A conic, with an axis of length 1 for the points along it."""

    axes: Float[np.ndarray, "n 3 3"]  # towards the perihelion, ahead of that, and its pole
    e: Float[np.ndarray, "n 1"]
    semi_latus: Float[np.ndarray, "n 1"]

    @classmethod
    def of(cls, state: Float[np.ndarray, "n 6"]) -> "_Curve":
        r, v = state[:, POSITION], state[:, VELOCITY]
        pole, outward = np.cross(r, v), r / length(r)[:, None]
        lenz = np.cross(v, pole) / MU - outward
        towards = np.where(length(lenz)[:, None] > 1e-9, lenz, outward)  # a circle has none
        axes = np.stack([towards, np.cross(pole, towards), pole], axis=1)
        return cls(
            axes / length(axes)[..., None], length(lenz)[:, None], dot(pole, pole)[:, None] / MU
        )


def _distance(body: _Curve, earth: _Curve, anomaly: Float[np.ndarray, "n points"]) -> np.ndarray:
    """From the body's place at each true anomaly to the nearest of the Earth's ellipse."""
    radius = body.semi_latus / np.maximum(1 + body.e * np.cos(anomaly), 1e-9)
    in_plane = radius[..., None] * np.stack([np.cos(anomaly), np.sin(anomaly)], axis=-1)
    x, y, z = np.moveaxis(in_plane @ body.axes[:, :2] @ earth.axes.mT, -1, 0)
    a = earth.semi_latus / (1 - earth.e**2)
    b, x = a * np.sqrt(1 - earth.e**2), x + a * earth.e
    foot = np.arctan2(y, x)  # its eccentric anomaly
    for _ in range(_FOOT_ITERATIONS):
        foot = np.arctan2(b * y + (a**2 - b**2) * np.sin(foot), a * x)
    return np.asarray(np.sqrt((x - a * np.cos(foot)) ** 2 + (y - b * np.sin(foot)) ** 2 + z**2))


def earth_moids(orbits: Orbit) -> Float[np.ndarray, "n"]:
    """In au."""
    body, earth = (
        _Curve.of(np.asarray(orbits.state)),
        _Curve.of(earth_state(np.asarray(orbits.epoch))),
    )
    grid, step = np.linspace(-np.pi, np.pi, _POINTS, endpoint=False, retstep=True)
    distance = _distance(body, earth, np.tile(grid, (len(body.e), 1)))
    is_least = (distance <= np.roll(distance, 1, 1)) & (distance <= np.roll(distance, -1, 1))
    best = grid[np.argsort(np.where(is_least, distance, np.inf), axis=1)[:, :_MINIMA]]
    for refinement in range(_REFINEMENTS):
        tried = best[..., None] + step / 4**refinement * _FINER
        distance = _distance(body, earth, tried.reshape(-1, _MINIMA * len(_FINER)))
        nearest = distance.reshape(tried.shape).argmin(axis=-1, keepdims=True)
        best = np.take_along_axis(tried, nearest, axis=-1)[..., 0]
    return np.asarray(distance.min(axis=1))
