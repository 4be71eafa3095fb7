"""Each station's clock offset and astrometric sigma, from the confirmed linkages of a run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa

from keplink_jax.astrometry import ephemeris
from keplink_jax.astrometry.sky import length
from keplink_jax.astrometry.timescales import utc_and_tt
from keplink_jax.errors import InputError
from keplink_jax.io.result import LinkResult
from keplink_jax.io.tables import make_table
from keplink_jax.io.versions import FORMAT_VERSION
from keplink_jax.kernels.constants import ARCSEC, DAY_S, EARTH_RADIUS
from keplink_jax.kernels.listing import sky_slopes
from keplink_jax.kernels.optimization import fit_parameters, robust_objective
from keplink_jax.search.tiles import Tiled, on_every_device

_SLOPES, _SLOTS = Tiled(sky_slopes, 16, common=1), 32
_EARTH_SPIN = 6.300387  # rad/day
_CLOCK_UNIT_S, _CLOCK_PRIOR_S = 10.0, 100.0
_WORST_CLOCK_ERROR_S, _WORST_SIGMA_ERROR = 3.0, 0.2
_GROSS = 12.0  # median absolute residuals of the station


class _Linear(NamedTuple):
    """One row per coordinate of a detection, in arcsec."""

    residual: np.ndarray
    orbit_slopes: np.ndarray  # orthonormal within each linkage
    rate: np.ndarray  # per second
    linkage: np.ndarray
    station: np.ndarray


def _linearize(result: LinkResult) -> tuple[_Linear, np.ndarray]:
    """A clock or a weight moves an orbit far less than it takes for the residuals to stop being linear in it."""
    orbit, seen, codes = result.confirmed_batch()
    if not len(codes):
        raise InputError("the run has no confirmed linkages to calibrate with")
    mjd, observer = np.asarray(seen.mjd_tt), np.asarray(seen.observer_position)
    earth = ephemeris.earth_state(mjd.ravel()).reshape(*mjd.shape, 6)
    offset = observer - earth[..., :3]
    velocity = (
        earth[..., 3:] + np.cross([0, 0, _EARTH_SPIN], offset) * (length(offset) < 1.01 * EARTH_RADIUS)[..., None]
    )
    planets = on_every_device(ephemeris.planets(mjd.min(), mjd.max()))
    found = np.zeros((*mjd.shape, 2, 8))
    for start in range(0, mjd.shape[1], _SLOTS):
        lanes = np.flatnonzero(seen.used[:, start])
        at = np.ix_(lanes, np.minimum(start + np.arange(_SLOTS), mjd.shape[1] - 1))
        found[at] = _SLOPES(planets, orbit.state[lanes], orbit.epoch[lanes], mjd[at], observer[at], velocity[at])
    found[..., 0] = (np.stack([seen.ra, seen.dec], axis=-1) - found[..., 0] + np.pi) % (2 * np.pi) - np.pi
    found *= np.stack([np.cos(seen.dec), np.ones_like(mjd)], axis=-1)[..., None] * seen.used[..., None, None] / ARCSEC
    found[..., 1:7] = np.linalg.qr(found[..., 1:7].reshape(len(mjd), -1, 6))[0].reshape(*mjd.shape, 2, 6)
    names, station = np.unique(codes[seen.used].astype(str), return_inverse=True)
    rows, station = found[seen.used].reshape(-1, 8), np.repeat(station, 2)
    linear = _Linear(rows[:, 0], rows[:, 1:7], rows[:, 7] / DAY_S, np.repeat(np.nonzero(seen.used)[0], 2), station)
    # The search rejects by its default sigmas, which would cut the tails off a station noisier than those.
    typical = np.array([np.median(np.abs(linear.residual[station == k])) for k in range(len(names))])
    sane = np.abs(linear.residual) < _GROSS * np.maximum(typical[station], 0.01)
    return _Linear(*(column[sane] for column in linear)), names


def _reference(offset: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Weights of the stations whose mean clock counts as right: the largest group that agrees.

    Shifting every clock alike only moves the objects along their orbits, so the data give differences alone.
    """
    variance = np.diag(covariance)
    apart = variance[:, None] + variance - 2 * covariance
    precision = (
        1 / (np.where(np.eye(len(offset)) > 0, np.inf, apart).min(axis=1) + 1e-9) if len(offset) > 1 else np.ones(1)
    )
    precision = np.maximum(precision * np.diag(np.linalg.inv(covariance)), 0) ** 0.5
    agree = ((offset[:, None] - offset) ** 2 <= 6.25 * apart + 1e-12) & (apart < 2 * _WORST_CLOCK_ERROR_S**2)
    weights = agree[np.lexsort((precision, agree.sum(axis=1)))[-1]] * precision
    return weights / weights.sum()


def calibrate(result: LinkResult) -> pa.Table:
    """A station file. What the data cannot determine is left empty, and named in the column `note`."""
    linear, names = _linearize(result)
    count, linkages = len(names), int(linear.linkage.max()) + 1

    def model(parameters: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        log_sigma, clock = parameters["log_sigma"], parameters["clock"] * _CLOCK_UNIT_S
        weight = jnp.exp(-log_sigma)[linear.station]
        residual = (linear.residual + linear.rate * clock[linear.station]) * weight
        slopes = linear.orbit_slopes * weight[:, None]
        normal = jax.ops.segment_sum(slopes[:, :, None] * slopes[:, None], linear.linkage, linkages) + 1e-9 * jnp.eye(6)
        pull = jax.ops.segment_sum(slopes * residual[:, None], linear.linkage, linkages)
        change = jnp.linalg.solve(normal, pull[..., None])[..., 0]
        # The determinant accounts for the scatter that the orbits absorb (restricted maximum likelihood).
        penalty = log_sigma[linear.station].sum() + 0.5 * jnp.linalg.slogdet(normal)[1].sum()
        priors = ((clock / _CLOCK_PRIOR_S) ** 2).sum() + (((log_sigma + 1.5) / 2) ** 2).sum()
        return residual - (slopes * change[linear.linkage]).sum(axis=1), penalty + 0.5 * priors

    scatter = np.sqrt(
        np.bincount(linear.station, linear.residual**2, count) / np.bincount(linear.station, minlength=count) + 1e-6
    )
    best: Any = fit_parameters(
        model, {"clock": np.zeros(count), "log_sigma": np.log(scatter)}, steps=60 + 4 * count
    ).parameters
    gradient = jax.grad(robust_objective(model, None))

    def covariance_of(name: str) -> np.ndarray:
        def column(direction: jax.Array) -> jax.Array:
            return jax.jvp(lambda part: gradient({**best, name: part})[name], (best[name],), (direction,))[1]

        return np.linalg.inv(jax.lax.map(column, jnp.eye(count)))

    sigma, sigma_error = np.exp(best["log_sigma"]), np.sqrt(np.abs(np.diag(covariance_of("log_sigma"))))
    raw, covariance = np.asarray(best["clock"]) * _CLOCK_UNIT_S, covariance_of("clock") * _CLOCK_UNIT_S**2
    weights = _reference(raw, covariance)
    relative = np.eye(count) - weights
    clock, clock_error = relative @ raw, np.sqrt(np.abs(np.diag(relative @ covariance @ relative.T)))
    alone = weights == 1
    timed = ((clock_error < _WORST_CLOCK_ERROR_S) | (np.abs(clock) > 4 * clock_error)) & ~alone
    weighed = sigma_error < _WORST_SIGMA_ERROR
    notes = [
        (alone, "clock undetermined: taken as the reference"),
        (~timed & ~alone, "clock undetermined: too few or too slow objects"),
        (~weighed, "sigma undetermined: too few detections"),
    ]
    return make_table(
        {
            "station": names,
            "n_observations": (np.bincount(linear.station, minlength=count) + 1) // 2,
            "clock_offset_s": np.where(timed, clock, np.nan) + _applied_offsets(result, names),
            "clock_error_s": np.where(alone, np.nan, clock_error),
            "sigma_arcsec": np.where(weighed, sigma, np.nan),
            "sigma_error_arcsec": sigma * sigma_error,
            "note": ["; ".join(text for marked, text in notes if marked[k]) for k in range(count)],
            "format_version": np.full(count, FORMAT_VERSION),
        }
    )


def _applied_offsets(result: LinkResult, names: np.ndarray) -> np.ndarray:
    """What a station file had already taken off the clocks of this run."""
    recorded, used, codes = (result.residuals[name].to_numpy() for name in ("mjd_utc", "mjd_tt", "station"))
    seconds = np.round((utc_and_tt(recorded, "utc")[1] - used) * DAY_S, 4)
    return np.array([np.median(seconds[codes == name]) for name in names])
