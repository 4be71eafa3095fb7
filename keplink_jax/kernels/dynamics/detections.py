"""Measured directions with their errors, as fits take them."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.numerics.arrays import AnyArray, Shape
from keplink_jax.kernels.numerics.shapes import as_array, common_batch, stretched

EAST, NORTH = range(2)  # along the last axis of a sigma or a residual


class Detections(NamedTuple):
    """The k observations of each orbit. From `sigma` on, one number may stand for all.

    Attributes:
        mjd_tt: (..., k) MJD in TT.
        ra, dec: (..., k) ICRF, rad.
        observer_position: (..., k, 3) heliocentric ICRF, au.
        sigma: (..., k, 2) errors to the east and north, rad.
        used: (..., k) False for padding, which must still hold finite values.
        correlation: (..., k) of the two errors.
        shared_sigma, tracklet: (..., k) an error (rad) that is common to all detections with the
            same `tracklet` number.

    >>> from keplink_jax.paper import LAPLACE
    >>> obs = LAPLACE.observations()
    >>> Detections(obs.mjd_tt, obs.ra, obs.dec, obs.observer_position, obs.sigma).sigma.shape
    (12, 2)
    """

    mjd_tt: Float[AnyArray, "... k"]
    ra: Float[AnyArray, "... k"]
    dec: Float[AnyArray, "... k"]
    observer_position: Float[AnyArray, "... k 3"]
    sigma: Float[AnyArray, "... k 2"]
    # Kernels get these as whole arrays, from `complete_detections` or from a driver.
    used: Bool[AnyArray, "... k"] = True  # type: ignore[assignment]
    correlation: Float[AnyArray, "... k"] = 0.0  # type: ignore[assignment]
    shared_sigma: Float[AnyArray, "... k"] = 0.0  # type: ignore[assignment]
    tracklet: Int[AnyArray, "... k"] = 0  # type: ignore[assignment]


def check_detections(given: Detections) -> None:
    if not isinstance(given, Detections):
        raise ValueError("detections must be a Detections")


def complete_detections(given: Detections, prefix: str, others: Mapping[str, Shape]) -> Detections:
    """A public argument with every field at its full shape, and the batch shape of the `others`.

    An error calls a field by its name after `prefix`.
    """
    times = jnp.atleast_1d(as_array(f"{prefix}mjd_tt", given.mjd_tt))
    count = times.shape[-1]
    batches = {f"{prefix}mjd_tt": times.shape[:-1]}
    for name, value in (("ra", given.ra), ("dec", given.dec)):
        angle = jnp.atleast_1d(as_array(prefix + name, value))
        if angle.shape[-1] != count:
            raise ValueError(
                f"{prefix}{name} has the shape {angle.shape}, but {prefix}mjd_tt has {count} times"
            )
        batches[prefix + name] = angle.shape[:-1]
    observer = as_array(f"{prefix}observer_position", given.observer_position, 3)
    batches[f"{prefix}observer_position"] = observer.shape[:-2]
    shape = (*common_batch({**others, **batches}), count)

    tails = {"observer_position": (3,), "sigma": (2,)}
    kinds = {"used": bool, "tracklet": int}
    return Detections._make(
        stretched(prefix + name, value, shape + tails.get(name, ())).astype(kinds.get(name, float))
        for name, value in given._asdict().items()
    )
