"""An archive finds what one run finds, and its linkages keep their names."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from nightly import DAYS, STATES, add, by_night, changes, holdings, name_of, nights_of, of_object
from oracle import read_csv
from sky import held, objects_in, survey_of, with_names

import keplink_jax as kl
from keplink_jax.io.tabular.write import write_table
from keplink_jax.search.nightly.holdings import Former
from keplink_jax.search.nightly.naming import name_linkages


def truth(*tables):
    return objects_in(pa.concat_tables(tables).to_pydict())


def test_night_by_night_each_object_is_new_once_and_then_grows(nights, tmp_path):
    said = [changes(add(tmp_path, nights[day])) for day in DAYS]
    names = [f"L00000{k}" for k in range(1, 5)]
    assert said == [{}, {}, dict.fromkeys(names, "new"), *[dict.fromkeys(names, "grown")] * 3]
    whole, once = kl.read_result(tmp_path), kl.link(list(nights.values()), progress=False)
    assert held(whole) == truth(*nights.values())
    for table in ("linkages", "members", "residuals"):
        assert getattr(whole, table).schema == getattr(once, table).schema
    axes = (np.sort(own.linkages["a_au"]) for own in (whole, once))
    np.testing.assert_allclose(*axes, rtol=1e-4)
    assert len(whole.changes) == 16


def test_an_object_of_single_detections_is_found_on_its_fifth_night(tmp_path):
    singles = nights_of(STATES[:2], exposures=1, false=2)
    add(tmp_path, *(singles[day] for day in DAYS[:4]))
    assert holdings(tmp_path) == {}
    assert list(changes(add(tmp_path, singles[DAYS[4]])).values()) == ["new", "new"]
    add(tmp_path, singles[DAYS[5]])
    assert held(kl.read_result(tmp_path)) == truth(*singles.values())


def test_a_night_in_two_files_gives_whole_tracklets(archive, nights):
    last = nights[DAYS[5]]
    is_first = pc.equal(last["mjd_tt"], pc.min(last["mjd_tt"]))
    add(archive, last.filter(is_first))
    result = add(archive, last.filter(pc.invert(is_first)))
    assert result.linkages["n_tracklets"].to_pylist() == [6] * 4
    assert held(result) == truth(*nights.values())


def test_linkages_grow_alike_a_few_at_a_time(archive, nights, monkeypatch):
    monkeypatch.setattr("keplink_jax.search.nightly.extending._MOST_AT_ONCE", 1)
    result = add(archive, nights[DAYS[5]])
    assert list(changes(result).values()) == ["grown"] * 4
    assert held(result) == truth(*nights.values())


def test_arcs_of_two_years_merge_under_the_older_name(keplink, tmp_path):
    days = (0, 2, 5, 9, 480, 482, 485, 489)
    seen = by_night(with_names(survey_of(STATES[:2], dict.fromkeys(days, 3))))
    add(tmp_path, *(seen[day] for day in days[:4]))
    add(tmp_path, *(seen[day] for day in days[4:7]), max_gap_days=30)
    older = set(holdings(tmp_path)) & {"L000001", "L000002"}
    assert len(older) == 2 and len(holdings(tmp_path)) == 4

    rows = add(tmp_path, seen[days[7]]).changes.to_pylist()
    merged = {row["linkage"]: row["into"] for row in rows if row["change"] == "merged"}
    assert set(merged) == {"L000003", "L000004"} and set(merged.values()) == older
    assert held(kl.read_result(tmp_path)) == truth(*seen.values())
    printed = keplink("export", tmp_path, "L000003")
    assert f"L000003 was merged, and is now {merged['L000003']}" in printed.err
    assert printed.out.count(merged["L000003"]) == 24
    places = kl.ephemeris(tmp_path, objects="L000004", start=60_500, progress=False)
    assert places["object"].to_pylist() == [merged["L000004"]]


def test_tracklets_years_apart_are_linked_as_they_come(tmp_path):
    survey = kl.simulate(3, unrelated=6)
    rows = survey.observations
    for part in np.array_split(np.unique(rows["mjd_utc"].to_numpy() // 100), 6):
        add(tmp_path, rows.filter(np.isin(rows["mjd_utc"].to_numpy() // 100, part)))
    found = kl.score(kl.read_result(tmp_path), survey.truth)
    assert (found.whole, found.purity) == (1.0, 1.0)


def test_a_tracklets_name_that_comes_again_is_made_longer(tmp_path):
    for table in nights_of(STATES[:1], DAYS[:4]).values():
        add(tmp_path, table.append_column("tracklet", pa.array(["a1"] * len(table))))
    result = kl.read_result(tmp_path)
    dates = ("20230226", "20230301", "20230305")
    assert result.members["tracklet"].to_pylist() == ["a1", *(f"a1_F51_{own}" for own in dates)]
    assert set(result.residuals["trkSub"].to_pylist()) == {"a1"}


def former(name, ids):
    return Former(name, {own: own // 10 for own in ids})  # the tens are the night


@pytest.mark.parametrize(
    ("before", "now", "names", "events"),
    [
        ({"L000001": [10, 20, 30]}, [[10, 20, 30]], ["L000001"], []),
        ({"L000001": [10, 20, 30]}, [[10, 20, 40]], ["L000001"], [("L000001", "grown", "")]),
        ({"L000001": [10, 20, 30, 40]}, [[10, 20, 30]], ["L000001"], [("L000001", "split", "")]),
        (
            {"L000002": [10, 20, 30, 40], "L000001": [50, 60]},
            [[10, 20, 30, 40, 50, 60]],
            ["L000001"],
            [("L000001", "grown", ""), ("L000002", "merged", "L000001")],
        ),
        (
            {"L000001": [10, 20, 30, 40, 50]},
            [[10, 20, 60], [30, 40, 50, 61]],
            ["L000008", "L000001"],
            [("L000001", "split", ""), ("L000008", "new", "")],
        ),
        (
            {"L000001": [10, 11, 20, 30]},
            [[10, 11, 40, 50]],
            ["L000008"],
            [("L000001", "dropped", ""), ("L000008", "new", "")],
        ),
    ],
)
def test_a_name_follows_most_of_its_detections(before, now, names, events):
    named, said = name_linkages(
        [former(*own) for own in before.items()], list(map(set, now)), 7, {}
    )
    assert (named, [own[:3] for own in said]) == (names, events)


def test_the_command_writes_only_what_changed(archive, nights, keplink, tmp_path):
    write_table(file := tmp_path / "night.csv", [of_object(nights[DAYS[5]], 2)])
    printed = keplink("add", archive, file, "--out", out := tmp_path / "morning")
    assert "detections added: 3\nlinkages: 1 grown" in printed.out
    (row,) = read_csv(out / "changes.csv")
    name = name_of(archive, 2)
    assert list(row.items())[:4] == [
        ("linkage", name),
        ("change", "grown"),
        ("into", ""),
        ("gained", "3"),
    ]
    assert kl.read_result(out).linkages["linkage"].to_pylist() == [name]

    assert "added before" in keplink("add", archive, file, "--out", out).out
    assert read_csv(out / "changes.csv") == [row]
    write_table(file, [nights[DAYS[5]]])
    assert "pass --overwrite" in keplink("add", archive, file, "--out", out, code=2).err
    assert len(holdings(archive)[name_of(archive, 1)]) == 15

    keplink("export", archive, "--format", "result", "--out", tmp_path / "all")
    assert holdings(tmp_path / "all") == holdings(archive)
    assert len(read_csv(tmp_path / "all" / "changes.csv")) == 5
