"""What Link2 and Link3 share: batching, masks, statuses and implicit derivatives."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.fusion import stored
from keplink_jax.kernels.implicit import implicit_root
from keplink_jax.kernels.integrals import Sight, sight_of
from keplink_jax.kernels.roots import Roots

SINGULAR = 1e-11  # the sine of an angle below which the elimination has lost its digits
_SETTLED = 1e-5  # a Newton step this small, relative to the root, leaves an error near its square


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
    tails = ((4,), (4, 4), (), (3,), (3,))
    pairs = [list(zip(jax.tree.leaves(att), tails, strict=True)) for att in atts]
    shape = jnp.broadcast_shapes(
        at_least, *(leaf.shape[: leaf.ndim - len(tail)] for att in pairs for leaf, tail in att)
    )
    flat = [
        Attributable(
            *(jnp.broadcast_to(x, shape + tail).reshape(math.prod(shape), *tail).astype(float) for x, tail in att)
        )
        for att in pairs
    ]
    return flat, shape


def unflatten_batch(tree: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), tree)


def over_slots(function: Callable[..., Any]) -> Callable[..., Any]:
    """Lift function(attributables, *one slot) to a batch of attributables with their slots."""
    return jax.vmap(lambda atts, *slots: jax.vmap(partial(function, atts))(*slots))


def is_bound(sight: Sight, rho: Array, rho_dot: Array, margin: float = 1.0) -> Array:
    r, v = sight.state(rho, rho_dot)
    return (rho > 0) & (v.dot(v) ** 2 * r.dot(r) < (2 * MU * margin) ** 2)


def solve_batch(
    atts: Sequence[Attributable],
    polished: Callable[..., tuple[Candidates, Sequence[Array]]],
    phi: Callable[[Array, Sequence[Attributable], None], Array],
) -> Solutions:
    """`polished` takes the sights, and gives candidates with the last Newton step on each distance."""
    atts, shape = flatten_batch(atts)
    sights = [sight_of(att) for att in jax.lax.stop_gradient(atts)]
    found, steps = polished(*sights)
    finite = jnp.isfinite(sum(jax.tree.leaves(sights)))
    physical = found.roots.real & every(map(is_bound, sights, found.rho, found.rho_dot))
    settled = every(jnp.abs(step) < _SETTLED * rho for step, rho in zip(steps, found.rho, strict=True))
    physical, settled, parts = stored((physical, settled, (*found.rho, *found.rho_dot)))
    valid = physical & settled & ~found.degenerate
    status = jnp.select(
        [~finite, found.degenerate, reduce(jnp.logical_or, physical & ~settled)],
        [Status.NOT_FINITE, Status.DEGENERATE, Status.NOT_CONVERGED],
        Status.OK,
    )
    root = jnp.stack([jnp.where(valid, part, 0.0).T for part in parts], axis=-1)
    root = over_slots(lambda given, slot, ok: implicit_root(phi, slot, given, None, ok))(atts, root, valid.T)
    solutions = Solutions(root[..., : len(atts)], root[..., len(atts) :], valid.T, status.astype(jnp.int32))
    return unflatten_batch(solutions, shape)


def states_at(root: Array, atts: Sequence[Attributable]) -> list[Any]:
    """(r, v) of each attributable, from the distances followed by the radial velocities."""
    return [sight_of(att).state(root[k], root[len(atts) + k]) for k, att in enumerate(atts)]
