"""Where the small bodies are among the Keplerian integrals. This only orders the search's work.

Fits and verdicts use the much broader `prior.py`. Units are au, with GM = 1.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.sums import total


class Population(NamedTuple):
    """Normal in log a, and Rayleigh in eccentricity and inclination."""

    share: float
    a: float  # au
    log_a_sigma: float
    e_sigma: float
    tilt_sigma: float  # rad

    @property
    def peak(self) -> float:
        """Its density at the centre, but for a factor that all populations share."""
        eccentric = self.e_sigma**2 * -math.expm1(-0.5 / self.e_sigma**2)
        tilted = self.tilt_sigma**2 * -math.expm1(-2 / self.tilt_sigma**2)
        usual_distance = max(self.a - 1, _LEAST_USUAL_DISTANCE)
        seen = (usual_distance / self.a) ** _DIMMING
        return self.share * seen / (self.log_a_sigma * eccentric * tilted)


# The shares are of the search's attention. All but the first are far above their share of the sky.
POPULATIONS = {
    "main belt": Population(share=0.45, a=2.7, log_a_sigma=0.15, e_sigma=0.13, tilt_sigma=0.13),
    "its fringes": Population(share=0.15, a=2.6, log_a_sigma=0.3, e_sigma=0.2, tilt_sigma=0.3),
    "near-Earth": Population(share=0.25, a=1.8, log_a_sigma=0.35, e_sigma=0.45, tilt_sigma=0.25),
    "Trojan": Population(share=0.05, a=5.2, log_a_sigma=0.03, e_sigma=0.08, tilt_sigma=0.25),
    "distant": Population(share=0.05, a=44.0, log_a_sigma=0.25, e_sigma=0.2, tilt_sigma=0.25),
    "any ellipse": Population(share=0.05, a=8.0, log_a_sigma=1.5, e_sigma=1.0, tilt_sigma=1.0),
}
# A body is seen less often where it is faint, as (rho r) to minus this power. Real surveys are
# steeper; a mild one leaves room for a large body far from its perihelion.
_DIMMING = 0.5
_LEAST_USUAL_DISTANCE = 0.7  # au from the observer
_WIDEST_AXIS = 1e4  # au; any wider orbit counts as unbound


def seen_density(state: State, log_rho: Lanes) -> Lanes:
    """Of observed bodies per unit of position and velocity, up to a factor; 0 if it is unbound.

    The state is in the ecliptic frame. By Delaunay's variables, a volume of phase space is
    a^1.5 e sin(i) dlog(a) de di, and a Rayleigh density cancels the e and the sin(i).
    """
    inverse_r, momentum = jax.lax.rsqrt(state.r.dot(state.r)), state.angular_momentum()
    inverse_a = 2 * inverse_r - state.v.dot(state.v)
    log_a = -jnp.log(jnp.maximum(inverse_a, 1 / _WIDEST_AXIS))
    e_squared = 1 - inverse_a * momentum.dot(momentum)
    versine = 1 - momentum.z * jax.lax.rsqrt(momentum.dot(momentum))
    common = -1.5 * log_a - _DIMMING * (log_rho - jnp.log(inverse_r) - 2 * log_a)

    def density(kind: Population) -> Lanes:
        size = (log_a - math.log(kind.a)) * (1 / kind.log_a_sigma)
        shape = e_squared * (0.5 / kind.e_sigma**2) + versine * (1 / kind.tilt_sigma**2)
        return kind.peak * jnp.exp(common - 0.5 * size * size - shape)

    return jnp.where(inverse_a > 1 / _WIDEST_AXIS, total(map(density, POPULATIONS.values())), 0.0)
