"""Each station's clock offset and astrometric sigma, from the confirmed linkages of a run."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int

from keplink_jax.astrometry import solar_system
from keplink_jax.astrometry.timescales import utc_and_tt
from keplink_jax.io.results.link_result import LinkResult
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.constants import ARCSEC, DAY_S, EARTH_RADIUS, EARTH_SPIN
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.fits.differentiable.optimization import fit_parameters, robust_objective
from keplink_jax.kernels.numerics.sphere import length, sky_basis
from keplink_jax.orbits.views import motions_on_sky
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.messages import compiling
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.tables import on_every_device

_ON_THE_GROUND = 1.01 * EARTH_RADIUS  # au; an observer farther out does not turn with the Earth
# Times a station's median absolute residual, which counts as at least so many arcsec: 8 sigma.
_GROSS, _LEAST_MEDIAN = 12.0, 0.01
_CLOCK_UNIT_S = 10.0  # makes the clocks of order one for the optimizer
# Priors that only keep an undetermined station finite: a clock in s, and log(sigma / arcsec).
_CLOCK_PRIOR_S, _LOG_SIGMA_MEAN, _LOG_SIGMA_PRIOR = 100.0, -1.5, 2.0
_STEPS, _STEPS_PER_STATION = 60, 4  # of L-BFGS, which needs a few for each parameter
# Less certain than these, in s and as a share, an estimate would do more harm than the default.
_WORST_CLOCK_ERROR_S, _WORST_SIGMA_ERROR = 3.0, 0.2
# Sigmas: within which two clocks agree, and beyond which even an uncertain offset is real.
_AGREEING_SIGMAS, _CERTAIN_SIGMAS = 2.5, 4.0
_RIDGE = 1e-9  # keeps finite the inverse of what the data leave undetermined


@dataclass
class _Linear(Rows):
    """One row for each coordinate of a detection.

    A clock or a weight moves an orbit far too little for the residuals to stop being linear in it.
    """

    residual: Float[np.ndarray, "rows"]  # arcsec
    orbit_slopes: Float[np.ndarray, "rows 6"]  # orthonormal within each linkage
    rate: Float[np.ndarray, "rows"]  # arcsec per second
    linkage: Int[np.ndarray, "rows"]
    station: Int[np.ndarray, "rows"]


class _StationEstimate(NamedTuple):
    value: Float[np.ndarray, "stations"]
    covariance: Float[np.ndarray, "stations stations"]

    @property
    def error(self) -> Float[np.ndarray, "stations"]:
        return np.sqrt(np.abs(np.diag(self.covariance)))


def _observer_states(mjd_tt: np.ndarray, position: np.ndarray) -> Float[np.ndarray, "n 6"]:
    earth = solar_system.earth_state(mjd_tt)
    offset = position - earth[:, POSITION]
    spin = np.cross([0, 0, EARTH_SPIN], offset) * (length(offset) < _ON_THE_GROUND)[:, None]
    return np.hstack([position, earth[:, VELOCITY] + spin])


def _linearize(result: LinkResult) -> tuple[_Linear, np.ndarray]:
    """And the stations' codes."""
    orbit, seen, codes = result.confirmed_batch()
    if not len(codes):
        raise InputError("the run has no confirmed linkages to calibrate with")
    linkage, _ = np.nonzero(used := np.asarray(seen.used))
    mjd, ra, dec, position = (np.asarray(column)[used] for column in seen[:4])
    planets = on_every_device(solar_system.planets(mjd.min(), mjd.max()))
    across = np.stack(sky_basis(ra, dec)[:2], axis=1)
    sky = motions_on_sky(planets, orbit, linkage, mjd, _observer_states(mjd, position), across)
    place, rate = np.split(sky.computed / ARCSEC, 2, axis=1)
    slopes = np.zeros((*used.shape, 2, sky.slopes.shape[-1]))
    slopes[used] = sky.slopes[:, :2]
    orthonormal = np.linalg.qr(slopes.reshape(len(used), -1, slopes.shape[-1])).Q
    names, station = np.unique(codes[used].astype(str), return_inverse=True)
    linear = _Linear(
        residual=-place.ravel(),
        orbit_slopes=orthonormal[np.repeat(used, 2, axis=1)],
        rate=rate.ravel() / DAY_S,
        linkage=np.repeat(linkage, 2),
        station=np.repeat(station, 2),
    )
    # The search rejects by its default sigmas, which would cut the tails off a noisier station.
    size = np.abs(linear.residual)
    typical = np.array([np.median(size[linear.station == k]) for k in range(len(names))])
    return linear[size < _GROSS * np.maximum(typical[linear.station], _LEAST_MEDIAN)], names


def _model(linear: _Linear, parameters: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The residuals in sigmas once every orbit has adjusted, and the terms that the sigmas add."""
    by_linkage = partial(
        jax.ops.segment_sum, segment_ids=linear.linkage, num_segments=int(linear.linkage.max()) + 1
    )
    log_sigma, clock = parameters["log_sigma"], parameters["clock"] * _CLOCK_UNIT_S
    weight = jnp.exp(-log_sigma)[linear.station]
    residual = (linear.residual + linear.rate * clock[linear.station]) * weight
    slopes = linear.orbit_slopes * weight[:, None]
    normal = by_linkage(slopes[:, :, None] * slopes[:, None]) + _RIDGE * jnp.eye(slopes.shape[1])
    pull = by_linkage(slopes * residual[:, None])
    change = jnp.linalg.solve(normal, pull[..., None]).squeeze(-1)
    # The determinant accounts for the scatter that the orbits absorb (restricted likelihood).
    penalty = log_sigma[linear.station].sum() + 0.5 * jnp.linalg.slogdet(normal).logabsdet.sum()
    clock_prior = ((clock / _CLOCK_PRIOR_S) ** 2).sum()
    sigma_prior = (((log_sigma - _LOG_SIGMA_MEAN) / _LOG_SIGMA_PRIOR) ** 2).sum()
    adjusted = residual - (slopes * change[linear.linkage]).sum(axis=1)
    return adjusted, penalty + 0.5 * (clock_prior + sigma_prior)


def _estimate(linear: _Linear, count: int) -> dict[str, _StationEstimate]:
    """The model's parameters, each with the inverse of its own block of the Hessian."""
    squares = np.bincount(linear.station, linear.residual**2, count)
    # The start is a logarithm, so exact data get a milliarcsecond.
    scatter = np.sqrt(squares / np.bincount(linear.station, minlength=count) + 1e-6)
    model, start = partial(_model, linear), {"clock": np.zeros(count), "log_sigma": np.log(scatter)}
    best = fit_parameters(model, start, steps=_STEPS + _STEPS_PER_STATION * count).parameters
    gradient = jax.grad(robust_objective(model))

    def covariance(name: str) -> np.ndarray:
        def own_gradient(part: jax.Array) -> jax.Array:
            return gradient({**best, name: part})[name]

        # A column at a time, since all at once would take the memory of `count` models.
        def column(direction: jax.Array) -> jax.Array:
            _, change = jax.jvp(own_gradient, (best[name],), (direction,))
            return change

        return np.linalg.inv(jax.lax.map(column, jnp.eye(count)))

    return {name: _StationEstimate(np.asarray(best[name]), covariance(name)) for name in best}


def _reference(clock: _StationEstimate) -> Float[np.ndarray, "stations"]:
    """Weights of the stations whose mean clock counts as right: the largest group that agrees.

    Shifting every clock alike only moves the objects along their orbits, so the data give
    differences alone.
    """
    offset, variance = clock.value, np.diag(clock.covariance)
    apart = variance[:, None] + variance - 2 * clock.covariance  # the variance of each difference
    to_others = np.where(np.eye(len(offset), dtype=bool), np.inf, apart)
    tie = 1 / (to_others.min(axis=1) + _RIDGE) if len(offset) > 1 else np.ones(1)
    # The geometric mean of how well a clock is tied to one other, and to all the others.
    precision = np.maximum(tie * np.diag(np.linalg.inv(clock.covariance)), 0) ** 0.5
    alike = (offset[:, None] - offset) ** 2 <= _AGREEING_SIGMAS**2 * apart + 1e-12  # for itself
    agree = alike & (apart < 2 * _WORST_CLOCK_ERROR_S**2)
    weights = agree[np.lexsort((precision, agree.sum(axis=1)))[-1]] * precision
    return weights / weights.sum()


def _applied_offsets(result: LinkResult, names: np.ndarray) -> np.ndarray:
    """What a station file had already taken off the clocks of this run, in seconds."""
    recorded, used, codes = (
        result.residuals[name].to_numpy() for name in ("mjd_utc", "mjd_tt", "station")
    )
    seconds = np.round((utc_and_tt(recorded, "utc").tt - used) * DAY_S, 4)
    return np.array([np.median(seconds[codes == name]) for name in names])


def calibrate(result: LinkResult) -> pa.Table:
    """A station file. What the data cannot determine is left empty, and named under `note`."""
    linear, names = _linearize(result)
    count = len(names)
    with compiling():  # which is most of this wait: the model is built for its data
        found = _estimate(linear, count)
    scaled = found["clock"]
    raw = _StationEstimate(scaled.value * _CLOCK_UNIT_S, scaled.covariance * _CLOCK_UNIT_S**2)
    weights = _reference(raw)
    relative = np.eye(count) - weights
    clock = _StationEstimate(relative @ raw.value, relative @ raw.covariance @ relative.T)
    sigma, relative_error = np.exp(found["log_sigma"].value), found["log_sigma"].error

    alone = weights == 1
    certain = np.abs(clock.value) > _CERTAIN_SIGMAS * clock.error
    timed = ((clock.error < _WORST_CLOCK_ERROR_S) | certain) & ~alone
    weighed = relative_error < _WORST_SIGMA_ERROR
    notes = {
        "clock undetermined: taken as the reference": alone,
        "clock undetermined: too few or too slow objects": ~timed & ~alone,
        "sigma undetermined: too few detections": ~weighed,
    }
    offsets = np.where(timed, clock.value, np.nan) + _applied_offsets(result, names)
    return make_table(
        {
            "station": names,
            "n_observations": (np.bincount(linear.station, minlength=count) + 1) // 2,
            "clock_offset_s": offsets,
            "clock_error_s": np.where(alone, np.nan, clock.error),
            "sigma_arcsec": np.where(weighed, sigma, np.nan),
            "sigma_error_arcsec": sigma * relative_error,
            "note": ["; ".join(text for text in notes if notes[text][k]) for k in range(count)],
            "format_version": np.full(count, FORMAT_VERSION),
        }
    )
