"""What goes into the MPC's files, and writing them again for a chosen list."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from oracle import read_csv

import keplink_jax as kl

# What is done to each of the objects, and how its rule then begins.
RULES = {
    "sound": "",
    "three nights": "",
    "old signs": "",
    "near miss": "",
    "long name": "a tracklet's name is no trkSub",
    "survey's number": "a tracklet's name is no trkSub",
    "key alone": "a tracklet's name is no trkSub",
    "duplicated": "a detection is within 2 arcsec and 2 s",
    "lone ends": "starts and ends with a single detection",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    survey = kl.simulate(len(RULES), cadence="fortnight", seed=2)
    table = survey.observations.to_pandas().merge(survey.truth.to_pandas()[["tracklet", "object"]])
    kind = table.pop("object").map(
        dict(zip(survey.orbits["object"].to_pylist(), RULES, strict=True))
    )
    night = table.groupby(kind).mjd_utc.rank() // 4.01
    table = table.assign(trkID=kind + night.astype(int).astype(str), ssObjectId="")

    def first(name):
        return (kind == name) & (night == 0)

    table.loc[first("old signs"), "tracklet"] = "\\a(1)+ b"
    table.loc[first("long name"), "tracklet"] = "abcdefghi"
    table.loc[first("survey's number"), ["tracklet", "ssObjectId"]] = "", "77"
    table.loc[first("key alone"), "tracklet"] = ""
    # Each shares its first detection's place with a tracklet that then goes its own way.
    others = [
        table[first(name)].assign(
            tracklet=name[:4],
            trkID=name[:4],
            mjd_utc=lambda own, late=seconds: own.mjd_utc + late / 86_400,
            dec_deg=lambda own: own.dec_deg + 1.5 / 3600 + 0.01 * np.arange(4),
        )
        for name, seconds in (("duplicated", 1.5), ("near miss", 2.5))
    ]
    kept = (kind != "three nights") | night.isin([0, 2, 4])
    kept &= (kind != "lone ends") | night.isin([1, 2, 3]) | ~table.trkID.duplicated()
    table = pd.concat([table[kept], *others])
    folder = tmp_path_factory.mktemp("mpc")
    kl.link(table, progress=False).write(folder)
    return folder


@pytest.fixture(scope="module")
def names(folder):
    return {row["tracklet"][:-1]: row["linkage"] for row in read_csv(folder / "members.csv")}


def entries(folder):
    """By linkage, going by the index: the file, and the trkSubs of its entry."""
    found = {}
    for row in read_csv(folder / "mpc_links.csv"):
        entry = json.loads((folder / row["file"]).read_text())["links"][row["link"]]
        found[row["linkage"]] = row["file"], {name for name, _, _ in entry["trksubs"]}
    written = [json.loads(path.read_text())["links"] for path in folder.glob("mpc_*.json")]
    assert sum(map(len, written)) == len(found)
    return found


@pytest.mark.parametrize("kind", RULES)
def test_only_what_the_mpc_would_take_is_acceptable(folder, names, kind):
    (row,) = (row for row in read_csv(folder / "linkages.csv") if row["linkage"] == names[kind])
    assert row["mpc_rule"].startswith(RULES[kind])
    assert (row["mpc_acceptable"] == "1") == (names[kind] in entries(folder)) == (not RULES[kind])


def test_candidates_go_apart_and_each_entry_leads_to_its_linkage(folder, names):
    residuals = read_csv(folder / "residuals.csv")
    for linkage, (file, trksubs) in entries(folder).items():
        assert trksubs == {row["trkSub"] for row in residuals if row["linkage"] == linkage}
        stem = "candidates" if linkage == names["three nights"] else "identifications"
        assert file == f"mpc_{stem}_001.json"


@pytest.mark.parametrize(
    "form", ["{}\n{}\n{}\n", "linkage;x\r\n{};1\r\n{};2\r\n{};3", "{}, {} {} # ok"]
)
def test_the_files_are_written_again_for_a_list(folder, names, keplink, tmp_path, form):
    chosen = [names[kind] for kind in ("sound", "three nights", "duplicated")]
    (tmp_path / "list").write_text(form.format(*chosen))
    command = ("export", folder, "--format", "identifications", "--out", tmp_path / "out")
    said = keplink(*command, "--list", tmp_path / "list", "--submitter", "A. Person").err
    assert entries(tmp_path / "out") == {name: entries(folder)[name] for name in chosen[:2]}
    assert f"{chosen[2]} (a detection is within" in said
    assert "--overwrite" in keplink(*command, code=2).err
    keplink(*command[:2], chosen[0], *command[2:], "--overwrite")
    assert list(entries(tmp_path / "out")) == chosen[:1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("L000001\nL999999\n", "line 2: linkage is 'L999999', not in the result"),
        ("linkage,tracklet\nL000001,t000001\n", "line 2: tracklet is 't000001', not in that"),
        ("linkage\n", "names no linkage"),
    ],
)
@pytest.mark.parametrize("command", ["export", "ephemeris"])
def test_a_list_of_another_run_is_refused(folder, keplink, tmp_path, command, content, message):
    (tmp_path / "list").write_text(content)
    assert message in keplink(command, folder, "--list", tmp_path / "list", code=2).err


def test_a_chosen_linkage_with_lone_ends_goes_without_one(folder, names, keplink, tmp_path):
    linkage = names["lone ends"]
    said = keplink("export", folder, linkage, "--format", "identifications", "--out", tmp_path).err
    rows = [row for row in read_csv(folder / "residuals.csv") if row["linkage"] == linkage]
    assert len(rows) == 14
    assert entries(tmp_path)[linkage][1] == {row["trkSub"] for row in rows[:-1]}
    assert "without the lone detections" in said


def changed(table, name, change):
    cells = pa.array([change(row) for row in table.to_pylist()])
    return table.set_column(table.column_names.index(name), name, cells)


def test_a_choice_overrules_a_doubt_but_takes_no_tracklet_twice(folder, names, keplink, tmp_path):
    result, one, other = kl.read_result(folder), names["sound"], names["old signs"]
    linkages = changed(result.linkages, "mpc_acceptable", lambda _: 0)
    for name in ("note", "mpc_rule"):
        linkages = changed(linkages, name, lambda _: "could be chance")
    residuals = changed(
        result.residuals, "tracklet", lambda row: row["tracklet"].replace("old signs0", "sound0")
    )
    replace(result, linkages=linkages, residuals=residuals).write(tmp_path)

    def export(*chosen, code):
        return keplink("export", tmp_path, *chosen, "--format", "identifications", code=code)

    assert "none of these linkages" in export(code=2).err
    assert len(json.loads(export(one, code=0).out)["links"]) == 1
    assert "share the tracklet sound0" in export(one, other, code=2).err
    assert "no trkSub" in export(names["long name"], code=2).err


def test_the_closing_lines_name_the_rule_that_stopped_most(keplink, tmp_path):
    kl.simulate(3).write(tmp_path)
    said = keplink("link", tmp_path / "observations.csv", "--out", tmp_path / "out").out
    assert "0 meet MPC rules\nthe rule that stopped most, " in said
    assert "apparitions need 3 nights in one" in said
