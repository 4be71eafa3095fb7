"""From raw detections to orbits, and on to the MPC."""

import importlib
import json
import re
from collections import Counter
from importlib.resources import files

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from lxml import etree
from oracle import read_csv
from sky import START, belt_states, held, objects_in, observer_at, survey_of, with_names

import keplink_jax as kl
from keplink_jax.io.lists import read_truth

COUNT = 30
STATES = belt_states(COUNT, np.random.default_rng(0))
H = np.linspace(15, 18, COUNT)


@pytest.fixture(scope="module")
def field():
    """Three nights of tracklets and two of lone detections; two detections in three are false."""
    return survey_of(STATES, {0: 2, 2: 1, 4: 3, 8: 2, 11: 1}, false=2 * COUNT, h=H)


@pytest.fixture(scope="module")
def linked(field):
    return kl.link(field)


def test_every_object_is_found_whole_and_lone_nights_count(field, linked):
    assert held(linked) == objects_in(field)
    rows = [row for row in linked.linkages.to_pylist() if row["status"] == "confirmed"]
    assert Counter((row["n_nights"], row["n_tracklets"]) for row in rows) == {(5, 5): COUNT}
    names = linked.members["tracklet"].to_pylist()
    assert len(set(names)) == len(names)
    assert set(names) == set(linked.residuals["trkSub"].to_pylist())
    assert all(re.fullmatch("k[a-z0-9]{6}", name) for name in names)


def test_h_is_reported(linked):
    first = dict(
        zip(*linked.residuals.select(["linkage", "detection_id"]).to_pydict().values(), strict=True)
    )
    rows = [row for row in linked.linkages.to_pylist() if row["status"] == "confirmed"]
    true = [H[int(re.match(r"object(\d+)", first[row["linkage"]])[1])] for row in rows]
    assert np.median(np.abs(np.subtract([row["h_mag"] for row in rows], true))) < 0.05


def test_a_file_of_competing_tracklets_links_to_the_same(field, linked, keplink, tmp_path):
    pyarrow.csv.write_csv(pa.table(field), tmp_path / "in.csv")
    keplink("tracklets", tmp_path / "in.csv", "--out", tmp_path / "tracklets.csv")
    rows = read_csv(tmp_path / "tracklets.csv")
    assert max(Counter(row["detection_id"] for row in rows).values()) > 1
    result = kl.link(tmp_path / "tracklets.csv")
    assert held(result) == held(linked)


def test_lone_detections_join_named_tracklets_and_confirm_three_nights():
    table = with_names(survey_of(STATES[:5], {0: 2, 4: 2, 8: 2, 11: 1}))
    result = kl.link(table)
    assert held(result) == objects_in(table)
    assert set(result.linkages["status"].to_pylist()) == {"confirmed"}
    assert set(result.members["tracklet"].to_pylist()) == set(table["tracklet"])


def test_a_detection_of_two_objects_is_in_one_confirmed_linkage_at_most():
    crossing = STATES[:1] + np.array([0, 0, 0, 0, 3e-4, 3e-4])  # both are at one place at START
    table = survey_of(np.vstack([STATES[:1], crossing]), {0: 3, 3: 2, 6: 2, 9: 2}, noise=0.05)
    table = {name: own[table["detection_id"] != "object1@0"] for name, own in table.items()}
    result = kl.link(table)
    assert result.linkages["status"].to_pylist() == ["confirmed"] * 2
    keys = result.residuals["detection_id"].to_pylist()
    assert len(keys) == len(set(keys)) >= len(table["mjd_tt"]) - 1


def test_brightness_that_disagrees_lowers_the_odds_and_another_band_does_not():
    table = with_names(survey_of(STATES[:1], {0: 2, 4: 2, 8: 2}, h=H))
    last = table["mjd_tt"] > START + 7

    def odds(shift, band):
        changed = {"mag": table["mag"] + shift * last, "band": np.where(last, band, "V")}
        return kl.link(table | changed).linkages["log_odds"][0].as_py()

    # An asteroid is about 0.8 mag brighter in I than in V.
    alike, red, too_bright = odds(0.0, "V"), odds(-0.8, "I"), odds(-3.0, "V")
    assert red == pytest.approx(alike, abs=0.01)
    assert too_bright < alike - 1


def test_three_nights_are_likely_where_they_are_real_and_not_where_shuffled():
    table = survey_of(STATES, {0: 2, 4: 2, 9: 2}, false=COUNT)
    result = kl.link(table)
    assert set(result.linkages["status"].to_pylist()) == {"candidate"}
    assert held(result) == objects_in(table)
    day = np.round(table["mjd_tt"] - START)
    swapped = table["mjd_tt"] + np.select([day == 4, day == 9], [5, -5])
    assert held(kl.link(table | {"mjd_tt": swapped}), least=0.5) == set()


def test_a_near_object_that_moves_slowly_is_found():
    """Its rates are mostly the station's own swing about the Earth's axis."""
    before, here, after = observer_at(START + np.array([-1.0, 0.0, 1.0]))
    abreast = np.append(1.2 * here, (after - before) / 2 + [0, 0, 5e-4])
    table = with_names(survey_of([abreast], {0: 3, 2: 3, 5: 3, 7: 3}))
    assert held(kl.link(table)) == objects_in(table)


def test_new_nights_extend_a_result_and_old_ones_given_again_count_once(field, linked):
    later = survey_of(STATES, {0: 2, 2: 1, 4: 3, 8: 2, 11: 1, 14: 2}, h=H, seed=1)
    later = {name: column[later["mjd_tt"] > START + 13] for name, column in later.items()}
    both = {name: np.append(field[name], later[name]) for name in field}
    assert held(kl.link(both, orbits=linked)) == objects_in(both)


@pytest.mark.parametrize("days", [[0], [0, 0], [0, 1, 2], [0, 0.02]], ids=str)
def test_too_little_to_link_gives_an_empty_result(days, tmp_path):
    """One detection, one exposure, a star, and a source that stands still for a night."""
    same = np.ones(len(days))
    table = {
        "mjd_utc": START + np.array(days),
        "ra": 150 * same,
        "dec": same,
        "stn": ["F51"] * len(days),
    }
    result = kl.link(table)
    assert len(result.linkages) == result.record["counts"]["tracklets"] == 0
    result.write(tmp_path)
    assert len(kl.tracklets(table)) <= len(days)


def test_keys_are_kept_exactly(keplink, tmp_path):
    table = survey_of(STATES[:1], {0: 2, 4: 2, 8: 2})
    keys = ["007", "-9223372036854775807", "9223372036854775807", "1e5", "é b", "0"]
    pyarrow.csv.write_csv(pa.table(table | {"detection_id": keys}), tmp_path / "in.csv")
    keplink("link", tmp_path / "in.csv", "--out", tmp_path / "out")
    assert [row["detection_id"] for row in read_csv(tmp_path / "out" / "residuals.csv")] == keys
    assert kl.read_result(tmp_path / "out").residuals["detection_id"].to_pylist() == keys


def test_a_run_resumes_to_the_same_result(field, linked, tmp_path, interrupted):
    with interrupted("link_over_days"), pytest.raises(KeyboardInterrupt):
        kl.link(field, checkpoint=tmp_path / "saved")
    with pytest.raises(kl.InputError, match=r"checkpoint is of a run with other.*max_rate"):
        kl.link(field, checkpoint=tmp_path / "saved", max_rate_deg_day=1)
    assert kl.link(field, checkpoint=tmp_path / "saved").residuals.equals(linked.residuals)


def test_a_submission_meets_the_official_schema(field, linked, keplink, tmp_path):
    from ades import psvtoxml

    linked.write(tmp_path)
    command = ("export", tmp_path, "--format", "submission", "--submitter", "A. Person")
    assert "--telescope, --aperture, --catalog" in keplink(*command, code=2).err
    header = ("--telescope", "Reflector", "--aperture", "1.8", "--catalog", "Gaia3")
    keplink(*command, *header, "--out", tmp_path / "new.psv")
    importlib.reload(psvtoxml)  # it keeps the state of its last file
    psvtoxml.psvtoxml(str(tmp_path / "new.psv"), str(tmp_path / "new.xml"))
    schema = etree.fromstring(files("ades").joinpath("data/xsd/submit.xsd").read_bytes())
    document = etree.fromstring((tmp_path / "new.xml").read_bytes())
    etree.XMLSchema(schema).assertValid(document)
    seen = linked.residuals.to_pandas()
    assert set(seen["detection_id"]) == set().union(*objects_in(field))
    paired = seen[seen.duplicated("tracklet", keep=False)]
    assert set(document.xpath("//obsSubID/text()")) == set(paired["detection_id"])
    assert set(document.xpath("//trkSub/text()")) <= set(linked.members["tracklet"].to_pylist())


def test_the_commands_simulate_link_and_score_raw_detections(keplink, tmp_path):
    options = ("--objects", 20, "--cadence", "fortnight", "--false-share", 0.6)
    keplink("simulate", *options, "--out", tmp_path)
    truth = read_csv(tmp_path / "truth.csv")
    assert Counter(row["object"][:5] for row in truth) == {"objec": 400, "false": 600}
    keplink("link", tmp_path / "observations.csv", "--out", tmp_path / "out")
    scored = json.loads(keplink("score", tmp_path / "out", tmp_path / "truth.csv").out)
    assert (scored["findable"], scored["completeness"], scored["impure"]) == (20, 1, 0)
    assert scored["detections_gathered"] > 0.98


def test_scoring_counts_a_foreign_detection_and_ignores_an_unknown_one(field, linked):
    def scored(relabelled):
        objects = [relabelled.get(key, key.partition("@")[0]) for key in field["detection_id"]]
        columns = {"detection_id": field["detection_id"], "object": objects}
        return kl.score(linked, pa.table(columns | {"night": np.round(field["mjd_tt"] - START)}))

    assert scored({}) == (COUNT, 1, 1, 0, 1)
    assert scored({"object0@2": ""}) == (COUNT, 1, 1, 0, 1)
    assert scored({"object0@2": "other"}) == (COUNT, 29 / 30, 29 / 30, 1, 1)
    assert scored({"false0@0": "object0"}).detections_gathered == 270 / 271


@pytest.mark.slow
def test_a_deep_field(data):
    folder = data / "detections" / "deep"
    found = kl.score(kl.link(folder / "detections.csv.gz"), read_truth(folder / "truth.csv.gz"))
    assert found.findable == 762
    assert found.completeness > 0.965
    assert found.purity > 0.997
    assert found.detections_gathered > 0.99
