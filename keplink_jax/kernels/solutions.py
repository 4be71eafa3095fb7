"""What Link2 and Link3 share: batching, masks, statuses and implicit derivatives."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.fusion import stored
from keplink_jax.kernels.implicit import implicit_root, mask_inputs
from keplink_jax.kernels.integrals import Sight, sight_of
from keplink_jax.kernels.roots import Roots

SINGULAR = 1e-11  # the sine of an angle below which the elimination has lost its digits
_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))
_GROUP = 128


class Status(IntEnum):
    """Why a pair, triplet or orbit may have no result."""

    OK = 0
    NOT_CONVERGED = 1
    DEGENERATE = 2
    NOT_FINITE = 3
    COLLISION = 4
    TOO_MANY_STEPS = 5

    @property
    def message(self) -> str:
        return (
            "solved",
            "the iteration did not converge",
            "the geometry is degenerate: no motion, or the Sun and the lines of sight in one plane",
            "a value is not finite, or a date is outside the table of planets",
            "the orbit hits the Sun or a planet",
            "the orbit stays too close to the Sun or a planet to integrate",
        )[self]


class Solutions(NamedTuple):
    """A fixed number of slots per pair or triplet. Slots that are not `valid` hold zeros.

    Attributes:
        rho, rho_dot: Distance (au) and radial velocity (au/day) for each attributable.
        valid: Real, converged, every distance positive, every orbit bound, and not the straight-line root.
        status: A `Status` for the whole pair or triplet.
    """

    rho: Float[Array, "... slots n"]
    rho_dot: Float[Array, "... slots n"]
    valid: Bool[Array, "... slots"]
    status: Int[Array, "..."]


class Candidates(NamedTuple):
    """Roots before any selection, slots first."""

    rho: Sequence[Array]
    rho_dot: Sequence[Array]
    roots: Roots
    degenerate: Array


def every(conditions: Any) -> Array:
    return reduce(jnp.logical_and, conditions)


def flatten_batch(
    atts: Sequence[Attributable], at_least: tuple[int, ...] = ()
) -> tuple[list[Attributable], tuple[int, ...]]:
    """Broadcast against each other, with one batch axis."""
    shape = jnp.broadcast_shapes(at_least, *(att.shape for att in atts))

    def flat(leaf: Array, tail: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(leaf, shape + tail).reshape(math.prod(shape), *tail).astype(float)

    return [Attributable(*(flat(*field) for field in att._with_tails())) for att in atts], shape


def unflatten_batch(tree: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), tree)


def is_bound(sight: Sight, rho: Array, rho_dot: Array, margin: float = 1.0) -> Array:
    return (rho > 0) & (sight.speed_squared(rho, rho_dot) ** 2 * sight.r_squared(rho) < (2 * MU * margin) ** 2)


def in_groups(function: Callable[..., Any], *lanes: Any) -> Any:
    """Apply a function of one batch axis to groups of lanes, and join its results, whose lanes move from last to first.

    All the slots of a group are then worked through while its coefficients are in the processor's first cache.
    """
    count = len(jax.tree.leaves(lanes)[0])
    if count <= _GROUP:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), stored(function(*lanes)))
    grouped = jax.tree.map(lambda leaf: jnp.pad(leaf, (0, -count % _GROUP)).reshape(-1, _GROUP), lanes)
    results = stored(jax.vmap(function)(*grouped))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 1).reshape(-1, *leaf.shape[1:-1])[:count], results)


def solve_batch(
    atts: Sequence[Attributable],
    polished: Callable[..., tuple[Candidates, Array]],
    phi: Callable[[Array, Array, None], Array],
) -> Solutions:
    """`polished` takes the sights, and gives candidates and whether each has converged."""

    def solve(*sights: Sight) -> tuple[list[Array], Array]:
        found, settled = polished(*sights)
        physical = found.roots.real & every(map(is_bound, sights, found.rho, found.rho_dot))
        physical, settled = stored((physical, settled))
        valid = physical & settled & ~found.degenerate
        status = jnp.select(
            [
                ~jnp.isfinite(sum(jax.tree.leaves(sights))),
                found.degenerate,
                reduce(jnp.logical_or, physical & ~settled),
            ],
            [Status.NOT_FINITE, Status.DEGENERATE, Status.NOT_CONVERGED],
            Status.OK,
        )
        return [jnp.where(valid, part, 0.0) for part in (*found.rho, *found.rho_dot)], status.astype(jnp.int32)

    atts, shape = flatten_batch(atts)
    parts, status = in_groups(solve, *map(sight_of, jax.lax.stop_gradient(atts)))
    valid = parts[0] > 0
    attach = jax.vmap(lambda slot, given, ok: implicit_root(phi, slot, given, None, ok), (0, None, 0))
    root = jax.vmap(attach)(jnp.stack(parts, axis=-1), stacked_sights(mask_inputs(valid.any(axis=1), atts)), valid)
    return unflatten_batch(Solutions(root[..., : len(atts)], root[..., len(atts) :], valid, status), shape)


def stacked_sights(atts: Sequence[Attributable]) -> Array:
    """e, eta, q and q_dot of each attributable, shaped (..., 4, n, 3).

    What is differentiated twice or more is written on these arrays: by component it takes minutes to compile.
    """
    together = jax.tree.map(lambda *leaves: jnp.stack(leaves), *atts)
    return jnp.moveaxis(jnp.stack([vector.stack() for vector in sight_of(together)]), (0, 1), (-3, -2))


def states_at(root: Array, sights: Array) -> tuple[Array, Array]:
    """Positions and velocities, shaped (n, 3), from the n distances followed by the n radial velocities."""
    (e, eta, q, q_dot), (rho, rho_dot) = sights, root.reshape(2, -1, 1)
    return q + rho * e, q_dot + rho_dot * e + rho * eta


def cross(a: Array, b: Array) -> Array:
    return jnp.einsum("ijk,...j,...k->...i", _LEVI_CIVITA, a, b)
