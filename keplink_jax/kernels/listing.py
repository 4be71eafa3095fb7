"""Tile-sized kernels behind the tables that the commands write."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.integrals import sight_of
from keplink_jax.kernels.kepler import Orbit, to_elements
from keplink_jax.kernels.link2 import link2, link2_candidates
from keplink_jax.kernels.link3 import link3, link3_candidates
from keplink_jax.kernels.nbody import Planets
from keplink_jax.kernels.prediction import predict
from keplink_jax.kernels.roots import solver_named
from keplink_jax.kernels.screen import worth_refining
from keplink_jax.kernels.selection import compatibility_at, preliminary_orbits
from keplink_jax.kernels.vectors import linearize


def _roots(method: str, *atts: Attributable) -> tuple[Array, Array, Array, Array]:
    """Per slot: the root, whether it is a solution, and whether it is worth refining; then the status."""
    solutions = (link2 if len(atts) == 2 else link3)(*atts, method=method)  # type: ignore[operator]
    sights, solver = [sight_of(att) for att in atts], solver_named(method)
    found: Any = link2_candidates(sights[0], sights[1], solver) if len(atts) == 2 else link3_candidates(sights, solver)
    rough = jnp.stack([*found[0].rho, *found[0].rho_dot], axis=-1).swapaxes(0, 1)
    root = jnp.where(solutions.valid[..., None], jnp.concatenate([solutions.rho, solutions.rho_dot], axis=-1), rough)
    return root, solutions.valid, worth_refining(found[0], sights).T, solutions.status


def roots_by_bracket(*atts: Attributable) -> tuple[Array, Array, Array, Array]:
    return _roots("bracket", *atts)


def roots_by_eig(*atts: Attributable) -> tuple[Array, Array, Array, Array]:
    return _roots("eig", *atts)


def paper_test(atts: Any, root: Array) -> tuple[Array, Array, Array]:
    """The paper's chi-square, and the reference orbit's state and epoch."""
    found = jax.vmap(compatibility_at)(atts, root)
    return found.chi2, *found.orbit


def elements_with_slopes(state: Array) -> tuple[Array, Array]:
    """The six elements and the perihelion distance, and their derivatives with respect to the state."""

    def elements(x: list[Array]) -> Array:
        found = to_elements(jnp.stack(x, axis=-1))
        return jnp.column_stack([found, found[:, 0] * (1 - found[:, 1])])

    values, slopes = linearize(elements, list(state.T))
    return values, jnp.moveaxis(slopes, 0, -1)


def directions(planets: Planets | None, state: Array, epoch: Array, mjd_tt: Array, observer: Array) -> Array:
    return predict(Orbit(state, epoch), mjd_tt, observer, planets)


def sky_slopes(planets: Planets, state: Array, epoch: Array, mjd_tt: Array, observer: Array, velocity: Array) -> Array:
    """Right ascension and declination (lanes, k, 2, 8): the value, then derivatives in the state and the time."""

    def seen(x: list[Array]) -> Array:
        orbit = Orbit(jnp.stack(x[:6], axis=-1), epoch)
        return predict(orbit, mjd_tt + x[6][:, None], observer + velocity * x[6][:, None, None], planets)

    value, slopes = linearize(seen, [*state.T, 0 * epoch])
    return jnp.moveaxis(jnp.concatenate([value[None], slopes]), 0, -1)


def preliminary(*atts: Attributable) -> tuple[Array, Array, Array]:
    """The distances, validity and states of every slot."""
    solutions = (link2 if len(atts) == 2 else link3)(*atts)  # type: ignore[operator]
    return solutions.rho, solutions.valid, preliminary_orbits(atts, solutions).state
