"""The paper's R, the distances and radial velocities, from rough candidates to solutions."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.kernels.gronchi.integrals import Sight, sight_of
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask
from keplink_jax.kernels.numerics.roots import Roots


class Candidates(NamedTuple):
    """Every root of the polynomial, before any selection. Arrays are shaped (slots, lanes)."""

    rho: Sequence[Lanes]  # one for each attributable
    rho_dot: Sequence[Lanes]
    roots: Roots
    degenerate: Bool[Array, "lanes"]


class Solutions(NamedTuple):
    """A fixed number of slots for each pair or triplet. Slots that are not `valid` hold zeros.

    Attributes:
        rho: (..., slots, n) distance from the observer at each of the n attributables, au.
        rho_dot: (..., slots, n) radial velocity, au/day.
        valid: (..., slots) the root is real and converged, every distance is positive, every orbit
            is bound, and it is not the straight line.
        status: (...) a `Status` for the whole pair or triplet.
    """

    rho: Float[Array, "... slots n"]
    rho_dot: Float[Array, "... slots n"]
    valid: Bool[Array, "... slots"]
    status: Int[Array, "..."]


class Root(NamedTuple):
    """R for n attributables."""

    rho: Float[AnyArray, "... n"]
    rho_dot: Float[AnyArray, "... n"]

    @classmethod
    def of(cls, unknowns: Float[Array, "... 2*n"]) -> "Root":
        return cls(*jnp.split(unknowns, 2, axis=-1))

    def stack(self) -> Float[Array, "... 2*n"]:
        """As the one vector of unknowns that Phi takes."""
        return jnp.concatenate(self, axis=-1)


class StackedSights(NamedTuple):
    """The `Sight` of each of n attributables, with components on an axis.

    What is differentiated twice or more is written on these: by component it compiles for minutes.
    """

    e: Float[Array, "... n 3"]
    eta: Float[Array, "... n 3"]
    q: Float[Array, "... n 3"]
    q_dot: Float[Array, "... n 3"]

    @classmethod
    def of(cls, atts: Sequence[Attributable]) -> "StackedSights":
        together = sight_of(jax.tree.map(lambda *leaves: jnp.stack(leaves), *atts))
        return cls._make(jnp.moveaxis(vector.stack(), 0, -2) for vector in together)

    def states(self, root: Root) -> tuple[Float[Array, "... n 3"], Float[Array, "... n 3"]]:
        """The positions and the velocities."""
        rho, rho_dot = root.rho[..., None], root.rho_dot[..., None]
        return self.q + self.e * rho, self.q_dot + self.e * rho_dot + self.eta * rho


def is_bound(sight: Sight, rho: Lanes, rho_dot: Lanes, margin: float = 1.0) -> Mask:
    """v^2 r < 2 mu, squared to spare a root; with up to `margin` times the energy of escape."""
    squared = sight.speed_squared(rho, rho_dot) ** 2 * sight.r_squared(rho)
    return (rho > 0) & (squared < (2 * MU * margin) ** 2)
