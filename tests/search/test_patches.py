"""`link` within a limit on memory. Here a detection is said to take a megabyte, so few will do."""

import json
import re

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from oracle import read_csv
from sky import held, objects_in, opposition, states_toward, survey_of, with_names

import keplink_jax as kl
from keplink_jax.runtime import memory as system
from keplink_jax.search.patches import linking, merging, sky
from keplink_jax.search.propose import memory
from keplink_jax.search.settings import Settings

NIGHTS = dict.fromkeys((0, 3, 6, 9), 2) | {11: 1}
CENTRES = {"opposition": opposition(), "seam": np.eye(3)[0], "pole": np.eye(3)[2]}


@pytest.fixture(autouse=True)
def heavy(monkeypatch):
    monkeypatch.setattr(memory, "_LONE_BYTES", 1e6)
    monkeypatch.setattr(memory, "_ROW_BYTES", 1e6)
    for module in ("io.observations.recognise", "io.tabular.arrow", "search.patches.stock"):
        monkeypatch.setattr(f"keplink_jax.{module}.CHUNK_ROWS", 500)


def room_for(detections):
    return (memory.Tally().peak_bytes(Settings()) + 1e6 * detections) / 1e9


def wide(centre="opposition", fast=6):
    """Twenty degrees across. The fast ones cover about as much."""
    rng = np.random.default_rng(5)
    belt = states_toward(CENTRES[centre], 20, 150, rng)
    near = states_toward(CENTRES[centre], 12, fast, rng, distance=(0.15, 0.25), scatter=0.2)
    table = survey_of(np.vstack([belt, near]), NIGHTS)
    return table | {"sigma_arcsec": np.full(len(table["mjd_tt"]), 0.15)}  # so none is an outlier


@pytest.fixture(scope="module")
def table():
    return wide()


def assert_once_and_whole(result, table):
    assert held(result) == objects_in(table)
    assert sorted(result.residuals["detection_id"].to_pylist()) == sorted(table["detection_id"])
    names = result.linkages["linkage"].to_pylist()
    assert names == [f"L{k + 1:06d}" for k in range(len(names))]
    sizes = result.linkages["n_observations"].to_numpy()
    assert result.residuals["linkage"].to_pylist() == np.repeat(names, sizes).tolist()
    assert len(result.members) == len(result.members["tracklet"].unique())


@pytest.mark.parametrize("centre", CENTRES)
def test_every_object_comes_out_once_and_whole(centre):
    table = wide(centre)
    result = kl.link(table, memory_gb=room_for(600))
    assert result.record["patches"] >= 3
    assert result.record["counts"]["observations"] == len(table["mjd_tt"])
    assert_once_and_whole(result, table)


def test_an_object_with_each_tracklet_in_another_patch_is_found():
    rng = np.random.default_rng(6)
    belt = states_toward(opposition(), 30, 300, rng)
    fast = states_toward(opposition(), 0, 1, rng, distance=(0.15, 0.15), scatter=0)
    fast[0, 3:] += np.array([0, -0.4, 0.92]) * 0.009  # out of the ecliptic, at over 3 deg/day
    table = survey_of(np.vstack([fast, belt]), dict.fromkeys((-4, 0, 4), 2))
    result = kl.link(table, memory_gb=room_for(200))
    assert result.record["patches"] > 9
    assert frozenset(f"object0@{k}" for k in range(6)) in held(result, least=0.5)


def test_named_tracklets_stay_whole_and_keep_their_names(table):
    named = with_names(table)
    result = kl.link(kl.read_observations(named), memory_gb=room_for(600))
    assert result.record["patches"] >= 3
    assert_once_and_whole(result, table)
    assert set(result.members["tracklet"].to_pylist()) == set(named["tracklet"])


def test_a_limit_is_refused_with_the_least_that_does(table, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(kl.InputError, match="memory_gb") as refusal:
        patch.setattr(linking, "search", None)
        kl.link(table, memory_gb=0.5)
    least = float(re.search(r"the least that would do is ([\d.]+) GB", str(refusal.value))[1])
    assert least < room_for(500)
    with pytest.raises(kl.InputError, match=f"{least} GB"):
        kl.link(table, memory_gb=least - 0.1)

    def begin(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(linking, "search", begin)
    with pytest.raises(KeyboardInterrupt):
        kl.link(table, memory_gb=least)
    for bad in (0, -1, np.nan):
        with pytest.raises(kl.InputError, match="must be a positive number of GB"):
            kl.link(table, memory_gb=bad)


def test_years_cannot_be_divided_and_the_default_then_warns(survey, result, monkeypatch, capsys):
    with pytest.raises(kl.InputError, match="days need one search"):
        kl.link(survey.observations, memory_gb=room_for(600))
    monkeypatch.setattr("keplink_jax.search.patches.limit.machine_bytes", lambda: 2e9)
    assert kl.link(survey.observations).linkages.equals(result.linkages)
    assert "over half of the 2.0 GB that this machine allows" in capsys.readouterr().err


def test_an_earlier_result_needs_one_search(table, result):
    with pytest.raises(kl.InputError, match="orbits= needs one search"):
        kl.link(table, orbits=result, memory_gb=room_for(600))


def test_the_command_resumes_and_accounts_for_every_line(table, keplink, tmp_path, monkeypatch):
    file, out, search, begun = tmp_path / "in.parquet", tmp_path / "out", linking.search, []
    spoilt = {name: np.append(own, own[:2]) for name, own in table.items()}
    spoilt["dec_rad"][-1] = 9.0
    pyarrow.parquet.write_table(pa.table(spoilt), file)
    command = ("link", file, "--out", out, "--skip-bad", "--memory", room_for(600))

    def stop_at_the_third(*given, **named):
        begun.append(len(given[0]))
        if len(begun) == 3:
            raise KeyboardInterrupt
        return search(*given, **named)

    monkeypatch.setattr(linking, "search", stop_at_the_third)
    keplink(*command, code=130)
    keplink(*command, "--so-far", tmp_path / "now")
    now = kl.read_result(tmp_path / "now")
    assert len(begun) == 3 and held(now) & objects_in(table) and not now.record["finished"]
    assert "too large for --memory" in keplink(*command[:-1], room_for(400), code=2).err
    assert "other effort" in keplink(*command, "--effort", 2, code=2).err

    printed = keplink(*command[:-1], 9).err
    assert "resuming" in printed and "duplicated observations dropped: 1" in printed
    assert begun[3] == begun[2] and max(begun) <= 600
    assert_once_and_whole(kl.read_result(out), table)
    assert [row["line"] for row in read_csv(out / "skipped.csv")] == [str(len(spoilt["mjd_tt"]))]
    assert not list(out.glob("checkpoint*"))


def test_catalogued_objects_are_set_aside_once(table):
    whole = kl.link(table, progress=False)
    known = whole.linkages.slice(0, 60).rename_columns({"linkage": "object"})
    one, patched = (kl.link(table, known=known, memory_gb=own) for own in (9, room_for(600)))
    assert len(one.known) == 60 * 9
    assert sorted(patched.known["tracklet"].to_pylist()) == sorted(
        one.known["tracklet"].to_pylist()
    )
    assert held(patched) == held(one)


def test_two_patches_that_give_one_name_to_two_tracklets(table, monkeypatch):
    def counted(ids, taken):
        names = (f"k{k:06d}" for k in range(10**6))
        used = set(taken)
        return np.array([next(own for own in names if own not in used) for _ in ids], object)

    for module in ("form.forming", "results.tracklets"):
        monkeypatch.setattr(f"keplink_jax.search.{module}.names_for", counted)
    result = kl.link(table, memory_gb=room_for(900))
    assert_once_and_whole(result, table)
    assert result.residuals["tracklet"].equals(result.residuals["trkSub"])
    assert all(map(merging.FORMED_NAME.fullmatch, result.members["tracklet"].to_pylist()))


def test_a_result_written_in_pieces_is_the_same(result, tmp_path, monkeypatch):
    def files(folder):
        result.write(folder)
        return {path.name: path.read_bytes() for path in folder.iterdir()}

    monkeypatch.setattr("keplink_jax.io.results.report.render._LINKAGES_PER_PIECE", 4)
    whole = files(tmp_path / "whole")
    monkeypatch.setattr("keplink_jax.io.results.pieces.LINKAGES_AT_ONCE", 8)
    monkeypatch.setattr("keplink_jax.io.results.pieces._ROWS_AT_ONCE", 7)
    assert files(tmp_path / "pieces") == whole
    data = re.search(rb'type="application/json">(.*?)</script>', whole["report.html"])[1]
    assert json.loads(data)["linkages"]["linkage"] == result.linkages["linkage"].to_pylist()


def test_patches_hold_whatever_drifts_slowly_and_no_more_than_they_may():
    rng = np.random.default_rng(0)
    start = rng.normal(size=(20_000, 1, 3))
    start /= np.linalg.norm(start, axis=-1, keepdims=True)
    drift = np.cross(start, rng.normal(size=start.shape))
    drift *= sky.USUAL_DRIFT / np.linalg.norm(drift, axis=-1, keepdims=True)
    days = np.array([-15.0, -4.0, 0.0, 15.0])
    place = (start + drift * days[:, None]).reshape(-1, 3)
    reach = np.tile(sky.usual_reach(days), len(start))
    patches = sky.divide(sky.Items(place, reach, np.ones(len(place))), 5000)
    inside = np.array([patch.holds(place, reach) for patch in patches])
    assert inside.sum(axis=1).max() <= 5000 and inside.sum() < 1.3 * len(place)
    assert inside.reshape(len(patches), -1, len(days)).all(axis=2).any(axis=0).all()
    assert sky.divide(sky.Items(place, 40 * reach, np.ones(len(place))), 5000) is None


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_containers_limit_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456789\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"3:cpu:/\n{line}\n")
    monkeypatch.setattr(system, "_GROUPS", tmp_path)
    monkeypatch.setattr(system, "_OWN_GROUPS", tmp_path / "own")
    assert system.machine_bytes() == 123456789
