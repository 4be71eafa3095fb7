"""Link asteroid tracklets across days or years with the Keplerian integrals. Importing this switches JAX to float64."""

from keplink_jax import paper
from keplink_jax.astrometry.attributables import attributables
from keplink_jax.astrometry.ephemeris import planets
from keplink_jax.astrometry.observations import Observations
from keplink_jax.errors import InputError
from keplink_jax.io.read import read_observations
from keplink_jax.io.result import LinkResult, read_result
from keplink_jax.kernels.attributable import Attributable, fit_attributable
from keplink_jax.kernels.kepler import Orbit, from_elements, to_elements
from keplink_jax.kernels.least_squares import Detections, fit_orbit
from keplink_jax.kernels.link2 import link2
from keplink_jax.kernels.link3 import link3
from keplink_jax.kernels.optimization import fit_parameters
from keplink_jax.kernels.prediction import predict, propagate
from keplink_jax.kernels.refinement import refine
from keplink_jax.kernels.selection import attribution_penalty, compatibility, keplerian_rms, preliminary_orbits
from keplink_jax.kernels.solutions import Status
from keplink_jax.linking import link
from keplink_jax.plots import plot_curves
from keplink_jax.scoring import score
from keplink_jax.simulation import simulate

__all__ = [
    "Attributable",
    "Detections",
    "InputError",
    "LinkResult",
    "Observations",
    "Orbit",
    "Status",
    "attributables",
    "attribution_penalty",
    "compatibility",
    "fit_attributable",
    "fit_orbit",
    "fit_parameters",
    "from_elements",
    "keplerian_rms",
    "link",
    "link2",
    "link3",
    "paper",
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
]
