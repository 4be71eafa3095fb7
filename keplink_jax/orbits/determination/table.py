"""From verdicts on objects to the rows of `keplink fit`."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int
from scipy.special import ndtr

from keplink_jax.astrometry.centres import centres_of
from keplink_jax.astrometry.non_gravitational import ForceModel
from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.astrometry.sample_orbits import SampleOrbits, weighted_quantiles
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.results.mpc import BETWEEN_NAMES
from keplink_jax.io.results.orbit_columns import (
    ELEMENTS,
    FORCES,
    covariance_columns,
    force_columns,
    range_columns,
)
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.constants import NEAR_EARTH_AU
from keplink_jax.kernels.dynamics.non_gravitational import AS_STRENGTHS, STRENGTHS, UNKNOWNS
from keplink_jax.kernels.dynamics.planets import PrecisePlanets
from keplink_jax.kernels.dynamics.state import STATE_SIZE, Orbit
from keplink_jax.orbits.description import describe_arcs, describe_orbits
from keplink_jax.orbits.determination.residuals import SkyMisses
from keplink_jax.orbits.determination.verdicts import Quality, Verdict
from keplink_jax.orbits.moid import earth_moids
from keplink_jax.orbits.precise.paths import paths_of
from keplink_jax.orbits.views import stacked, views_of
from keplink_jax.runtime.groups import Ragged

_ONE_SIGMA, _RANGE = 0.683, (0.025, 0.975)  # shares of the weight
_RANGED = (("a", "_au"), ("e", ""), ("i", "_deg"), ("q", "_au"))  # elements, with their units
_ENDS = [f"{name}_{end}{unit}" for name, unit in _RANGED for end in ("low", "high")]


def _spread_out(
    columns: dict[str, np.ndarray], rows: Int[np.ndarray, "some"], count: int
) -> dict[str, np.ndarray]:
    """With NaN in the other rows."""
    whole = {name: np.full(count, np.nan) for name in columns}
    for name, values in columns.items():
        whole[name][rows] = values
    return whole


def _states_at(planets: PrecisePlanets, orbits: Orbit, epoch: np.ndarray) -> np.ndarray:
    return views_of(planets, orbits, np.arange(len(epoch)), epoch).state


def _orbits_of(fitted: Sequence[Verdict]) -> tuple[Orbit, Float[np.ndarray, "n unknowns unknowns"]]:
    """With all the unknowns of a final fit. A factor is zero for an orbit drawn from a range."""
    unknowns, factor = (
        np.zeros((len(fitted), UNKNOWNS)),
        np.zeros((len(fitted), UNKNOWNS, UNKNOWNS)),
    )
    unknowns[:, :STATE_SIZE], epochs = stacked([own.orbit for own in fitted if own.orbit])
    for k, own in enumerate(fitted):
        if own.final:
            unknowns[k], factor[k] = own.final.orbit.state, own.final.factor
        elif own.factor is not None:
            factor[k, :STATE_SIZE, :STATE_SIZE] = own.factor
    return Orbit(unknowns, epochs), factor


def _at_epoch(
    tracklets: TrackletTable,
    planets: PrecisePlanets,
    fitted: Sequence[Verdict],
    epoch: float | None,
) -> tuple[Orbit, Float[np.ndarray, "n 9 unknowns"]]:
    """The states and then A1 to A3, with their factors."""
    orbit, factor = _orbits_of(fitted)
    if epoch is None:
        rows = np.array([own.kept.rows[len(own.kept.rows) // 2] for own in fitted], np.int64)
        is_drawn = [own.factor is None for own in fitted]
        epochs = np.where(is_drawn, tracklets.stated.mjd_tt[rows], orbit.epoch)
    else:
        epochs = np.full(len(fitted), float(epoch))
    values, spread = np.asarray(orbit.state @ AS_STRENGTHS.T), AS_STRENGTHS @ factor
    if len(moved := np.flatnonzero(epochs != orbit.epoch)):
        state, slopes = paths_of(planets, orbit, moved, epochs[moved])
        values[moved, :STATE_SIZE], spread[moved, :STATE_SIZE] = state, slopes @ factor[moved]
    return Orbit(values, epochs), spread


def _range_row(
    samples: SampleOrbits, states: Float[np.ndarray, "draws 6"], quoted: Float[np.ndarray, "6"]
) -> dict[str, float]:
    """`states` are the samples at the quoted one's epoch. A sigma holds 68% about that one."""
    left = np.isfinite(states).all(axis=1)
    if not (left.any() and np.isfinite(quoted).all()):
        return {}
    states, weight = states[left], samples.weight[left] / samples.weight[left].sum()
    shape = shape_of(np.vstack([quoted, states]))
    # An unbound orbit counts as wider than any bound one.
    axis = 1 / np.where(
        shape.inverse_a[0] > 0, np.maximum(shape.inverse_a, 1e-300), shape.inverse_a
    )
    elements = (axis, shape.e, np.degrees(np.arccos(shape.cos_tilt)), shape.q)
    offsets = (states - quoted).T * np.sqrt(weight)
    row = {name: own[0] for name, own in covariance_columns(offsets[None]).items()}
    for (name, unit), (centre, *rest) in zip(_RANGED, elements, strict=True):
        own = np.array(rest)
        (row[f"sigma_{name}{unit}"],) = weighted_quantiles(abs(own - centre), weight, [_ONE_SIGMA])
        ends = weighted_quantiles(own, weight, _RANGE)
        row[f"{name}_low{unit}"], row[f"{name}_high{unit}"] = np.where(ends < 1e9, ends, np.nan)
    return row | {"neo_probability": weight[shape.q[1:] < NEAR_EARTH_AU].sum()}


def _add_ranges(
    planets: PrecisePlanets,
    fitted: Sequence[Verdict],
    orbit: Orbit,
    columns: dict[str, np.ndarray],
) -> None:
    """Into the columns' own arrays. An ambiguous orbit keeps the sigmas of its solution."""
    sampled = {k: own.samples for k, own in enumerate(fitted) if own.samples}
    count = np.array([len(own.weight) for own in sampled.values()], np.int64)
    draws = stacked([own.orbits for own in sampled.values()])
    states = _states_at(planets, draws, np.repeat(orbit.epoch[list(sampled)], count))
    for (k, samples), own in zip(sampled.items(), np.split(states, np.cumsum(count)), strict=False):
        for name, value in _range_row(samples, own, np.asarray(orbit.state[k])).items():
            if fitted[k].factor is None or not name.startswith(("sigma_", "cov_")):
                columns[name][k] = value


def _second_columns(
    planets: PrecisePlanets, fitted: Sequence[Verdict], epochs: np.ndarray
) -> dict[str, np.ndarray]:
    rows = np.flatnonzero([own.second is not None for own in fitted])
    seconds = stacked([own.second for own in fitted if own.second])
    described = describe_orbits(Orbit(_states_at(planets, seconds, epochs[rows]), epochs[rows]))
    columns = {f"second_{name}": described[name] for name in (*ELEMENTS, "q_au")}
    chance = np.array([own.second_probability for own in fitted])
    return _spread_out(columns, rows, len(fitted)) | {"second_probability": np.round(chance, 4)}


def fit_rows(
    tracklets: TrackletTable,
    planets: PrecisePlanets,
    objects: dict[str, np.ndarray],
    verdicts: Sequence[Verdict],
    misses: SkyMisses,
    epoch: float | None,
) -> pa.Table:
    """`objects` are the tracklets under each name. See `fit` for the epoch."""
    rows = np.flatnonzero([own.orbit is not None for own in verdicts])
    fitted = [own for own in verdicts if own.orbit]
    members = [np.unique(own.kept.tracklet) for own in verdicts]
    arcs = describe_arcs(tracklets, Ragged.of(members))
    (values, epochs), factor = _at_epoch(tracklets, planets, fitted, epoch)
    orbit = Orbit(values[:, :STATE_SIZE], epochs)
    described = describe_orbits(orbit, factor[:, :STATE_SIZE])
    with np.errstate(divide="ignore", invalid="ignore"):
        near = ndtr((NEAR_EARTH_AU - described["q_au"]) / described["sigma_q_au"])
    ends = {name: np.full(len(rows), np.nan) for name in _ENDS}
    _add_ranges(planets, fitted, orbit, described | ends | {"neo_probability": near})

    rejected = arcs["n_observations"][rows] - [len(own.kept.rows) for own in fitted]
    first = {"rms_arcsec": misses.rms_arcsec[rows], "n_rejected": rejected, **described}
    later = {"h_mag": misses.h_mag[rows], "neo_probability": np.round(near, 4), **ends}
    later |= _second_columns(planets, fitted, np.asarray(orbit.epoch))

    converged = np.zeros(len(verdicts), bool)
    reason = np.array([own.reason for own in verdicts], object)
    converged[rows] = np.isfinite(orbit.state).all(axis=1)
    reason[rows[~converged[rows]]] = "the orbit hits the Sun or a planet before that epoch"
    quality = np.where(converged, [own.quality for own in verdicts], Quality.UNDETERMINED)
    centre, names = np.full(len(verdicts), "", object), tracklets.name
    factors = [np.zeros((6, 6)) if own.factor is None else own.factor for own in fitted]
    during_arc = stacked([own.orbit for own in fitted if own.orbit])
    centre[rows] = centres_of(during_arc, np.reshape(factors, (-1, 6, 6)))
    forces = np.full(len(verdicts), "", object)
    forces[rows] = [str(own.final.model if own.final else ForceModel.GRAVITY) for own in fitted]
    last = {
        "moid_au": earth_moids(orbit),
        **force_columns(np.asarray(values[:, STRENGTHS]), factor),
    }
    left_out = [
        BETWEEN_NAMES.join(names[np.setdiff1d(*own)])
        for own in zip(objects.values(), members, strict=True)
    ]
    # Later columns go last, so that the released ones keep their places.
    return make_table(
        {
            "object": np.array(list(objects), object),
            "converged": converged,
            **arcs,
            **_spread_out(first, rows, len(verdicts)),
            "reason": reason,
            "format_version": np.full(len(verdicts), FORMAT_VERSION),
            "quality": quality,
            "left_out": np.array(left_out, object),
            **_spread_out(later, rows, len(verdicts)),
            **range_columns([own.samples for own in verdicts]),
            "centre": centre,
            FORCES: forces,
            **_spread_out(last, rows, len(verdicts)),
        }
    )
