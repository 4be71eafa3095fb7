"""The public functions of the lower layers, made to take astropy's types; and `planets`."""

from keplink_jax.api.units import takes_astropy
from keplink_jax.astrometry import solar_system
from keplink_jax.kernels.dynamics import elements, prediction
from keplink_jax.kernels.dynamics.planets import Perturbers
from keplink_jax.kernels.fits import refinement, tracklet
from keplink_jax.kernels.fits.differentiable import least_squares
from keplink_jax.kernels.gronchi import attribution, preliminary
from keplink_jax.kernels.gronchi.compatibility import compatibility as _compatibility
from keplink_jax.kernels.gronchi.link2 import link2 as _link2
from keplink_jax.kernels.gronchi.link3 import link3 as _link3
from keplink_jax.orbits.precise.asteroids import precise_planets
from keplink_jax.simulation import survey

attribution_penalty = takes_astropy(attribution.attribution_penalty)
compatibility = takes_astropy(_compatibility)
fit_attributable = takes_astropy(tracklet.fit_attributable)
fit_orbit = takes_astropy(least_squares.fit_orbit)
from_elements = takes_astropy(elements.from_elements)
keplerian_rms = takes_astropy(preliminary.keplerian_rms)
link2 = takes_astropy(_link2)
link3 = takes_astropy(_link3)
predict = takes_astropy(prediction.predict)
preliminary_orbits = takes_astropy(preliminary.preliminary_orbits)
propagate = takes_astropy(prediction.propagate)
refine = takes_astropy(refinement.refine)
simulate = takes_astropy(survey.simulate)
to_elements = takes_astropy(elements.to_elements)


@takes_astropy
def planets(first_mjd: float, last_mjd: float, *, precise: bool = False) -> Perturbers:
    """The table of perturbing bodies that makes `propagate`, `predict` and `fit_orbit` n-body.

    Args:
        first_mjd, last_mjd: The earliest and latest of all epochs and times, MJD in TT. Each is one
            number, within the years 1553 to 2646.
        precise: Add the 16 massive asteroids and the other small terms of `fit` and `ephemeris`.

    Returns:
        A pytree of the planets' and the Moon's heliocentric positions (au). It reaches 200 days
        beyond those dates, or 70 if precise, and has one shape for any span up to 40 years.

    >>> planets(60_000, 61_000).series.shape
    (2048, 8, 27)
    """
    return (precise_planets if precise else solar_system.planets)(first_mjd, last_mjd)
