"""G. F. Gronchi, "Orbit determination with the Keplerian integrals", in the paper's own symbols.

Read the files in this order. Numbers in brackets are the paper's equations.

    section       equation                         file              name
    1             the attributable A               attributable.py   Attributable
    2.1           r and r-dot from (rho, rho-dot)  integrals.py      Sight
                  D, E, F, G (2)                                     momentum_terms
    2.2           c1 = c2, and J (6, 7)            equal_momenta.py  project_j
                  rho-dot1, rho-dot2, q (8 to 10)                    equal_momenta
                  xi, p1, p2 (13, 15)              link2.py          projected_xi, curves
    3.1           p1, p2 modulo q (28 to 30)                         eliminate
                  the degree 9 polynomial (33)                       eliminate
    3.2           Phi (42)                                           phi2
    4             q3, q1, q2 (47, 51 to 54)        link3.py          eliminate
    4.1           the straight line (55, 56)                         straight_line_distance
    4.2           Phi (57)                                           phi3
    3.2, 4.2      orbits and their epochs (44)     preliminary.py    orbits_at
    3.3, 4.3      the choice by rms                                  keplerian_rms
    3.2.1, 4.2    Delta, Psi and the norm (58)     compatibility.py  compatibility_at
    3.2.2         F, and the penalty K4            attribution.py    attribution_penalty, k4

The proofs (sections 2.3 and 3) need no code; test_algebra.py checks their claims in exact
arithmetic. The textbook c, E and L are methods of `dynamics.state.State`. `solutions.py` holds the
records of a solution, and `batches.py` carries all of this over many pairs or triplets at once.
docs/method.md lists the paper's misprints.
"""
