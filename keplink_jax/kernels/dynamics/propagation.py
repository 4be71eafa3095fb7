"""The one propagator: a state at other times, under a choice of forces.

Over 1,000 days in the main belt, on a CPU, a conic takes 0.17 us, and 0.27 with its derivatives.
The planets make that 59 and 170 us. So seeds and forecasts follow conics as far as they can, and
the hottest kernels call `kepler_flow` themselves with fewer iterations, which take 0.09 us.
`mapping.py` has the giant planets' pull for 2 us, which is good enough to weed out seeds.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.kepler import kepler_flow
from keplink_jax.kernels.dynamics.light_time import Order, shifted
from keplink_jax.kernels.dynamics.nbody import Trajectory, integrate
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import Lanes


def flow(
    start: State,
    epoch: Float[Array, "lanes"],
    times: Float[Array, "k lanes"],
    forces: Forces,
    parameters: Sequence[Lanes] = (),
) -> Trajectory:
    """Solves Kepler's problem under the Sun alone, and integrates under any other forces.

    It has forward derivatives in the state, the times and the `parameters` of `forces.other`.
    """
    if forces.is_two_body:
        states = kepler_flow(start, times - epoch)
        return Trajectory(states, jnp.ones(times.shape, bool), jnp.zeros(epoch.shape, int))
    found = integrate(start, epoch, times, forces, parameters)
    # A shift of zero that carries the derivative in the times, which the integrator does not.
    shift = times - jax.lax.stop_gradient(times)
    return found._replace(states=shifted(found.states, shift, Order.FIRST))
