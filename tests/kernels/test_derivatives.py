"""Forward and reverse derivatives against central differences, from detections to results."""

import jax.numpy as jnp
import numpy as np
import pytest
from derivatives import INPUT, MJD, OFFSETS, ORBIT, check_derivatives, quick_jit
from oracle import ARCSEC

import keplink_jax as kl


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3])
def test_roots_orbits_and_chi_squares(size):
    def results(*detections):
        att = kl.fit_attributable(*detections, 0.1 * ARCSEC)
        atts = [att[k] for k in range(size)]
        found = (kl.link2 if size == 2 else kl.link3)(*atts)
        true = jnp.abs(found.rho[:, 0] - np.linalg.norm(OFFSETS, axis=-1)[0].mean()).argmin()
        refined = kl.refine(atts, found)
        return {
            "rho": found.rho[true],
            "rho_dot": found.rho_dot[true],
            "orbits": kl.preliminary_orbits(atts, found).state[true],
            "compatibility": kl.compatibility(atts, found).chi2[true],
            "refined chi2": refined.chi2[true],
            "refined orbit": refined.orbit.state[true],
            "masked": jnp.where(found.valid, 0.0, refined.chi2 + found.rho[:, 0]),
        }

    check_derivatives(results, jit=quick_jit)


@pytest.mark.parametrize("n_body", [False, True])
def test_predicted_positions(n_body):
    planets = kl.planets(60_000, 61_100) if n_body else None

    def results(state, epoch, mjd, observer):
        return {"sky": kl.predict(kl.Orbit(state, epoch), mjd, observer, planets)}

    check_derivatives(
        results,
        (*ORBIT, MJD.ravel(), INPUT[3].reshape(-1, 3)),
        (1e-9, 2.0**-14, 2.0**-14, 1e-6),
        1e-4,
    )
