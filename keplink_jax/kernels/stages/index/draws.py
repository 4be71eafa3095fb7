"""The cells that an arc's orbit could lie in, with the chance of each. Units are as in `cells.py`.

One tracklet leaves its distance rho and radial velocity open. Orbits are drawn over those two and
the noise of the rates. Each weighs as much as the population there, times the volume of phase space
that it stands for: rho^4 for unit steps in the angles and their rates, and rho for one in log rho.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32
from scipy.special import ndtri

from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits.population import POPULATIONS, Population
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.sums import inner, total
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages.index.cells import (
    cell_of,
    coordinates_of,
    heaviest,
    is_in_belt,
    merged,
)

DRAWS = 1024  # they fill about 500 cells; twice as many keep 1% more of the true pairs
# An arc keeps only its heavier cells, about half of them: a partner that only the others would
# bring seldom ranks within any quota. A lone tracklet's cells in the belt are most of the index and
# have the most rivals, so they must weigh more. Such a bar elsewhere loses near-Earth objects.
MOST_CELLS, _LEAST_WEIGHT, _LEAST_CROWDED_WEIGHT = 512, 0.3 / DRAWS, 0.6 / DRAWS
# A first look at each point of this grid (au) shows at which distances to draw.
_NEAREST, _FARTHEST, _GRID_POINTS, _LOOKS = 0.02, 200.0, 192, 8
_GRID_STEP = math.log(_FARTHEST / _NEAREST) / _GRID_POINTS
_NEIGHBOUR_SHARE = 0.3  # of a point's weight goes to the next, where a few looks may see nothing
# Draws follow this power of the weight, so that unlikely distances get more than their share.
_TEMPER = 0.6
_RADIAL_SPREAD = 0.35  # of the circular speed: the width of the draws in radial velocity
_LEAST_COSINE_SQUARED = 0.1  # of the phase angle; keeps their centre finite at right angles
_NOISE_MARGIN = 1.1  # real errors have longer tails than their sigmas say
_TAIL = 4.0  # Student's degrees of freedom, since an arc's linear covariance is only a guide
# A body is seen less often where it is faint, as (rho r) to minus this power. Real surveys are
# steeper; a mild one allows for a large body far from its perihelion.
_DIMMING = 0.5
_LEAST_USUAL_DISTANCE = 0.7  # au from the observer
_WIDEST_AXIS = 1e4  # au; any wider orbit counts as unbound


class ArcGaussian(NamedTuple):
    """What an arc says of its orbit: a Gaussian in the unknowns of `fits.arcs.SkyState`.

    The two that one tracklet leaves open are 1 / rho and the radial rate, in that order.
    """

    sight: Float[AnyArray, "lanes 3"]
    observer: Float[AnyArray, "lanes 3"]
    observer_velocity: Float[AnyArray, "lanes 3"]
    time: Float[AnyArray, "lanes"]
    open_centre: Float[AnyArray, "lanes 2"]
    open_whitening: Float[AnyArray, "lanes 2 2"]  # zero for one tracklet
    rate: Float[AnyArray, "lanes 3"]  # on the sky, at that centre
    rate_slopes: Float[AnyArray, "lanes 2 3"]  # with each of the open unknowns
    rate_noise: Float[AnyArray, "lanes 2 3"]  # two independent errors of one sigma


class _Deviates(NamedTuple):
    radial: AnyArray  # uniform in 0 to 1
    noise: list[AnyArray]  # two, normal


def even_points(count: int, dimensions: int) -> Float[np.ndarray, "dimensions count"]:
    """In the unit cube, by multiples of the roots of primes: more even than random ones."""
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29][:dimensions])
    return ((0.5 + steps[:, None] * np.arange(1, count + 1)) % 1).astype(np.float32)


def _deviates(points: np.ndarray) -> _Deviates:
    radial, *noise = points
    return _Deviates(radial, [_NOISE_MARGIN * ndtri(uniform) for uniform in noise])


def _seen_density(state: State, log_rho: Lanes) -> Lanes:
    """Of observed bodies per unit of position and velocity, up to a factor; 0 if it is unbound."""
    inverse_r, momentum = jax.lax.rsqrt(state.r.dot(state.r)), state.angular_momentum()
    inverse_a = 2 * inverse_r - state.v.dot(state.v)
    log_a = -jnp.log(jnp.maximum(inverse_a, 1 / _WIDEST_AXIS))
    e_squared = 1 - inverse_a * momentum.dot(momentum)
    versine = 1 - momentum.z * jax.lax.rsqrt(momentum.dot(momentum))
    common = -1.5 * log_a - _DIMMING * (log_rho - jnp.log(inverse_r) - 2 * log_a)

    def density(kind: Population) -> Lanes:
        seen = kind.attention * (max(kind.a - 1, _LEAST_USUAL_DISTANCE) / kind.a) ** _DIMMING
        return seen * jnp.exp(common + kind.log_density(log_a, e_squared, versine))

    bound = total(density(kind) for kind in POPULATIONS.values() if kind.attention)
    return jnp.where(inverse_a > 1 / _WIDEST_AXIS, bound, 0.0)


def _orbit(gaussian: ArcGaussian, log_rho: Lanes, deviates: _Deviates) -> tuple[State, Lanes]:
    """A state, and its weight for a unit step in log rho. The lanes are on the first axis."""

    def vec(array: AnyArray) -> Vec:
        return stored(Vec.of(array[:, None]))

    sight, own_velocity = vec(gaussian.sight), vec(gaussian.observer_velocity)
    rho = jnp.exp(log_rho)
    by_nearness, by_radial_rate = map(vec, gaussian.rate_slopes.swapaxes(0, 1))
    usual_nearness, usual_radial_rate = gaussian.open_centre.T[..., None]
    nearer = 1 / rho - usual_nearness
    rate = vec(gaussian.rate) + by_nearness * nearer
    for error, sigmas in zip(gaussian.rate_noise.swapaxes(0, 1), deviates.noise, strict=True):
        rate = rate + vec(error) * sigmas
    r = vec(gaussian.observer) + sight * rho
    across = own_velocity - sight * own_velocity.dot(sight) + rate * rho

    # The speed along the line of sight: Student's t of 2 degrees about the speed at which the body
    # keeps its distance from the Sun, cut off at escape.
    inverse_r = jax.lax.rsqrt(r.dot(r))
    escape = jnp.sqrt(jnp.maximum(2 * inverse_r - across.dot(across), 0.0))
    cosine = r.dot(sight) * inverse_r
    level = -r.dot(across) * inverse_r * cosine / (cosine**2 + _LEAST_COSINE_SQUARED)
    centre, width = jnp.clip(level, -escape, escape), _RADIAL_SPREAD * jnp.sqrt(inverse_r)
    low, high = (x * jax.lax.rsqrt(width**2 + x * x) for x in (-escape - centre, escape - centre))
    uniform = low + (high - low) * deviates.radial
    stretch = jax.lax.rsqrt(1 - uniform * uniform)
    speed, step = centre + width * uniform * stretch, (high - low) * width * stretch**3

    faster = (speed - own_velocity.dot(sight)) / rho - usual_radial_rate
    whitening = gaussian.open_whitening.transpose(1, 2, 0)
    misses = [inner(row[..., None], [nearer, faster]) for row in whitening]
    fit = 1 / (1 + inner(misses, misses) / _TAIL) ** int(_TAIL / 2 + 1)
    v = across + sight * speed + by_radial_rate * (faster * rho)
    state, factor = stored((State(r, v), step * fit * rho**5))
    weight = factor * _seen_density(state, log_rho)
    return state, stored(jnp.where(weight > 0, weight, 0.0))


def _distance_shares(gaussian: ArcGaussian) -> Float[Array, "lanes intervals"]:
    """Of the draws."""
    look, interval = np.divmod(np.arange(_LOOKS * _GRID_POINTS), _GRID_POINTS)
    within, *points = even_points(_LOOKS, 4)[:, look]
    evenly = ((look + 0.5) / _LOOKS).astype(np.float32)
    deviates = _deviates(np.array(points))._replace(radial=evenly)
    log_rho = (math.log(_NEAREST) + _GRID_STEP * (interval + within)).astype(np.float32)
    _, weight = _orbit(gaussian, jnp.asarray(log_rho), deviates)
    own = total(weight.reshape(-1, _LOOKS, _GRID_POINTS).swapaxes(0, 1))
    beside = jnp.pad(own, ((0, 0), (1, 1)))
    own = jnp.maximum(own, _NEIGHBOUR_SHARE * jnp.maximum(beside[:, :-2], beside[:, 2:]))
    share = stored(jnp.exp(_TEMPER * jnp.log(own / own.max(axis=1, keepdims=True))))
    return share / share.sum(axis=1, keepdims=True)


def draw_cells(gaussian: ArcGaussian) -> UInt32[Array, "lanes cells"]:
    """Words of `cells.py`. Each lane's weights add up to nearly 1, or to 0 if nothing is bound."""
    share, lane = stored(_distance_shares(gaussian)), jnp.arange(len(gaussian.time))[:, None]
    reached = stored(jnp.cumsum(share, axis=1))
    # Draw k is at the quantile (k + 1/2) / DRAWS. Its interval is the number that end before it.
    first_beyond = jnp.ceil(reached[:, :-1] * DRAWS - 0.5).astype(jnp.int32)
    ended = jnp.zeros((len(lane), DRAWS), jnp.int32).at[lane, first_beyond].add(1, mode="drop")
    interval = stored(jnp.cumsum(ended, axis=1, dtype=jnp.int32))
    own, end = stored((share[lane, interval], reached[lane, interval]))
    quantile = (jnp.arange(DRAWS, dtype=own.dtype) + 0.5) / DRAWS
    log_rho = stored(math.log(_NEAREST) + _GRID_STEP * (interval + 1 - (end - quantile) / own))

    state, weight = _orbit(gaussian, log_rho, _deviates(even_points(DRAWS, 3)))
    weight = stored(weight / own)
    at = stored(coordinates_of(state, jnp.asarray(gaussian.time)[:, None]))
    words = stored(merged(stored(cell_of(at)), weight / weight.sum(axis=1, keepdims=True)))
    is_lone = gaussian.open_whitening[:, 0, :1] == 0
    least = jnp.where(is_lone & is_in_belt(words), _LEAST_CROWDED_WEIGHT, _LEAST_WEIGHT)
    return heaviest(words, most=MOST_CELLS, least=least.astype(weight.dtype))
