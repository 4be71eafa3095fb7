"""Link2: the distances at which two attributables share their Keplerian integrals (Gronchi, sections 2 and 3)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.integrals import EqualMomenta, Sight, equal_momenta, momentum_terms
from keplink_jax.kernels.polynomials import OnConic, Polynomial
from keplink_jax.kernels.roots import TWINS, Solver, solver_named
from keplink_jax.kernels.solutions import SINGULAR, Candidates, Solutions, cross, solve_batch, states_at
from keplink_jax.kernels.vectors import with_slope


def projected_xi(a: Sight, b: Sight, rho_a: Any, rho_b: Any, rho_dot_a: Any, rho_dot_b: Any) -> Any:
    """xi . e_a, for numbers or polynomials. With a and b exchanged, xi changes at most its sign.

    Each triple product leaves out the terms that vanish identically, which keeps the total degree at 5.
    """
    u, w, n = (a.q - b.q).cross(a.e), a.e.cross(b.e), a.e.cross(a.q)
    normal = rho_b * (0.5 * n.dot(b.e)) + 0.5 * n.dot(b.q)  # e_a . r_a x r_b / 2

    def turn(v: Any) -> Any:  # e_a . v x (r_a - r_b)
        return rho_b * v.dot(w) + v.dot(u)

    return (
        (b.speed_squared(rho_b, rho_dot_b) - a.speed_squared(rho_a, rho_dot_a)) * normal
        - a.r_dot_v(rho_a, rho_dot_a) * (turn(a.q_dot) + rho_a * turn(a.eta))
        + b.r_dot_v(rho_b, rho_dot_b) * (turn(b.q_dot) + rho_b * turn(b.eta) + rho_dot_b * b.e.dot(u))
    )


def curves(first: Sight, second: Sight, momenta: EqualMomenta, rho1: Any, rho2: Any) -> tuple[Any, Any]:
    """The paper's p1 and p2."""
    rho_dot1, rho_dot2 = momenta.rho_dot1(rho1, rho2), momenta.rho_dot2(rho1, rho2)
    return (
        projected_xi(first, second, rho1, rho2, rho_dot1, rho_dot2),
        projected_xi(second, first, rho2, rho1, rho_dot2, rho_dot1),
    )


class Elimination(NamedTuple):
    momenta: EqualMomenta
    p1: tuple[tuple[Array, ...], tuple[Array, ...]]  # modulo q: a10 and a11, where p1 = a10(rho2) + a11(rho2) rho1
    polynomial: tuple[Array, ...]  # degree 9 in rho2
    degenerate: Array


def eliminate(first: Sight, second: Sight) -> Elimination:
    """The Groebner route: modulo q, p1 and p2 are linear in rho1, and their resultant has degree 9."""
    terms1, terms2 = momentum_terms(first), momentum_terms(second)
    momenta = equal_momenta(terms1, terms2)
    p1, p2 = curves(first, second, momenta, *OnConic.variables(*momenta.q.solved_for_square()))
    polynomial = (p1.linear * p2.constant - p1.constant * p2.linear).terms
    W = terms1.D.cross(terms2.D)
    regular = (W.dot(W) > SINGULAR**2) & jnp.isfinite(polynomial[0] / polynomial[-1])
    return Elimination(momenta, (p1.constant.terms, p1.linear.terms), polynomial, ~regular)


def link2_candidates(first: Sight, second: Sight, solver: Solver) -> tuple[Candidates, EqualMomenta]:
    """For one batch axis."""
    momenta, (a10, a11), polynomial, degenerate = jax.vmap(eliminate)(first, second)
    roots = solver(polynomial)
    rho = (-Polynomial(a10)(roots.value) / Polynomial(a11)(roots.value), roots.value)
    return Candidates(rho, (momenta.rho_dot1(*rho), momenta.rho_dot2(*rho)), roots, degenerate), momenta


def _polished(solver: Solver, first: Sight, second: Sight) -> tuple[Candidates, Array]:
    found, momenta = link2_candidates(first, second, solver)

    # Newton's step in two parts: across to the conic q = 0, then along it to p1 = 0.
    q, (q1, q2) = momenta.q(*found.rho), momenta.q.gradient(*found.rho)
    across = q / (q1 * q1 + q2 * q2)
    start = (found.rho[0] - q1 * across, found.rho[1] - q2 * across)

    def on_tangent(t: Array) -> Array:
        return curves(first, second, momenta, start[0] + q2 * t, start[1] - q1 * t)[0]

    # A distant object's root has a twin with the opposite radial velocity, closer than the polynomial resolves.
    # So the step along the conic solves a parabola, and the unreduced equations say whether twins are real.
    (p, slope), (_, bend) = with_slope(partial(with_slope, on_tangent), jnp.zeros((), q.dtype))
    discriminant = slope * slope - 2 * p * bend
    pivot = -(slope + jnp.sign(slope) * jnp.sqrt(jnp.maximum(discriminant, 0.0)))
    nearer, farther = (2 * p / pivot, pivot / bend)
    twins = (found.roots.twin != 0) & ((jnp.abs(q1) + jnp.abs(q2)) * jnp.abs(farther) < 4 * TWINS * start[1])
    along = jnp.where(twins & (found.roots.twin * q1 * (nearer - farther) > 0), farther, nearer)
    rho = (start[0] + q2 * along, start[1] - q1 * along)
    roots = found.roots._replace(real=jnp.where(twins, discriminant >= 0, found.roots.real))
    settled = jnp.abs(rho[0] - found.rho[0]) + jnp.abs(rho[1] - found.rho[1]) < 8 * TWINS * jnp.minimum(*rho)
    return Candidates(rho, (momenta.rho_dot1(*rho), momenta.rho_dot2(*rho)), roots, found.degenerate), settled


def phi2(root: Array, sights: Array, _: None = None) -> Array:
    """The paper's Phi = (c1 - c2, xi . e1) at root = (rho1, rho2, rho_dot1, rho_dot2)."""
    r, v = states_at(root, sights)
    c, speed, pull = cross(r, v), (v * v).sum(axis=1), (r * v).sum(axis=1, keepdims=True) * v
    xi = cross(0.5 * (speed[0] - speed[1]) * r[0] + pull[1] - pull[0], r[0] - r[1])
    return jnp.append(c[0] - c[1], xi @ sights[0, 0])


@jax.jit(static_argnames="method")
def link2(first: Attributable, second: Attributable, *, method: str = "bracket") -> Solutions:
    """Every bound orbit that gives two attributables one angular momentum and xi = 0, in 9 slots.

    The distances solve q = p1 = p2 = 0, which reduces to a polynomial of degree 9 in rho2 (Gronchi, "Orbit
    determination with the Keplerian integrals", theorems 1 and 2). Batch shapes broadcast.

    Args:
        method: "bracket", the fast solver for any device, or "eig", the companion-matrix reference.

    >>> from keplink_jax.paper import MOSSOTTI
    >>> found = link2(*MOSSOTTI.attributables())
    >>> [f"{rho:.4f}" for rho in found.rho[found.valid][0]]
    ['1.8802', '2.1774']
    """
    return solve_batch((first, second), partial(_polished, solver_named(method)), phi2)
