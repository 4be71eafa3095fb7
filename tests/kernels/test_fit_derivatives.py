"""Every result of `fit_orbit`, and a force of the user's own, in both modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from derivatives import INPUT, MJD, ORBIT, check_derivatives, quick_jit
from oracle import ARCSEC, MU, ellipse

import keplink_jax as kl

SEEN = kl.Detections(*(own.reshape(12, *own.shape[2:]) for own in INPUT), sigma=0.5 * ARCSEC)
STEPS = (2.0**-14, 1e-7, 1e-7, 2e-7)


def drag(strength):
    return lambda mjd, state: -strength * state[3:] * (1 + jnp.sin((mjd - 60_000) / 200))


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_scaling_all_errors_scales_the_covariance_and_chi_square(mode):
    def logarithms(log_scale):
        fit = kl.fit_orbit(ORBIT, SEEN._replace(sigma=SEEN.sigma * jnp.exp(log_scale)))
        return jnp.array([jnp.linalg.slogdet(fit.covariance)[1], jnp.log(fit.chi2)])

    np.testing.assert_allclose(quick_jit(mode(logarithms))(0.0), [12, -2], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n_body", [False, True])
def test_every_result_by_every_argument(n_body):
    planets = kl.planets(60_000, 61_100) if n_body else None

    def results(mjd, ra, dec, observer, sigma, correlation, shared, epoch, strength=None):
        errors = {
            "correlation": correlation,
            "shared_sigma": shared,
            "tracklet": np.arange(12) // 4,
        }
        seen, force = kl.Detections(mjd, ra, dec, observer, sigma, **errors), drag(strength)
        guess = ORBIT._replace(epoch=epoch)
        fit = kl.fit_orbit(guess, seen, planets, reject=False, force=force if n_body else None)
        return {
            "state": fit.orbit.state,
            "residuals": fit.residuals,
            "chi2": fit.chi2,
            "c": fit.covariance,
        }

    point = (
        *SEEN[:4],
        np.full((12, 2), SEEN.sigma),
        np.full(12, 0.2),
        SEEN.sigma,
        ORBIT.epoch,
        1e-8,
    )
    steps = (*(own / 16 for own in STEPS), 1e-9, 1e-3, 1e-9, 2.0**-7, 1e-10)
    check_derivatives(results, point[: 8 + n_body], steps[: 8 + n_body], jit=quick_jit)


def test_a_force_of_ones_own_moves_an_orbit_as_theory_says():
    """More of the Sun's own pull is a conic about a heavier Sun, and so one at another pace."""
    share, elements, days = 1e-4, [1.5, 0.3, 0.2, 1.0, 2.0, 3.0], np.array([-400.0, 700.0])
    pace = np.repeat([1, np.sqrt(1 + share)], 3)

    def heavier(share):
        return lambda _, state: -share * MU * state[:3] / jnp.linalg.norm(state[:3]) ** 3

    orbit = kl.Orbit(ellipse(elements) * pace, 60_000.0)
    found = kl.propagate(orbit, 60_000 + days, force=heavier(share))
    np.testing.assert_allclose(found, ellipse(elements, days * pace[-1]) * pace, rtol=0, atol=1e-8)

    def results(state, epoch, mjd, share):
        return {"states": kl.propagate(kl.Orbit(state, epoch), mjd, force=heavier(share))}

    check_derivatives(
        results, (*orbit, 60_000 + days, share), (1e-8, 2.0**-14, 2.0**-14, 1e-8), jit=quick_jit
    )


def test_each_call_takes_the_values_that_the_force_has_then():
    strength = np.array([1e-8])

    def force(_, state):
        return strength * state[3:]

    first, strength = kl.propagate(ORBIT, MJD[0], force=force), 3 * strength
    second, strength = kl.propagate(ORBIT, MJD[0], force=force), 0 * strength
    none = kl.propagate(ORBIT, MJD[0], force=force)
    np.testing.assert_allclose(second - none, 3 * (first - none), rtol=1e-3)
    assert np.abs(first - none).max() > 1e-6


def test_what_has_no_derivative_or_is_no_force_is_refused():
    planets = kl.planets(60_000, 61_100)
    for function in (
        lambda table: kl.propagate(ORBIT, 60_700.0, table),
        lambda table: kl.fit_orbit(ORBIT, SEEN, table).chi2,
    ):
        with pytest.raises(ValueError, match="no derivative by the table of planets"):
            jax.eval_shape(jax.grad(lambda table, of=function: of(table).sum()), planets)
    for force in (3.0, lambda _, state: state):
        with pytest.raises(ValueError, match="force must be a function"):
            kl.propagate(ORBIT, 60_700.0, force=force)


@pytest.mark.slow
def test_a_fit_that_fails_spoils_no_other_gradient():
    def chi2(strength, guess):
        fit = kl.fit_orbit(ORBIT._replace(state=guess), SEEN, force=drag(strength))
        return jnp.where(fit.status == kl.Status.OK, fit.chi2, 0.0).sum()

    slope = quick_jit(jax.grad(chi2))
    both, one_failed = (
        slope(1e-8, np.array([ORBIT.state, own])) for own in (ORBIT.state, [np.nan] * 6)
    )
    assert float(both) == pytest.approx(2 * float(one_failed), rel=1e-6) != 0
