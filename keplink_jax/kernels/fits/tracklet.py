"""From a tracklet's detections to its attributable, by a weighted polynomial in time.

Everything here takes `xp`, which is numpy or jax.numpy. Files hold tracklets of every length, and
NumPy takes them without a compilation for each.
"""

from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from keplink_jax.kernels.dynamics.detections import EAST, NORTH, Detections, complete_detections
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.numerics.sphere import sky_angles, sky_basis

_POWERS = 3  # up to a quadratic
_CONSTANT, _LINEAR = range(2)
# Rows of a basis on the sky: east and north, then outward.
_ACROSS, _OUTWARD = slice(0, 2), 2
# The six unknowns are (east, north) for each power.
_PLACE, _RATE, _PLACE_AND_RATE = slice(0, 2), slice(2, 4), slice(0, 4)
_LEAST_COSINE = 0.01  # keeps a stray detection on the far side of the sky finite in the plane
_RIDGE = 1e-16  # relative; keeps the normal matrix regular when all times are equal
_NO_RATE_VARIANCE = 1.0  # (rad/day)^2, for a single detection


class TrackletFit(NamedTuple):
    attributable: Attributable
    chi2: Float[AnyArray, "... n"]  # of each detection


class _Times(NamedTuple):
    epoch: Float[AnyArray, "..."]
    scale: Float[AnyArray, "..."]  # days: their rms about the epoch
    powers: Float[AnyArray, "... n 3"]  # of the time in that unit; zero beyond the degree
    unused: AnyArray  # (..., 3): which powers lie beyond it


class _Plane(NamedTuple):
    """The fit in the plane tangent to the mean direction, which has no seam and no pole."""

    basis: Float[AnyArray, "... 3 3"]
    solution: Float[AnyArray, "... 6 1"]
    covariance: Float[AnyArray, "... 6 6"]
    chi2: Float[AnyArray, "... n"]


def _basis(xp: ModuleType, ra: AnyArray, dec: AnyArray) -> Float[AnyArray, "... 3 3"]:
    return xp.stack(sky_basis(xp.asarray(ra), xp.asarray(dec)), axis=-2)


def _times(xp: ModuleType, mjd: AnyArray, degree: AnyArray) -> _Times:
    # Differences from the first time keep the digits that a sum of dates would lose.
    first = mjd[..., :1]
    epoch = first.squeeze(-1) + (mjd - first).mean(axis=-1)
    offset = mjd - epoch[..., None]
    scale = xp.sqrt((offset**2).mean(axis=-1) + 1e-18)  # not zero for a single time
    used, reduced = xp.arange(_POWERS) <= degree[..., None], offset / scale[..., None]
    powers = xp.stack([xp.ones_like(reduced), reduced, reduced**2], axis=-1) * used[..., None, :]
    return _Times(epoch=epoch, scale=scale, powers=powers, unused=~used)


def _fit_in_plane(xp: ModuleType, seen: Detections, times: _Times) -> _Plane:
    batch = seen.mjd_tt.shape[:-1]
    local = _basis(xp, seen.ra, seen.dec)
    basis = _basis(xp, *sky_angles(local[..., _OUTWARD, :].sum(axis=-2)))
    turn = local @ basis.mT[..., None, :, :]  # each detection's own axes, in the plane's
    depth = xp.maximum(turn[..., _OUTWARD, _OUTWARD, None], _LEAST_COSINE)
    points = turn[..., _OUTWARD, _ACROSS] / depth

    east, north = (turn[..., k, _ACROSS] / seen.sigma[..., k, None] for k in (EAST, NORTH))
    correlation = seen.correlation[..., None]
    whiten = xp.stack([east, (north - correlation * east) / xp.sqrt(1 - correlation**2)], axis=-2)
    design = times.powers[..., :, None, :, None] * whiten[..., :, :, None, :]
    design = design.reshape(*batch, -1, 2 * _POWERS)
    target = (whiten @ points[..., None]).reshape(*batch, -1, 1)

    # Each axis is scaled by its own weight, or a sharp one would drown a blurred one's digits.
    weight = xp.tile(xp.linalg.norm(design[..., _PLACE], axis=-2), _POWERS)
    scale = weight[..., :, None] * weight[..., None, :]
    pinned = xp.repeat(times.unused, 2, axis=-1)[..., None] + _RIDGE
    covariance = xp.linalg.inv(design.mT @ design / scale + xp.eye(2 * _POWERS) * pinned) / scale
    solution = covariance @ (design.mT @ target)
    chi2 = ((target - design @ solution) ** 2).reshape(*seen.mjd_tt.shape, 2).sum(axis=-1)
    return _Plane(basis=basis, solution=solution, covariance=covariance, chi2=chi2)


def _plane_covariance(
    xp: ModuleType, seen: Detections, times: _Times, plane: _Plane
) -> Float[AnyArray, "... 4 4"]:
    """Of the place and the rate per day, with the error that the detections share."""
    fitted = ~xp.repeat(times.unused, 2, axis=-1)[..., _PLACE_AND_RATE]
    per_day = xp.stack([xp.ones_like(times.scale)] * 2 + [1 / times.scale] * 2, axis=-1) * fitted
    shared = (seen.shared_sigma**2).mean(axis=-1)
    no_rate = _NO_RATE_VARIANCE * times.unused[..., _LINEAR]
    extra = xp.stack([shared] * 2 + [no_rate] * 2, axis=-1)
    own = plane.covariance[..., _PLACE_AND_RATE, _PLACE_AND_RATE]
    return own * per_day[..., None] * per_day[..., None, :] + xp.eye(4) * extra[..., None]


def _observer(xp: ModuleType, seen: Detections, times: _Times) -> tuple[AnyArray, AnyArray]:
    """Poincare's interpolation: the same fit to the observer keeps the parallax consistent."""
    weighted = (times.powers / (seen.sigma**2).sum(axis=-1, keepdims=True)).mT
    normal = weighted @ times.powers
    typical = normal[..., _CONSTANT, _CONSTANT, None, None]
    normal = normal + xp.eye(_POWERS) * typical * (times.unused[..., None] + _RIDGE)
    first = seen.observer_position[..., :1, :]
    path = xp.linalg.solve(normal, weighted @ (seen.observer_position - first))
    position = first.squeeze(-2) + path[..., _CONSTANT, :]
    return position, path[..., _LINEAR, :] / times.scale[..., None]


def fit_tracklet(xp: ModuleType, seen: Detections, degree: Int[AnyArray, "..."]) -> TrackletFit:
    """`degree` is 0, 1 or 2 for each tracklet. All n detections of each are used."""
    times = _times(xp, seen.mjd_tt, degree)
    plane = _fit_in_plane(xp, seen, times)

    across = plane.basis[..., _ACROSS, :]
    sight = plane.basis[..., _OUTWARD, :] + (plane.solution[..., _PLACE, :] * across).sum(axis=-2)
    motion = (plane.solution[..., _RATE, :] * across).sum(axis=-2)
    motion = motion / xp.linalg.norm(sight, axis=-1)[..., None]
    alpha, delta = sky_angles(sight)
    stretch = xp.stack([1 / xp.cos(delta), xp.ones_like(delta)], axis=-1)
    to_angles = stretch[..., None] * _basis(xp, alpha, delta)[..., _ACROSS, :]
    rates = (to_angles @ motion[..., None]).squeeze(-1) / times.scale[..., None]

    # One 2 x 2 block turns the place into angles, and the same block the rate.
    block = to_angles @ across.mT
    both = xp.eye(2)[:, None, :, None] * block[..., None, :, None, :]
    both = both.reshape(*times.epoch.shape, 4, 4)
    position, velocity = _observer(xp, seen, times)
    attributable = Attributable(
        angles=xp.concatenate([alpha[..., None], delta[..., None], rates], axis=-1),
        covariance=both @ _plane_covariance(xp, seen, times, plane) @ both.mT,
        epoch=times.epoch,
        observer_position=position,
        observer_velocity=velocity,
    )
    return TrackletFit(attributable, plane.chi2)


@partial(jax.jit, static_argnames="degree")
def fit_attributable(
    mjd_tt: Float[AnyArray, "... n"],
    ra: Float[AnyArray, "... n"],
    dec: Float[AnyArray, "... n"],
    observer_position: Float[AnyArray, "... n 3"],
    sigma: Float[AnyArray, "... n 2"],
    *,
    degree: int = 1,
) -> Attributable:
    """The attributable of n detections, differentiable in every argument.

    A weighted polynomial is fitted to the directions and to the observer's positions, and read at
    the mean time.

    Args:
        mjd_tt: (..., n) MJD in TT.
        ra, dec: (..., n) ICRF, rad.
        observer_position: (..., n, 3) heliocentric ICRF, au.
        sigma: (..., n, 2) errors to the east and north, rad; or one number for all.
        degree: 1 or 2. There must be more detections than this.

    Returns:
        An `Attributable` with the batch shape (...).

    >>> time = jnp.array([0.0, 0.01, 0.02])
    >>> found = fit_attributable(time, 1 + 0.004 * time, 0 * time, jnp.ones((3, 3)), 1e-6)
    >>> found.angles.round(6).tolist()
    [1.00004, 0.0, 0.004, 0.0]
    """
    given = Detections(
        mjd_tt=mjd_tt, ra=ra, dec=dec, observer_position=observer_position, sigma=sigma
    )
    seen = complete_detections(given, "", {})
    *batch, count = seen.mjd_tt.shape
    if degree not in (1, 2) or count <= degree:
        raise ValueError(
            f"degree must be 1 or 2, and less than the {count} times in mjd_tt; not {degree}"
        )
    return fit_tracklet(jnp, seen, jnp.full(batch, degree)).attributable
