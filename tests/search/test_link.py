"""The blind search and `fit` on synthetic surveys."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from oracle import ARCSEC, STATE, columns, covariance_of, groups, read_csv, to_icrf

import keplink_jax as kl
from keplink_jax.io.tabular.write import write_table


def true_groups(survey):
    by_object = (
        survey.truth.group_by("object")
        .aggregate([("tracklet", "list")])["tracklet_list"]
        .to_pylist()
    )
    return {frozenset(names) for names in by_object if len(names) > 3}


def changed(table, **new):
    return pa.table({name: new.get(name, table[name]) for name in table.column_names})


def test_every_population_is_found_whole(survey, result):
    assert groups(result) == true_groups(survey)
    assert kl.score(result, survey.truth)[:4] == (40, 1.0, 1.0, 1.0)


def test_a_path_a_table_or_a_list_links_like_observations(survey, result, tmp_path):
    survey.write(tmp_path)
    path, table = tmp_path / "observations.csv", survey.observations
    for source in (str(path), path, table, [table[:400], table[400:]]):
        assert kl.link(source).members.equals(result.members)
    assert kl.attributables(path).shape == (len(survey.truth),)


@pytest.mark.parametrize(("cadence", "noise"), [("fortnight", 0.2), ("years", 0.6)])
def test_other_cadences_and_a_noisy_station(cadence, noise):
    mix = ("main-belt", "main-belt", "near-earth", "distant")
    survey = kl.simulate(
        60, populations=mix, cadence=cadence, noise_arcsec=noise, unrelated=200, seed=1
    )
    found = kl.score(kl.link(kl.read_observations(survey.observations)), survey.truth)
    assert found.completeness >= 0.92
    assert found.impure == 0


def test_objects_seen_on_many_nights_become_one_linkage_each():
    survey = kl.simulate(4, cadence="seasons", tracklets=24, years=12)
    assert groups(kl.link(kl.read_observations(survey.observations))) == true_groups(survey)


def test_score_counts_a_wrong_label_as_impure(survey, result):
    labels = survey.truth["object"].to_pylist()
    labels[labels.index("object1")] = "object2"
    found = kl.score(result, changed(survey.truth, object=labels))
    assert (found.impure, found.completeness, found.purity, found.whole) == (
        1,
        39 / 40,
        39 / 40,
        38 / 40,
    )


def test_row_order_and_names_change_nothing(survey, result):
    table = survey.observations.take(np.random.default_rng(0).permutation(len(survey.observations)))
    again = kl.link(
        kl.read_observations(changed(table, tracklet=pc.utf8_reverse(table["tracklet"])))
    )
    assert again.linkages.equals(result.linkages)
    assert pc.utf8_reverse(again.members["tracklet"]).equals(result.members["tracklet"])


def test_bad_detections_are_rejected_and_their_objects_kept(survey):
    dec = survey.observations["dec_deg"].to_numpy().copy()
    bad = np.arange(0, len(dec), 37)
    dec[bad] += 3 / 3600
    found = kl.link(kl.read_observations(changed(survey.observations, dec_deg=dec)))
    assert groups(found) == true_groups(survey)
    spoilt = np.isin(found.residuals["dec_deg"].to_numpy(), dec[bad])
    assert found.residuals["rejected"].to_numpy()[spoilt].all()
    assert found.residuals["rejected"].to_numpy()[~spoilt].mean() < 0.01


def test_moved_tracklets_confirm_nothing(survey):
    shift = np.repeat(np.random.default_rng(0).uniform(1, 3, len(survey.truth)), 4)
    table = changed(
        survey.observations, ra_deg=(survey.observations["ra_deg"].to_numpy() + shift) % 360
    )
    assert groups(kl.link(kl.read_observations(table))) == set()


def mahalanobis(rows, labels, survey):
    truth = {row["object"]: row for row in survey.orbits.to_pylist()}
    start = kl.Orbit(to_icrf(columns([truth[label] for label in labels], *STATE)), 58_000.0)
    true = np.asarray(
        kl.propagate(start, columns(rows, "epoch_mjd_tt"), kl.planets(58_000, 61_200))
    )[:, 0]
    error = (to_icrf(columns(rows, *STATE)) - true) @ to_icrf(np.eye(6)).T
    return np.array(
        [e @ np.linalg.solve(covariance_of(row), e) for e, row in zip(error, rows, strict=True)]
    )


def test_covariances_are_calibrated(figure):
    survey = kl.simulate(300, populations=("main-belt",) * 3 + ("near-earth", "trojan"), seed=5)
    found = kl.link(kl.read_observations(survey.observations))
    owner = dict(
        zip(*survey.truth.select(["tracklet", "object"]).to_pydict().values(), strict=True)
    )
    label = {row["linkage"]: owner[row["tracklet"]] for row in found.members.to_pylist()}
    rows = [row for row in found.linkages.to_pylist() if row["status"] == "confirmed"]
    assert len(rows) > 290
    mean = mahalanobis(rows, [label[row["linkage"]] for row in rows], survey).mean()
    figure("mean squared Mahalanobis distance", f"{mean:.2f} for {len(rows)} orbits")
    assert mean == pytest.approx(6, rel=0.15)


@pytest.mark.parametrize("repeat_old", [False, True])
def test_an_earlier_run_is_extended(survey, tmp_path, repeat_old):
    latest = survey.truth.group_by("object").aggregate([("night", "max")])
    last = survey.truth.join(latest, ["object", "night"], ["object", "night_max"], "left semi")[
        "tracklet"
    ]
    is_new = pc.is_in(survey.observations["tracklet"], last)
    kl.link(kl.read_observations(survey.observations.filter(pc.invert(is_new)))).write(tmp_path)
    new = survey.observations if repeat_old else survey.observations.filter(is_new)
    # No pair is this close, so whatever is linked comes from the earlier orbits.
    extended = kl.link(
        kl.read_observations(new), orbits=tmp_path / "linkages.csv", max_gap_days=0.01
    )
    assert groups(extended) == true_groups(survey)


def test_narrowing_by_distance_and_the_float32_screen(survey, result):
    obs = kl.read_observations(survey.observations)
    far = kl.link(obs, min_distance_au=20).linkages
    assert far["a_au"].to_numpy().min() > 30
    assert len(far) == 8
    assert groups(kl.link(obs, float32_screen=True)) == groups(result)


def test_from_ready_made_attributables(survey, result, keplink, tmp_path):
    survey.write(tmp_path)
    keplink("attributables", tmp_path / "observations.csv", "--out", tmp_path / "ready.csv")
    keplink("link", tmp_path / "ready.csv", "--out", tmp_path / "out")
    found = kl.read_result(tmp_path / "out")
    assert groups(found) == groups(result)
    assert not any(found.linkages["mpc_acceptable"].to_pylist())


def test_too_few_tracklets_give_an_empty_result(survey, keplink, tmp_path):
    write_table(tmp_path / "few.csv", [survey.observations[:9]])
    keplink("link", tmp_path / "few.csv", "--out", tmp_path / "out")
    assert repr(kl.read_result(tmp_path / "out")) == "LinkResult(0 confirmed, 0 candidates)"
    assert "linkage" in keplink("link", tmp_path / "few.csv", "--orbits", tmp_path / "out").out


def test_fit_from_three_tracklets_years_apart(keplink, tmp_path):
    survey = kl.simulate(
        60,
        populations=("main-belt", "near-earth", "trojan", "distant"),
        tracklets=3,
        unrelated=1,
        seed=2,
    )
    write_table(
        tmp_path / "in.csv",
        [survey.observations.join(survey.truth.select(["tracklet", "object"]), "tracklet")],
    )
    keplink("fit", tmp_path / "in.csv", "--epoch", 59_000, "--out", tmp_path / "out.csv")
    rows = {row["object"]: row for row in read_csv(tmp_path / "out.csv")}
    lone = rows.pop("lone1")
    assert lone["quality"] == "undetermined"
    assert "single tracklet" in lone["reason"]
    assert {(row["converged"], row["epoch_mjd_tt"]) for row in rows.values()} == {("1", "59000")}
    truth = {row["object"]: row["a_au"] for row in survey.orbits.to_pylist()}
    assert all(
        abs(float(row["a_au"]) / truth[name] - 1)
        < 0.03 + 4 * float(row["sigma_a_au"]) / truth[name]
        for name, row in rows.items()
    )
    assert np.median(mahalanobis(list(rows.values()), rows, survey)) < 8


@pytest.mark.parametrize("e", [0.97, 1.0005, 3.0])
def test_fit_comets_from_single_detections(keplink, tmp_path, e):
    mjd = 60_000.4 + np.array([0, 3, 9, 20, 34, 50, 80, 110.0])
    table = {
        "provID": ["comet"] * 8,
        "mjd_tt": mjd,
        "ra": 0 * mjd,
        "dec": 0 * mjd,
        "station": ["F51"] * 8,
    }
    a = 1.8 / (1 - e)
    orbit = kl.Orbit(
        kl.from_elements(np.array([a, e, 2.2, 1.0, 0.5, -40 * 0.0172 / abs(a) ** 1.5])), 60_000.0
    )
    sky = kl.predict(
        orbit, mjd, kl.read_observations(table).observer_position, kl.planets(60_000, 60_200)
    )
    sky = np.degrees(sky + 0.1 * ARCSEC * np.random.default_rng(0).normal(size=(8, 2)))
    write_table(
        tmp_path / "in.csv",
        [pa.table({**table, "ra": np.asarray(sky[:, 0]), "dec": np.asarray(sky[:, 1])})],
    )
    keplink("fit", tmp_path / "in.csv", "--epoch", 60_000, "--out", tmp_path / "out.csv")
    np.testing.assert_allclose(
        columns(read_csv(tmp_path / "out.csv"), "e", "q_au")[0], [e, 1.8], rtol=1e-3
    )
