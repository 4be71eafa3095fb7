"""Whether a least-squares orbit's covariance describes the orbits that fit."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from keplink_jax.astrometry.orbit_classes import UNBOUND_SIGMAS, shape_of
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.state import POSITION, STATE_SIZE, Orbit
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.stages.elements import energy_slopes
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.determination.attempts import Attempt
from keplink_jax.orbits.final import FinalOrbits
from keplink_jax.orbits.n_body import ONE_ITERATION, Residuals, fit_groups
from keplink_jax.runtime.groups import Ragged
from keplink_jax.runtime.tiles import Tiled

_ENERGY = Tiled(energy_slopes, lanes=1)
# In the two weakest directions: the orbit itself, both ends of the first, and two diagonals.
_TRIALS = np.array([[0, 0], [1, 0], [-1, 0], [0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]])
_SURELY_LINEAR = 1e-6  # a width whose square no astrometry can show


def _relative_factor(
    distance: Float[np.ndarray, "n"],
    state: Float[np.ndarray, "n 6"],
    factor: Float[np.ndarray, "n 6 6"],
) -> Float[np.ndarray, "n 6 6"]:
    circular = np.sqrt(MU / length(state[:, POSITION]))
    return factor / np.repeat(np.column_stack([distance, circular]), 3, axis=1)[..., None]


def widths(
    distance: Float[np.ndarray, "n"],
    state: Float[np.ndarray, "n 6"],
    factor: Float[np.ndarray, "n 6 6"],
) -> Float[np.ndarray, "n"]:
    """As `thresholds.py` defines them. The distance is from the observer."""
    squares = (_relative_factor(distance, state, factor) ** 2).reshape(-1, 2, 18).sum(axis=2)
    return np.asarray(np.sqrt(squares.max(axis=1)))


def are_linear(
    tracklets: TrackletTable,
    attempts: Sequence[Attempt],
    orbits: FinalOrbits,
    width: Float[np.ndarray, "n"],
) -> Bool[np.ndarray, "n"]:
    """From a few sigmas out, one step of Gauss-Newton must lead back to the orbit."""
    linear = width < _SURELY_LINEAR
    if not len(which := np.flatnonzero(~linear & (width < thresholds.GOOD_WIDTH))):
        return linear
    distance = np.array([own.distance for own in attempts])
    weakest = np.linalg.svd(_relative_factor(distance, orbits.state, orbits.factor)[which]).Vh[
        :, :2
    ]
    offsets = thresholds.TRIED_SIGMAS * _TRIALS @ weakest @ orbits.factor[which].mT
    own = np.repeat(which, len(_TRIALS)).tolist()
    guess = Orbit(orbits.state[own] + np.concatenate(offsets), orbits.epoch[own])
    groups = Ragged.of([attempts[k].members for k in own])
    rejected = Ragged.of([attempts[k].rejected for k in own], bool)
    plan = ONE_ITERATION._replace(prior_weight=thresholds.FIT_PRIOR_WEIGHT)
    fits = fit_groups(tracklets, groups, guess, plan, Residuals, rejected=rejected)
    ends = fits.state.reshape(offsets.shape)
    miss = np.linalg.solve(fits.factor[:: len(_TRIALS)], (ends - ends[:, :1]).mT)
    allowed = thresholds.LINEAR_SIGMAS**2 * orbits.scatter[which]
    linear[which] = (miss**2).sum(axis=1).max(axis=1) < allowed
    return linear


def held_bound(state: Float[np.ndarray, "n"], factor: Float[np.ndarray, "n n"]) -> np.ndarray:
    """The nearest bound state, if the orbit is unbound by too few sigmas to say so.

    Other unknowns may follow the state, and move with it.
    """
    if not shape_of(state[:STATE_SIZE]).inverse_a < 0:
        return state
    energy, slopes = _ENERGY(state=state[None, :STATE_SIZE])
    changes = np.asarray(slopes[0]) @ factor[:STATE_SIZE]
    sigmas = float(energy[0]) / (sigma := np.linalg.norm(changes))
    if sigmas > UNBOUND_SIGMAS:
        return state
    # To about the mean of the part of its distribution that is bound, by a rule for the
    # tail of a Gaussian that is exact at its centre and far out.
    return np.asarray(state - factor @ changes / sigma * (sigmas + 1 / (sigmas + 1.25)))
