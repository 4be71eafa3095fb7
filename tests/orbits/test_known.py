"""`identify`, `link` with a catalogue, and `link` with designations."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from oracle import read_csv
from sky import START, belt_states, survey_of, with_names

import keplink_jax as kl
from keplink_jax.io.results.mpc_designated import Designated, broken_rule
from keplink_jax.io.tabular.write import make_table, write_table

STATES = belt_states(12, np.random.default_rng(0))
H = np.linspace(15, 17, 12)
NIGHTS = {0: 3, 3: 3, 7: 3, 12: 3}
YEAR = 365.0


def listed(which, *, u=0, late_deg=0.0, names=None, **more):
    """As JPL's table, a year before the survey."""
    which = list(which)
    before = kl.propagate(kl.Orbit(STATES, START), START - YEAR, kl.planets(59_000, 62_000))[:, 0]
    a, e, *angles = np.asarray(kl.to_elements(before))[which].T
    table = {"a": a, "e": e, **dict(zip(("i", "om", "w", "ma"), np.degrees(angles), strict=True))}
    table["ma"] += late_deg
    same = {"epoch_mjd": START - YEAR, "condition_code": u, **more}
    names = names or [str(k + 1000) for k in which]
    return (
        table
        | {"full_name": names, "H": H[which]}
        | {key: [own] * len(a) for key, own in same.items()}
    )


@pytest.fixture(scope="module")
def detections():
    return survey_of(STATES, NIGHTS, h=H)


def identified(observations, known):
    return {
        row["tracklet"]: row for row in kl.identify(observations, known, progress=False).to_pylist()
    }


def objects(rows):
    return {name: row["object"] for name, row in rows.items() if row["object"]}


def test_tracklets_of_listed_objects_and_no_others(detections):
    rows = identified(with_names(detections), listed(range(6)))
    assert objects(rows) == {
        f"object{k}n{night}": str(k + 1000) for k in range(6) for night in NIGHTS
    }
    assert len(rows) == 48
    assert max(row["separation_arcsec"] or 0 for row in rows.values()) < 0.3
    assert {row["status"] for row in rows.values()} == {"identified", "unknown"}


def test_lone_detections_go_by_their_keys(detections):
    expected = {f"object{k}@{n}": str(k + 1000) for k in (2, 5) for n in range(12)}
    assert objects(identified(detections, listed((2, 5)))) == expected


def test_the_tolerance_is_the_orbits_own(detections):
    named = with_names(detections)
    assert objects(identified(named, listed([0], u=0, late_deg=0.02))) == {}
    assert len(objects(identified(named, listed([0], u=6, late_deg=0.02)))) == 4


def test_nights_that_agree_on_an_offset_support_a_poor_orbit():
    """One detection a night, among false ones that are as near to the orbit."""
    lone = make_table(survey_of(STATES[:1], dict.fromkeys(NIGHTS, 1), false=60))
    poor = listed([0], u=8, late_deg=0.1)
    assert objects(identified(lone.filter(pc.field("mjd_tt") < START + 1), poor)) == {}
    assert objects(identified(lone, poor)) == {f"object0@{k}": "1000" for k in range(4)}


def test_two_orbits_that_fit_alike_are_ambiguous_unless_brightness_decides(detections):
    named, twins = with_names(detections), listed([3, 3], names=["2020 AA", "2020 AB"])
    row = identified(named, twins)["object3n0"]
    assert (row["status"], row["object"], row["probability"]) == (
        "ambiguous",
        "",
        pytest.approx(0.5, abs=0.01),
    )
    assert set(row["candidates"].split("; ")) == {"2020 AA", "2020 AB"}
    assert (
        identified(named, twins | {"H": H[3] + np.array([4, 0])})["object3n0"]["object"]
        == "2020 AB"
    )
    assert identified(named, [listed([3]), listed([3])])["object3n0"]["object"] == "1003"


def test_a_fitted_orbit_is_a_catalogue_with_a_covariance(detections):
    named = make_table(with_names(detections))
    early = named.filter(pc.match_substring_regex(named["tracklet"], "object4n[037]"))
    orbit = kl.fit(early.append_column("object", [["mine"] * len(early)]), progress=False)
    rows = identified(named, orbit)
    assert objects(rows) == {f"object4n{night}": "mine" for night in NIGHTS}
    assert rows["object4n12"]["mpc_rule"] == "the object has no designation"


def test_link_sets_the_known_aside_and_names_a_lost_orbit(detections, keplink, tmp_path):
    named = with_names(detections)
    named["tracklet"] = [name.replace("object", "o") for name in named["tracklet"]]  # as trkSubs
    write_table(tmp_path / "in.csv", [make_table(named)])
    write_table(tmp_path / "good.csv", [make_table(listed(range(6)))])
    lost = listed([6], u=7, late_deg=4.0, names=["1990 QQ1"], last_obs="1990-09-01")
    write_table(tmp_path / "lost.csv", [make_table(lost)])
    out, known = tmp_path / "out", ("--known", tmp_path / "good.csv", tmp_path / "lost.csv")
    printed = keplink("link", tmp_path / "in.csv", *known, "--out", out)
    assert "24 identified as 6 catalogued objects" in printed.out
    result = kl.read_result(out)
    linked = {name.partition("n")[0] for name in result.members["tracklet"].to_pylist()}
    assert linked == {f"o{k}" for k in range(6, 12)}
    assert len(read_csv(out / "known.csv")) == len(result.known) == 24
    assert sorted(result.linkages["known_object"].to_pylist()) == [""] * 5 + ["1990 QQ1"]

    text = (out / "mpc_identifications_001.json").read_text()
    links = {tuple(own.get("designations", ())): own for own in json.loads(text)["links"].values()}
    assert set(links) == {(), ("J90Q01Q",), *((f"0{k + 1000}",) for k in range(6))}
    assert links["01002",]["trksubs"][0] == ["o2n0", "20230225", "F51"]
    result.write(tmp_path / "again")
    assert (tmp_path / "again" / "mpc_identifications_001.json").read_text() == text


def test_a_match_needs_a_trksub_for_the_mpc(detections):
    row = identified(with_names(detections), listed([2]))["object2n0"]
    assert (row["object"], row["mpc_rule"]) == ("1002", "a tracklet's name is no trkSub")


def test_link_with_everything_known_finds_nothing(detections):
    result = kl.link(detections, known=listed(range(12)), progress=False)
    assert (len(result.linkages), len(result.known)) == (0, 144)


def with_designations(survey, given):
    """`given` has, for an object, the designation of each of its tracklets in order of time."""
    truth, names = survey.truth.sort_by("night").to_pylist(), {}
    for label, own in given.items():
        names |= zip(
            (row["tracklet"] for row in truth if row["object"] == label), own, strict=False
        )
    column = [names.get(name, "") for name in survey.observations["tracklet"].to_pylist()]
    return survey.observations.append_column("provID", pa.array(column))


def test_a_designation_gains_tracklets_or_proves_to_be_another(tmp_path):
    survey = kl.simulate(4, tracklets=5, unrelated=20, seed=1)
    given = {
        "object1": ["2010 AA1"] * 3,
        "object2": ["2010 AA2", "2010 AA2", "2014 BB2", "2014 BB2", "2014 BB2"],
        "object3": ["2010 AA3"] * 5,
    }
    # No pair is solved over these gaps, so only what is given can be found.
    result = kl.link(with_designations(survey, given), max_gap_days=1, progress=False)
    rows = {row["designations"]: row for row in result.linkages.to_pylist()}
    assert {
        name: (row["status"], row["n_tracklets"], row["mpc_rule"]) for name, row in rows.items()
    } == {
        "2010 AA1": ("confirmed", 5, ""),
        "2010 AA2; 2014 BB2": ("confirmed", 5, ""),
        "2010 AA3": ("confirmed", 5, "nothing new for this designation"),
    }
    result.write(tmp_path)
    links = json.loads((tmp_path / "mpc_identifications_001.json").read_text())["links"].values()
    found = {tuple(link["designations"]): len(link.get("trksubs", ())) for link in links}
    assert found == {("K10A01A",): 2, ("K10A02A", "K14B02B"): 0}


def test_a_surveys_own_numbers_are_no_designations():
    survey = kl.simulate(1)
    table = survey.observations.append_column("object", [["17"] * len(survey.observations)])
    assert kl.link(table, progress=False).linkages["designations"].to_pylist() == [""]


ONE, TWO = np.array([0.0, 20]), np.array([0.0, 500])


@pytest.mark.parametrize(
    ("held", "new", "q", "rule"),
    [
        ({"2010 AA": ONE}, [900], 2.0, "one night"),
        ({"2010 AA": ONE}, [900, 900.5], 2.0, "one night"),
        ({"2010 AA": ONE}, [900, 901], 2.0, ""),
        ({"2010 AA": ONE}, [900], 1.1, ""),
        ({"2010 AA": ONE}, [100], 2.0, ""),
        ({"2010 AA": TWO}, [900], 2.0, ""),
        ({"433": ONE}, [900], 2.0, ""),
        ({"2010 AA": ONE, "2012 BB": ONE + 700}, [], 30.0, "distant"),
        ({"2010 AA": TWO, "2012 BB": ONE + 900}, [], 30.0, ""),
        ({"2010 AA": ONE, "2012 BB": ONE + 700}, [], 2.0, ""),
    ],
)
def test_the_rules_for_designated_objects(held, new, q, rule):
    own = [Designated.seen_at(name, dates) for name, dates in held.items()]
    found = broken_rule(own, np.array(new, float), np.float64(q))
    assert found.startswith(rule)
    assert bool(found) == bool(rule)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("jpl_asteroids.json", 0.995), ("mpc_neas.txt", 0.93)])
def test_a_month_of_real_tracklets(data, name, least):
    rows = identified(data / "month" / "observations.csv.gz", data / "known" / f"{name}.gz")
    truth = read_csv(data / "known" / f"{name.partition('.')[0]}_truth.csv")
    found, wanted = set(objects(rows).items()), {(row["tracklet"], row["object"]) for row in truth}
    assert len(found & wanted) >= least * len(wanted)
    assert len(found - wanted) <= 5
