"""Section 4, Link3: the distances at which three attributables share their angular momentum."""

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
from keplink_jax.kernels.numerics.lanes import every
from keplink_jax.kernels.numerics.polish import CYCLE, polish_on_cycle
from keplink_jax.kernels.numerics.polynomials import LinearInX, Polynomial
from keplink_jax.kernels.numerics.roots import Roots, Solver, solver_named
from keplink_jax.kernels.numerics.vectors import cross

_ON_THE_STRAIGHT_LINE = 1e-6  # relative distance from it; polished roots are far sharper than this


class TripletElimination(NamedTuple):
    momenta: list[EqualMomenta]  # for the pairs 12, 23 and 31
    remainder: LinearInX  # in rho1 and rho2; it vanishes at a solution
    rho3: LinearInX  # likewise; it equals rho3 there
    polynomial: Polynomial  # of degree 8 in rho2
    degenerate: Mask


def eliminate(sights: Sequence[Sight]) -> TripletElimination:
    """From the three conics of equation (51) to the paper's polynomial of degree 8.

    The paper takes two resultants. It is cheaper to note that modulo q3 and q1 the squares of rho1
    and rho3 drop out of q2, which then gives rho3 outright. Put into q1, that leaves a remainder
    linear in rho1, whose resultant with q3 is the same polynomial.
    """
    terms = [momentum_terms(sight) for sight in sights]
    momenta = [equal_momenta(terms[i], terms[j]) for i, j in CYCLE]
    # Equations (52) to (54): q3(rho1, rho2), q1(rho2, rho3) and q2(rho3, rho1).
    q3, q1, q2 = (pair.q for pair in momenta)
    rho1, _ = q3.variables()
    beta, gamma = q1.swapped().solved_for_square()  # rho3^2 = beta rho3 + gamma(rho2)
    without_rho3 = (rho1 * q2.y2 + q2.y1) * rho1 + q2.constant + gamma * q2.x2
    rho3 = without_rho3 * (-1 / (q2.x2 * beta + q2.x1))
    remainder = (rho3 - beta) * rho3 - gamma
    polynomial = remainder.resultant()
    D1, D2, D3 = (term.D for term in terms)
    independent = jnp.abs(D1.cross(D2).dot(D3)) > SINGULAR  # condition (47)
    return TripletElimination(
        momenta=momenta,
        remainder=remainder.in_x(),
        rho3=rho3.in_x(),
        polynomial=polynomial,
        degenerate=~(independent & polynomial.keeps_its_degree()),
    )


def straight_line_distance(sight: Sight) -> Lanes:
    """Section 4.1: where c can vanish. That is a root for any three attributables, and no orbit.

    This is equation (56) dotted with e x q, which is shorter than the paper's form.
    """
    e, eta, q, q_dot = sight
    return -q.cross(q_dot).dot(e) / q.cross(eta).dot(e)


def _candidates(found: TripletElimination, rho: Sequence[Lanes], roots: Roots) -> Candidates:
    # Equations (48b), (48d) and (48f): each radial velocity from the pair that ends there.
    rho_dot = [found.momenta[k - 1].rho_dot2(rho[k - 1], rho[k]) for k in range(3)]
    return Candidates(rho=rho, rho_dot=rho_dot, roots=roots, degenerate=found.degenerate)


def _rough(found: TripletElimination, solver: Solver) -> Candidates:
    roots = solver(found.polynomial.terms)
    rho2 = roots.value
    # a + b rho1 = 0, and rho3 = c + d rho1.
    a, b, c, d = (polynomial(rho2) for polynomial in (*found.remainder, *found.rho3))
    return _candidates(found, (-a / b, rho2, c - d * a / b), roots)


def link3_candidates(sights: Sequence[Sight], solver: Solver) -> Candidates:
    """The polynomial's roots as they come, for one axis of lanes."""
    return _rough(jax.vmap(eliminate)(sights), solver)


def _polished(solver: Solver, sights: Sequence[Sight]) -> tuple[Candidates, Mask]:
    found = jax.vmap(eliminate)(sights)
    rough = _rough(found, solver)
    sharp = polish_on_cycle([pair.q for pair in found.momenta], rough.rho, rough.roots.real)
    straight = every(
        jnp.abs(rho - straight_line_distance(sight)) < _ON_THE_STRAIGHT_LINE * rho
        for rho, sight in zip(sharp.point, sights, strict=True)
    )
    roots = rough.roots._replace(real=sharp.real & ~straight)
    return _candidates(found, sharp.point, roots), sharp.converged


def phi3(unknowns: Float[Array, "6"], sights: StackedSights) -> Float[Array, "6"]:
    """Equation (57): each c_i - c_j along D_i x (D_i x D_j), and then each along D_i x D_j."""
    c, D = cross(*sights.states(Root.of(unknowns))), cross(sights.q, sights.e)
    W = cross(D, jnp.roll(D, -1, axis=0))
    return ((c - jnp.roll(c, -1, axis=0)) * jnp.stack([cross(D, W), W])).sum(axis=-1).ravel()


@partial(jax.jit, static_argnames="method")
def link3(
    first: Attributable, second: Attributable, third: Attributable, *, method: str = "bracket"
) -> Solutions:
    """Every bound orbit that gives three attributables one angular momentum.

    c1 = c2 = c3 gives three conics in the distances, which reduce to a polynomial of degree 8 in
    rho2 (Gronchi, "Orbit determination with the Keplerian integrals", section 4).

    Args:
        first, second, third: Their batch shapes broadcast to (...).
        method: As for `link2`.

    Returns:
        `rho` (au) and `rho_dot` (au/day), both (..., 8, 3); `valid` (..., 8); and `status` (...).
        A slot that is not valid holds zeros.

    >>> from keplink_jax.paper import LAPLACE
    >>> found = link3(*LAPLACE.attributables())
    >>> [f"{rho:.3f}" for rho in found.rho[found.valid][0]]
    ['1.938', '1.828', '2.887']
    """
    polished = partial(_polished, solver_named(method))
    given = {"first": first, "second": second, "third": third}
    return solve_batch(given, polished, phi3, calls_lapack=method == "eig")
