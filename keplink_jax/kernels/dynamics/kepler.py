"""Two-body motion on any conic, in universal variables."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.constants import MU, TWO_PI
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import Lanes, Scalar
from keplink_jax.kernels.numerics.derivatives import with_slope
from keplink_jax.kernels.numerics.implicit import implicit_scalar_root
from keplink_jax.kernels.numerics.sums import horner

ANY_CONIC_ITERATIONS = 16  # of Laguerre's method; near a parabola it starts far from the root
ELLIPSE_ITERATIONS = 5  # enough up to e = 0.95
_QUARTERINGS = 3  # of z before the series; with nine terms that serves |z| up to about 200
_C2, _C3 = ([(-1) ** k / math.factorial(2 * k + n) for k in range(9)] for n in (2, 3))


class _Problem(NamedTuple):
    """Kepler's equation in the anomaly chi: distance U1 + sigma U2 + U3 = tau."""

    distance: Lanes
    sigma: Lanes  # r . v / sqrt(mu)
    alpha: Lanes  # 1 / a
    tau: Lanes  # sqrt(mu) times the duration


def _stumpff_series(z: Lanes) -> tuple[Lanes, Lanes]:
    z = z / 4**_QUARTERINGS
    c2, c3 = horner(_C2, z), horner(_C3, z)
    for _ in range(_QUARTERINGS):
        c0, c1 = 1 - z * c2, 1 - z * c3
        c2, c3, z = 0.5 * c1 * c1, 0.25 * (c2 + c0 * c3), 4 * z
    return c2, c3


@jax.custom_jvp
def _stumpff(z: Lanes) -> tuple[Lanes, Lanes]:
    """Stumpff's c2 and c3, with no branch and no trigonometry."""
    return _stumpff_series(z)


@_stumpff.defjvp
def _stumpff_jvp(
    primals: tuple[Lanes], tangents: tuple[Lanes]
) -> tuple[tuple[Lanes, Lanes], tuple[Lanes, Lanes]]:
    # One pass through the series serves all of a Jacobian's columns.
    (value, (c2_slope, c3_slope)), (change,) = with_slope(_stumpff_series, *primals), tangents
    return value, (c2_slope * change, c3_slope * change)


def _universal(chi: Lanes, alpha: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The universal functions U1, U2 and U3."""
    c2, c3 = _stumpff(alpha * chi * chi)
    u3 = chi * chi * chi * c3
    return chi - alpha * u3, chi * chi * c2, u3


def _kepler_equation(chi: Lanes, problem: _Problem) -> Lanes:
    u1, u2, u3 = _universal(chi, problem.alpha)
    return problem.distance * u1 + problem.sigma * u2 + u3 - problem.tau


def _first_guess(problem: _Problem) -> Lanes:
    """A straight line's anomaly or a parabola's, held within an ellipse's or a hyperbola's."""
    alpha, span = problem.alpha, jnp.abs(problem.tau)
    guess = jnp.minimum(span / problem.distance, jnp.exp(jnp.log(6 * span + 1e-30) / 3))
    steep = jnp.sqrt(jnp.maximum(-alpha, 1e-20))
    elliptic = jnp.maximum(guess, alpha * span)
    hyperbolic = jnp.minimum(guess, jnp.log(3 + 2 * span * steep**3) / steep)
    return jnp.sign(problem.tau) * jnp.where(alpha > 0, elliptic, hyperbolic)


def _solve_kepler(problem: _Problem, iterations: int) -> Lanes:
    """Laguerre's iteration of order 5, which converges from afar on every conic."""
    distance, sigma, alpha, tau = problem

    def improve(_: Array, chi: Lanes) -> Lanes:
        u1, u2, u3 = _universal(chi, alpha)
        value, u0 = distance * u1 + sigma * u2 + u3 - tau, 1 - alpha * u2
        radius = distance * u0 + sigma * u1 + u2
        rise = sigma * u0 + (1 - alpha * distance) * u1
        root = jnp.sqrt(jnp.abs(16 * radius * radius - 20 * value * rise))
        return chi - 5 * value / (radius + root)

    return jax.lax.fori_loop(0, iterations, improve, _first_guess(problem))


def kepler_flow(
    state: State, days: Lanes, *, mu: Scalar = MU, iterations: int = ANY_CONIC_ITERATIONS
) -> State:
    """The state after so many days, by Lagrange's f and g."""
    (r, v), root_mu = state, mu**0.5
    distance = r.norm()
    sigma, alpha = r.dot(v) / root_mu, 2 / distance - v.dot(v) / mu
    # Whole revolutions come off first. An unbound orbit gets a period too long to matter.
    rate = jnp.maximum(alpha, 1e-12) * jnp.sqrt(jnp.maximum(alpha, 1e-12)) / TWO_PI
    tau = root_mu * days
    tau = tau - jax.lax.stop_gradient(jnp.round(tau * rate)) / rate
    problem = _Problem(distance=distance, sigma=sigma, alpha=alpha, tau=tau)
    chi = _solve_kepler(jax.lax.stop_gradient(problem), iterations)
    u1, u2, _ = _universal(implicit_scalar_root(_kepler_equation, chi, problem), alpha)
    inverse = 1 / (distance + sigma * u1 + (1 - alpha * distance) * u2)
    f, g = 1 - u2 / distance, (distance * u1 + sigma * u2) / root_mu
    f_dot, g_dot = -root_mu * u1 * inverse / distance, 1 - u2 * inverse
    return State(r * f + v * g, r * f_dot + v * g_dot)
