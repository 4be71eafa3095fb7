"""How likely the orbits of a rung are, by their fit and by how common they are.

A density here is for unit steps in log distance and in `RECESSION`, in which a volume of phase
space goes as the sixth power of the distance. The errors' own scale is taken to be uncertain, as in
Student's t: otherwise one poor detection would make a body a few Earth radii away the best fit.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.kernels.constants import MU
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.fits.ranging import MEASURED, NEARNESS, RECESSION
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.orbits.ranging.arcs import Arcs
from keplink_jax.orbits.ranging.census import log_abundance
from keplink_jax.orbits.ranging.rungs import Rungs, recession_hold, states_of
from keplink_jax.orbits.thresholds import TRUST_IN_ERRORS

# The edges of a rung's cells in radial speed: evenly over the bound orbits, in steps of a twelfth
# of the circular speed at most; and about its best fit, in sigmas.
_OVER_THE_BOUND, _ABOUT_THE_FIT = np.linspace(-1, 1, 33), np.sinh(np.linspace(-2.5, 2.5, 16))
_VOID = -1e3  # stands for the logarithm of nothing, and is far below that of any density


class Cells(NamedTuple):
    """Of each rung, along the radial speed."""

    edges: Float[np.ndarray, "n cells+1"]  # in sigmas of the rung's fit
    log_density: Float[np.ndarray, "n cells"]  # for one such sigma

    @property
    def log_total(self) -> Float[np.ndarray, "n"]:
        peak = self.log_density.max(axis=1, keepdims=True)
        total = (np.exp(self.log_density - peak) * np.diff(self.edges, axis=1)).sum(axis=1)
        return np.asarray(peak[:, 0] + np.log(np.maximum(total, 1e-300)))


def error_scale(arcs: Arcs, rungs: Rungs) -> Float[np.ndarray, "n"]:
    """How many times as large as stated the errors are, if each rung's orbit is right."""
    return np.asarray(
        np.sqrt((TRUST_IN_ERRORS + rungs.chi2) / (TRUST_IN_ERRORS + arcs.freedom[rungs.arc]))
    )


def log_density(
    arcs: Arcs, rungs: Rungs, unknowns: Float[np.ndarray, "n k 6"], chi2: Float[np.ndarray, "n k"]
) -> Float[np.ndarray, "n k"]:
    """Of k orbits near each rung's, whatever their four measured unknowns."""
    arc = rungs.arc[:, None]
    with np.errstate(all="ignore"):  # a rung whose orbit hits the Earth is NaN
        state, observer = states_of(arcs, arc, unknowns), arcs.frame.origin[arc, POSITION]
        common = log_abundance(state, np.asarray(observer), arcs.magnitude[arc])
        measured = np.log(np.diagonal(rungs.factor, axis1=1, axis2=2)[:, None, MEASURED]).sum(-1)
        fit = -(TRUST_IN_ERRORS + arcs.freedom[arc]) / 2 * np.log1p(chi2 / TRUST_IN_ERRORS)
        total = common + measured + fit - 6 * np.log(unknowns[..., NEARNESS])
    return np.asarray(np.fmax(total, _VOID))


def along_the_speed(rungs: Rungs, sigmas: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k 6"]:
    """The unknowns that fit best at other radial speeds."""
    return rungs.unknowns[:, None] + sigmas[..., None] * rungs.factor[:, None, :, RECESSION]


def speed_cells(arcs: Arcs, rungs: Rungs) -> Cells:
    """For rungs whose distance was fixed and whose speed was not."""
    with np.errstate(all="ignore"):
        ends = along_the_speed(rungs, np.array([[0.0, 1.0]]))
        here, beside = states_of(arcs, rungs.arc[:, None], ends).swapaxes(0, 1)
        velocity, change = here[:, VELOCITY], (beside - here)[:, VELOCITY]
        slowest = -dot(velocity, change) / dot(change, change)
        spare = (
            2 * MU / length(here[:, POSITION]) - length(velocity + slowest[:, None] * change) ** 2
        )
        reach = np.sqrt(np.maximum(spare, 0)) / length(change)
        bound = np.nan_to_num(slowest[:, None] + reach[:, None] * _OVER_THE_BOUND)
        about = np.broadcast_to(_ABOUT_THE_FIT, (len(rungs), len(_ABOUT_THE_FIT)))
        edges = np.sort(np.hstack([bound, about]), axis=1)

        sigmas = (edges[:, 1:] + edges[:, :-1]) / 2
        unknowns, hold = along_the_speed(rungs, sigmas), recession_hold(rungs.unknowns)[:, None]
        # The fit's own hold on the speed is no evidence, and comes off again.
        held = (unknowns[..., RECESSION] ** 2 - rungs.unknowns[:, RECESSION, None] ** 2) / hold**2
        chi2 = np.maximum(rungs.chi2[:, None] + sigmas**2 - held, 0)
        step = np.nan_to_num(np.log(rungs.factor[:, RECESSION, RECESSION, None]), neginf=0)
    return Cells(edges, log_density(arcs, rungs, unknowns, chi2) + step)
