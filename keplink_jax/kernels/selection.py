"""The paper's ways to choose among solutions: compatibility, attribution and rms (sections 3.2 and 4.2)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.constants import LIGHT_SPEED, MU
from keplink_jax.kernels.fusion import stored
from keplink_jax.kernels.implicit import implicit_root, mask_inputs, solve_dense
from keplink_jax.kernels.kepler import Orbit, join_state, kepler_flow, split_state, to_elements
from keplink_jax.kernels.least_squares import Detections
from keplink_jax.kernels.link2 import phi2
from keplink_jax.kernels.link3 import phi3
from keplink_jax.kernels.nbody import solar_pull
from keplink_jax.kernels.prediction import predict
from keplink_jax.kernels.solutions import Solutions, flatten_batch, stacked_sights, states_at, unflatten_batch
from keplink_jax.kernels.vectors import Vec, total, wrap


def for_valid_slots(
    function: Callable[[Sequence[Attributable], Array], Any], atts: Sequence[Attributable], found: Solutions
) -> Any:
    """function(attributables, root) with every slot as a lane. Invalid slots give zeros, and no derivatives."""
    if len(atts) != found.rho.shape[-1]:
        raise ValueError(f"solutions for {found.rho.shape[-1]} attributables, but {len(atts)} were given")
    slots = found.valid.shape
    lanes, _ = flatten_batch([att[..., None] for att in atts], slots)
    root, valid = jnp.concatenate([found.rho, found.rho_dot], axis=-1).reshape(-1, 2 * len(atts)), found.valid.ravel()
    results = function(*mask_inputs(valid, (lanes, root)))
    zeroed = jax.tree.map(lambda x: jnp.where(jnp.expand_dims(valid, range(1, x.ndim)), x, jnp.zeros_like(x)), results)
    return unflatten_batch(zeroed, slots)


def orbits_at(atts: Sequence[Attributable], root: Array) -> Orbit:
    """For one root; the light left the body rho / c before each mean epoch."""
    states = jnp.hstack(states_at(root, stacked_sights(atts)))
    return Orbit(states, jnp.stack([att.epoch - root[k] / LIGHT_SPEED for k, att in enumerate(atts)]))


@jax.jit
def preliminary_orbits(attributables: Sequence[Attributable], solutions: Solutions) -> Orbit:
    """One orbit per slot and attributable, shaped (..., slots, n), at the epoch corrected for light time."""
    return for_valid_slots(jax.vmap(orbits_at), attributables, solutions)


class Compatibility(NamedTuple):
    """Attributes:

    chi2: The squared norm of Delta, with 2 terms for Link2 and 6 for Link3.
    psi: The reference attributable (the first of two, the second of three), its rho and rho_dot, then Delta.
    covariance: Of `psi`.
    orbit, orbit_covariance: The reference orbit in Cartesian form, as `attribution_penalty` takes it.
    """

    chi2: Float[Array, "... slots"]
    psi: Float[Array, "... slots m"]
    covariance: Float[Array, "... slots m m"]
    orbit: Orbit
    orbit_covariance: Float[Array, "... slots 6 6"]


def compatibility_at(atts: Sequence[Attributable], root: Array) -> Compatibility:
    """For one root."""
    count = len(atts)
    reference = count - 2

    def psi(angles: Array) -> tuple[Any, Any]:
        given = [replace(att, angles=own) for att, own in zip(atts, angles, strict=True)]
        solved = stored(implicit_root(phi2 if count == 2 else phi3, root, stacked_sights(given), None, jnp.array(True)))
        orbits = orbits_at(given, solved)
        a, _, _, _, peri, mean = stored(to_elements(stored(orbits.state))).T
        # Light time is taken apart from the epochs, whose size would drown its last digits.
        elapsed = jnp.stack([att.epoch - atts[1].epoch for att in atts]) - (solved[:count] - solved[1]) / LIGHT_SPEED
        delta = jnp.stack(
            [a - a[1], wrap(peri - peri[1]), wrap(mean - mean[1] - jnp.sqrt(MU / a[1] ** 3) * elapsed)], axis=1
        )
        delta = delta[0, ::2] if count == 2 else delta[::2].ravel()
        r, v = split_state(orbits.state[reference])
        lag = (solved - root)[reference] / LIGHT_SPEED
        value = jnp.concatenate([angles[reference], solved[reference::count], delta])
        return jnp.concatenate([value, join_state(r + v * lag, v + solar_pull(r) * lag)]), (value, orbits)

    slope, (value, orbits) = jax.jacfwd(psi, has_aux=True)(jnp.stack([att.angles for att in atts]))
    covariance = total(slope[:, k] @ att.covariance @ slope[:, k].T for k, att in enumerate(atts))
    chi2 = value[6:] @ solve_dense(covariance[6:-6, 6:-6], value[6:])
    orbit = Orbit(orbits.state[reference], orbits.epoch[reference])
    return Compatibility(chi2, value, covariance[:-6, :-6], orbit, covariance[-6:, -6:])


@jax.jit
def compatibility(attributables: Sequence[Attributable], solutions: Solutions) -> Compatibility:
    """The paper's test: how far the orbits of a solution differ in what the equations leave free.

    Delta holds the differences in semi-major axis and mean anomaly, and for Link3 in perihelion too. Its
    covariance follows from that of the attributables through dR/dA = -(dPhi/dR)^-1 dPhi/dA.
    """
    return for_valid_slots(jax.vmap(compatibility_at), attributables, solutions)


def _with_stand_ins(orbit: Orbit) -> tuple[Array, Array]:
    """Which states are orbits, and the states with a harmless one in place of an invalid slot's zeros."""
    known = (jnp.asarray(orbit.state) != 0).any(axis=-1)
    return known, jnp.where(known[..., None], orbit.state, jnp.array([3.0, 0, 0, 0, 0.01, 0]))


@jax.jit
def attribution_penalty(
    orbit: Orbit, covariance: Float[ArrayLike, "... 6 6"], attributable: Attributable, observations: ArrayLike = 1
) -> Float[Array, "..."]:
    """The paper's K4 / m for an attributable and an orbit on a conic, where m counts the `observations` of both.

    K4 = d' (C2 - C2 Gamma0 C2) d, for the difference d of the predicted and measured attributables. That matrix
    is the inverse of the sum of their covariances, a form that needs neither to be regular.
    """

    def predicted(state: Array, epoch: Array, att: Attributable) -> Array:
        r, v = kepler_flow(*split_state(state), att.epoch - epoch)
        observer, delay = Vec.of(att.observer_position), jnp.zeros(())
        for _ in range(3):
            delay = (r - (v - solar_pull(r) * (0.5 * delay)) * delay - observer).norm() / LIGHT_SPEED
        r, v = r - (v - solar_pull(r) * (0.5 * delay)) * delay, v - solar_pull(r) * delay

        def angles(p: Vec) -> Array:
            return jnp.stack([jnp.arctan2(p.y, p.x), jnp.arctan2(p.z, jnp.hypot(p.x, p.y))])

        return jnp.concatenate(jax.jvp(angles, (r - observer,), (v - Vec.of(att.observer_velocity),)))

    def penalty(state: Array, epoch: Array, spread: Array, *fields: Array) -> Array:
        att = Attributable(*fields)
        slope = jax.jacfwd(predicted)(state, epoch, att)
        miss = predicted(state, epoch, att) - att.angles
        miss = miss.at[0].set(wrap(miss[0]))
        return miss @ solve_dense(slope @ spread @ slope.T + att.covariance, miss)

    known, state = _with_stand_ins(orbit)
    batched = jnp.vectorize(penalty, signature="(s),(),(s,s),(a),(a,a),(),(v),(v)->()")
    return jnp.where(known, batched(state, orbit.epoch, covariance, *jax.tree.leaves(attributable)), 0.0) / observations


@jax.jit
def keplerian_rms(orbit: Orbit, detections: Detections) -> Float[Array, "..."]:
    """The rms per coordinate (rad) of the detections about a conic. The paper starts its fit from the least."""
    d = detections
    known, state = _with_stand_ins(orbit)
    ra, dec = jnp.moveaxis(predict(Orbit(state, orbit.epoch), d.mjd_tt, d.observer_position), -1, 0)
    squares = (wrap(d.ra - ra) * jnp.cos(d.dec)) ** 2 + (d.dec - dec) ** 2
    return jnp.where(known, jnp.sqrt(0.5 * squares.mean(axis=-1, where=d.used)), 0.0)
