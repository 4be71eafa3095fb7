"""A grid over the Keplerian integrals and the phase, in which every ellipse has one cell.

The index works in single precision, in the ecliptic frame, in au and with GM = 1. Its times run
from the middle of the survey.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, UInt32

from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.lists.compaction import highest
from keplink_jax.kernels.numerics.angles import arctan2
from keplink_jax.kernels.numerics.arrays import Lanes, Mask
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import select
from keplink_jax.kernels.numerics.vectors import Vec


class Coordinates(NamedTuple):
    """Equinoctial elements, which stay regular for a circle in the ecliptic."""

    pole_x: Lanes  # of the angular momentum; about rad from the ecliptic's pole
    pole_y: Lanes
    log_a: Lanes  # of the energy
    e_x: Lanes  # the Laplace-Lenz vector, in the orbit's plane
    e_y: Lanes
    longitude: Lanes  # rad; the mean longitude at time zero


class Axis(NamedTuple):
    """Its first and last cells reach outward without end."""

    low: float
    width: float
    cells: int


class Grid(NamedTuple):
    pole: Axis
    log_a: Axis
    e: Axis
    longitudes: int

    @property
    def axes(self) -> list[Axis]:
        turn = Axis(0.0, TWO_PI / self.longitudes, self.longitudes)
        return [self.pole, self.pole, self.log_a, self.e, self.e, turn]


def _centred(width: float, cells: int) -> Axis:
    return Axis(-width * cells / 2, width, cells)


# Cells are small where the crowd is. Elsewhere a tracklet's orbits spread so widely that its draws
# would miss most small cells. Finer ones gained nothing: the rates' noise then sets the limit.
_BELT = Grid(_centred(0.02, 32), Axis(math.log(1.7), 0.04, 30), _centred(0.1, 7), longitudes=16)
_WIDE = Grid(_centred(0.04, 28), Axis(math.log(0.55), 0.08, 32), _centred(0.15, 8), longitudes=8)
_FAR = Grid(_centred(0.12, 13), Axis(math.log(7.1), 0.32, 8), _centred(0.3, 5), longitudes=16)
# Beyond these the cells of the pole (rad) and of the eccentricity grow in proportion.
_POLE_KNEE, _E_KNEE = 0.25, 0.4
_SIZES = [math.prod(axis.cells for axis in grid.axes) for grid in (_BELT, _WIDE, _FAR)]
_BELT_FIRST, _WIDE_FIRST, _FAR_FIRST, CELLS = accumulate(_SIZES, initial=0)

# A 32-bit word packs the number of a cell or arc above a weight, in quarter octaves below 1.
WEIGHT_BITS, _STEPS_PER_OCTAVE = 6, 4
_HEAVIEST = (1 << WEIGHT_BITS) - 1
BLANK = CELLS << WEIGHT_BITS  # a cell beyond the last, with no weight
_UNITS = 2.0**28  # to a weight of 1. They are summed as integers, whose order cannot matter.


def word_of(number: Array, weight: Lanes) -> UInt32[Array, "..."]:
    """Blank where the weight is too small to hold, or not a number."""
    steps = jnp.round(jnp.log2(jnp.minimum(weight, 1.0)) * _STEPS_PER_OCTAVE) + _HEAVIEST
    word = number.astype(jnp.uint32) << WEIGHT_BITS | steps.astype(jnp.uint32)
    return jnp.where(steps > 0, word, BLANK)


def number_in(word: UInt32[Array, "..."]) -> Array:
    return (word >> WEIGHT_BITS).astype(jnp.int32)


def weight_in(word: UInt32[Array, "..."]) -> Lanes:
    steps = (word & _HEAVIEST).astype(jnp.float32)
    return jnp.where(steps > 0, jnp.exp2((steps - _HEAVIEST) / _STEPS_PER_OCTAVE), 0.0)


def is_in_belt(word: UInt32[Array, "..."]) -> Mask:
    return number_in(word) < _WIDE_FIRST


def renumbered(word: UInt32[Array, "..."], number: Array) -> UInt32[Array, "..."]:
    return number.astype(jnp.uint32) << WEIGHT_BITS | word & _HEAVIEST


def _stretched(x: Lanes, knee: float) -> Lanes:
    """knee asinh(x / knee), in a form that vectorises."""
    size = jnp.abs(x) * (1 / knee)
    return jnp.sign(x) * knee * jnp.log(size + jnp.sqrt(1 + size * size))


def coordinates_of(state: State, time: Lanes) -> Coordinates:
    (r, v), momentum = state, state.angular_momentum()
    pole, distance = momentum * jax.lax.rsqrt(momentum.dot(momentum)), r.norm()
    p, q = pole.x / (1 + pole.z), -pole.y / (1 + pole.z)
    first = Vec(1 - p * p + q * q, 2 * p * q, -2 * p) * (1 / (1 + p * p + q * q))
    second = pole.cross(first)
    lenz = r * (v.dot(v) - 1 / distance) - v * r.dot(v)

    inverse_a = 2 / distance - v.dot(v)
    e_sin, e_cos = r.dot(v) * jnp.sqrt(inverse_a), 1 - distance * inverse_a  # of E
    roundness = jnp.sqrt(inverse_a * momentum.dot(momentum))  # sqrt(1 - e^2)
    centre = 2 * arctan2(e_sin, 1 + roundness - e_cos) + e_sin  # true anomaly less mean
    travelled = inverse_a * jnp.sqrt(inverse_a) * time
    return Coordinates(
        pole_x=_stretched(2 * p, _POLE_KNEE),
        pole_y=_stretched(2 * q, _POLE_KNEE),
        log_a=-jnp.log(inverse_a),
        e_x=_stretched(lenz.dot(first), _E_KNEE),
        e_y=_stretched(lenz.dot(second), _E_KNEE),
        longitude=arctan2(r.dot(second), r.dot(first)) - centre - travelled,
    )


def _place(grid: Grid, at: Coordinates, nudge: Sequence[Lanes | float]) -> tuple[Array, Mask]:
    """The cell's number within one grid, and whether the orbit is short of that grid's edges."""
    number, inside = jnp.zeros((), jnp.int32), jnp.ones((), bool)
    for name, axis, x, shift in zip(at._fields, grid.axes, at, nudge, strict=True):
        step = jnp.floor((x - axis.low) * (1 / axis.width) + shift)
        if name == "longitude":
            step = step - axis.cells * jnp.floor((step + 0.5) * (1 / axis.cells))
        inside &= (step >= 0) & (step < axis.cells)
        number = number * axis.cells + jnp.clip(step.astype(jnp.int32), 0, axis.cells - 1)
    return number, inside


def cell_of(at: Coordinates, nudge: Sequence[Lanes | float] = (0.0,) * 6) -> Array:
    """`nudge` moves each coordinate by that share of a cell, to reach across an edge."""
    (belt, in_belt), (wide, _), (far, _) = (
        _place(grid, at, nudge) for grid in (_BELT, _WIDE, _FAR)
    )
    elsewhere = select(at.log_a > _FAR.log_a.low, _FAR_FIRST + far, _WIDE_FIRST + wide)
    return select(in_belt, _BELT_FIRST + belt, elsewhere)


def merged(cell: Array, weight: Float[Array, "lanes draws"]) -> UInt32[Array, "lanes draws"]:
    """Each lane's distinct cells in order, with their summed weights; then blanks."""
    words = jnp.sort(stored(word_of(cell, weight)), axis=1, stable=False)
    cell, lane = number_in(words), jnp.arange(len(words))[:, None]
    is_new = jnp.diff(cell, axis=1, prepend=cell[:, :1]) != 0
    place = stored(jnp.cumsum(is_new, axis=1, dtype=jnp.int32))
    units = stored((weight_in(words) * _UNITS).astype(jnp.int32))
    summed = jnp.zeros_like(cell).at[lane, place].add(units).astype(weight.dtype) / _UNITS
    return word_of(jnp.zeros_like(cell).at[lane, place].set(cell), summed)


def heaviest(
    words: UInt32[Array, "lanes draws"], *, most: int, least: Float[Array, "lanes draws"]
) -> UInt32[Array, "lanes most"]:
    """Each lane's, of those that weigh so much at least; then blanks."""
    steps = jnp.where(weight_in(words) >= least, words & _HEAVIEST, 0).astype(jnp.int32)
    place, present = highest(stored(steps), most, most, bits=WEIGHT_BITS)
    return jnp.where(present, jnp.take_along_axis(words, place, axis=1), BLANK)
