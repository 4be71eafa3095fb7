"""Sections 3.2.1 and 4.2: whether a solution's orbits agree in what the equations leave free."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.elements import Elements, to_elements
from keplink_jax.kernels.dynamics.light_time import Order, light_time, shifted
from keplink_jax.kernels.dynamics.state import Orbit, State
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.kernels.gronchi.batches import for_valid_slots
from keplink_jax.kernels.gronchi.link2 import phi2
from keplink_jax.kernels.gronchi.link3 import phi3
from keplink_jax.kernels.gronchi.preliminary import orbits_at
from keplink_jax.kernels.gronchi.solutions import Root, Solutions, StackedSights
from keplink_jax.kernels.numerics.angles import wrap
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.implicit import implicit_root
from keplink_jax.kernels.numerics.lanes import row_of
from keplink_jax.kernels.numerics.matrices import solve_dense
from keplink_jax.kernels.numerics.sums import total

_FIRST, _SECOND, _THIRD = range(3)
# Psi and the reference's state are mapped as one vector, since one product is faster than two.
_PSI, _STATE = slice(None, -6), slice(-6, None)
_DELTA = slice(6, -6)  # within Psi, after the reference's angles, rho and rho_dot


class Compatibility(NamedTuple):
    """The paper's test of every slot. Its reference is the first of two, or the second of three.

    Attributes:
        chi2: (..., slots) the squared norm of Delta, which has 2 terms for Link2 and 6 for Link3.
        psi: (..., slots, 8 or 12) the reference's four angles, its rho and rho_dot, then Delta.
        covariance: (..., slots, m, m) of `psi`.
        orbit: (..., slots) the reference's orbit.
        orbit_covariance: (..., slots, 6, 6) of its state, as `attribution_penalty` takes it.
    """

    chi2: Float[Array, "... slots"]
    psi: Float[Array, "... slots m"]
    covariance: Float[Array, "... slots m m"]
    orbit: Orbit
    orbit_covariance: Float[Array, "... slots 6 6"]


def _delta(atts: Sequence[Attributable], root: Root, orbits: Orbit) -> Float[Array, "2_or_6"]:
    """Each orbit's elements less those of the second, whose mean motion carries the anomaly."""
    own = Elements.of(stored(to_elements(stored(orbits.state))))
    second = row_of(own, _SECOND)
    # Light time is taken apart from the epochs, whose size would drown its last digits.
    elapsed = jnp.stack([att.epoch - atts[_SECOND].epoch for att in atts])
    elapsed -= light_time(jnp.asarray(root.rho - root.rho[_SECOND]))
    mean_motion = jnp.sqrt(MU / second.a**3)

    axis = own.a - second.a
    perihelion = wrap(own.perihelion - second.perihelion)
    anomaly = wrap(own.mean_anomaly - second.mean_anomaly - mean_motion * elapsed)
    if len(atts) == 2:  # Delta_(a, l). With xi = 0, equal axes imply equal perihelia: (45) and (46)
        return jnp.stack([axis[_FIRST], anomaly[_FIRST]])
    # Delta_12, then Delta_32
    return jnp.stack([part[k] for k in (_FIRST, _THIRD) for part in (axis, perihelion, anomaly)])


def compatibility_at(atts: Sequence[Attributable], root: Root) -> Compatibility:
    """For one root."""
    phi, reference = (phi2, _FIRST) if len(atts) == 2 else (phi3, _SECOND)

    def map_rows(angles: Float[Array, "n 4"]) -> tuple[Array, tuple[Array, Orbit]]:
        given = [replace(att, angles=own) for att, own in zip(atts, angles, strict=True)]
        # R(A): the same root, now with its derivative in the angles.
        moving = implicit_root(phi, root.stack(), StackedSights.of(given), valid=jnp.array(True))
        solved = Root.of(stored(moving))
        orbits = orbits_at(given, solved)
        delta, orbit = _delta(given, solved, orbits), row_of(orbits, reference)
        rho, rho_dot = row_of(solved, reference)
        psi = jnp.concatenate([angles[reference], jnp.stack([rho, rho_dot]), delta])
        # The orbit's epoch moves with its distance, and a covariance needs one that stays put.
        lag = light_time(jnp.asarray(rho - root.rho[reference]))
        state = shifted(State.of(orbit.state), lag, Order.FIRST).stack()
        values = jnp.concatenate([psi, state])
        return values, (values, orbit)

    angles = jnp.stack([att.angles for att in atts])
    slope, (values, orbit) = jax.jacfwd(map_rows, has_aux=True)(angles)
    # Gamma = (d/dA) Gamma_A (d/dA)', where Gamma_A has one block for each attributable.
    gamma = total(slope[:, k] @ att.covariance @ slope[:, k].T for k, att in enumerate(atts))
    return Compatibility(
        chi2=values[_DELTA] @ solve_dense(gamma[_DELTA, _DELTA], values[_DELTA]),  # equation (58)
        psi=values[_PSI],
        covariance=gamma[_PSI, _PSI],
        orbit=orbit,
        orbit_covariance=gamma[_STATE, _STATE],
    )


@jax.jit
def compatibility(attributables: Sequence[Attributable], solutions: Solutions) -> Compatibility:
    """The paper's test: chi2 = Delta' Gamma_Delta^-1 Delta, for every slot.

    Delta holds the differences between a solution's orbits in semimajor axis (au) and mean anomaly
    (rad), and for Link3 in perihelion too. Its covariance follows from that of the attributables
    through dR/dA = -(dPhi/dR)^-1 dPhi/dA.

    Args:
        attributables: Those that were given to `link2` or `link3`, with the batch shape (...).
        solutions: What that returned.

    Returns:
        `chi2` (..., slots), `psi` with its `covariance`, and the reference `orbit` with its
        `orbit_covariance`. A slot that is not valid holds zeros.

    >>> import keplink_jax as kl
    >>> triplet = kl.paper.LAPLACE.attributables()
    >>> found = kl.link3(*triplet)
    >>> (compatibility(triplet, found).chi2[found.valid] < 12.6).tolist()  # 95%, for 6 terms
    [True, False]
    """
    return for_valid_slots(jax.vmap(compatibility_at), attributables, solutions)
