"""Carrying an uncertain orbit to a tracklet's epoch: where to look, and how well the two agree."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from keplink_jax.kernels import thresholds
from keplink_jax.kernels.dynamics.light_time import Order, light_path
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits.drift import ConicModel, Leg
from keplink_jax.kernels.fits.track import SkyResiduals
from keplink_jax.kernels.gronchi.attribution import k4
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Tree
from keplink_jax.kernels.numerics.derivatives import linearize
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.numerics.matrices import Matrix
from keplink_jax.kernels.numerics.sums import inner, total
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages.tracklet_rows import PackedRows, TrackletRow, unpack


class UncertainOrbit(NamedTuple):
    anchor: Int[AnyArray, "lanes"]  # the tracklet at whose epoch the state is given
    state: Float[AnyArray, "lanes 6"]  # heliocentric
    factor: Float[AnyArray, "lanes 6 6"]  # F, where its covariance is F F'


class Forecast(NamedTuple):
    """As seen by a tracklet's observer at its epoch."""

    direction: Vec  # a unit vector, with light time
    distance: Lanes  # au
    velocity: Vec  # heliocentric, au/day
    speed: Lanes  # on the sky, rad/day
    sky_variance: Lanes  # rad^2, both coordinates together
    rate_variance: Lanes  # (rad/day)^2, likewise


class Attribution(NamedTuple):
    """The first axis is for the rate's errors as they are, then as one bad detection makes them."""

    k4: Float[Array, "2 lanes"]
    log_density: Float[Array, "2 lanes"]  # per steradian and (rad/day)^2


def _route(packed: PackedRows, orbit: UncertainOrbit, row: TrackletRow) -> tuple[ConicModel, Leg]:
    anchor = unpack(take(packed, jnp.asarray(orbit.anchor)))
    leg = Leg(days=row.track.epoch - anchor.track.epoch, sun_before=anchor.sun, sun_after=row.sun)
    return ConicModel.at(State.of(orbit.state).r.norm()), leg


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


def forecast(packed: PackedRows, orbit: UncertainOrbit, tracklet: Int[Array, "lanes"]) -> Forecast:
    """Where each orbit is at its tracklet's epoch, and how sure that is from that observer."""
    row = unpack(take(packed, tracklet))
    (model, leg), sight = _route(packed, orbit, row), row.track.sight
    there, (dr, dv) = _spread(lambda state: model.propagate(state, leg), orbit)
    offset = there.r - sight.q
    inverse = jax.lax.rsqrt(offset.dot(offset))
    unit, motion = offset * inverse, (there.v - sight.q_dot) * inverse
    # What the changes dr and dv do to the direction and to its rate, both times the distance.
    across = dr - unit * dr.dot(unit)
    sky_motion = motion - unit * motion.dot(unit)
    swing = dv - unit * dv.dot(unit) - sky_motion * dr.dot(unit) - across * motion.dot(unit)
    drift = 2 * model.covariance(leg.days, leg.days)
    seen = light_path(there, sight.q, Order.FIRST).offset
    return Forecast(
        direction=seen * jax.lax.rsqrt(seen.dot(seen)),
        distance=1 / inverse,
        velocity=there.v,
        speed=sky_motion.norm(),
        sky_variance=(total(stored(across.dot(across))) + drift) * inverse**2,
        rate_variance=total(stored(swing.dot(swing))) * inverse**2,
    )


def attribute(
    packed: PackedRows, orbit: UncertainOrbit, tracklet: Int[Array, "lanes"]
) -> Attribution:
    """The penalty K4 of each tracklet against its orbit."""
    row = unpack(take(packed, tracklet))
    (model, leg), track = _route(packed, orbit, row), row.track

    def residuals(state: State) -> tuple[SkyResiduals, Lanes]:
        return stored(track.residuals(model.propagate(state, leg)))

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
    return stored(Attribution(k4=penalty.k4, log_density=log_density))
