"""Sections 2 and 3, Link2: the distances at which two attributables share their integrals."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.kernels.gronchi.batches import solve_batch
from keplink_jax.kernels.gronchi.equal_momenta import SINGULAR, EqualMomenta, equal_momenta
from keplink_jax.kernels.gronchi.integrals import Sight, momentum_terms
from keplink_jax.kernels.gronchi.solutions import Candidates, Root, Solutions, StackedSights
from keplink_jax.kernels.numerics.arrays import Lanes, Mask
from keplink_jax.kernels.numerics.polish import polish_on_conic
from keplink_jax.kernels.numerics.polynomials import LinearInX, Polynomial, Term
from keplink_jax.kernels.numerics.roots import Roots, Solver, solver_named
from keplink_jax.kernels.numerics.vectors import Vec, cross


def projected_xi(a: Sight, b: Sight, *, rho: tuple[Term, Term], rho_dot: tuple[Term, Term]) -> Term:
    """xi . e_a, for numbers or polynomials. Equation (13) is

        xi = (|v_b|^2 - |v_a|^2) r_a x r_b / 2
             - (v_a . r_a) v_a x (r_a - r_b) + (v_b . r_b) v_b x (r_a - r_b),

    which is the same with a and b exchanged. Each triple product here leaves out the terms that
    vanish identically, and that keeps the total degree at 5.
    """
    (rho_a, rho_b), (rho_dot_a, rho_dot_b) = rho, rho_dot
    u, w, n = (a.q - b.q).cross(a.e), a.e.cross(b.e), a.e.cross(a.q)
    normal = rho_b * (0.5 * n.dot(b.e)) + 0.5 * n.dot(b.q)  # e_a . r_a x r_b / 2

    def turn(v: Vec) -> Term:  # e_a . v x (r_a - r_b)
        return rho_b * v.dot(w) + v.dot(u)

    turn_a = turn(a.q_dot) + rho_a * turn(a.eta)
    turn_b = turn(b.q_dot) + rho_b * turn(b.eta) + rho_dot_b * b.e.dot(u)
    return (
        (b.speed_squared(rho_b, rho_dot_b) - a.speed_squared(rho_a, rho_dot_a)) * normal
        - a.r_dot_v(rho_a, rho_dot_a) * turn_a
        + b.r_dot_v(rho_b, rho_dot_b) * turn_b
    )


def curves(
    sights: Sequence[Sight], momenta: EqualMomenta, rho1: Term, rho2: Term
) -> tuple[Term, Term]:
    """p1 and p2 of equation (15), with the radial velocities eliminated."""
    first, second = sights
    rho_dot1, rho_dot2 = momenta.rho_dot1(rho1, rho2), momenta.rho_dot2(rho1, rho2)
    return (
        projected_xi(first, second, rho=(rho1, rho2), rho_dot=(rho_dot1, rho_dot2)),
        projected_xi(second, first, rho=(rho2, rho1), rho_dot=(rho_dot2, rho_dot1)),
    )


class PairElimination(NamedTuple):
    momenta: EqualMomenta
    p1: LinearInX  # modulo q, the paper's a~10(rho2) + a~11(rho2) rho1
    polynomial: Polynomial  # of degree 9 in rho2
    degenerate: Mask


def eliminate(sights: Sequence[Sight]) -> PairElimination:
    """Section 3.1: modulo q, p1 and p2 are linear in rho1, and their resultant has degree 9.

    `OnConic` applies equations (28) to (30) to each product as it forms.
    """
    first, second = map(momentum_terms, sights)
    momenta = equal_momenta(first, second)
    p1, p2 = curves(sights, momenta, *momenta.q.variables())
    polynomial = p1.linear * p2.constant - p1.constant * p2.linear  # equation (33)
    W = first.D.cross(second.D)
    regular = (W.dot(W) > SINGULAR**2) & polynomial.keeps_its_degree()
    return PairElimination(momenta, p1=p1.in_x(), polynomial=polynomial, degenerate=~regular)


def _candidates(found: PairElimination, rho: Sequence[Lanes], roots: Roots) -> Candidates:
    rho_dot = (found.momenta.rho_dot1(*rho), found.momenta.rho_dot2(*rho))
    return Candidates(rho=rho, rho_dot=rho_dot, roots=roots, degenerate=found.degenerate)


def _rough(found: PairElimination, solver: Solver) -> Candidates:
    roots = solver(found.polynomial.terms)
    rho2 = roots.value
    return _candidates(found, (-found.p1.constant(rho2) / found.p1.linear(rho2), rho2), roots)


def link2_candidates(sights: Sequence[Sight], solver: Solver) -> Candidates:
    """The polynomial's roots as they come, for one axis of lanes."""
    return _rough(jax.vmap(eliminate)(sights), solver)


def _polished(solver: Solver, sights: Sequence[Sight]) -> tuple[Candidates, Mask]:
    found = jax.vmap(eliminate)(sights)
    rough = _rough(found, solver)

    def p1(rho1: Lanes, rho2: Lanes) -> Lanes:
        value, _ = curves(sights, found.momenta, rho1, rho2)
        return value

    rho1, _ = rough.rho
    sharp = polish_on_conic(found.momenta.q, curve=p1, x=rho1, y=rough.roots)
    return _candidates(found, sharp.point, rough.roots._replace(real=sharp.real)), sharp.converged


def phi2(unknowns: Float[Array, "4"], sights: StackedSights) -> Float[Array, "4"]:
    """Equation (42): Phi = (c1 - c2, xi . e1)."""
    r, v = sights.states(Root.of(unknowns))
    (r1, r2), (c1, c2), (e1, _) = r, cross(r, v), sights.e
    (speed1, speed2), (pull1, pull2) = (v * v).sum(axis=1), (r * v).sum(axis=1, keepdims=True) * v
    xi = cross(0.5 * (speed1 - speed2) * r1 + pull2 - pull1, r1 - r2)
    return jnp.append(c1 - c2, xi @ e1)


@partial(jax.jit, static_argnames="method")
def link2(first: Attributable, second: Attributable, *, method: str = "bracket") -> Solutions:
    """Every bound orbit that gives two attributables one angular momentum and xi = 0.

    The distances solve q = p1 = p2 = 0, which reduces to a polynomial of degree 9 in rho2 (Gronchi,
    "Orbit determination with the Keplerian integrals", theorems 1 and 2).

    Args:
        first, second: Their batch shapes broadcast to (...).
        method: "bracket", the fast solver for any device, or "eig", the companion-matrix reference.

    Returns:
        `rho` (au) and `rho_dot` (au/day), both (..., 9, 2); `valid` (..., 9); and `status` (...).
        A slot that is not valid holds zeros.

    >>> from keplink_jax.paper import MOSSOTTI
    >>> found = link2(*MOSSOTTI.attributables())
    >>> [f"{rho:.4f}" for rho in found.rho[found.valid][0]]
    ['1.8802', '2.1774']
    """
    polished = partial(_polished, solver_named(method))
    given = {"first": first, "second": second}
    return solve_batch(given, polished, phi2, calls_lapack=method == "eig")
