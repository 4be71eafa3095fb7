"""The Keplerian integrals of an attributable, as functions of its unknown distance and radial velocity."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.polynomials import Polynomial
from keplink_jax.kernels.vectors import Vec, sin_cos, with_slope


class Sight(NamedTuple):
    """A line of sight e, its rate of change eta, and the observer q."""

    e: Vec
    eta: Vec
    q: Vec
    q_dot: Vec

    def state(self, rho: Any, rho_dot: Any) -> tuple[Vec, Vec]:
        return self.q + self.e * rho, self.q_dot + self.e * rho_dot + self.eta * rho

    # Expanded in the unknowns, these take polynomials as well as numbers, and cost little per root.
    def r_squared(self, rho: Any) -> Any:
        return (rho + 2 * self.q.dot(self.e)) * rho + self.q.dot(self.q)

    def r_dot_v(self, rho: Any, rho_dot: Any) -> Any:
        e, eta, q, q_dot = self
        return (rho + q.dot(e)) * rho_dot + rho * (q_dot.dot(e) + q.dot(eta)) + q.dot(q_dot)

    def speed_squared(self, rho: Any, rho_dot: Any) -> Any:
        e, eta, _, q_dot = self
        across = (rho * eta.dot(eta) + 2 * q_dot.dot(eta)) * rho
        return (rho_dot + 2 * q_dot.dot(e)) * rho_dot + across + q_dot.dot(q_dot)


def sky_axes(alpha: Array, delta: Array) -> tuple[Vec, Vec, Vec]:
    """The paper's e_rho, e_alpha and e_delta."""
    (sin_a, cos_a), (sin_d, cos_d) = sin_cos(alpha), sin_cos(delta)
    return (
        Vec(cos_d * cos_a, cos_d * sin_a, sin_d),
        Vec(-sin_a, cos_a, jnp.zeros_like(alpha)),
        Vec(-sin_d * cos_a, -sin_d * sin_a, cos_d),
    )


def sight_of(att: Attributable) -> Sight:
    alpha, delta, alpha_dot, delta_dot = (att.angles[..., k] for k in range(4))
    e, east, north = sky_axes(alpha, delta)
    eta = east * (alpha_dot * north.z) + north * delta_dot
    return Sight(e, eta, Vec.of(att.observer_position), Vec.of(att.observer_velocity))


class Momentum(NamedTuple):
    """The angular momentum is D rho_dot + E rho^2 + F rho + G."""

    D: Vec
    E: Vec
    F: Vec
    G: Vec


def momentum_terms(s: Sight) -> Momentum:
    return Momentum(s.q.cross(s.e), s.e.cross(s.eta), s.q.cross(s.eta) + s.e.cross(s.q_dot), s.q.cross(s.q_dot))


class Quadric(NamedTuple):
    """x2 x^2 + x1 x + y2 y^2 + y1 y + constant, in two distances x and y."""

    x2: Array
    x1: Array
    y2: Array
    y1: Array
    constant: Array

    def __call__(self, x: Any, y: Any) -> Any:
        return (x * self.x2 + self.x1) * x + (y * self.y2 + self.y1) * y + self.constant

    def gradient(self, x: Array, y: Array) -> tuple[Array, Array]:
        return with_slope(lambda at: self(at, y), x)[1], with_slope(lambda at: self(x, at), y)[1]

    def swapped(self) -> "Quadric":
        return Quadric(self.y2, self.y1, self.x2, self.x1, self.constant)

    def solved_for_square(self) -> tuple[Array, Polynomial]:
        """beta and gamma, where the quadric vanishes on x^2 = beta x + gamma(y)."""
        scale = -1 / self.x2
        return self.x1 * scale, Polynomial((self.constant, self.y1, self.y2)) * scale


def project_j(first: Momentum, second: Momentum, onto: Vec) -> Quadric:
    """J . onto, where equal angular momenta mean D1 rho_dot1 - D2 rho_dot2 = J(rho1, rho2)."""
    a, b = first, second
    return Quadric(-a.E.dot(onto), -a.F.dot(onto), b.E.dot(onto), b.F.dot(onto), (b.G - a.G).dot(onto))


class EqualMomenta(NamedTuple):
    """Equal angular momenta: q = 0, and each radial velocity as a function of the two distances."""

    q: Quadric
    rho_dot1: Quadric
    rho_dot2: Quadric


def equal_momenta(first: Momentum, second: Momentum) -> EqualMomenta:
    W = first.D.cross(second.D)
    dual = W * (1 / W.dot(W))
    # The paper's Link2 section prints these two radial velocities swapped.
    return EqualMomenta(*(project_j(first, second, v) for v in (W, second.D.cross(dual), first.D.cross(dual))))


def energy(r: Vec, v: Vec) -> Array:
    return 0.5 * v.dot(v) - MU / r.norm()


def laplace_lenz(r: Vec, v: Vec) -> Vec:
    return r * (v.dot(v) / MU - 1 / r.norm()) - v * (r.dot(v) / MU)
