"""An orbit through a few detections within weeks, from a single one upward.

The unknowns are those of Bernstein and Khushalani (2000), in which a path on the sky is nearly
linear. A prior supplies what the detections leave open, so even one has a forecast. Millions of
these are fitted, and so the conic is a short series in time.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from keplink_jax.kernels.constants import MU, OBLIQUITY, TWO_PI
from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits.drift import ConicModel
from keplink_jax.kernels.fits.evidence import log_laplace
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Scalar
from keplink_jax.kernels.numerics.derivatives import linearize
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.gauss_newton import LeastSquares, Linearized, Update, gauss_newton
from keplink_jax.kernels.numerics.lanes import row_of, select
from keplink_jax.kernels.numerics.matrices import Cholesky
from keplink_jax.kernels.numerics.sums import horner, inner, total
from keplink_jax.kernels.numerics.vectors import Vec

_ITERATIONS = 2  # a track is fitted again with each detection that it gains
_LONGEST_STEP = 0.7  # of the nearness, which must stay positive
_ECLIPTIC_POLE = (0.0, -math.sin(OBLIQUITY), math.cos(OBLIQUITY))


class Point(NamedTuple):
    """One detection."""

    time: Lanes  # MJD in TT
    sight: Vec
    observer: Vec  # heliocentric, au
    variance: Lanes  # rad^2 in each coordinate
    log_chance: Lanes  # of the density of its night's detections about it, per steradian


class Belt(NamedTuple):
    """A prior: bodies on about circular and direct orbits at one distance from the Sun."""

    radius: Lanes  # au
    nearness_sigma: Lanes  # as a share of the nearness at that radius
    speed_sigma: Lanes  # in circular speeds, along each axis
    log_share: Lanes  # of all detections


class PathState(NamedTuple):
    """Position and velocity along a `PathFrame`'s axes, from its observer and over the distance."""

    x: Lanes  # rad
    y: Lanes
    x_rate: Lanes  # rad/day
    y_rate: Lanes
    z_rate: Lanes
    nearness: Lanes  # 1 / au


class PathFrame(NamedTuple):
    """At a track's first detection, with z along its line of sight."""

    time: Lanes
    observer: Vec
    x: Vec
    y: Vec
    z: Vec

    @classmethod
    def at(cls, first: Point) -> "PathFrame":
        (a, b, c), zero = first.sight, 0 * first.time
        across = select(jnp.abs(c) < 0.9, Vec(-b, a, zero), Vec(zero, -c, b))
        across = across * jax.lax.rsqrt(across.dot(across))
        return cls(first.time, first.observer, across, first.sight.cross(across), first.sight)

    def vector(self, x: Lanes, y: Lanes, z: Lanes | float) -> Vec:
        return self.x * x + self.y * y + self.z * z

    def projected(self, direction: Vec) -> tuple[Lanes, Lanes]:
        """Onto the plane that touches the sky here."""
        scale = 1 / direction.dot(self.z)
        return direction.dot(self.x) * scale, direction.dot(self.y) * scale

    def state(self, own: PathState) -> State:
        """Heliocentric."""
        distance, velocity = 1 / own.nearness, self.vector(own.x_rate, own.y_rate, own.z_rate)
        return State(self.observer + self.vector(own.x, own.y, 1.0) * distance, velocity * distance)

    def seen_from(self, own: PathState, time: Lanes, observer: Vec) -> tuple[Lanes, Lanes]:
        there = _along_series(self.state(own), time - self.time)
        return self.projected(light_path(there, observer, Order.FIRST).offset)

    def model_variance(self, own: PathState, time: Lanes) -> Lanes:
        """rad^2, for the planets' pull."""
        wait, model = time - self.time, ConicModel.at(1 / own.nearness)
        return model.covariance(wait, wait) * own.nearness**2


class PathFit(NamedTuple):
    unknowns: PathState
    factor: list[list[Lanes]]  # the columns of F, where the covariance is F F'
    odds: Lanes  # that the later detections are of the first one's object, rather than chance


class PathEllipse(NamedTuple):
    """A forecast in a frame's plane, in rad."""

    x: Lanes
    y: Lanes
    xx: Lanes
    xy: Lanes
    yy: Lanes

    @property
    def determinant(self) -> Lanes:
        return self.xx * self.yy - self.xy**2

    @property
    def log_peak(self) -> Lanes:
        return -jnp.log(TWO_PI * jnp.sqrt(self.determinant))

    @property
    def major_variance(self) -> Lanes:
        return (self.xx + self.yy + jnp.sqrt((self.xx - self.yy) ** 2 + 4 * self.xy**2)) / 2

    @property
    def minor_axis(self) -> tuple[Lanes, Lanes]:
        """A unit vector."""
        turn = jnp.arctan2(2 * self.xy, self.xx - self.yy) / 2
        return -jnp.sin(turn), jnp.cos(turn)

    def chi2(self, x: Lanes, y: Lanes) -> Lanes:
        dx, dy = x - self.x, y - self.y
        return (self.yy * dx**2 - 2 * self.xy * dx * dy + self.xx * dy**2) / self.determinant


def _along_series(state: State, days: Lanes) -> State:
    """Lagrange's f and g to the fifth power of time; the velocity serves the light time alone."""
    (r, v), inverse = state, 1 / state.r.dot(state.r)
    u, p = MU * inverse * jnp.sqrt(inverse), r.dot(v) * inverse
    q = v.dot(v) * inverse - u
    f: list[Scalar] = [
        -1 / 2,
        p / 2,
        (u - 15 * p * p + 3 * q) / 24,
        p * (7 * p * p - u - 3 * q) / 8,
    ]
    g: list[Scalar] = [-1 / 6, p / 4, (u - 45 * p * p + 9 * q) / 120]
    pull = u * days * days
    position = r * (1 + pull * horner(f, days)) + v * (days * (1 + pull * horner(g, days)))
    return State(position, v - r * (u * days))


def _circular_velocity(position: Vec) -> Vec:
    ahead = Vec._make(map(jnp.asarray, _ECLIPTIC_POLE)).cross(position)
    return ahead * jnp.sqrt(MU / (position.norm() * ahead.dot(ahead)))


def typical_of(belt: Belt, frame: PathFrame) -> PathState:
    """The prior's centre. An observer beyond the belt takes it to be as far ahead."""
    along, inside = frame.observer.dot(frame.z), belt.radius**2 - frame.observer.dot(frame.observer)
    nearness = jnp.where(inside > 0, 1 / (jnp.sqrt(along**2 + inside) - along), 1 / belt.radius)
    rate = _circular_velocity(frame.observer + frame.z * (1 / nearness)) * nearness
    zero = jnp.zeros_like(nearness)
    return PathState(zero, zero, rate.dot(frame.x), rate.dot(frame.y), rate.dot(frame.z), nearness)


class _PathProblem(LeastSquares[PathState, PathFit]):
    def __init__(self, points: Point, used: Array, belt: Belt, start: PathState) -> None:
        self.points, self.frame = points, stored(PathFrame.at(row_of(points, 0)))
        frame, self.nearness = self.frame, typical_of(belt, self.frame).nearness
        variance = points.variance + frame.model_variance(start, points.time)
        self.weight = stored(used * jax.lax.rsqrt(variance))
        self.seen = stored(frame.projected(points.sight))
        self.nearness_sigma = self.nearness * belt.nearness_sigma
        self.rate_sigma = self.nearness * belt.speed_sigma * jnp.sqrt(MU / belt.radius)
        # The prior is flat on the sky, so the first detection is evidence of nothing.
        chance = jnp.log(TWO_PI * variance) + points.log_chance.at[0].set(0.0)
        widths = jnp.log(TWO_PI**2 * self.nearness_sigma * self.rate_sigma**3)
        self.log_scale = belt.log_share - widths - total(stored(used * chance))

    def model(self, unknowns: PathState, iteration: Array, fit: PathFit) -> tuple[Array, None]:
        frame, points = self.frame, self.points
        expected = frame.seen_from(unknowns, points.time, points.observer)
        misses = [(own - seen) * self.weight for own, seen in zip(expected, self.seen, strict=True)]
        position, velocity = frame.state(unknowns)
        drift = (velocity - _circular_velocity(position)) * (unknowns.nearness / self.rate_sigma)
        priors = [*drift, (unknowns.nearness - self.nearness) / self.nearness_sigma]
        return jnp.concatenate([*stored(misses), jnp.stack(stored(priors))]), None

    def solve(self, here: Linearized[PathState], fit: PathFit) -> Update:
        columns = [*stored(list(here.slopes)), stored(here.value)]
        *normal, (*gradient, chi2) = stored(
            [[inner(own, other) for other in columns[: k + 1]] for k, own in enumerate(columns)]
        )
        root = Cholesky(stored(Cholesky.of(normal).rows))
        step = stored([-own for own in root.solve(gradient)])
        size = jnp.abs(step[-1]) / (_LONGEST_STEP * here.unknowns.nearness)
        return Update(step, size, working=(root, chi2 + inner(step, gradient)))

    def assess(self, here: Linearized[PathState], update: Update, fit: PathFit) -> PathFit:
        (root, chi2), moved = update.working, map(jnp.add, here.unknowns, update.step)
        log_det = -jnp.log(math.prod(root.inverse_diagonal))
        odds = self.log_scale + log_laplace(chi2, log_det, len(update.step))
        return PathFit(PathState._make(moved), root.inverse_factor(), odds)


def fit_path(
    points: Point, used: Bool[Array, "slots lanes"], belt: Belt, start: PathState
) -> PathFit:
    """`points` are shaped like `used`. The odds are NaN where the fit fails."""
    zero = jnp.zeros_like(start.x)
    blank = PathFit(start, [[zero] * len(start) for _ in start], zero)
    return gauss_newton(_PathProblem(points, used, belt, start), start, blank, _ITERATIONS)


def forecast_point(
    frame: PathFrame, own: PathState, factor: Float[AnyArray, "lanes 6 6"], at: Point
) -> PathEllipse:
    """Where a detection of that time, observer and variance would be."""
    (x, y), slopes = stored(linearize(lambda at_: frame.seen_from(at_, at.time, at.observer), own))
    columns = stored([list(column) for column in factor.transpose(2, 1, 0)])
    dx, dy = (stored([inner(slope, column) for column in columns]) for slope in slopes)
    noise = at.variance + frame.model_variance(own, at.time)
    return stored(PathEllipse(x, y, inner(dx, dx) + noise, inner(dx, dy), inner(dy, dy) + noise))
