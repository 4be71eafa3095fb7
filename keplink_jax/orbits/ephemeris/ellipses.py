"""The ellipse that stands for points on the sky."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.numerics.sphere import angle_between, dot, sky_angles, sky_basis

HELD, HELD_CHI2 = 0.99, 9.21  # the share that an ellipse holds, at this many squared sigmas
AXIS_SIGMAS = 3.0  # a covariance is carried by orbits so far out along each of its axes
# Of how far those bend away from a line: as a sigma, this puts 99% of a parabola in the ellipse.
_BEND_SHARE = 0.5
# rad: what the dynamics and the light's path leave out, for a body that has no jets.
_LEAST_SIGMA = 0.02 * ARCSEC
_TRIMMINGS = 6  # rounds in which an ellipse is fitted to the draws that it holds


def offsets_about(centre: Float[np.ndarray, "times 3"], others: np.ndarray) -> np.ndarray:
    """To the east and north in rad, true in distance and in bearing as far as the antipode."""
    east, north, sight = (axis[:, None] for axis in sky_basis(*sky_angles(centre)))
    bearing = np.arctan2(dot(others, east), dot(others, north))
    return (
        np.stack([np.sin(bearing), np.cos(bearing)], -1) * angle_between(others, sight)[..., None]
    )


def linear_covariance(
    points: Float[np.ndarray, "times ends 2"],
) -> Float[np.ndarray, "times 2 2"]:
    """From the ends of a covariance's axes: first those ahead, then those behind."""
    ahead, behind = np.split(points, 2, axis=1)
    parts = np.hstack([(ahead - behind) / AXIS_SIGMAS, (ahead + behind) * _BEND_SHARE]) / 2
    return np.asarray(parts.mT @ parts + _LEAST_SIGMA**2 * np.eye(2))


def holding_covariance(points: np.ndarray, weight: np.ndarray) -> Float[np.ndarray, "times 2 2"]:
    """Of the smallest ellipse that holds the share HELD of the weight, or nearly."""
    lost = np.isnan(points).any(axis=-1)
    points, weight = np.nan_to_num(points), np.where(lost, 1e-300, weight)
    weight /= weight.sum(axis=1, keepdims=True)
    held, time = weight, np.arange(len(points))
    for _ in range(_TRIMMINGS):
        shape = (points * held[..., None]).mT @ points + _LEAST_SIGMA**2 * np.eye(2)
        chi2 = (points @ np.linalg.inv(shape) * points).sum(axis=-1)
        order = np.argsort(chi2, axis=1)
        within = np.cumsum(np.take_along_axis(weight, order, axis=1), axis=1)
        edge = chi2[time, order[time, (within < HELD).sum(axis=1)]]
        held = np.where(chi2 <= edge[:, None], weight, 0.0)
    return np.asarray(shape * (edge / HELD_CHI2)[:, None, None] + _LEAST_SIGMA**2 * np.eye(2))


class Ellipse(NamedTuple):
    """At one sigma, in rad."""

    major: Float[np.ndarray, "n"]
    minor: Float[np.ndarray, "n"]
    position_angle: Float[np.ndarray, "n"]  # of the major axis, from north through east, 0 to pi

    @classmethod
    def of(cls, covariance: Float[np.ndarray, "n 2 2"]) -> "Ellipse":
        east, both, _, north = covariance.reshape(-1, 4).T
        mean, half = (east + north) / 2, np.hypot((north - east) / 2, both)
        minor = np.sqrt(np.maximum(mean - half, _LEAST_SIGMA**2))
        return cls(np.sqrt(mean + half), minor, np.arctan2(2 * both, north - east) / 2 % np.pi)
