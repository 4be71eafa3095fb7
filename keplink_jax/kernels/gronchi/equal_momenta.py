"""Section 2.2: two attributables with one angular momentum. Link2 and Link3 both start here.

c1 = c2 is D1 rho_dot1 - D2 rho_dot2 = J(rho1, rho2), equation (6). Along W = D1 x D2 the radial
velocities drop out, which leaves a conic in the two distances. Across W the equation gives them.
"""

from typing import NamedTuple

from keplink_jax.kernels.gronchi.integrals import Momentum
from keplink_jax.kernels.numerics.polynomials import Quadric
from keplink_jax.kernels.numerics.vectors import Vec

SINGULAR = 1e-11  # the sine of an angle between the D, below which elimination has lost its digits


class EqualMomenta(NamedTuple):
    """Each is a function of (rho1, rho2)."""

    q: Quadric  # equation (10); it vanishes
    rho_dot1: Quadric  # equation (8)
    rho_dot2: Quadric  # equation (9)


def project_j(first: Momentum, second: Momentum, onto: Vec) -> Quadric:
    """J . onto, where J = E2 rho2^2 - E1 rho1^2 + F2 rho2 - F1 rho1 + G2 - G1, equation (7)."""
    return Quadric(
        x2=-first.E.dot(onto),
        x1=-first.F.dot(onto),
        y2=second.E.dot(onto),
        y1=second.F.dot(onto),
        constant=(second.G - first.G).dot(onto),
    )


def equal_momenta(first: Momentum, second: Momentum) -> EqualMomenta:
    W = first.D.cross(second.D)
    dual = W * (1 / W.dot(W))
    return EqualMomenta(
        q=project_j(first, second, W),
        # The paper prints these two with D1 and D2 exchanged. Its section 4 has them right.
        rho_dot1=project_j(first, second, second.D.cross(dual)),
        rho_dot2=project_j(first, second, first.D.cross(dual)),
    )
