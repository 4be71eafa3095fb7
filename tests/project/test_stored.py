"""What each release wrote still opens, and its modules still import."""

import importlib
import shutil

import pyarrow.parquet
import pytest
from oracle import groups, read_csv
from places import STORED
from sky import objects_in

import keplink_jax as kl
from keplink_jax.search.pipeline import search


@pytest.mark.parametrize("name", ["v1", "v1_midway", "v3_midway", "v3_indexed", "v3_detections"])
def test_a_stored_result_opens_whole(name):
    result = kl.read_result(STORED / name)
    for table in ("linkages", "members", "residuals"):
        rows, read = read_csv(STORED / name / f"{table}.csv"), getattr(result, table)
        assert read["linkage"].to_pylist() == [row["linkage"] for row in rows] != []
        assert set(rows[0]) <= set(read.column_names)
    stored_axes = [float(row["a_au"]) for row in read_csv(STORED / name / "linkages.csv")]
    assert result.linkages["a_au"].to_pylist() == stored_axes


def detections_by_linkage(result):
    owned = result.residuals.group_by("linkage").aggregate([("detection_id", "list")])
    return set(map(frozenset, owned["detection_id_list"].to_pylist()))


def test_a_stored_checkpoint_of_raw_detections_resumes(tmp_path):
    stored = STORED / "v3_detections"
    path = shutil.copy(stored / "checkpoint.npz", tmp_path)
    resumed, whole = kl.link(stored / "observations.csv", checkpoint=path), kl.read_result(stored)
    assert detections_by_linkage(resumed) == detections_by_linkage(whole)
    assert len(groups(resumed)) == len(groups(whole)) > 10


def test_a_stored_checkpoint_of_patches_resumes(tmp_path, monkeypatch):
    """It has one patch of two done, and each detection's key names its object."""
    folder, searched = shutil.copytree(STORED / "patches_v1", tmp_path / "run"), []
    monkeypatch.setattr(
        "keplink_jax.search.patches.linking.search",
        lambda table, *others, **named: searched.append(table) or search(table, *others, **named),
    )
    resumed = kl.link(folder / "observations.csv", checkpoint=folder / "checkpoint.npz")
    keys = [row["detection_id"] for row in read_csv(folder / "observations.csv")]
    assert detections_by_linkage(resumed) == objects_in({"detection_id": keys})
    (done,) = (STORED / "patches_v1").glob("*/patch_*/residuals.parquet")
    saved = set(pyarrow.parquet.read_table(done)["detection_id"].to_pylist())
    again = {key for table in searched for key in table.records.detection_id}
    assert resumed.record["patches"] == 2 and len(saved - again) > 100


@pytest.mark.parametrize("name", ["archive_v1", "archive_v2"])
def test_a_stored_archive_opens_whole_and_grows(keplink, tmp_path, name):
    """It has a withdrawal, a catalogued object and marks of what was sent. Keys name objects."""
    folder = shutil.copytree(STORED / name, tmp_path / "stored")
    whole, exported = kl.read_result(archive := folder / "archive"), kl.read_result(folder)
    for table in ("linkages", "members", "residuals", "known", "changes"):
        then = getattr(exported, table)
        assert getattr(whole, table).select(then.column_names).to_pylist() == then.to_pylist() != []

    said = kl.add(archive, folder / "next_night.csv").changes.to_pydict()
    assert said["change"] == ["grown", "grown", "new"]  # the last from two unlinked nights
    assert said["linkage"] == ["L000001", "L000002", "L000003"]
    assert kl.read_result(archive).members["log_odds"].null_count == 0
    assert keplink("export", archive).out.count("F51") == 6


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("astrometry.observations", "Observations"),
        ("errors", "InputError"),
        ("fitting", "fit"),
        ("grouping", "tracklets"),
        ("identifying", "identify"),
        ("linking", "link"),
        ("plots", "plot_curves"),
        ("predicting", "ephemeris"),
        ("reading", "read_observations"),
        ("scoring", "score"),
    ],
)
def test_a_module_that_moved_imports_under_its_released_name(module, name):
    assert getattr(importlib.import_module(f"keplink_jax.{module}"), name) is getattr(kl, name)
