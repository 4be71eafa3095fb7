"""A massless body among the Sun, planets and Moon, by collocation at eight Gauss nodes (order 16).

Every lane chooses its own steps, and slows down through close approaches. It runs forward to its
latest time, and then from the epoch back to its earliest. Arrays have the lanes last.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.polynomial import polynomial

from keplink_jax.kernels.constants import MU, PLANET_MU
from keplink_jax.kernels.dynamics.forces import (
    Forces,
    Surroundings,
    gaps_and_speeds,
    other_asteroids,
    perturbation,
    solar_pull,
)
from keplink_jax.kernels.dynamics.planets import BODY_RADII, SUN_RADIUS
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.lists.room import loops_are_fixed
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Mask
from keplink_jax.kernels.numerics.lanes import row_of, select
from keplink_jax.kernels.numerics.sums import horner, total
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.status import Status

_LONGEST_STEP_DAYS = 80.0  # one turn of Mercury, whose pull on the Sun every orbit feels
# A step is at most these shares of the time to pass the Sun, to pass a planet, and to fall onto
# one. Each is short enough for the four rounds of `_node_forces` to converge.
_SOLAR_SHARE, _PASSING_SHARE, _FALLING_SHARE = 0.4, 0.6, 0.05
# With precise planets. Over twenty years these err by 0.3 km at most, and the usual ones by 150.
_PRECISE_STEP_DAYS, _PRECISE_SOLAR_SHARE = 24.0, 0.2
_WEAK_BEYOND_AU = 1.0  # the step may grow with the distance from a planet once more beyond this
# A lane that needs more steps than these is taken to be captured.
_SPARE_STEPS, _STEPS_PER_DAY = 1000, 0.5
# Times that a step evaluates at once. Where there are more, it takes only the blocks that it meets,
# so that the work is that of the steps plus that of the times, and not their product.
_BLOCK = 128
_OVERLAP = 1e-3  # of a step; rounding must leave no time between two of them

# Lagrange polynomials of the nodes, integrated once and twice from the start of a step, in powers
# of 2 tau - 1.
_ABSCISSAE, _ = np.polynomial.legendre.leggauss(8)
_NODES = (_ABSCISSAE + 1) / 2
_LAGRANGE = np.linalg.inv(polynomial.polyvander(_ABSCISSAE, len(_NODES) - 1))
_ONCE, _TWICE = (polynomial.polyint(_LAGRANGE, m, lbnd=-1, scl=0.5) for m in (1, 2))


class Trajectory(NamedTuple):
    states: State  # each component is (k, lanes), and means nothing unless `reached`
    reached: Bool[Array, "k lanes"]
    status: Int[Array, "lanes"]  # the first fault that the lane met

    def stack(self) -> Float[Array, "k lanes 6"]:
        """NaN at the times that were not reached."""
        return jnp.where(self.reached[..., None], self.states.stack(), jnp.nan)


class _Integration(NamedTuple):
    elapsed: Lanes
    direction: Lanes  # 1, then -1, then 0 once the lane has finished
    state: State
    steps_left: Lanes
    found: Trajectory


def _passing(gap: Array, speed: Array) -> Array:
    return _PASSING_SHARE * gap / speed * jnp.maximum(gap, _WEAK_BEYOND_AU)


def _step_length(
    state: State, time: Lanes, forces: Forces, others: Bool[Array, "16 lanes"] | None
) -> tuple[Lanes, Mask]:
    """In days; and whether the body is inside the Sun or a planet."""
    r, v = state = jax.lax.stop_gradient(state)
    distance = r.norm()
    is_precise = forces.asteroids is not None
    share = _PRECISE_SOLAR_SHARE if is_precise else _SOLAR_SHARE
    longest = _PRECISE_STEP_DAYS if is_precise else _LONGEST_STEP_DAYS
    solar = share * distance / jnp.maximum(v.norm(), jnp.sqrt(MU / distance))
    length, hit = jnp.minimum(solar, longest), distance < SUN_RADIUS
    if forces.planets is not None:
        gap, speed = gaps_and_speeds(forces.planets, state, time)
        falling = _FALLING_SHARE * jnp.sqrt(gap**3 / np.array(PLANET_MU)[:, None])
        length = jnp.minimum(length, jnp.minimum(_passing(gap, speed), falling).min(axis=0))
        hit |= (gap < BODY_RADII[:, None]).any(axis=0)
    if forces.asteroids is not None:
        passing = _passing(*gaps_and_speeds(forces.asteroids, state, time))
        length = jnp.minimum(length, passing.min(axis=0, where=others, initial=jnp.inf))
    return length, hit


def _advance(state: State, force: Vec, h: Lanes, tau: Float[AnyArray, "k #lanes"]) -> State:
    """The states at fractions `tau` of a step of h days, from the accelerations at its nodes."""

    def integral(series: np.ndarray) -> Vec:
        weights = horner(series[:, :, None, None], 2 * tau - 1)
        return Vec._make(total(weights[k] * part[k] for k in range(len(_NODES))) for part in force)

    r, v = state
    return State(r + v * (h * tau) + integral(_TWICE) * (h * h), v + integral(_ONCE) * h)


def _node_forces(state: State, h: Lanes, perturbing: Callable[[State], Vec]) -> Vec:
    """Picard iteration. The perturbation is small, so two evaluations of it suffice."""

    def at_nodes(force: Vec) -> State:
        return _advance(state, force, h, tau=_NODES[:, None])

    def outer(_: Array, force: Vec) -> Vec:
        small = perturbing(at_nodes(force))
        return jax.lax.fori_loop(0, 2, lambda _, now: solar_pull(at_nodes(now).r) + small, force)

    (r, v), elapsed = state, h * _NODES[:, None]
    pull, jerk = jax.jvp(solar_pull, (r,), (v,))
    guess = solar_pull(r + (v + (pull * 0.5 + jerk * (elapsed / 6)) * elapsed) * elapsed)
    return jax.lax.fori_loop(0, 2, outer, init_val=guess)


def _record(
    states: State, at: Callable[[Array], State], tau: Float[Array, "k lanes"], last: Mask
) -> State:
    """With the states `at` a step's fractions `tau`. A later step overwrites those beyond it."""

    def overwritten(old: State, own: Array) -> State:
        return select(own > 0, at(jnp.clip(own, 0, 1)), old)

    if (count := len(tau)) <= _BLOCK:
        return overwritten(states, tau)

    def next_block(carried: tuple[State, Array]) -> tuple[State, Array]:
        whole, waiting = carried
        block = jnp.argmax(waiting)
        begin = jnp.minimum(block * _BLOCK, count - _BLOCK)
        old, own = jax.tree.map(
            lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, begin, _BLOCK), (whole, tau)
        )
        whole = jax.tree.map(
            lambda leaf, new: jax.lax.dynamic_update_slice_in_dim(leaf, new, begin, 0),
            whole,
            overwritten(old, own),
        )
        return whole, waiting.at[block].set(False)

    met = ((tau > 0) & ((tau <= 1 + _OVERLAP) | last)).any(axis=1)
    blocks = jnp.pad(met, (0, -count % _BLOCK)).reshape(-1, _BLOCK).any(axis=1)
    return jax.lax.while_loop(lambda carried: carried[1].any(), next_block, (states, blocks))[0]


def integrate(
    start: State, epoch: Lanes, times: Lanes, forces: Forces, parameters: Sequence[Lanes]
) -> Trajectory:
    """For `flow`: the states at `times`, shaped (k, lanes) and in any order."""
    epoch, times, forces = jax.lax.stop_gradient((epoch, times, forces))
    others = other_asteroids(forces, start, epoch)
    wanted = times - epoch
    latest, earliest = jnp.maximum(wanted.max(axis=0), 0), jnp.minimum(wanted.min(axis=0), 0)

    def step(now: _Integration) -> _Integration:
        time, running = epoch + now.elapsed, now.direction != 0
        length, hit = _step_length(now.state, time, forces, others)
        left = jnp.abs(jnp.where(now.direction > 0, latest, earliest) - now.elapsed)
        h = now.direction * jnp.minimum(length, left)
        around = Surroundings.at(forces, time + h * _NODES[:, None])
        force = _node_forces(
            now.state, h, partial(perturbation, forces, parameters, others, around)
        )
        end = row_of(_advance(now.state, force, h, tau=np.ones((1, 1))), 0)
        fault = jnp.select(
            [hit, ~jnp.isfinite(length + left + end.r.x), now.steps_left <= 0],
            [Status.COLLISION, Status.NOT_FINITE, Status.TOO_MANY_STEPS],
            Status.OK,
        )

        tau = (wanted - now.elapsed) / jnp.where(h == 0, jnp.inf, h)
        arrived, sound = left <= length, fault == Status.OK
        passed = running & sound & (now.direction * wanted >= 0) & (arrived | (tau <= 1))
        found = Trajectory(
            states=_record(now.found.states, partial(_advance, now.state, force, h), tau, arrived),
            reached=now.found.reached | passed,
            status=jnp.where(running & (now.found.status == Status.OK), fault, now.found.status),
        )

        leg_over = arrived | ~sound
        next_leg = jnp.where((now.direction > 0) & (earliest < 0), -1.0, 0.0)
        return _Integration(
            elapsed=jnp.where(leg_over, 0.0, now.elapsed + h),
            direction=jnp.where(leg_over, next_leg, now.direction),
            state=select(leg_over, start, end),
            steps_left=now.steps_left - 1,
            found=found,
        )

    allowed = _SPARE_STEPS + (latest - earliest) * _STEPS_PER_DAY
    first = _Integration(
        elapsed=0 * epoch,
        direction=jnp.where(latest > 0, 1.0, -1.0),
        state=start,
        steps_left=jnp.minimum(allowed, forces.most_steps or jnp.inf),
        found=Trajectory(
            states=jax.tree.map(lambda part: jnp.broadcast_to(part, times.shape), start),
            reached=jnp.zeros(times.shape, bool),
            status=jnp.zeros(epoch.shape, int),
        ),
    )
    if forces.most_steps and loops_are_fixed():  # each leg takes one more turn to give up
        return jax.lax.fori_loop(0, forces.most_steps + 2, lambda _, now: step(now), first).found
    return jax.lax.while_loop(lambda now: (now.direction != 0).any(), step, first).found
