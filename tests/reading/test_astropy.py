"""astropy's times, coordinates and quantities give what plain numbers in our units give."""

import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from astropy.time import Time
from astropy.utils import iers
from derivatives import INPUT, MJD, ORBIT
from oracle import ARCSEC, AU_KM, STATE

import keplink_jax as kl

TIMES, RA, DEC, OBSERVER = (own[0] for own in INPUT)
SKY = SkyCoord(RA * u.rad, DEC * u.rad, distance=2 * u.au).galactic


@pytest.fixture(autouse=True)
def offline():
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield


def times(mjd_tt, scale="utc"):
    return getattr(Time(mjd_tt, format="mjd", scale="tt"), scale)


@pytest.mark.parametrize("scale", ["utc", "tdb", "tcb"])
def test_kernels(scale):
    orbit, observer = kl.Orbit(ORBIT.state, times(ORBIT.epoch, scale)), OBSERVER * AU_KM * u.km
    found = kl.predict(orbit, times(TIMES, scale), observer)
    np.testing.assert_allclose(found, kl.predict(ORBIT, TIMES, OBSERVER), atol=1e-11, rtol=0)
    given = kl.fit_attributable(times(TIMES, scale), SKY, SKY, observer, 100 * u.mas)
    plain = kl.fit_attributable(TIMES, RA, DEC, OBSERVER, 0.1 * ARCSEC)
    np.testing.assert_allclose(given.angles, plain.angles, rtol=1e-7)
    np.testing.assert_allclose(given.covariance[0, 0], plain.covariance[0, 0], rtol=1e-6)


def test_a_leap_seconds_day_has_its_true_length():
    late = Time("2016-12-31T23:00:00")
    np.testing.assert_allclose(
        kl.propagate(ORBIT, late), kl.propagate(ORBIT, late.tt.mjd), atol=1e-12
    )


def test_jobs():
    orbits = {"object": ["a"], "epoch_mjd_tt": [ORBIT.epoch]}
    orbits |= {name: [own] for name, own in zip(STATE, ORBIT.state, strict=True)}
    dates = {
        "start": Time("2024-03-01T03:00"),
        "stop": Time("2024-03-01T06:01"),
        "step": 90 * u.min,
    }
    found = kl.ephemeris(orbits, **dates, progress=False)["mjd_utc"].to_numpy()
    np.testing.assert_allclose(found, 60_370 + np.array([3, 4.5, 6]) / 24, atol=1e-9, rtol=0)
    assert kl.planets(*times(MJD[:2, 0])).start == kl.planets(*MJD[:2, 0]).start


@pytest.mark.parametrize("kind", [QTable, Table])
def test_a_table(kind):
    errors = {"rmsRA": [200] * 4 * u.mas, "sigma_dec_arcsec": [0.005] * 4 * u.arcmin}
    table = kind({"tracklet": ["a"] * 4, "when": times(TIMES, "tcg"), "where": SKY, **errors})
    obs = kl.read_observations(table, station="F51")
    np.testing.assert_allclose(
        [obs.mjd_tt, obs.ra, obs.dec], [TIMES, RA % (2 * np.pi), DEC], atol=1e-10, rtol=0
    )
    np.testing.assert_allclose(obs.sigma / ARCSEC, [[0.2, 0.3]] * 4)


def test_a_wrong_unit_is_refused_and_never_dropped():
    with pytest.raises(ValueError, match="observer_position takes what converts to AU, and not s"):
        kl.predict(ORBIT, TIMES, OBSERVER * u.s)
    with pytest.raises(ValueError, match="state takes plain numbers"):
        kl.propagate(kl.Orbit(ORBIT.state * u.km, ORBIT.epoch), TIMES)


def test_astropy_is_not_imported():
    check = "import sys, keplink_jax.cli.main; sys.exit('astropy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
