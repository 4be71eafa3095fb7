"""Two-body motion on any conic, and Keplerian elements."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from keplink_jax.kernels.constants import MU, OBLIQUITY, TWO_PI
from keplink_jax.kernels.implicit import implicit_scalar_root
from keplink_jax.kernels.integrals import laplace_lenz
from keplink_jax.kernels.vectors import Vec, horner, with_slope


class Orbit(NamedTuple):
    """A heliocentric ICRF state (au, au/day) at an epoch (MJD, TT)."""

    state: Float[Array, "... 6"]
    epoch: Float[Array, "..."]


def split_state(state: Any) -> tuple[Vec, Vec]:
    return Vec.of(state[..., :3]), Vec.of(state[..., 3:])


def join_state(r: Vec, v: Vec) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*r, *v), axis=-1)


def _stumpff_series(z: Array) -> tuple[Array, Array]:
    z = z / 64
    c2, c3 = (horner([(-1) ** k / math.factorial(2 * k + n) for k in range(9)], z) for n in (2, 3))
    for _ in range(3):
        c0, c1 = 1 - z * c2, 1 - z * c3
        c2, c3, z = 0.5 * c1 * c1, 0.25 * (c2 + c0 * c3), 4 * z
    return c2, c3


@jax.custom_jvp
def _stumpff(z: Array) -> tuple[Array, Array]:
    """c2 and c3 for |z| up to about 200, with no branch and no trigonometry."""
    return _stumpff_series(z)


@_stumpff.defjvp
def _stumpff_jvp(primals: Any, tangents: Any) -> Any:
    # One pass through the series serves all of a Jacobian's columns.
    value, slope = with_slope(_stumpff_series, primals[0])
    return value, (slope[0] * tangents[0], slope[1] * tangents[0])


def _universal(chi: Array, alpha: Array) -> tuple[Array, Array, Array]:
    c2, c3 = _stumpff(alpha * chi * chi)
    u3 = chi * chi * chi * c3
    return chi - alpha * u3, chi * chi * c2, u3


def _kepler_equation(chi: Array, data: Any) -> Array:
    distance, sigma, alpha, tau = data
    u1, u2, u3 = _universal(chi, alpha)
    return distance * u1 + sigma * u2 + u3 - tau


def _solve_kepler(data: Any, iterations: int) -> Array:
    """Laguerre's iteration, which converges from afar on every conic."""
    distance, sigma, alpha, tau = data
    span, steep = jnp.abs(tau), jnp.sqrt(jnp.maximum(-alpha, 1e-20))
    guess = jnp.minimum(span / distance, jnp.exp(jnp.log(6 * span + 1e-30) / 3))
    guess = jnp.where(
        alpha > 0, jnp.maximum(guess, alpha * span), jnp.minimum(guess, jnp.log(3 + 2 * span * steep**3) / steep)
    )

    def improve(_: Array, chi: Array) -> Array:
        u1, u2, u3 = _universal(chi, alpha)
        value, u0 = distance * u1 + sigma * u2 + u3 - tau, 1 - alpha * u2
        radius, rise = distance * u0 + sigma * u1 + u2, sigma * u0 + (1 - alpha * distance) * u1
        return chi - 5 * value / (radius + jnp.sqrt(jnp.abs(16 * radius * radius - 20 * value * rise)))

    return jax.lax.fori_loop(0, iterations, improve, jnp.sign(tau) * guess)


def kepler_flow(r: Vec, v: Vec, duration: Any, mu: Any = MU, iterations: int = 16) -> tuple[Vec, Vec]:
    """Universal variables. Five iterations serve ellipses up to e = 0.95."""
    root_mu = mu**0.5
    distance = r.norm()
    sigma, alpha = r.dot(v) / root_mu, 2 / distance - v.dot(v) / mu
    rate = jnp.maximum(alpha, 1e-12) * jnp.sqrt(jnp.maximum(alpha, 1e-12)) / TWO_PI
    tau = root_mu * duration
    tau = tau - jax.lax.stop_gradient(jnp.round(tau * rate)) / rate
    data = (distance, sigma, alpha, tau)
    chi = implicit_scalar_root(_kepler_equation, _solve_kepler(jax.lax.stop_gradient(data), iterations), data)
    u1, u2, _ = _universal(chi, alpha)
    inverse = 1 / (distance + sigma * u1 + (1 - alpha * distance) * u2)
    f, g = 1 - u2 / distance, (distance * u1 + sigma * u2) / root_mu
    return r * f + v * g, r * (-root_mu * u1 * inverse / distance) + v * (1 - u2 * inverse)


def _turn_about_x(vector: Vec, angle: Any) -> Vec:
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return Vec(vector.x, cos * vector.y - sin * vector.z, sin * vector.y + cos * vector.z)


@jax.jit
def to_elements(state: Float[ArrayLike, "... 6"]) -> Float[Array, "... 6"]:
    """Ecliptic J2000 elements (a, e, i, node, perihelion, mean anomaly; au and rad) of a heliocentric ICRF state.

    A hyperbola has a < 0 and the mean anomaly e sinh H - H.

    >>> elements = jnp.array([2.5, 0.1, 0.2, 1.0, 2.0, 3.0])
    >>> bool(jnp.allclose(to_elements(from_elements(elements)), elements))
    True
    """
    r, v = (_turn_about_x(part, -OBLIQUITY) for part in split_state(jnp.asarray(state)))
    c, lenz = r.cross(v), laplace_lenz(r, v)
    a, e = 1 / (2 / r.norm() - v.dot(v) / MU), lenz.norm()
    node = jnp.arctan2(c.x, -c.y)
    ascending = Vec(jnp.cos(node), jnp.sin(node), 0.0)
    latitude = jnp.arctan2(c.cross(ascending).dot(r) / c.norm(), ascending.dot(r))
    # Both anomalies come from the same two numbers, so their sum with the perihelion holds on a circle too.
    e_cos, e_sin = 1 - r.norm() / a, r.dot(v) / jnp.sqrt(MU * jnp.abs(a))
    root = c.norm() / jnp.sqrt(MU * jnp.abs(a))
    eccentric = jnp.arctan2(e_sin, e_cos)
    true = jnp.where(
        a > 0, eccentric + 2 * jnp.arctan2(e_sin, 1 + root - e_cos), jnp.arctan2(root * e_sin, e * e - e_cos)
    )
    mean = jnp.where(a > 0, (eccentric - e_sin) % TWO_PI, e_sin - jnp.arcsinh(e_sin / jnp.maximum(e, 0.5)))
    inclination = jnp.arctan2(jnp.hypot(c.x, c.y), c.z)
    return jnp.stack([a, e, inclination, node % TWO_PI, (latitude - true) % TWO_PI, mean], axis=-1)


@jax.jit
def from_elements(elements: Float[ArrayLike, "... 6"]) -> Float[Array, "... 6"]:
    """The inverse of `to_elements`."""
    a, e, inclination, node, peri, mean = jnp.moveaxis(jnp.asarray(elements), -1, 0)
    q = a * (1 - e)

    def orient(angle: Array) -> Vec:
        tilted = _turn_about_x(Vec(jnp.cos(angle), jnp.sin(angle), 0.0), inclination)
        cos, sin = jnp.cos(node), jnp.sin(node)
        return _turn_about_x(Vec(cos * tilted.x - sin * tilted.y, sin * tilted.x + cos * tilted.y, tilted.z), OBLIQUITY)

    r, v = orient(peri) * q, orient(peri + math.pi / 2) * jnp.sqrt(MU * (1 + e) / q)
    return join_state(*kepler_flow(r, v, mean * jnp.sqrt(jnp.abs(a) ** 3 / MU)))


def ecliptic_state(state: Any, inverse: bool = False) -> Any:
    """From ICRF to the ecliptic of J2000, or back, along the last axis. NumPy in, NumPy out."""
    cos, sin = math.cos(OBLIQUITY), math.sin(OBLIQUITY) * (-1 if inverse else 1)
    xp = state.__array_namespace__()
    return state @ xp.kron(xp.eye(2), xp.asarray([[1, 0, 0], [0, cos, -sin], [0, sin, cos]]))
