"""The least-squares orbit of some detections, as a differentiable function of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.dynamics.detections import (
    Detections,
    check_detections,
    complete_detections,
)
from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.planets import Planets, check_planets, covers
from keplink_jax.kernels.dynamics.propagation import flow
from keplink_jax.kernels.dynamics.state import Orbit, State, checked_orbit, orbit_batch
from keplink_jax.kernels.fits.corrections import Controls, OrbitProblem, sky_residuals
from keplink_jax.kernels.fits.whitening import whiten
from keplink_jax.kernels.numerics.implicit import implicit_root
from keplink_jax.kernels.numerics.lanes import flatten_batch, unflatten_batch
from keplink_jax.kernels.numerics.shapes import as_array
from keplink_jax.kernels.status import Status

_TOLERANCE = 1e-7  # squared sigmas of the last step; the derivative is right only at the minimum


class OrbitFit(NamedTuple):
    """A least-squares orbit. The rest means little unless the status is OK.

    Attributes:
        orbit: (...) at the epoch of the first guess.
        covariance: (..., 6, 6) of its state, in au and au/day.
        residuals: (..., k, 2) observed minus computed, to the east and north, rad.
        rejected: (..., k) the outliers.
        chi2: (...) of the other detections.
        status: (...) a `Status`.
    """

    orbit: Orbit
    covariance: Float[Array, "... 6 6"]
    residuals: Float[Array, "... k 2"]
    rejected: Bool[Array, "... k"]
    chi2: Float[Array, "..."]
    status: Int[Array, "..."]


class _Fixed(NamedTuple):
    """What the derivative of one fit leaves as it is."""

    epoch: Float[Array, ""]
    kept: Bool[Array, "k"]
    forces: Forces


def _half_chi2(state: Float[Array, "6"], seen: Detections, fixed: _Fixed) -> Array:
    seen = jax.tree.map(lambda leaf: leaf[None], seen)
    times = jnp.transpose(seen.mjd_tt)
    states = flow(State.of(state[None]), fixed.epoch[None], times, fixed.forces).states
    white = whiten(sky_residuals(states, seen)[..., None], seen, fixed.kept[None])
    return 0.5 * (white.independent**2).sum()


def _normal_equations(state: Array, seen: Detections, fixed: _Fixed) -> Float[Array, "6"]:
    return jax.jacfwd(_half_chi2)(state, seen, jax.lax.stop_gradient(fixed))


@jax.jit
def fit_orbit(
    guess: Orbit,
    detections: Detections,
    planets: Planets | None = None,
    *,
    reject: bool = True,
    iterations: int = 40,
) -> OrbitFit:
    """The orbit that minimises chi-square, by Gauss-Newton. Batch shapes broadcast.

    The state is differentiable in the detections, through the normal equations and never through
    the iteration. The other results carry no derivatives.

    Args:
        guess: With the batch shape (...). Its epoch is held fixed, and is best inside the arc.
        detections: k for each orbit.
        planets: Makes the motion n-body. The table must hold the epoch and every time that is
            `used`; an unused time outside it gets a residual of NaN.
        reject: Whether to leave out outliers.
        iterations: After so many, the status is `NOT_CONVERGED`.

    Returns:
        The `orbit`, its `covariance` (..., 6, 6) in au and au/day, `residuals` (..., k, 2) in rad,
        `rejected` (..., k), `chi2` (...) and `status` (...).

    >>> import keplink_jax as kl
    >>> triplet, obs = kl.paper.LAPLACE.attributables(), kl.paper.LAPLACE.observations()
    >>> found = kl.link3(*triplet)
    >>> states, epochs = kl.preliminary_orbits(triplet, found)
    >>> guess = Orbit(states[found.valid][0, 0], epochs[found.valid][0, 0])
    >>> seen = Detections(obs.mjd_tt, obs.ra, obs.dec, obs.observer_position, obs.sigma)
    >>> fit = fit_orbit(guess, seen, kl.planets(55_700, 56_400))
    >>> a, e, *_ = kl.to_elements(fit.orbit.state)
    >>> print(Status(int(fit.status)).message, f"{a:.2f} {e:.2f}")
    solved 2.64 0.12
    """
    guess = checked_orbit("guess", guess)
    check_detections(detections)
    seen = complete_detections(detections, "detections.", {"guess": orbit_batch(guess)})
    check_planets(planets)
    for name, option in (("reject", reject), ("iterations", iterations)):
        if as_array(name, option).ndim:
            raise ValueError(f"{name} must be one value for the whole batch")
    batch = seen.mjd_tt.shape[:-1]
    guess = Orbit(jnp.broadcast_to(guess.state, (*batch, 6)), jnp.broadcast_to(guess.epoch, batch))
    guess, seen = flatten_batch((jax.lax.stop_gradient(guess), seen), batch)

    astray = jnp.zeros_like(seen.used)
    if planets is not None:
        astray = ~covers(planets, jnp.asarray(seen.mjd_tt)) & ~seen.used
        seen = seen._replace(mjd_tt=jnp.where(astray, guess.epoch[:, None], seen.mjd_tt))
    forces, how = Forces(planets), Controls(_TOLERANCE, leniency=1.0 * reject, prior_weight=0.0)
    problem = OrbitProblem(forces, how, guess.epoch, jax.lax.stop_gradient(seen))
    end = problem.fit(guess.state, jnp.zeros_like(seen.used), iterations)
    end = jax.tree.map(jnp.asarray, end)

    def with_derivative(orbit: Orbit, given: Detections, kept: Array, status: Array) -> Array:
        state, epoch = map(jnp.asarray, orbit)
        fixed = _Fixed(epoch=epoch, kept=kept, forces=forces)
        converged = status == Status.OK
        return implicit_root(_normal_equations, state, given, valid=converged, fixed=(fixed,))

    solved = guess._replace(state=end.unknowns)
    state = jax.vmap(with_derivative)(solved, seen, seen.used & ~end.rejected, end.status)
    fit = OrbitFit(
        orbit=guess._replace(state=state),
        covariance=end.factor @ end.factor.mT,
        residuals=jnp.where(astray[..., None], jnp.nan, end.residuals),
        rejected=end.rejected,
        chi2=end.chi2,
        status=end.status,
    )
    return unflatten_batch(fit, batch)
