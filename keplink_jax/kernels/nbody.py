"""A massless body among the Sun, planets and Moon, by collocation at eight Gauss nodes (order 16).

Every lane chooses its own steps, and slows down through close approaches. Arrays have the lanes last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float
from numpy.polynomial import polynomial

from keplink_jax.kernels.constants import AU_KM, LIGHT_SPEED, MU, PLANET_MU
from keplink_jax.kernels.solutions import Status
from keplink_jax.kernels.vectors import Vec, horner, select, total

SEGMENT_DAYS, SEGMENT_TERMS = 8.0, 8  # holds the Moon and Mercury to a few km
_LONGEST_STEP = 80.0  # one turn of Mercury, whose pull on the Sun every heliocentric orbit feels
_RADII = np.array([2440, 6052, 6357, 1737, 3376, 66_854, 54_364, 24_973, 24_341]) / AU_KM
_SUN_RADIUS = 695_700 / AU_KM

# Lagrange polynomials of the nodes, integrated once and twice from the start of a step, in powers of 2 tau - 1.
_ABSCISSAE = np.polynomial.legendre.leggauss(8)[0]
_NODES = (_ABSCISSAE + 1) / 2
_LAGRANGE = np.linalg.inv(polynomial.polyvander(_ABSCISSAE, 7))
_ONCE, _TWICE = (polynomial.polyint(_LAGRANGE, m, lbnd=-1, scl=0.5) for m in (1, 2))


class Planets(NamedTuple):
    """Heliocentric positions of the nine perturbers, as a power series on each 8-day segment."""

    start: Float[ArrayLike, ""]
    series: Float[ArrayLike, "segments terms 27"]


def planet_positions(planets: Planets, time: Array) -> Vec:
    """Each component is shaped (9, *time.shape); NaN outside the table."""
    place = (time - planets.start) / SEGMENT_DAYS
    segment = jnp.floor(place)
    rows = jnp.take(planets.series, segment.astype(jnp.int32), axis=0, mode="clip")
    x = jnp.where((place >= 0) & (place < jnp.shape(planets.series)[0]), 2 * (place - segment) - 1, jnp.nan)
    flat = jnp.moveaxis(horner([rows[..., k, :] for k in range(SEGMENT_TERMS)], x[..., None]), -1, 0)
    return Vec(flat[:9], flat[9:18], flat[18:])


def _inverse_cube(r: Vec) -> Array:
    inverse = jax.lax.rsqrt(r.dot(r))
    return inverse * inverse * inverse


def solar_pull(r: Vec) -> Vec:
    return r * (-MU * _inverse_cube(r))


def _perturbation(r: Vec, v: Vec, bodies: Vec) -> Vec:
    """The planets' pull less their pull on the Sun, and the Sun's first relativistic term."""
    offset = bodies - r
    mass = np.reshape(PLANET_MU, (9,) + (1,) * r.x.ndim)
    pull = offset * (mass * _inverse_cube(offset)) - bodies * (mass * _inverse_cube(bodies))
    schwarzschild = r * (4 * MU * jax.lax.rsqrt(r.dot(r)) - v.dot(v)) + v * (4 * r.dot(v))
    return Vec(*map(total, pull)) + schwarzschild * (MU / LIGHT_SPEED**2 * _inverse_cube(r))


def acceleration(r: Vec, v: Vec, time: Array, planets: Planets) -> Vec:
    return solar_pull(r) + _perturbation(r, v, planet_positions(planets, time))


def _step_length(r: Vec, v: Vec, bodies: Vec, body_velocity: Vec) -> tuple[Array, Array]:
    """A fraction of the time to pass, or fall onto, the Sun and each planet; and whether one has been hit."""
    distance, gap, speed = r.norm(), (bodies - r).norm(), (body_velocity - v).norm()
    solar = 0.4 * distance / jnp.maximum(v.norm(), jnp.sqrt(MU / distance))
    fall = jnp.sqrt(gap**3 / np.array(PLANET_MU)[:, None])
    planetary = jnp.minimum(0.6 * gap / speed * jnp.maximum(gap, 1.0), 0.05 * fall).min(axis=0)
    hit = (gap < _RADII[:, None]).any(axis=0) | (distance < _SUN_RADIUS)
    return jnp.minimum(jnp.minimum(solar, planetary), _LONGEST_STEP), hit


def _advance(r: Vec, v: Vec, force: Vec, h: Array, tau: Array | np.ndarray) -> tuple[Vec, Vec]:
    """The state at fractions `tau` of a step, from the accelerations at its nodes."""
    tau = tau if tau.ndim == 2 else tau[:, None]

    def integral(series: np.ndarray) -> Vec:
        weights = horner(series[:, :, None, None], 2 * tau - 1)
        return Vec(*(total(weights[k] * part[k] for k in range(len(_NODES))) for part in force))

    return r + v * (h * tau) + integral(_TWICE) * (h * h), v + integral(_ONCE) * h


def _node_forces(r: Vec, v: Vec, h: Array, bodies: Vec) -> Vec:
    """Picard iteration. The perturbation is small at the chosen step, so two evaluations of it suffice."""

    def outer(_: Array, force: Vec) -> Vec:
        small = _perturbation(*_advance(r, v, force, h, _NODES), bodies)
        return jax.lax.fori_loop(0, 2, lambda _, now: solar_pull(_advance(r, v, now, h, _NODES)[0]) + small, force)

    elapsed = h * _NODES[:, None]
    pull, jerk = jax.jvp(solar_pull, (r,), (v,))
    guess = solar_pull(r + (v + (pull * 0.5 + jerk * (elapsed / 6)) * elapsed) * elapsed)
    return jax.lax.fori_loop(0, 2, outer, guess)


class _Progress(NamedTuple):
    elapsed: Array
    direction: Array  # 1, then -1, then 0 once the lane has finished
    r: Vec
    v: Vec
    steps_left: Array
    status: Array
    found: tuple[Vec, Vec]


def integrate(r0: Vec, v0: Vec, epoch: Array, times: Array, planets: Planets) -> tuple[Vec, Vec, Array]:
    """States at `times` (k, lanes), in any order, and a status per lane. Forward derivatives in r0 and v0 only."""
    epoch, times, planets = jax.lax.stop_gradient((epoch, times, planets))
    wanted = times - epoch
    latest, earliest = jnp.maximum(wanted.max(axis=0), 0), jnp.minimum(wanted.min(axis=0), 0)

    def step(now: _Progress) -> _Progress:
        time = epoch + now.elapsed
        ends = planet_positions(planets, time + np.array([[0.0], [0.01]]))
        here, soon = (Vec(*(part[:, k] for part in ends)) for k in (0, 1))
        length, hit = _step_length(*jax.lax.stop_gradient((now.r, now.v)), here, (soon - here) * 100.0)
        left = jnp.abs(jnp.where(now.direction > 0, latest, earliest) - now.elapsed)
        h = now.direction * jnp.minimum(length, left)
        force = _node_forces(now.r, now.v, h, planet_positions(planets, time + h * _NODES[:, None]))
        tau = (wanted - now.elapsed) / jnp.where(h == 0, jnp.inf, h)
        # A later step overwrites whatever lies beyond this one.
        found = select(tau > 0, _advance(now.r, now.v, force, h, jnp.clip(tau, 0, 1)), now.found)
        r, v = jax.tree.map(lambda part: part[0], _advance(now.r, now.v, force, h, np.ones(1)))

        faults = [hit, ~jnp.isfinite(length + left + r.x), now.steps_left <= 0]
        status = jnp.select(faults, [Status.COLLISION, Status.NOT_FINITE, Status.TOO_MANY_STEPS], Status.OK)
        status = jnp.where(now.direction == 0, now.status, status)
        arrived = left <= length
        direction = jnp.where(arrived, jnp.where((now.direction > 0) & (earliest < 0), -1.0, 0.0), now.direction)
        elapsed, r, v = select(arrived, (0.0, r0, v0), (now.elapsed + h, r, v))
        return _Progress(
            elapsed, jnp.where(status == Status.OK, direction, 0.0), r, v, now.steps_left - 1, status, found
        )

    at_epoch = jax.tree.map(lambda part: jnp.broadcast_to(part, times.shape), (r0, v0))
    budget = 1000 + (latest - earliest) / 2
    start = _Progress(
        0 * epoch, jnp.where(latest > 0, 1.0, -1.0), r0, v0, budget, jnp.zeros(epoch.shape, int), at_epoch
    )
    end = jax.lax.while_loop(lambda now: (now.direction != 0).any(), step, start)
    return *end.found, end.status
