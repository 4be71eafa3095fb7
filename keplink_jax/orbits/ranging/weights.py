"""How likely the orbits of a trial are, by their fit and by how common they are.

A density here is for unit steps in log distance and in `RADIAL_RATE`, in which a volume of phase
space goes as the sixth power of the distance. The errors' own scale is taken to be uncertain, as in
Student's t: otherwise one poor detection would make a body a few Earth radii away the best fit.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.photometry import dimming
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.fits.population import INTERSTELLAR, INTERSTELLAR_SPEED, POPULATIONS
from keplink_jax.kernels.fits.ranging import INVERSE_RHO, MEASURED, RADIAL_RATE
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.orbits.ranging.arcs import RangingArcs
from keplink_jax.orbits.ranging.trials import Trials, radial_rate_sigma, states_of
from keplink_jax.orbits.thresholds import TRUST_IN_ERRORS

# The edges of a trial's cells in radial speed: evenly over the bound orbits, in steps of a twelfth
# of the circular speed at most; and about its best fit, in sigmas.
_OVER_THE_BOUND, _ABOUT_THE_FIT = np.linspace(-1, 1, 33), np.sinh(np.linspace(-2.5, 2.5, 16))
_VOID = -1e3  # stands for the logarithm of nothing, and is far below that of any density
_USUAL_MAGNITUDE = 21.0  # in V, where none is given: near the limit of most surveys
_WIDEST_AXIS = 1e5  # au; any wider orbit counts as unbound


class Cells(NamedTuple):
    """Of each trial, along the radial speed."""

    edges: Float[np.ndarray, "n cells+1"]  # in sigmas of the trial's fit
    log_density: Float[np.ndarray, "n cells"]  # for one such sigma

    @property
    def log_total(self) -> Float[np.ndarray, "n"]:
        peak = self.log_density.max(axis=1, keepdims=True)
        total = (np.exp(self.log_density - peak) * np.diff(self.edges, axis=1)).sum(axis=1)
        return np.asarray(peak[:, 0] + np.log(np.maximum(total, 1e-300)))


def _log_abundance(state: np.ndarray, observer: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """Of bodies that look so bright, for each magnitude and each unit of position and velocity."""
    h = np.nan_to_num(magnitude, nan=_USUAL_MAGNITUDE) - dimming(state[..., POSITION], observer)
    inverse_a, e, cos_tilt, q = shape_of(state)
    log_a, bound = -np.log(np.maximum(inverse_a, 1 / _WIDEST_AXIS)), np.zeros(h.shape)
    per_volume = -1.5 * (log_a + np.log(MU)) - np.log(4 * np.pi**3)
    for kind in POPULATIONS.values():
        own = kind.sizes.log_count(h) + kind.log_density(log_a, e**2, 1 - cos_tilt) + per_volume
        bound += np.where((q >= kind.perihelia[0]) & (q < kind.perihelia[1]), np.exp(own), 0.0)
    # Student's t of one degree, so that a good orbit of any speed can outweigh it.
    excess = np.maximum(-MU * inverse_a, 0) / INTERSTELLAR_SPEED**2
    volume = np.pi**2 * INTERSTELLAR_SPEED**3 * (1 + excess) ** 2
    unbound = np.exp(INTERSTELLAR.log_count(h)) / volume
    return np.asarray(np.log(np.where(inverse_a > 1 / _WIDEST_AXIS, bound, 0.0) + unbound))


def error_scale(arcs: RangingArcs, trials: Trials) -> Float[np.ndarray, "n"]:
    """How many times as large as stated the errors are, if each trial's orbit is right."""
    freedom = TRUST_IN_ERRORS + arcs.freedom[trials.arc]
    return np.asarray(np.sqrt((TRUST_IN_ERRORS + trials.chi2) / freedom))


def log_density(
    arcs: RangingArcs,
    trials: Trials,
    unknowns: Float[np.ndarray, "n k 6"],
    chi2: Float[np.ndarray, "n k"],
) -> Float[np.ndarray, "n k"]:
    """Of k orbits near each trial's, whatever their four measured unknowns."""
    arc = trials.arc[:, None]
    with np.errstate(all="ignore"):  # a trial whose orbit hits the Earth is NaN
        state, observer = states_of(arcs, arc, unknowns), arcs.frame.origin[arc, POSITION]
        common = _log_abundance(state, np.asarray(observer), arcs.magnitude[arc])
        measured = np.log(np.diagonal(trials.factor, axis1=1, axis2=2)[:, None, MEASURED]).sum(-1)
        fit = -(TRUST_IN_ERRORS + arcs.freedom[arc]) / 2 * np.log1p(chi2 / TRUST_IN_ERRORS)
        total = common + measured + fit - 6 * np.log(unknowns[..., INVERSE_RHO])
    return np.asarray(np.fmax(total, _VOID))


def along_the_speed(trials: Trials, sigmas: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k 6"]:
    """The unknowns that fit best at other radial speeds."""
    return trials.unknowns[:, None] + sigmas[..., None] * trials.factor[:, None, :, RADIAL_RATE]


def speed_cells(arcs: RangingArcs, trials: Trials) -> Cells:
    """For trials whose distance was fixed and whose speed was not."""
    with np.errstate(all="ignore"):
        ends = along_the_speed(trials, np.array([[0.0, 1.0]]))
        here, beside = states_of(arcs, trials.arc[:, None], ends).swapaxes(0, 1)
        velocity, change = here[:, VELOCITY], (beside - here)[:, VELOCITY]
        slowest = -dot(velocity, change) / dot(change, change)
        least_speed = length(velocity + slowest[:, None] * change)
        spare = 2 * MU / length(here[:, POSITION]) - least_speed**2
        reach = np.sqrt(np.maximum(spare, 0)) / length(change)
        bound = np.nan_to_num(slowest[:, None] + reach[:, None] * _OVER_THE_BOUND)
        about = np.broadcast_to(_ABOUT_THE_FIT, (len(trials), len(_ABOUT_THE_FIT)))
        edges = np.sort(np.hstack([bound, about]), axis=1)

        sigmas = (edges[:, 1:] + edges[:, :-1]) / 2
        unknowns = along_the_speed(trials, sigmas)
        # The fit's own prior on the speed is no evidence, and comes off again.
        squares = unknowns[..., RADIAL_RATE] ** 2 - trials.unknowns[:, RADIAL_RATE, None] ** 2
        prior_chi2 = squares / radial_rate_sigma(trials.unknowns)[:, None] ** 2
        chi2 = np.maximum(trials.chi2[:, None] + sigmas**2 - prior_chi2, 0)
        step = np.nan_to_num(np.log(trials.factor[:, RADIAL_RATE, RADIAL_RATE, None]), neginf=0)
    return Cells(edges, log_density(arcs, trials, unknowns, chi2) + step)
