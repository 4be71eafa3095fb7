"""Section 2.1: what the integrals need of an attributable, given a distance and radial velocity."""

from typing import NamedTuple

import jax.numpy as jnp

from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.gronchi.attributable import DEC, DEC_RATE, RA, RA_RATE, Attributable
from keplink_jax.kernels.numerics.angles import sin_cos
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes
from keplink_jax.kernels.numerics.polynomials import Term
from keplink_jax.kernels.numerics.vectors import Vec


class SkyAxes(NamedTuple):
    """The paper's e_rho, e_alpha and e_delta."""

    outward: Vec
    east: Vec
    north: Vec

    @property
    def cos_delta(self) -> Lanes:
        return self.north.z


def sky_axes(alpha: AnyArray, delta: AnyArray) -> SkyAxes:
    (sin_a, cos_a), (sin_d, cos_d) = sin_cos(alpha), sin_cos(delta)
    return SkyAxes(
        outward=Vec(cos_d * cos_a, cos_d * sin_a, sin_d),
        east=Vec(-sin_a, cos_a, jnp.zeros_like(alpha)),
        north=Vec(-sin_d * cos_a, -sin_d * sin_a, cos_d),
    )


class Sight(NamedTuple):
    """A line of sight from an observer.

    The scalars below are expanded in the unknowns as the paper prints them. In that form they take
    polynomials as well as numbers, and cost little for each root.
    """

    e: Vec  # e_rho
    eta: Vec  # its rate of change, alpha_dot cos(delta) e_alpha + delta_dot e_delta; rad/day
    q: Vec  # the observer, au
    q_dot: Vec  # au/day

    def position(self, rho: Lanes) -> Vec:
        return self.q + self.e * rho

    def state(self, rho: Lanes, rho_dot: Lanes) -> State:
        return State(self.position(rho), self.q_dot + self.e * rho_dot + self.eta * rho)

    def r_squared(self, rho: Term) -> Term:
        return (rho + 2 * self.q.dot(self.e)) * rho + self.q.dot(self.q)

    def r_dot_v(self, rho: Term, rho_dot: Term) -> Term:
        e, eta, q, q_dot = self
        return (rho + q.dot(e)) * rho_dot + rho * (q_dot.dot(e) + q.dot(eta)) + q.dot(q_dot)

    def speed_squared(self, rho: Term, rho_dot: Term) -> Term:
        e, eta, _, q_dot = self
        across = (rho * eta.dot(eta) + 2 * q_dot.dot(eta)) * rho
        return (rho_dot + 2 * q_dot.dot(e)) * rho_dot + across + q_dot.dot(q_dot)


def sight_of(att: Attributable) -> Sight:
    axes = sky_axes(att.angles[..., RA], att.angles[..., DEC])
    alpha_dot, delta_dot = (jnp.asarray(att.angles[..., rate]) for rate in (RA_RATE, DEC_RATE))
    return Sight(
        e=axes.outward,
        eta=axes.east * (alpha_dot * axes.cos_delta) + axes.north * delta_dot,
        q=Vec.of(att.observer_position),
        q_dot=Vec.of(att.observer_velocity),
    )


class Momentum(NamedTuple):
    """The angular momentum is c = D rho_dot + E rho^2 + F rho + G."""

    D: Vec
    E: Vec
    F: Vec
    G: Vec


def momentum_terms(sight: Sight) -> Momentum:
    """Equation (2)."""
    e, eta, q, q_dot = sight
    return Momentum(D=q.cross(e), E=e.cross(eta), F=q.cross(eta) + e.cross(q_dot), G=q.cross(q_dot))
