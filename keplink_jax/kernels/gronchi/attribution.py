"""Section 3.2.2: the penalty K4 for attributing an attributable to an orbit."""

from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.dynamics.kepler import kepler_flow
from keplink_jax.kernels.dynamics.light_time import Order, light_path, shifted
from keplink_jax.kernels.dynamics.prediction import direction_angles
from keplink_jax.kernels.dynamics.state import (
    Orbit,
    State,
    checked_orbit,
    orbit_batch,
    with_stand_ins,
)
from keplink_jax.kernels.gronchi.attributable import (
    RA,
    Attributable,
    batch_of,
    broadcast_attributable,
)
from keplink_jax.kernels.numerics.angles import wrap
from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.lanes import flatten_batch
from keplink_jax.kernels.numerics.matrices import Cholesky, Matrix
from keplink_jax.kernels.numerics.shapes import as_array, common_batch
from keplink_jax.kernels.numerics.vectors import Vec


class Penalty(NamedTuple):
    """The difference has the Gaussian density peak exp(-k4 / 2)."""

    k4: Lanes
    peak: Lanes


def k4(difference: Sequence[Lanes], predicted: Matrix, measured: Matrix) -> Penalty:
    """K4 = d' (C2 - C2 Gamma0 C2) d, for d = A_p - A_2 with the covariances Gamma_p and Gamma_2.

    That matrix is (Gamma_p + Gamma_2)^-1, a form that needs neither of them to be regular.
    """
    size = len(difference)
    covariance = [[predicted[i][j] + measured[i][j] for j in range(i + 1)] for i in range(size)]
    summed = Cholesky.of(covariance)
    peak = reduce(mul, summed.inverse_diagonal) / TWO_PI ** (size / 2)
    return Penalty(k4=summed.mahalanobis(difference), peak=peak)


def _predicted(state: Float[Array, "6"], days: Array, att: Attributable) -> Float[Array, "4"]:
    """The paper's F: along the conic for so many days, and then into the angles of `att`."""
    arrival = kepler_flow(State.of(state), days)
    path = light_path(arrival, Vec.of(att.observer_position), Order.SECOND)
    motion = shifted(arrival, -path.delay, Order.SECOND).v - Vec.of(att.observer_velocity)
    angles, rates = jax.jvp(direction_angles, (path.offset,), (motion,))
    return jnp.stack([*angles, *rates])


def _penalty(orbit: Orbit, covariance: Float[Array, "6 6"], att: Attributable) -> Array:
    state, days = jnp.asarray(orbit.state), jnp.asarray(att.epoch - orbit.epoch)
    difference = _predicted(state, days, att) - att.angles
    difference = difference.at[RA].set(wrap(difference[RA]))
    slope = jax.jacfwd(_predicted)(state, days, att)
    predicted = slope @ covariance @ slope.T
    return k4(list(difference), list(map(list, predicted)), list(map(list, att.covariance))).k4


@jax.jit
def attribution_penalty(
    orbit: Orbit,
    covariance: Float[ArrayLike, "... 6 6"],
    attributable: Attributable,
    observations: ArrayLike = 1,
) -> Float[Array, "..."]:
    """The paper's K4 / m, for an attributable and an orbit on a conic. Batch shapes broadcast.

    K4 is the squared difference of the predicted and the measured attributable, in units of their
    joint covariance. If they are one object it is chi-square with 4 degrees of freedom.

    Args:
        orbit: With the batch shape (...). The zeros of an invalid slot give zero.
        covariance: (..., 6, 6) of its state, in au and au/day.
        attributable: (...)
        observations: (...) m, the number of observations behind the orbit and the attributable.

    Returns:
        (...) K4 / m, which has no unit.

    >>> import keplink_jax as kl
    >>> first, second, third = kl.paper.LAPLACE.attributables()
    >>> found = kl.link2(first, second)
    >>> test = kl.compatibility((first, second), found)
    >>> penalty = attribution_penalty(test.orbit, test.orbit_covariance, third)
    >>> (penalty[found.valid] < 9.5).tolist()  # the third tracklet tells which orbit is right
    [True, False, False]
    """
    orbit, covariance = checked_orbit("orbit", orbit), as_array("covariance", covariance, 6, 6)
    count = as_array("observations", observations)
    shapes = {
        "orbit": orbit_batch(orbit),
        "covariance": covariance.shape[:-2],
        "attributable": batch_of("attributable", attributable, weighted=True),
    }
    common_batch(shapes | {"observations": count.shape})
    batch, known = common_batch(shapes), (orbit.state != 0).any(axis=-1)
    state = jnp.broadcast_to(with_stand_ins(orbit.state, known), (*batch, 6))
    lanes = (
        Orbit(state, jnp.broadcast_to(orbit.epoch, batch)),
        jnp.broadcast_to(covariance, (*batch, 6, 6)),
        broadcast_attributable(attributable, batch),
    )
    penalty = jax.vmap(_penalty)(*flatten_batch(lanes, batch)).reshape(batch)
    return jnp.where(known, penalty, 0.0) / count
