"""Objects that have five nights, and tracklets on fewer than three."""

import numpy as np
import pyarrow as pa
import pytest
from sky import (
    START,
    belt_states,
    held,
    objects_in,
    opposition,
    states_toward,
    survey_of,
    with_names,
)

import keplink_jax as kl
from keplink_jax.astrometry.weights import FaintErrors

STATES = belt_states(20, np.random.default_rng(1))
NIGHTS = (0, 2, 5, 9, 12)


def visits(tracklets, nights=NIGHTS):
    return {night: 2 if night in nights[1::2][:tracklets] else 1 for night in nights}


@pytest.mark.parametrize("tracklets", [2, 1, 0])
def test_five_nights_are_found_whole_among_false_detections(tracklets):
    table = survey_of(STATES, visits(tracklets), false=40, h=np.linspace(15, 18, len(STATES)))
    result = kl.link(table)
    assert held(result) == objects_in(table)
    assert result.linkages["status"].to_pylist() == ["confirmed"] * len(STATES)
    assert set(result.linkages["mpc_rule"].to_pylist()) == {
        "starts and ends with a single detection"
    }
    assert not any(result.linkages["mpc_acceptable"].to_pylist())


def test_near_and_distant_objects_are_found_over_a_month():
    rng = np.random.default_rng(2)
    ranges = ((0.25, 0.5), (0.7, 1.0), (4.0, 4.5), (12, 18), (35, 50))
    states = np.vstack([states_toward(opposition(), 5, 3, rng, own, scatter=0.2) for own in ranges])
    table = survey_of(states, visits(0, (0, 3, 11, 20, 29)), false=10)
    assert held(kl.link(table)) == objects_in(table)


def test_tracklets_that_have_names_join_and_keep_them():
    table = with_names(survey_of(STATES[:5], visits(2)))
    result = kl.link(table)
    assert held(result) == objects_in(table)
    assert set(result.members["tracklet"].to_pylist()) == set(table["tracklet"])


def test_four_lone_nights_are_too_few_and_shuffled_nights_give_nothing():
    assert len(kl.link(survey_of(STATES, visits(0, NIGHTS[:4]))).linkages) == 0
    table = survey_of(STATES, visits(0), false=200)
    night = np.searchsorted(NIGHTS, table["mjd_tt"] - START - 0.5)
    moved = (np.array([5, 12, 0, 2, 9]) - NIGHTS)[night]
    assert held(kl.link(table | {"mjd_tt": table["mjd_tt"] + moved}), least=0.5) == set()


def test_the_run_says_where_a_field_is_too_dense(capsys):
    sparse = kl.link(survey_of(STATES[:3], visits(0)))
    assert sparse.record["sparse_tracks"] == {"lone_detections": 15, "limited": 0}
    assert "too dense" not in capsys.readouterr().err
    dense = kl.link(survey_of(STATES[:3], visits(0), false=600))
    assert dense.record["sparse_tracks"]["limited"] > 2500
    assert "so some objects without a tracklet are missed" in capsys.readouterr().err


def test_faint_detections_get_the_larger_errors_that_they_show():
    states = states_toward(opposition(), 10, 320, np.random.default_rng(3))
    nights, h = dict.fromkeys((0, 3, 6, 9), 2), np.repeat([12.0, 19.0], [200, 120])
    bright, faint = (survey_of(states, nights, noise=own, h=h) for own in (0.05, 0.2))
    is_faint = bright["mag"] > 18.5
    table = {name: np.where(is_faint, faint[name], bright[name]) for name in bright}
    residuals = kl.link(pa.table(table)).residuals
    sigma, magnitude = (residuals[name].to_numpy() for name in ("sigma_ra_arcsec", "mag"))
    assert np.median(sigma[magnitude > 21]) == pytest.approx(0.2, rel=0.25)
    assert np.median(sigma[magnitude > 21]) > np.median(sigma[magnitude < 18.5])


def test_faint_errors_are_of_their_own_station():
    errors = FaintErrors(np.array(["F51", "F51"]), np.array([20.0, 22.0]), np.array([0.1, 0.3]))
    stations, magnitudes = np.array(["F51", "F51", "F51", "G96"]), np.array([21, 25, np.nan, 21])
    assert errors.of(stations, magnitudes) == pytest.approx([0.2, 0.3, 0, 0])
