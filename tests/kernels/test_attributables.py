import jax
import numpy as np
import pytest
from oracle import ARCSEC

import keplink_jax as kl

TIME = np.array([-0.03, -0.01, 0.01, 0.03])


def observed(ra, dec, time=TIME, **more):
    table = {
        "tracklet": ["a"] * len(time),
        "mjd_tt": 60_000.4 + time,
        "ra_rad": ra % (2 * np.pi),
        "dec_rad": dec,
    }
    return kl.read_observations(
        {**table, "sigma_arcsec": np.full(len(time), 0.1), **more}, station="F51"
    )


def test_across_the_seam_of_right_ascension():
    att = kl.attributables(observed(2e-5 + 0.004 * TIME, 0.3 - 0.001 * TIME))[0]
    np.testing.assert_allclose(att.angles, [2e-5, 0.3, 0.004, -0.001], atol=3e-9)
    on_sky = np.sqrt(np.diag(att.covariance)) * [np.cos(0.3), 1, np.cos(0.3), 1] / ARCSEC
    np.testing.assert_allclose(on_sky, [0.05, 0.05, *[0.1 / np.linalg.norm(TIME)] * 2], rtol=1e-5)


def test_passing_two_arcseconds_from_the_pole():
    x, y = 1e-5, 0.004 * TIME
    att = kl.attributables(observed(np.arctan2(y, x), np.arctan2(1, np.hypot(x, y))))[0]
    assert np.cos(att.angles[1]) == pytest.approx(1e-5, rel=1e-5)
    assert att.angles[2] * np.cos(att.angles[1]) == pytest.approx(0.004, rel=1e-6)
    assert att.angles[3] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("degree", [1, 2])
def test_weighted_fit_and_observer_agree_with_polyfit(degree):
    time, sigma = np.array([-0.03, -0.02, 0.0, 0.01, 0.04]), np.array([0.1, 0.3, 0.2, 0.1, 0.5])
    dec = 0.002 * time + sigma * ARCSEC * np.random.default_rng(0).normal(size=5)
    obs = observed(1 + 0 * time, dec, time, sigma_arcsec=sigma)
    line, covariance = np.polyfit(time, dec, degree, w=1 / (sigma * ARCSEC), cov="unscaled")
    path = np.polyfit(time, obs.observer_position, degree, w=1 / sigma)
    traced = kl.fit_attributable(
        obs.mjd_tt, obs.ra, obs.dec, obs.observer_position, obs.sigma, degree=degree
    )
    for att in (kl.attributables(obs, degree=degree)[0], traced):
        np.testing.assert_allclose(att.angles[1::2], line[:-3:-1], atol=1e-10)
        np.testing.assert_allclose(
            att.covariance[1::2, 1::2], covariance[:-3:-1, :-3:-1], rtol=1e-5
        )
        np.testing.assert_allclose(
            [att.observer_position, att.observer_velocity], path[:-3:-1], atol=1e-10
        )


def test_stated_correlation_reaches_the_covariance():
    covariance = kl.attributables(
        observed(1 + 0.004 * TIME, 0 * TIME, rmsCorr=np.full(4, -0.6))
    ).covariance[0]
    assert covariance[2, 3] / np.sqrt(covariance[2, 2] * covariance[3, 3]) == pytest.approx(
        -0.6, abs=1e-5
    )


def test_one_bad_detection_does_not_bend_the_rate():
    att = kl.attributables(observed(1 + 0.004 * TIME, np.array([0, 0, 0, 3 * ARCSEC])))[0]
    np.testing.assert_allclose(att.angles[2:], [0.004, 0], atol=1e-8)


def test_three_scattered_detections_widen_the_covariance():
    clean, bad = (
        kl.attributables(observed(1 + 0.004 * TIME[:3], np.array([0, off, 0]), TIME[:3]))
        for off in (0, 2 * ARCSEC)
    )
    assert bad.covariance[0, 3, 3] > 50 * clean.covariance[0, 3, 3]


def test_an_attributable_is_a_pytree_indexed_like_an_array():
    att = kl.Attributable(
        angles=np.arange(24.0).reshape(2, 3, 4),
        covariance=np.zeros((2, 3, 4, 4)),
        epoch=[[1, 2, 3], [4, 5, 6]],
        observer_position=np.zeros((2, 3, 3)),
        observer_velocity=np.zeros((2, 3, 3)),
    )
    assert att[..., 1].angles.tolist() == [[4, 5, 6, 7], [16, 17, 18, 19]]
    assert att[att.epoch > 4].covariance.shape == (2, 4, 4)
    assert jax.jit(lambda k: att[1, k].epoch)(2) == 6
    assert [len(row) for row in att] == [3, 3]
