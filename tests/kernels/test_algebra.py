"""The polynomials against the paper's own definitions, in exact rational arithmetic."""

import numpy as np
import pytest
import sympy as sp
from oracle import MU, ellipse, random_arcs

from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.gronchi import integrals
from keplink_jax.kernels.gronchi import link2 as two
from keplink_jax.kernels.gronchi import link3 as three
from keplink_jax.kernels.numerics.vectors import Vec

RING, X, Y, Z = sp.ring("x,y,z", sp.QQ)


def cross(a, b):
    return np.array([a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)], object)


def exact(value, denominator=10**6):
    return sp.QQ(round(value * denominator), denominator)


def rational_sights(size, seed):
    """(e, eta, q, q_dot) with exactly unit e, from rational tangents of the half angles."""
    sights = []
    for att in random_arcs("main belt", 1, size, seed)[0]:
        halves = [exact(np.tan(angle / 2), 1000) for angle in att.angles[0, :2]]
        (ca, sa), (cd, sd) = (((1 - t * t) / (1 + t * t), 2 * t / (1 + t * t)) for t in halves)
        east = np.array([-sa, ca, 0 * ca], object)
        north = np.array([-sd * ca, -sd * sa, cd], object)
        eta = east * (exact(att.angles[0, 2]) * cd) + north * exact(att.angles[0, 3])
        observer = (
            np.array([exact(x) for x in part[0]], object)
            for part in (att.observer_position, att.observer_velocity)
        )
        sights.append(
            [np.array([RING(x) for x in v], object) for v in (cross(east, north), eta, *observer)]
        )
    return sights


def floating(sight):
    return integrals.Sight(*(Vec(*(np.float64(x.coeff(1)) for x in vector)) for vector in sight))


def scaled(vector, factor):
    return np.array([x * factor for x in vector], object)


def state(sight, rho, rho_dot):
    e, eta, q, q_dot = sight
    return q + scaled(e, rho), q_dot + scaled(e, rho_dot) + scaled(eta, rho)


def conic_and_rates(first, second, x, y):
    D1, D2 = cross(first[2], first[0]), cross(second[2], second[0])
    W, J = cross(D1, D2), cross(*state(second, y, 0)) - cross(*state(first, x, 0))
    return J @ W, J @ cross(D2, W) / (W @ W), J @ cross(D1, W) / (W @ W)


def resultant(a, b, variable):
    symbol = variable.as_expr()
    others = [s for s in RING.symbols if s != symbol]
    return RING(
        sp.Poly(a.as_expr(), symbol, *others)
        .resultant(sp.Poly(b.as_expr(), symbol, *others))
        .as_expr()
    )


def assert_same_polynomial(found, expected):
    expected = np.array(
        [float(expected.monic().coeff(Y**k)) for k in range(expected.degree(Y) + 1)]
    )
    np.testing.assert_allclose(np.array(found.terms) / found.terms[-1], expected, rtol=1e-8)


def link2_system(seed):
    first, second = rational_sights(2, seed)
    q, rate1, rate2 = conic_and_rates(first, second, X, Y)
    (r1, v1), (r2, v2) = state(first, X, rate1), state(second, Y, rate2)
    xi = scaled(cross(r1, r2), (v2 @ v2 - v1 @ v1) / 2)
    xi += scaled(cross(v2, r1 - r2), v2 @ r2) - scaled(cross(v1, r1 - r2), v1 @ r1)
    return first, second, q, xi @ first[0], xi @ second[0]


@pytest.mark.parametrize("seed", range(3))
def test_degree_nine_polynomial_is_both_resultants_less_their_extra_roots(seed):
    first, second, q, p1, p2 = link2_system(seed)
    (e1, _, q1, _), (e2, eta2, q2, q_dot2) = first, second
    extra = (
        cross(q1, q2) @ e1 / (cross(e1, e2) @ q1),
        cross(q2, q_dot2) @ e2 / (cross(e2, eta2) @ q2),
    )
    found = two.eliminate([floating(first), floating(second)])
    for p, root in zip((p1, p2), extra, strict=True):
        u, remainder = divmod(resultant(p, q, X), Y - root)
        assert remainder == 0
        assert u.degree(Y) == 9
        assert_same_polynomial(found.polynomial, u)
    at = (1.25, 2.5)
    values = [
        found.momenta.q(*at),
        *two.curves([floating(first), floating(second)], found.momenta, *at),
    ]
    np.testing.assert_allclose(
        values, [float(p(*map(exact, at), 0)) for p in (q, p1, p2)], rtol=1e-10
    )


def test_groebner_z_makes_every_root_solve_the_full_polynomial_system():
    first, second = rational_sights(2, 1)
    (e1, _, q1, _), (e2, _, q2, _) = sights = [
        [np.array(v) for v in floating(s)] for s in (first, second)
    ]
    found = two.eliminate([floating(first), floating(second)])
    for rho2 in np.roots(found.polynomial.terms[::-1]):
        rho1 = -np.polyval(found.p1.constant.terms[::-1], rho2) / np.polyval(
            found.p1.linear.terms[::-1], rho2
        )
        rates = (found.momenta.rho_dot1(rho1, rho2), found.momenta.rho_dot2(rho1, rho2))
        (r1, v1), (r2, v2) = (
            [x.astype(complex) for x in state(*given)]
            for given in zip(sights, (rho1, rho2), rates, strict=True)
        )
        lenz = (v1 @ v1) * r1 - (v1 @ r1) * v1 - (v2 @ v2) * r2 + (v2 @ r2) * v2
        f4, f7 = lenz @ np.cross(e1, e2), (v1 @ v1 - v2 @ v2) / 2
        d12, d21 = np.cross(q1, e1) @ e2, np.cross(q2, e2) @ e1
        z1, z2 = (f4 + d21 * f7) / (d12 + d21), (f4 - d12 * f7) / (d12 + d21)
        size = np.abs(v1).max() ** 2 * np.abs(r1).max() + np.abs(z1 * r1).max()
        assert np.abs(lenz - z1 * r1 + z2 * r2).max() < 1e-6 * size
        assert (
            np.abs(np.cross(r1, v1) - np.cross(r2, v2)).max()
            < 1e-6 * np.abs(r1).max() * np.abs(v1).max()
        )


@pytest.mark.parametrize("seed", range(2))
def test_degree_eight_resultant_and_its_straight_line_root(seed):
    a, b, c = sights = rational_sights(3, seed)
    q3, q1, q2 = (
        conic_and_rates(*given)[0] for given in ((a, b, X, Y), (b, c, Y, Z), (c, a, Z, X))
    )
    polynomial = resultant(resultant(q3, q2, X), q1, Z)
    assert polynomial.degree(Y) == 8
    assert_same_polynomial(three.eliminate(list(map(floating, sights))).polynomial, polynomial)
    e, eta, q, q_dot = (np.array([x.coeff(1) for x in vector], object) for vector in b)
    u = q - e * (q @ e) - eta * (q @ eta / (eta @ eta))
    straight = ((q_dot @ u) * (q @ eta) / (u @ u) - q_dot @ eta) / (eta @ eta)
    assert polynomial(0, straight, 0) == 0
    assert three.straight_line_distance(floating(b)) == pytest.approx(float(straight), rel=1e-10)


def test_integrals_match_the_elements():
    (att,), rho, elements = random_arcs("near-Earth", 20, 1)
    a, e = elements.T[:2]
    true = ellipse(elements, att.epoch - 60_000 - rho[:, 0] / 173.1446326742403)
    r, v, sight = Vec.of(true[:, :3]), Vec.of(true[:, 3:]), integrals.sight_of(att)
    rho, rho_dot, (D, E, F, G) = (
        rho[:, 0],
        (v - sight.q_dot).dot(sight.e),
        integrals.momentum_terms(sight),
    )
    np.testing.assert_allclose(
        (D * rho_dot + E * rho**2 + F * rho + G).norm(), np.sqrt(MU * a * (1 - e * e)), rtol=1e-9
    )
    np.testing.assert_allclose(State(r, v).energy(), -MU / (2 * a), rtol=1e-9)
    np.testing.assert_allclose(State(r, v).laplace_lenz().norm(), e, atol=1e-9)
