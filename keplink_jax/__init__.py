"""Link asteroid tracklets across days or years with the Keplerian integrals.

The names below are the public ones. Importing this switches JAX to float64.
"""

from keplink_jax.api import paper, released_paths
from keplink_jax.api.adding import add
from keplink_jax.api.fitting import fit
from keplink_jax.api.grouping import tracklets
from keplink_jax.api.identifying import identify
from keplink_jax.api.linking import link
from keplink_jax.api.observations import Observations
from keplink_jax.api.planning import plan
from keplink_jax.api.plots import plot_curves
from keplink_jax.api.predicting import ephemeris
from keplink_jax.api.reading import attributables, read_observations
from keplink_jax.api.scoring import score
from keplink_jax.astrometry.solar_system import planets
from keplink_jax.io.results.link_result import LinkResult, read_result
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.elements import from_elements, to_elements
from keplink_jax.kernels.dynamics.prediction import predict, propagate
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.fits.least_squares import fit_orbit
from keplink_jax.kernels.fits.optimization import fit_parameters
from keplink_jax.kernels.fits.refinement import refine
from keplink_jax.kernels.fits.tracklet import fit_attributable
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.kernels.gronchi.attribution import attribution_penalty
from keplink_jax.kernels.gronchi.compatibility import compatibility
from keplink_jax.kernels.gronchi.link2 import link2
from keplink_jax.kernels.gronchi.link3 import link3
from keplink_jax.kernels.gronchi.preliminary import keplerian_rms, preliminary_orbits
from keplink_jax.kernels.status import Status
from keplink_jax.runtime.errors import InputError
from keplink_jax.simulation.survey import simulate

__all__ = [
    "Attributable",
    "Detections",
    "InputError",
    "LinkResult",
    "Observations",
    "Orbit",
    "Status",
    "add",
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
