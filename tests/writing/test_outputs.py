"""The result folder, the MPC's rules, and what the commands do with a finished run."""

import json
import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from oracle import groups, read_csv
from places import STORED

import keplink_jax as kl
from keplink_jax.io.results import mpc, mpc_files
from keplink_jax.runtime.groups import Ragged

GOOD = {
    "rms_arcsec": 0.1,
    "e": 0.1,
    "sigma_a_au": 0.01,
    "sigma_q_au": 0.01,
    "sigma_i_deg": 0.1,
    "sigma_e": 0.01,
}
POOR = {"rms_arcsec": 0.3, "sigma_a_au": 0.06}


@pytest.mark.parametrize(
    ("nights", "orbit", "rule"),
    [
        ([0, 0, 5], {}, "fewer than 3 nights"),
        ([0, 1, 2], {}, "shorter than 3 days"),
        ([0, 5, 15], {}, ""),
        ([0, 5, 16], {}, "more than 15 days"),
        ([0, 5, 9, 246], {}, ""),
        ([0, 5, 9, 247], {}, "single tracklet"),
        ([0, 5, 400, 405], {}, "2 apparitions need"),
        ([0, 5, 400, 405, 407], {}, ""),
        ([0, 5, 400, 405, 800], {}, "3 or 4 apparitions"),
        ([0, 5, 9, 400, 800], {}, ""),
        ([0, 1, 400, 800, 1200, 1600], {}, "5 or more"),
        ([0, 1, 400, 401, 800, 1200, 1600], {}, ""),
        ([0, 5, 12], POOR, "3 nights with rms"),
        ([0, 5, 12], {"rms_arcsec": 0.3}, ""),
        ([0, 5, 7, 9], POOR, "under 10 days"),
        ([0, 5, 7, 12], POOR, ""),
        ([0, 5, 7, 12], {"e": 1.1}, "unbound"),
    ],
)
def test_mpc_rules(nights, orbit, rule):
    # Twice over, since one linkage's nights must not leak into the next one's.
    members, row = Ragged.of([range(len(nights))] * 2), {**GOOD, **orbit, "arc_days": nights[-1]}
    columns = {name: np.full(2, value) for name, value in row.items()}
    found, again = mpc.broken_rules(members, np.array(nights), np.full(len(nights), 3), columns)
    assert found == again
    assert rule in found
    assert bool(found) == bool(rule)


def test_identifications_come_in_batches_of_100():
    links = [mpc_files.Link(f"L{k}", "confirmed", "", {"trksubs": k}) for k in range(201)]
    written = dict(mpc_files.identification_files(links, {}))
    assert written.pop("mpc_links.csv").count(b"\n") == 202
    assert [len(json.loads(content)["links"]) for content in written.values()] == [100, 100, 1]


def test_the_folder(survey, result, keplink, tmp_path):
    survey.write(tmp_path)
    out = tmp_path / "out"
    options = ("--parquet", "--submitter", "Zoë Example", "--email", "zoe@example.org")
    printed = keplink("link", tmp_path / "observations.csv", "--out", out, *options)
    assert re.search(r"linking over years +\[#+\] 100.0%", printed.err)
    assert "pairs" in printed.err
    assert kl.read_result(out).linkages.equals(result.linkages)
    assert kl.read_result(out).residuals.equals(result.residuals)
    assert pq.read_table(out / "members.parquet").equals(result.members)
    assert not (out / "checkpoint.npz").exists()
    assert json.loads(keplink("score", out, tmp_path / "truth.csv").out)["completeness"] == 1
    assert json.loads((out / "run.json").read_text())["counts"]["tracklets"] == 340

    submission = json.loads((out / "mpc_identifications_001.json").read_text())
    assert submission["header"] == {"name": "Zoe Example", "email": "zoe@example.org"}
    assert {
        frozenset(name for name, _, _ in link["trksubs"]) for link in submission["links"].values()
    } <= groups(result)
    assert len(submission["links"]) == sum(result.linkages["mpc_acceptable"].to_pylist()) > 30
    name, date, station = submission["links"]["link_0"]["trksubs"][0]
    seen = survey.observations.filter(pc.field("tracklet") == name).to_pylist()[0]
    assert (date, station) == (
        str(np.datetime64("1858-11-17") + int(seen["mjd_utc"])).replace("-", ""),
        seen["station"],
    )

    assert "--overwrite" in keplink("link", tmp_path / "observations.csv", "--out", out, code=2).err
    keplink("link", tmp_path / "observations.csv", "--out", out, "--overwrite")
    assert not list(out.glob("*.parquet"))


@pytest.mark.parametrize("kind", ["psv", "obs80"])
def test_an_exported_linkage_fits_to_the_same_orbit(result, keplink, tmp_path, kind):
    result.write(tmp_path)
    row = result.linkages.to_pylist()[4]
    keplink("export", tmp_path, row["linkage"], "--format", kind, "--out", tmp_path / "one")
    keplink(
        "fit", tmp_path / "one", "--epoch", row["epoch_mjd_tt"], "--out", tmp_path / "orbit.csv"
    )
    (fitted,) = read_csv(tmp_path / "orbit.csv")
    assert (fitted["object"], int(fitted["n_observations"])) == (
        row["linkage"],
        row["n_observations"],
    )
    assert float(fitted["a_au"]) == pytest.approx(row["a_au"], abs=2 * row["sigma_a_au"])
    assert "no linkage 'L9'" in keplink("export", tmp_path, "L9", code=2).err


def test_names_stay_text(result, tmp_path):
    def renamed(table):
        names = pa.array([f'=1+1,"</script><b>{name}' for name in table["tracklet"].to_pylist()])
        return table.set_column(1, "tracklet", names)

    odd = replace(result, members=renamed(result.members), residuals=renamed(result.residuals))
    odd.write(tmp_path)
    assert all(row["tracklet"].startswith("'=") for row in read_csv(tmp_path / "members.csv"))
    assert groups(kl.read_result(tmp_path)) == groups(odd)
    page = (tmp_path / "report.html").read_text()
    payload = json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])
    assert payload["tracklets"] == odd.members["tracklet"].to_pylist()
    assert "<b>" not in page
    assert not re.search("https?:|src=|href=", page)


def test_a_stored_version_1_result_opens_and_a_newer_one_is_refused(tmp_path):
    stored = STORED / "v1"
    assert groups(kl.read_result(stored)) == groups(
        kl.link(kl.read_observations(stored / "observations.csv"), orbits=stored)
    )
    assert len(groups(kl.read_result(stored))) == 2
    (tmp_path / "linkages.csv").write_text(
        (stored / "linkages.csv").read_text().replace(",1\n", ",2\n")
    )
    with pytest.raises(kl.InputError, match="format version 2"):
        kl.read_result(tmp_path)


def test_a_bad_list_names_its_line(survey, keplink, tmp_path):
    survey.write(tmp_path)
    (tmp_path / "pairs.csv").write_text("tracklet_1,tracklet_2\nt000001,t000002\nt000001,nobody\n")
    message = keplink(
        "link2", tmp_path / "observations.csv", "--pairs", tmp_path / "pairs.csv", code=2
    ).err
    assert "pairs.csv, line 3: tracklet_2 is 'nobody'" in message


@pytest.mark.slow
def test_calibrate_finds_a_clock_error_and_the_sigmas(keplink, figure, tmp_path):
    sigmas = {"F51": 0.05, "G96": 0.12, "I41": 0.08}
    options = {"cadence": "seasons", "tracklets": 9, "clock_offset_s": {"G96": 5}}
    survey = kl.simulate(
        250,
        populations=("main-belt", "near-earth"),
        stations=list(sigmas),
        noise_arcsec=sigmas,
        **options,
    )
    table = survey.observations.drop_columns("sigma_arcsec")
    rare = pc.if_else(
        pc.is_in(
            table["tracklet"], survey.truth.filter(pc.field("station") == "F51")["tracklet"][:1]
        ),
        pc.replace_substring(table["station"], "F51", "F52"),
        table["station"],
    )
    table = table.set_column(4, "station", rare)
    kl.link(kl.read_observations(table)).write(tmp_path)
    keplink("calibrate", tmp_path, "--out", tmp_path / "stations.csv")
    rows = {row["station"]: row for row in read_csv(tmp_path / "stations.csv")}
    for code, sigma in sigmas.items():
        ratio = float(rows[code]["sigma_arcsec"]) / sigma
        clock, error = (float(rows[code][name]) for name in ("clock_offset_s", "clock_error_s"))
        figure(f"calibrate, {code}", f"{clock:.2f} +- {error:.2f} s; {ratio:.3f} of the true sigma")
        assert float(rows[code]["sigma_arcsec"]) == pytest.approx(sigma, rel=0.15)
        assert float(rows[code]["clock_offset_s"]) == pytest.approx(5 * (code == "G96"), abs=1)
    assert rows["F52"]["sigma_arcsec"] == ""
    assert "sigma undetermined" in rows["F52"]["note"]
    before = kl.read_observations(table)
    after = kl.read_observations(table, stations=tmp_path / "stations.csv")
    assert np.mean(
        (before.mjd_tt - after.mjd_tt)[before.station == "G96"]
    ) * 86_400 == pytest.approx(5, abs=1)
