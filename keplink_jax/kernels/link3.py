"""Link3: the distances at which three attributables share their angular momentum (Gronchi, section 4)."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.integrals import EqualMomenta, Sight, equal_momenta, momentum_terms
from keplink_jax.kernels.polynomials import OnConic, Polynomial
from keplink_jax.kernels.roots import Solver, solver_named
from keplink_jax.kernels.solutions import SINGULAR, Candidates, Solutions, cross, every, solve_batch, states_at

_SETTLED = 1e-5  # a Newton step this small, relative to the root, leaves an error near its square
_CYCLE = ((0, 1), (1, 2), (2, 0))
_Linear = tuple[tuple[Array, ...], tuple[Array, ...]]  # a(rho2) and b(rho2) in a + b rho1


class Elimination(NamedTuple):
    momenta: list[EqualMomenta]  # for the pairs 12, 23 and 31: the paper's q3, q1 and q2
    rho1: _Linear  # vanishes at a solution
    rho3: _Linear  # equals rho3 there
    polynomial: tuple[Array, ...]  # degree 8 in rho2
    degenerate: Array


def eliminate(*sights: Sight) -> Elimination:
    """Modulo q3 and q1, the squares of rho1 and rho3 drop out of q2, which then gives rho3 outright."""
    terms = [momentum_terms(sight) for sight in sights]
    momenta = [equal_momenta(terms[i], terms[j]) for i, j in _CYCLE]
    q3, q1, q2 = (pair.q for pair in momenta)
    rho1, _ = OnConic.variables(*q3.solved_for_square())
    beta, gamma = q1.swapped().solved_for_square()
    rho3 = ((rho1 * q2.y2 + q2.y1) * rho1 + q2.constant + gamma * q2.x2) * (-1 / (q2.x2 * beta + q2.x1))
    remainder = (rho3 - beta) * rho3 - gamma
    polynomial = remainder.resultant().terms
    volume = terms[0].D.cross(terms[1].D).dot(terms[2].D)
    regular = (jnp.abs(volume) > SINGULAR) & jnp.isfinite(polynomial[0] / polynomial[-1])
    linear = [(part.constant.terms, part.linear.terms) for part in (remainder, rho3)]
    return Elimination(momenta, linear[0], linear[1], polynomial, ~regular)


def straight_line_distance(s: Sight) -> Array:
    """Where the angular momentum can vanish: a root for any three attributables, and never an orbit."""
    return -s.q.cross(s.q_dot).dot(s.e) / s.q.cross(s.eta).dot(s.e)


def _radial_velocities(momenta: Sequence[EqualMomenta], rho: Sequence[Array]) -> list[Array]:
    return [momenta[k - 1].rho_dot2(rho[k - 1], rho[k]) for k in range(3)]


def link3_candidates(sights: Sequence[Sight], solver: Solver) -> tuple[Candidates, list[EqualMomenta]]:
    """For one batch axis."""
    momenta, for_rho1, for_rho3, polynomial, degenerate = jax.vmap(eliminate)(*sights)
    roots = solver(polynomial)
    a, b, c, d = (Polynomial(terms)(roots.value) for terms in (*for_rho1, *for_rho3))
    rho = (-a / b, roots.value, c - d * a / b)
    return Candidates(rho, _radial_velocities(momenta, rho), roots, degenerate), momenta


def _newton_step(momenta: Sequence[EqualMomenta], start: Sequence[Array]) -> list[Array]:
    # Quadric k holds only distances k and k + 1, so Cramer's rule has two terms below and three above.
    q = [momenta[i].q(start[i], start[j]) for i, j in _CYCLE]
    own, following = zip(*(momenta[i].q.gradient(start[i], start[j]) for i, j in _CYCLE), strict=True)
    scale = 1 / (own[0] * own[1] * own[2] + following[0] * following[1] * following[2])
    return [
        (q[i] * own[j] * own[i - 1] - following[i] * (q[j] * own[i - 1] - following[j] * q[i - 1])) * scale
        for i, j in _CYCLE
    ]


def _polished(solver: Solver, *sights: Sight) -> tuple[Candidates, Array]:
    found, momenta = link3_candidates(sights, solver)
    rho = list(found.rho)
    for _ in range(2):
        steps = _newton_step(momenta, rho)
        rho = [x - step for x, step in zip(rho, steps, strict=True)]
    straight = every(jnp.abs(x - straight_line_distance(s)) < 1e-6 * x for x, s in zip(rho, sights, strict=True))
    roots = found.roots._replace(real=found.roots.real & ~straight)
    settled = every(jnp.abs(step) < _SETTLED * x for step, x in zip(steps, rho, strict=True))
    return Candidates(rho, _radial_velocities(momenta, rho), roots, found.degenerate), settled


def phi3(root: Array, sights: Array, _: None = None) -> Array:
    """The paper's Phi at root = (three distances, three radial velocities)."""
    c, D = cross(*states_at(root, sights)), cross(sights[2], sights[0])
    W = cross(D, jnp.roll(D, -1, axis=0))
    return ((c - jnp.roll(c, -1, axis=0)) * jnp.stack([cross(D, W), W])).sum(axis=-1).ravel()


@jax.jit(static_argnames="method")
def link3(first: Attributable, second: Attributable, third: Attributable, *, method: str = "bracket") -> Solutions:
    """Every bound orbit that gives three attributables one angular momentum, in 8 slots.

    c1 = c2 = c3 gives three quadrics in the distances, whose resultant has degree 8 in rho2 (Gronchi, section 4).
    `method` is as for `link2`.

    >>> from keplink_jax.paper import LAPLACE
    >>> found = link3(*LAPLACE.attributables())
    >>> [f"{rho:.3f}" for rho in found.rho[found.valid][0]]
    ['1.938', '1.828', '2.887']
    """
    return solve_batch((first, second, third), partial(_polished, solver_named(method)), phi3)
