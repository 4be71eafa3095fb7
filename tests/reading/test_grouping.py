"""Which rows make a named tracklet, and which count once."""

import numpy as np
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
