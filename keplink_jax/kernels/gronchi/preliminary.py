"""Sections 3.2 and 4.2: the orbits of a solution, and the choice among them by rms."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.dynamics.detections import (
    Detections,
    check_detections,
    complete_detections,
)
from keplink_jax.kernels.dynamics.light_time import light_time
from keplink_jax.kernels.dynamics.prediction import predict
from keplink_jax.kernels.dynamics.state import Orbit, checked_orbit, orbit_batch, with_stand_ins
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.kernels.gronchi.batches import for_valid_slots
from keplink_jax.kernels.gronchi.solutions import Root, Solutions, StackedSights
from keplink_jax.kernels.numerics.angles import wrap


def orbits_at(atts: Sequence[Attributable], root: Root) -> Orbit:
    """One orbit for each attributable of one root, at the epochs of equation (44)."""
    epochs = jnp.stack([att.epoch for att in atts]) - light_time(jnp.asarray(root.rho))
    return Orbit(jnp.hstack(StackedSights.of(atts).states(root)), epochs)


@jax.jit
def preliminary_orbits(attributables: Sequence[Attributable], solutions: Solutions) -> Orbit:
    """The orbit that each solution gives each attributable, when the light left the body.

    Args:
        attributables: The n that were given to `link2` or `link3`, with the batch shape (...).
        solutions: What that returned.

    Returns:
        `state` (..., slots, n, 6), heliocentric ICRF in au and au/day, and `epoch` (..., slots, n),
        MJD in TT. A slot that is not valid holds zeros.

    >>> import keplink_jax as kl
    >>> pair = kl.paper.MOSSOTTI.attributables()
    >>> found = kl.link2(*pair)
    >>> states = preliminary_orbits(pair, found).state[found.valid][0]
    >>> [f"{a:.3f}" for a, *_ in kl.to_elements(states)]
    ['3.031', '3.023']
    """
    return for_valid_slots(jax.vmap(orbits_at), attributables, solutions, weighted=False)


@jax.jit
def keplerian_rms(orbit: Orbit, detections: Detections) -> Float[Array, "..."]:
    """The scatter of detections about a conic. The paper starts its final fit from the least.

    Args:
        orbit: With the batch shape (...). The zeros of an invalid slot give zero.
        detections: k for each orbit, or the same k for all. Their errors play no part.

    Returns:
        (...) the rms of the detections that are `used`, per coordinate, rad.

    >>> import keplink_jax as kl
    >>> pair, obs = kl.paper.MOSSOTTI.attributables(), kl.paper.MOSSOTTI.observations()
    >>> found = kl.link2(*pair)
    >>> seen = kl.Detections(obs.mjd_tt, obs.ra, obs.dec, obs.observer_position, obs.sigma)
    >>> rms = keplerian_rms(kl.preliminary_orbits(pair, found), seen)[found.valid][0]
    >>> [f"{degrees:.1f}" for degrees in jnp.degrees(rms)]  # each misses the other tracklet
    ['4.9', '5.5']
    """
    orbit = checked_orbit("orbit", orbit)
    check_detections(detections)
    unweighted = detections._replace(sigma=jnp.ones(()))
    seen = complete_detections(unweighted, "detections.", {"orbit": orbit_batch(orbit)})
    known = (orbit.state != 0).any(axis=-1)
    conic = Orbit(with_stand_ins(orbit.state, known), orbit.epoch)
    ra, dec = jnp.moveaxis(predict(conic, seen.mjd_tt, seen.observer_position), -1, 0)
    squares = (wrap(seen.ra - ra) * jnp.cos(seen.dec)) ** 2 + (seen.dec - dec) ** 2
    return jnp.where(known, jnp.sqrt(0.5 * squares.mean(axis=-1, where=seen.used)), 0.0)
