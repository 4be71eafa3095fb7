"""The least-squares orbit of some detections, as a differentiable function of them."""

from dataclasses import replace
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
from keplink_jax.kernels.dynamics.own_force import Force, chosen_forces, jit_with_force
from keplink_jax.kernels.dynamics.planets import Perturbers, covers
from keplink_jax.kernels.dynamics.state import Orbit, checked_orbit, orbit_batch
from keplink_jax.kernels.fits.corrections import Controls, OrbitProblem
from keplink_jax.kernels.fits.differentiable.derivatives import Settled, Solved, with_derivatives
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


@jit_with_force
def fit_orbit(
    guess: Orbit,
    detections: Detections,
    planets: Perturbers | None = None,
    *,
    reject: bool = True,
    iterations: int = 40,
    force: Force | None = None,
) -> OrbitFit:
    """The orbit that minimises chi-square, by Gauss-Newton. Batch shapes broadcast.

    The state, covariance, residuals and chi-square have derivatives, in both modes: by the
    detections and their errors, the epoch, and the values that `force` closes over. They hold with
    the outliers as they are, and are zero unless the status is OK.

    Args:
        guess: With the batch shape (...). Its epoch is held fixed, and is best inside the arc.
        detections: k for each orbit.
        planets: Makes the motion n-body. The table must hold the epoch and every time that is
            `used`; an unused time outside it gets a residual of NaN.
        reject: Whether to leave out outliers.
        iterations: After so many, the status is `NOT_CONVERGED`.
        force: As for `propagate`.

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
    chosen = chosen_forces(planets, force)
    for name, option in (("reject", reject), ("iterations", iterations)):
        if as_array(name, option).ndim:
            raise ValueError(f"{name} must be one value for the whole batch")
    batch = seen.mjd_tt.shape[:-1]
    guess = Orbit(jnp.broadcast_to(guess.state, (*batch, 6)), jnp.broadcast_to(guess.epoch, batch))
    guess, seen = flatten_batch((guess, seen), batch)
    astray = ~covers(planets, jnp.asarray(seen.mjd_tt)) & ~seen.used
    seen = seen._replace(mjd_tt=jnp.where(astray, guess.epoch[:, None], seen.mjd_tt))

    start, given, (forces, parameters) = jax.lax.stop_gradient((guess, seen, chosen))
    if (other := forces.other) is not None:  # its parameters are not among the unknowns
        forces = replace(forces, other=lambda time, state, _: other(time, state, parameters))
    how = Controls(_TOLERANCE, leniency=1.0 * reject, prior_weight=0.0)
    problem = OrbitProblem(forces, how, start.epoch, given)
    end = jax.tree.map(jnp.asarray, problem.fit(start.state, jnp.zeros_like(seen.used), iterations))

    found = Solved(end.unknowns, end.factor @ end.factor.mT, end.residuals, end.chi2)
    settled = Settled(kept=seen.used & ~end.rejected, converged=end.status == Status.OK)
    found = with_derivatives(found, settled, jnp.asarray(guess.epoch), seen, chosen)
    fit = OrbitFit(
        orbit=guess._replace(state=found.state),
        covariance=found.covariance,
        residuals=jnp.where(astray[..., None], jnp.nan, found.residuals),
        rejected=end.rejected,
        chi2=found.chi2,
        status=end.status,
    )
    return unflatten_batch(fit, batch)
