"""A wrong argument from Python is a ValueError that names it, and never a flag."""

import re
from dataclasses import replace

import numpy as np
import pytest
from oracle import ellipse, random_arcs

import keplink_jax as kl

STATE, TIMES, OBSERVER = ellipse([2.5, 0.1, 0.1, 1, 1, 1]), 60_000 + np.arange(4.0), np.ones((4, 3))
ORBIT, ORBITS = kl.Orbit(STATE, 60_000.0), kl.Orbit(np.tile(STATE, (3, 1)), 60_000.0)
SEEN = kl.Detections(TIMES, np.ones(4), np.ones(4), OBSERVER, 1e-6)
(A, B, C), _, _ = random_arcs("main belt", 3, 3)
TABLE = {"tracklet": ["a"], "mjd_utc": [60_000], "ra": [1], "dec": [1], "station": ["F51"]}


def pairs():
    return kl.link2(A, B)


WRONG = [
    ("orbit.state", lambda: kl.propagate(kl.Orbit(STATE[:5], 60_000.0), TIMES)),
    ("orbit.state", lambda: kl.propagate(kl.Orbit(np.ones(7), 60_000.0), TIMES)),
    ("orbit.state", lambda: kl.propagate(kl.Orbit(np.ones((6, 2)), 60_000.0), TIMES)),
    ("orbit.state", lambda: kl.propagate(kl.Orbit([[1.0] * 6, [1.0] * 5], 60_000.0), TIMES)),
    ("orbit.epoch", lambda: kl.propagate(ORBITS._replace(epoch=TIMES), TIMES)),
    ("orbit", lambda: kl.propagate(STATE, TIMES)),
    ("mjd_tt", lambda: kl.propagate(ORBITS, np.ones((2, 4)))),
    ("planets", lambda: kl.propagate(ORBIT, TIMES, np.ones((8, 27)))),
    (
        "planets.series",
        lambda: kl.propagate(ORBIT, TIMES, kl.planets(0, 1)._replace(series=OBSERVER)),
    ),
    ("observer_position", lambda: kl.predict(ORBIT, TIMES, OBSERVER[:, :2])),
    ("observer_position", lambda: kl.predict(ORBIT, TIMES, np.ones((4, 6)))),
    ("observer_position", lambda: kl.predict(ORBIT, TIMES, OBSERVER[:3])),
    ("state", lambda: kl.to_elements(np.ones(7))),
    ("state", lambda: kl.to_elements(1.0)),
    ("elements", lambda: kl.from_elements(np.ones(5))),
    ("ra", lambda: kl.fit_attributable(TIMES, np.ones(3), np.ones(4), OBSERVER, 1e-6)),
    ("dec", lambda: kl.fit_attributable(TIMES, np.ones(4), 1.0, OBSERVER, 1e-6)),
    ("observer_position", lambda: kl.fit_attributable(*SEEN[:3], OBSERVER.T, 1e-6)),
    ("sigma", lambda: kl.fit_attributable(*SEEN[:4], np.ones(4))),
    ("degree", lambda: kl.fit_attributable(*SEEN[:5], degree=3)),
    ("first.angles", lambda: kl.link2(replace(A, angles=np.ones((3, 3))), B)),
    ("first.angles", lambda: kl.link2(replace(A, angles=np.ones((3, 1))), B)),
    ("second.covariance", lambda: kl.link2(A, replace(B, covariance=np.ones(4)))),
    ("second.epoch", lambda: kl.link2(A, replace(B, epoch=TIMES))),
    ("second", lambda: kl.link2(A, B[:2])),
    ("second", lambda: kl.link2(A, B.angles)),
    ("third.observer_velocity", lambda: kl.link3(A, B, replace(C, observer_velocity=np.ones(2)))),
    ("method", lambda: kl.link2(A, B, method="newton")),
    ("attributable.observer_position", lambda: replace(A, observer_position=STATE)[0]),
    ("attributables", lambda: kl.preliminary_orbits([A, B, C], pairs())),
    ("attributables[1]", lambda: kl.refine([A, B[:2]], pairs())),
    ("attributables[0]", lambda: kl.refine([A[:, None], B], pairs())),
    (
        "attributables[1].covariance",
        lambda: kl.compatibility([A, replace(B, covariance=1.0)], pairs()),
    ),
    ("solutions", lambda: kl.compatibility([A, B], pairs().rho)),
    ("solutions.rho_dot", lambda: kl.refine([A, B], pairs()._replace(rho_dot=OBSERVER))),
    ("covariance", lambda: kl.attribution_penalty(ORBIT, np.eye(4), A)),
    ("orbit.state", lambda: kl.attribution_penalty(kl.Orbit(STATE[:5], 6e4), np.eye(6), A)),
    ("attributable", lambda: kl.attribution_penalty(ORBITS, np.eye(6), A[:2])),
    ("observations", lambda: kl.attribution_penalty(ORBIT, np.eye(6), A, np.ones(2))),
    ("detections.dec", lambda: kl.keplerian_rms(ORBIT, SEEN._replace(dec=np.ones(1)))),
    ("detections.used", lambda: kl.keplerian_rms(ORBIT, SEEN._replace(used=np.ones(3, bool)))),
    ("guess.state", lambda: kl.fit_orbit(kl.Orbit(np.ones(7), 60_000.0), SEEN)),
    ("detections", lambda: kl.fit_orbit(ORBIT, OBSERVER)),
    ("detections.ra", lambda: kl.fit_orbit(ORBITS, SEEN._replace(ra=np.ones((2, 4))))),
    ("detections.sigma", lambda: kl.fit_orbit(ORBIT, SEEN._replace(sigma=np.ones(4)))),
    (
        "detections.observer_position",
        lambda: kl.fit_orbit(ORBIT, SEEN._replace(observer_position=np.ones((4, 1)))),
    ),
    ("iterations", lambda: kl.fit_orbit(ORBIT, SEEN, iterations=np.ones(2))),
    ("first", lambda: kl.plot_curves(A, B[0])),
    ("limits", lambda: kl.plot_curves(A[0], B[0], limits=(1, 2, 3))),
    ("first_mjd", lambda: kl.planets(TIMES, 60_010)),
    ("last_mjd", lambda: kl.planets(60_000, 2_460_000)),
    ("max_gap_days", lambda: kl.link(TABLE, max_gap_days=-1)),
    ("max_gap_days", lambda: kl.link(TABLE, max_gap_days=[1, 2])),
    ("min_distance_au", lambda: kl.link(TABLE, min_distance_au=3, max_distance_au=2)),
    ("time_scale", lambda: kl.read_observations(TABLE, time_scale="gps")),
    (
        "columns={'ra_deg': 'alpha'}",
        lambda: kl.read_observations(TABLE, columns={"ra_deg": "alpha"}),
    ),
    ("stations=", lambda: kl.read_observations(TABLE | {"station": ["QQ9"]})),
    ("skip_bad=True", lambda: kl.read_observations(TABLE | {"dec": [99]})),
    ("truth", lambda: kl.score(kl.link(TABLE), TABLE)),
    ("populations", lambda: kl.simulate(populations=["comet"])),
    ("populations", lambda: kl.simulate(populations="trojan")),
    ("noise_arcsec", lambda: kl.simulate(noise_arcsec=-1)),
    ("clock_offset_s", lambda: kl.simulate(clock_offset_s={"G96": 1})),
    ("stations", lambda: kl.simulate(stations=["C51"])),
    ("tracklets", lambda: kl.simulate(cadence="fortnight", tracklets=15)),
]


@pytest.mark.parametrize(("name", "call"), WRONG, ids=[name for name, _ in WRONG])
def test_the_error_names_the_argument(name, call):
    with pytest.raises(ValueError, match=rf"(?<![\w.]){re.escape(name)}(?!\w)") as raised:
        call()
    assert not re.search("--[a-z]", str(raised.value))


def test_writing_and_resuming_name_no_flag_that_python_lacks(survey, result, keplink, tmp_path):
    for written in (result, survey):
        written.write(tmp_path)
        with pytest.raises(kl.InputError, match="pass overwrite=True"):
            written.write(tmp_path)
    assert "pass --overwrite" in keplink("simulate", "--out", tmp_path, code=2).err
    with pytest.raises(kl.InputError, match=r"damaged .*; delete it to start again"):
        kl.link(TABLE, checkpoint=tmp_path / "truth.csv")


def test_shapes_that_broadcast_are_still_taken():
    expected = kl.predict(ORBIT, TIMES, OBSERVER)
    np.testing.assert_array_equal(
        kl.predict((list(STATE), 60_000), list(TIMES), [1, 1, 1]), expected
    )
    np.testing.assert_allclose(kl.predict(ORBITS, TIMES, OBSERVER), [expected] * 3, rtol=1e-14)
    np.testing.assert_array_equal(kl.link2(replace(A, covariance=0.0), B).rho, pairs().rho)
    assert kl.keplerian_rms(ORBITS, SEEN._replace(sigma=None)).shape == (3,)
