"""A conic through a few attributables, with an allowance for the planets, and its evidence.

The first member is the anchor. Arrays over the members are shaped (members, lanes).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from keplink_jax.kernels.constants import MU, TWO_PI
from keplink_jax.kernels.dynamics.light_time import Order, light_time, shifted
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits import prior
from keplink_jax.kernels.fits.drift import ConicModel, Leg
from keplink_jax.kernels.fits.evidence import log_laplace
from keplink_jax.kernels.fits.track import Track
from keplink_jax.kernels.numerics.arrays import Lanes, Scalar
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.gauss_newton import LeastSquares, Linearized, Update, gauss_newton
from keplink_jax.kernels.numerics.lanes import row_of, select
from keplink_jax.kernels.numerics.matrices import Cholesky
from keplink_jax.kernels.numerics.sums import inner, total
from keplink_jax.kernels.numerics.vectors import Vec

ANCHOR = 0  # its place among the members
# Of the distance, and of the circular speed: the two unknowns in which the fit is not linear.
_LONGEST_STEP = 0.4


class SkyState(NamedTuple):
    """The unknowns of Bernstein and Khushalani (2000), for the body when the light left it.

    Positions on the sky are nearly linear in them, however short the arc.
    """

    east: Lanes  # rad from the anchor's line of sight
    north: Lanes
    east_rate: Lanes  # the velocity relative to its observer, over the distance; 1/day
    north_rate: Lanes
    radial_rate: Lanes
    inverse_distance: Lanes  # 1/au

    @classmethod
    def on_sight(cls, anchor: Track, rho: Lanes, velocity: Vec) -> "SkyState":
        motion = (velocity - anchor.sight.q_dot) * (1 / rho)
        return cls(
            east=0 * rho,
            north=0 * rho,
            east_rate=motion.dot(anchor.east),
            north_rate=motion.dot(anchor.north),
            radial_rate=motion.dot(anchor.sight.e),
            inverse_distance=1 / rho,
        )

    def state(self, anchor: Track) -> State:
        """Heliocentric, at the anchor's epoch."""
        rho, sight = 1 / self.inverse_distance, anchor.sight
        direction = anchor.east * self.east + anchor.north * self.north + sight.e
        across = anchor.east * self.east_rate + anchor.north * self.north_rate
        motion = across + sight.e * self.radial_rate
        emitted = State(sight.q + direction * rho, sight.q_dot + motion * rho)
        return shifted(emitted, light_time(rho), Order.FIRST)


class Pulls(NamedTuple):
    """How the planets move each member from the conic.

    Most of that is along its path. As a time it stays true when a fit changes the period.
    """

    days_ahead: Float[Array, "members lanes"]
    aside: State


class Arcs(NamedTuple):
    tracks: Track
    suns: State  # barycentric, at each track's epoch
    used: Float[Array, "members lanes"]  # 0 or 1
    model: ConicModel
    prior_weight: Scalar  # 1 for the prior as it stands, and 0 for none
    # At which the model's error becomes an angle; by default the orbit's own.
    distance: Float[Array, "members lanes"] | None = None
    pulls: Pulls | None = None
    speed_scale: Scalar = 1.0  # as in `prior.py`

    @property
    def anchor(self) -> Track:
        return row_of(self.tracks, ANCHOR)

    @property
    def days(self) -> Float[Array, "members lanes"]:
        return self.tracks.epoch - self.tracks.epoch[ANCHOR]

    @property
    def legs(self) -> Leg:
        days = self.days if self.pulls is None else self.days + self.pulls.days_ahead
        return Leg(days=days, sun_before=row_of(self.suns, ANCHOR), sun_after=self.suns)


class ArcResiduals(NamedTuple):
    """In sigmas."""

    judged: list[Lanes]  # four for each member, and the prior on speed
    distance_prior: Lanes  # steers the fit, but an unusual distance is no fault

    @property
    def chi2(self) -> Lanes:
        return inner(self.judged, self.judged)

    @property
    def cost(self) -> Lanes:
        return self.chi2 + self.distance_prior**2


class Viewing(NamedTuple):
    noise: Cholesky  # of the members' errors in position
    distance: Float[Array, "members lanes"]  # au


def _position_noise(arcs: Arcs, distance: Float[Array, "members lanes"]) -> Cholesky:
    """Each member's own error, and the drift that close epochs share."""
    days, reach = arcs.days, arcs.used / distance

    def element(i: int, j: int) -> Lanes:
        own = arcs.tracks.position_variance[i] if i == j else 0.0
        return arcs.model.covariance(days[i], days[j]) * reach[i] * reach[j] + own

    return Cholesky.of([[element(i, j) for j in range(i + 1)] for i in range(len(arcs.used))])


def arc_residuals(unknowns: SkyState, arcs: Arcs) -> tuple[ArcResiduals, Viewing]:
    state = unknowns.state(arcs.anchor)
    carried = arcs.model.propagate(state, arcs.legs)
    if arcs.pulls is not None:
        carried = jax.tree.map(jnp.add, carried, arcs.pulls.aside)
    sky, distance = arcs.tracks.residuals(carried)
    east, north, first_rate, second_rate = (list(stored(part * arcs.used)) for part in sky)
    noise = _position_noise(
        arcs, jax.lax.stop_gradient(distance) if arcs.distance is None else arcs.distance
    )
    speed = [arcs.prior_weight * part for part in prior.speed_residuals(state, arcs.speed_scale)]
    log_rho = -jnp.log(unknowns.inverse_distance)
    residuals = ArcResiduals(
        judged=[*noise.whiten(east), *noise.whiten(north), *first_rate, *second_rate, *speed],
        distance_prior=arcs.prior_weight * prior.distance_residual(log_rho),
    )
    return residuals, Viewing(noise, distance)


class ArcFit(NamedTuple):
    unknowns: SkyState
    chi2: Lanes
    cost: Lanes  # with the prior on distance
    normal: Cholesky  # of the normal matrix
    log_weight: Lanes  # -log sqrt(det) of the measurements' covariance
    distance: Float[Array, "members lanes"]


@dataclass(frozen=True)
class _ArcProblem(LeastSquares[SkyState, ArcFit]):
    """It keeps the best point that it meets."""

    arcs: Arcs

    def model(self, unknowns: SkyState, *_: object) -> tuple[ArcResiduals, Viewing]:
        return arc_residuals(unknowns, self.arcs)

    def solve(self, here: Linearized[SkyState], _: ArcFit) -> Update:
        slopes, gamma = stored(jax.tree.leaves(here.slopes)), here.unknowns.inverse_distance
        products = stored(total(slope[:, None] * slope for slope in slopes))
        normal = Cholesky.of([list(row) for row in products])
        gradient = stored(-inner(slopes, jax.tree.leaves(here.value)))
        step = SkyState._make(normal.solve(list(gradient)))
        circular_rate = jnp.sqrt(MU * gamma / (1 + gamma)) * gamma  # as if at opposition
        usual_rate = circular_rate * self.arcs.speed_scale
        size = (step.inverse_distance / gamma) ** 2 + (step.radial_rate / usual_rate) ** 2
        return Update(list(step), jnp.sqrt(size) * (1 / _LONGEST_STEP), normal)

    def assess(self, here: Linearized[SkyState], update: Update, fit: ArcFit) -> ArcFit:
        arcs, (noise, distance) = self.arcs, here.extra
        weights = jnp.stack([x**2 for x in noise.inverse_diagonal]) * arcs.tracks.rate_weight
        new = ArcFit(
            unknowns=here.unknowns,
            chi2=here.value.chi2,
            cost=here.value.cost,
            normal=update.working,
            log_weight=total(arcs.used * jnp.log(weights)),
            distance=distance,
        )
        return select(new.cost < fit.cost, new, fit)


def fit_arcs(start: SkyState, arcs: Arcs, iterations: Int[Array, ""] | int) -> ArcFit:
    """The first iteration gives the fit at `start` itself."""
    worst = jnp.full_like(start.east, jnp.inf)
    blank = ArcFit(
        unknowns=start,
        chi2=worst,
        cost=worst,
        normal=Cholesky([[worst] * (i + 1) for i in range(len(start))]),
        log_weight=worst,
        distance=arcs.used * worst,
    )
    return gauss_newton(_ArcProblem(arcs), start, blank, iterations)


def log_evidence(fit: ArcFit, arcs: Arcs) -> Lanes:
    """The log density of the other members' positions and rates, if they are the anchor's object.

    It is `evidence.log_laplace` with the measurements' own normalisation. The prior is flat in the
    four unknowns that the anchor measures, which cancels the anchor's own density.
    """
    gamma = fit.unknowns.inverse_distance
    # To first order, the width in 1 / rho is the same share of it as the width in rho is of rho.
    gamma_sigma = prior.distance_sigma(gamma)
    speed_sigma = prior.speed_sigma(fit.unknowns.state(arcs.anchor).r.norm()) * arcs.speed_scale
    rate_sigma = speed_sigma * gamma
    log_det = -total(jnp.log(x) for x in fit.normal.inverse_diagonal)
    normalisation = fit.log_weight - 2 * math.log(TWO_PI) * total(arcs.used)
    fitting = log_laplace(fit.cost, log_det, len(fit.unknowns))
    return normalisation + fitting - jnp.log(TWO_PI * gamma_sigma * rate_sigma)
