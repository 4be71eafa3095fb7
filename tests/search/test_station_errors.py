"""Errors that a file does not state are learned from the run, used and reported."""

import numpy as np
import pytest
from sky import belt_states, held, objects_in, survey_of, with_names

import keplink_jax as kl

STATES = belt_states(50, np.random.default_rng(1))


def nights_of(visits, noise):
    return survey_of(STATES, dict.fromkeys((0, 2, 5, 7, 10, 12), visits), noise=noise)


@pytest.mark.parametrize(
    ("noise", "visits", "again"),
    [(0.02, 3, False), (0.8, 3, False), (0.02, 2, True), (0.25, 2, True)],
    ids=["sharp", "blurred", "sharp pairs", "blurred pairs"],
)
def test_a_scatter_far_from_the_default(noise, visits, again, capsys):
    """F51's default is 0.12 arcsec. Pairs show no scatter until they are linked."""
    table = nights_of(visits, noise)
    result = kl.link(table)
    assert ("searching again" in capsys.readouterr().err) == again
    learned = result.record["station_errors"]["F51"]
    assert learned["sigma_arcsec"] == pytest.approx(noise, rel=0.2)
    assert learned["shared_arcsec"] < 0.6 * noise
    np.testing.assert_allclose(result.residuals["sigma_ra_arcsec"], learned["sigma_arcsec"])
    found = held(result)
    assert len(found) == len(STATES)
    assert all(any(own <= whole for whole in objects_in(table)) for own in found)


def test_an_error_that_a_tracklet_shares_is_told_from_the_rest():
    table = with_names(nights_of(3, 0.1))
    _, which = np.unique(table["tracklet"], return_inverse=True)
    for axis, shifts in zip(
        ("ra_rad", "dec_rad"), np.random.default_rng(0).normal(size=(2, 300)), strict=True
    ):
        table[axis] = table[axis] + np.radians(0.15 / 3600) * shifts[which]
    learned = kl.link(table).record["station_errors"]["F51"]
    assert (learned["sigma_arcsec"], learned["shared_arcsec"]) == pytest.approx(
        (0.1, 0.15), rel=0.2
    )


def test_an_object_that_scatters_more_than_its_station_is_not_lost():
    table, blurred = with_names(nights_of(2, 0.04)), nights_of(2, 0.15)
    comet = np.char.startswith(table["detection_id"], "object0@")
    table |= {axis: np.where(comet, blurred[axis], table[axis]) for axis in ("ra_rad", "dec_rad")}
    result = kl.link(table)
    assert result.record["station_errors"]["F51"]["sigma_arcsec"] < 0.1
    assert len(held(result)) == len(STATES)


def test_stated_errors_stand():
    table = with_names(nights_of(3, 0.05))
    result = kl.link(table | {"sigma_arcsec": np.full(len(table["mag"]), 0.3)})
    assert result.record["station_errors"] == {}
    np.testing.assert_allclose(result.residuals["sigma_ra_arcsec"], 0.3)
