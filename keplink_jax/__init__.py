"""Link asteroid tracklets across days or years with the Keplerian integrals.

The names below are the public ones. Importing this switches JAX to float64.
"""

from keplink_jax.api import paper, released_paths
from keplink_jax.api.adding import add
from keplink_jax.api.approaching import approaches
from keplink_jax.api.fitting import fit
from keplink_jax.api.grouping import tracklets
from keplink_jax.api.identifying import identify
from keplink_jax.api.kernels import (
    attribution_penalty,
    compatibility,
    fit_attributable,
    fit_orbit,
    from_elements,
    keplerian_rms,
    link2,
    link3,
    planets,
    predict,
    preliminary_orbits,
    propagate,
    refine,
    simulate,
    to_elements,
)
from keplink_jax.api.linking import link
from keplink_jax.api.observations import Observations
from keplink_jax.api.planning import plan
from keplink_jax.api.plots import plot_curves
from keplink_jax.api.predicting import ephemeris
from keplink_jax.api.reading import attributables, read_observations
from keplink_jax.api.scoring import score
from keplink_jax.io.results.link_result import LinkResult, read_result
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.fits.differentiable.optimization import fit_parameters
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.kernels.status import Status
from keplink_jax.runtime.errors import InputError

__all__ = [
    "Attributable",
    "Detections",
    "InputError",
    "LinkResult",
    "Observations",
    "Orbit",
    "Status",
    "add",
    "approaches",
    "attributables",
    "attribution_penalty",
    "compatibility",
    "ephemeris",
    "fit",
    "fit_attributable",
    "fit_orbit",
    "fit_parameters",
    "from_elements",
    "identify",
    "keplerian_rms",
    "link",
    "link2",
    "link3",
    "paper",
    "plan",
    "planets",
    "plot_curves",
    "predict",
    "preliminary_orbits",
    "propagate",
    "read_observations",
    "read_result",
    "refine",
    "score",
    "simulate",
    "to_elements",
    "tracklets",
]

released_paths.register()
