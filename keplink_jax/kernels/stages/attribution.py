"""Carrying an uncertain orbit to a tracklet's epoch: where to look, and how well the two agree."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels import thresholds
from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits.drift import Leg, Model
from keplink_jax.kernels.fits.track import SkyResiduals
from keplink_jax.kernels.gronchi.attribution import k4
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Tree
from keplink_jax.kernels.numerics.derivatives import linearize
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.matrices import Matrix
from keplink_jax.kernels.numerics.sums import inner, total
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages.tracklet_rows import PackedRows, TrackletRow, unpack


class UncertainOrbit(NamedTuple):
    state: Float[AnyArray, "lanes 6"]  # heliocentric
    factor: Float[AnyArray, "lanes 6 6"]  # F, where its covariance is F F'
    epoch: Float[AnyArray, "lanes"]
    sun: Float[AnyArray, "lanes 6"]  # barycentric, at that epoch


class Forecast(NamedTuple):
    """As seen by a tracklet's observer at its epoch."""

    direction: Float[AnyArray, "lanes 3"]  # with light time; its length is 1 to within v / c
    distance: Float[AnyArray, "lanes"]  # au
    velocity: Float[AnyArray, "lanes 3"]  # heliocentric, au/day
    sky_variance: Float[AnyArray, "lanes"]  # rad^2, both coordinates together
    rate_variance: Float[AnyArray, "lanes"]  # (rad/day)^2, likewise


class Attribution(NamedTuple):
    """The last axis is for the rate's errors as they are, then as one bad detection makes them."""

    k4: Float[AnyArray, "lanes 2"]
    log_density: Float[AnyArray, "lanes 2"]  # per steradian and (rad/day)^2


def _route(orbit: UncertainOrbit, row: TrackletRow) -> tuple[Model, Leg]:
    leg = Leg(
        days=row.track.epoch - orbit.epoch,
        sun_before=stored(State.of(orbit.sun)),
        sun_after=row.sun,
    )
    return Model.at(State.of(orbit.state).r.norm()), leg


def _spread(function: Callable[[State], Tree], orbit: UncertainOrbit) -> tuple[Tree, Tree]:
    """A function of the state, and its change along each of the six columns of the factor."""
    centre = stored(list(orbit.state.T))
    factor_rows = stored([list(row) for row in orbit.factor.transpose(1, 2, 0)])

    def displaced(sigmas: list[Array]) -> Tree:
        x, y, z, *velocity = (
            c + inner(row, sigmas) for c, row in zip(centre, factor_rows, strict=True)
        )
        return function(State(Vec(x, y, z), Vec._make(velocity)))

    return linearize(displaced, [jnp.zeros((), orbit.state.dtype)] * len(centre))


def forecast(*, orbit: UncertainOrbit, rows: PackedRows) -> Forecast:
    """Where each orbit is at its row's epoch, and how sure that is from the row's observer."""
    row = unpack(rows)
    (model, leg), sight = _route(orbit, row), row.track.sight
    there, (dr, dv) = _spread(lambda state: model.carry(state, leg), orbit)
    offset = there.r - sight.q
    inverse = jax.lax.rsqrt(offset.dot(offset))
    unit, motion = offset * inverse, (there.v - sight.q_dot) * inverse
    # What the changes dr and dv do to the direction and to its rate, both times the distance.
    across = dr - unit * dr.dot(unit)
    sky_motion = motion - unit * motion.dot(unit)
    swing = dv - unit * dv.dot(unit) - sky_motion * dr.dot(unit) - across * motion.dot(unit)
    drift = 2 * model.covariance(leg.days, leg.days)
    return Forecast(
        direction=stored(light_path(there, sight.q, Order.FIRST).offset * inverse).stack(),
        distance=1 / inverse,
        velocity=stored(there.v).stack(),
        sky_variance=(total(stored(across.dot(across))) + drift) * inverse**2,
        rate_variance=total(stored(swing.dot(swing))) * inverse**2,
    )


def attribute(*, orbit: UncertainOrbit, rows: PackedRows) -> Attribution:
    """The penalty K4 of each row's tracklet against its orbit."""
    row = unpack(rows)
    (model, leg), track = _route(orbit, row), row.track

    def residuals(state: State) -> tuple[SkyResiduals, Lanes]:
        return stored(track.residuals(model.carry(state, leg)))

    (miss, distance), (changes, _) = _spread(residuals, orbit)
    predicted = [[total(stored(a * b)) for b in changes[: i + 1]] for i, a in enumerate(changes)]
    variance = SkyResiduals._make(row[-1] for row in predicted)

    drift = model.covariance(leg.days, leg.days) / distance**2
    bend = thresholds.ELLIPSE_BEND**2 * (variance.east + variance.north) ** 2
    rate_bend = thresholds.RATE_BEND_VARIANCE * (variance.first_rate + variance.second_rate)
    rate = jnp.array([[1.0], [thresholds.BAD_DETECTION_FACTOR**2]]) + rate_bend
    position = jnp.broadcast_to(track.position_variance + drift + bend, rate.shape)
    noise = SkyResiduals(east=position, north=position, first_rate=rate, second_rate=rate)
    measured: Matrix = [[*[0.0] * i, own] for i, own in enumerate(noise)]

    penalty = k4(miss, predicted, measured)
    log_density = -0.5 * penalty.k4 + jnp.log(penalty.peak * track.rate_weight)
    return Attribution(k4=stored(penalty.k4).T, log_density=stored(log_density).T)
