"""Which rows make a named tracklet, and which count once."""

import numpy as np
import pytest
from samples import TEXTS, assert_is_the_sample

import keplink_jax as kl


def test_grouping_by_name_station_and_local_night(read):
    rows = [
        "a,59287.95,10,0,J95",
        "a,59288.05,10.02,0,J95",
        "a,59288.05,10.02,0,J95",
        "a,59288.95,10.2,0,J95",
    ]
    rows += [
        "a,59288.3,10.1,0,24",
        *(f"b,59287.4{k},{20 + k % 2 * 40}.00{k},0,F51" for k in range(5)),
    ]
    rows += [
        "c,59287.40,20,0,F51",
        "c,59287.41,20.001,0,F51",
        "c,59287.42,90,0,F51",
        "c,59287.43,90.001,0,F51",
    ]
    obs = read("tracklet,mjd_utc,ra,dec,stn\n" + "\n".join(rows))
    sizes = dict(zip(obs.tracklets, np.bincount(obs.tracklet).tolist(), strict=True))
    assert sizes == {
        "a_J95_20210314": 2,
        "a_J95_20210315": 1,
        "a_024_20210314": 1,
        "b": 3,
        "b_2": 2,
        "c": 2,
        "c_2": 2,
    }
    assert sorted(obs.notes.values()) == [1, 1, 2, 2]
    keyed = read(
        "trkSub,trkID,mjd_utc,ra,dec,stn\na,k1,59287.40,1,0,F51\na,k2,59287.41,2,0,F51\nb,k1,59287.42,1,0,F51\n"
    )
    assert dict(zip(keyed.tracklets, np.bincount(keyed.tracklet).tolist(), strict=True)) == {
        "k1": 2,
        "k2": 1,
    }


def test_the_same_detections_in_two_files_count_once(tmp_path):
    for name in ("obs80", "psv"):
        (tmp_path / name).write_text(TEXTS[name], "utf-8")
    assert_is_the_sample(kl.read_observations([tmp_path / "obs80", tmp_path / "psv"]))


@pytest.mark.parametrize(
    "other", ["Jose\u0301 1", "Jos\u00e9\u200b 1", "\ufeffJos\u00e9\u00a01", "Jos\u00e9  1\u00ad"]
)
def test_names_that_look_the_same_are_the_same(read, other):
    rows = f"Jos\u00e9 1,59287.40,10,0,F51\n{other},59287.42,10.004,0,F51\n"
    assert read("tracklet,mjd_utc,ra,dec,stn\n" + rows).tracklets.tolist() == ["Jos\u00e9 1"]


@pytest.mark.parametrize("other", ["AB1", "\u0430b1"])
def test_names_that_differ_in_case_or_alphabet_stay_apart_with_a_warning(read, other):
    rows = [f"{name},59287.4{k},10.00{k},0,F51" for k, name in enumerate(["ab1"] * 2 + [other] * 2)]
    seen = read("\n".join(["tracklet,mjd_utc,ra,dec,stn", *rows]))
    assert len(seen.tracklets) == 2
    assert any("differ only in case or alphabet" in own for own in seen.warnings)


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        (["2024-02-01", "01/02/2024"], "line 3: '01/02/2024 10:00' may have the day or the month"),
        (
            ["02/13/2024", "02/03/2024", "14/02/2024"],
            "line 4: '14/02/2024 10:00' has the day first",
        ),
    ],
)
def test_a_doubtful_date_is_named_with_its_own_line(read, dates, expected):
    rows = [f"a,{date} 10:00,10,0,F51" for date in dates]
    with pytest.raises(kl.InputError, match=expected):
        read("\n".join(["tracklet,obsTime,ra,dec,stn", *rows]))
