"""Submissions, held to the MPC's rules by a check of their own."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from mpc_check import faults, rows_of
from sky import belt_states, survey_of, with_names

import keplink_jax as kl

HEADER = ("--submitter", "A. Person", "--telescope", "Reflector", "--aperture", 1.8)
STATES = belt_states(2, np.random.default_rng(1))
VISITS = {0: 3, 2: 1, 5: 2, 9: 2, 12: 3}  # the exposures of each night


@pytest.fixture(scope="module")
def linked():
    return kl.link(survey_of(STATES, VISITS, h=[17.0, 18.0]), progress=False)


@pytest.fixture
def submit(keplink, tmp_path):
    """The checked rows of a result with other cells in its residuals, and what was said."""

    def run(result, *options, code=0, **cells):
        table = result.residuals
        for name, cell in cells.items():
            column = pa.array(np.resize(cell, len(table)))
            table = table.set_column(table.column_names.index(name), name, column)
        replace(result, residuals=table).write(tmp_path, overwrite=True)
        command = ("export", tmp_path, "--format", "submission", *HEADER, "--catalog", "Gaia3")
        said = keplink(*command, *options, code=code)
        assert faults(said.out) == {}
        return rows_of(said.out), said.err

    return run


def named_in_links(folder):
    links = [json.loads(own.read_text())["links"] for own in folder.glob("mpc_*.json")]
    return {key[0] for own in links for link in own.values() for key in link.get("trksubs", [])}


def test_the_check_sees_each_fault():
    header = "# observatory\n! mpcCode F51\n! name Ann Person\n! design " + "x" * 26
    row = "K24A00B|PHO|F51|2024-01-01T10:00:00Z|1|2|UNK|20|u"
    assert set(faults(f"{header}\ntrkSub|mode|stn|obsTime|ra|dec|astCat|mag|band\n{row}")) == {
        *("band", "astCat", "mode", "design", "people", "trkSub", "lone position")
    }


def test_a_lone_position_is_in_neither_the_submission_nor_the_link(linked, submit, tmp_path):
    rows, said = submit(linked)
    assert (len(linked.residuals), len(rows)) == (22, 20)
    assert "only one of a new object's night: 2" in said
    assert linked.linkages["mpc_acceptable"].to_pylist() == [1, 1]
    assert named_in_links(tmp_path) == {row["trkSub"] for row in rows}

    # An outlier leaves its partner alone.
    rows, said = submit(linked, rejected=(np.arange(11) == 4).astype(int))
    assert len(rows) == 16 and "night: 4" in said
    assert named_in_links(tmp_path) == {row["trkSub"] for row in rows}


def test_a_linkage_that_needs_its_lone_positions_is_not_acceptable(keplink, tmp_path):
    result = kl.link(survey_of(STATES, {0: 3, 2: 1, 5: 1, 9: 1, 12: 3}), progress=False)
    rule = "without its lone detections, fewer than 3 nights"
    assert result.linkages["mpc_rule"].to_pylist() == [rule] * 2

    # An earlier release called it acceptable.
    table = result.linkages.to_pandas().assign(mpc_rule="", mpc_acceptable=1)
    replace(result, linkages=pa.Table.from_pandas(table)).write(tmp_path)
    assert rule in keplink("export", tmp_path, "--format", "identifications", code=2).err


@pytest.mark.parametrize(
    ("station", "written", "sent"),
    [
        *(("X05", letter, "L" + letter) for letter in "uy"),
        *(("F51", "w", "Pw"), ("T08", "o", "Ao"), ("G96", "r", "r"), ("F51", "Rc", "Rc")),
        *(("G96", "r'", "Sr"), ("G96", "ip", "Si"), ("G96", "zr", "r"), ("G96", "lsst_u", "Lu")),
        *(("G96", own, None) for own in ("u", "C", "L", "clear", "UNK", "")),
    ],
)
def test_bands(linked, submit, station, written, sent):
    rows, said = submit(linked, station=station, band=written)
    assert {row.get("band") for row in rows} == {sent}
    assert ("does not take their band (see --band): 20" in said) == (sent is None)


def test_catalogues_modes_and_people(linked, submit):
    def sent(column, *options, **cells):
        rows, said = submit(linked, *options, **cells)
        return {row[column] for row in rows}, said

    assert sent("band", "--band", "G", band="clear")[0] == {"G"}
    assert sent("astCat", astCat=["Gaia DR2", "gaia-edr3", "ucac4", "UNK"])[0] == {
        *("Gaia2", "Gaia3E", "UCAC4", "Gaia3")
    }
    assert "written as Gaia3: 20 ('mine')" in sent("astCat", astCat="mine")[1]
    assert "deprecated star catalogue" in sent("astCat", astCat="USNOB1")[1]
    assert sent("mode", mode=["cmos", "UNK", "DSLR"])[0] == {"CMO", "CCD"}
    assert "no longer takes their mode: 22" in submit(linked, mode="PHO", code=2)[1]
    people = ("--submitter", "Ann B. Person", "--measurer", "J.-P. de la Cruz")
    header = submit(linked, *people, "--measurer", "Z O'Neil")[0][0]["header"]
    names = [line.removeprefix("! name ") for line in header if line.startswith("! name")]
    assert names == ["A. B. Person", "J.-P. de la Cruz", "Z. O'Neil"]


@pytest.mark.parametrize(
    ("flag", "given"),
    [
        ("--telescope", "Ritchey-Chretien reflector f/8"),
        *(("--submitter", own) for own in ("Person", "Person, A.", "Ann Lee Person", "a@b.org")),
        ("--measurer", "A. Person, B. Other"),
        ("--aperture", 250),
        ("--catalog", "UNK"),
        ("--band", "C"),
    ],
)
def test_a_header_that_the_mpc_would_return_is_refused(linked, submit, flag, given):
    assert f"error: {flag} " in submit(linked, flag, given, code=2)[1]


@pytest.mark.parametrize("name", ["K24A00B", "2024AB", "A1234", "433", "ninechars"])
def test_a_temporary_name_may_not_look_like_a_designation(linked, submit, name):
    assert "--ungrouped" in submit(linked, trkSub=name, code=2)[1]


def test_known_objects_go_under_their_designations(submit):
    table = with_names(survey_of(STATES, VISITS))
    names = np.where(
        [key.startswith("object0") for key in table["detection_id"]], "433", "2017 RA1"
    )
    is_new = table["mjd_tt"] > table["mjd_tt"].max() - 1
    table |= {"designation": np.where(is_new, "", names)}
    table["tracklet"] = [own.replace("object", "t") for own in table["tracklet"]]
    rows, _ = submit(kl.link(table, progress=False))
    assert len(rows) == 22  # a known object's lone position is taken
    assert {(row.get("permID"), row.get("provID")) for row in rows} == {
        *(("433", None), (None, "2017 RA1"))
    }
    assert {row["trkSub"] for row in rows if "trkSub" in row} == {"t0n12", "t1n12"}


def test_temporary_names_follow_the_data(linked):
    def names(**options):
        result = kl.link(survey_of(STATES, VISITS, h=[17.0, 18.0], **options), progress=False)
        return set(result.members["tracklet"].to_pylist())

    assert names() == set(linked.members["tracklet"].to_pylist())
    assert not names() & names(seed=1)


@pytest.mark.parametrize(
    ("name", "column", "expected"),
    [
        ("rubin", "band", {"Lu", "Lg", "Lr", "Li", "Lz", "Ly"}),
        ("amateur", "band", {"Sr", "r", None}),
        ("numbered", "permID", {"433"}),
        ("provisional", "provID", {"2017 RA1"}),
    ],
)
def test_reported_cases(data, submit, name, column, expected):
    rows, _ = submit(kl.link(data / "cases" / "submit" / f"{name}.csv", progress=False))
    assert {row.get(column) for row in rows} == expected


@pytest.mark.slow
@pytest.mark.parametrize("path", ["archive/observations.obs", "detections/ztf/detections.csv.gz"])
def test_real_submissions(data, submit, tmp_path, path):
    rows, _ = submit(kl.link(data / path, progress=False))
    assert len(rows) > 1000
