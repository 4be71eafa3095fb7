"""Tracklets from raw detections. Objects here move on straight lines, over one night or two."""

import re
from collections import defaultdict

import numpy as np
import pytest

import keplink_jax as kl

MINUTE, NOISE_DEG = 1 / 1440, 0.1 / 3600


def night(minutes, rates, false=0, seed=0, width=1.0, centre=(150.0, 10.0), day=60_000.3):
    """Movers at these rates (deg/day), and so many false detections in each exposure."""
    rng, rates = np.random.default_rng(seed), np.asarray(rates, float)
    start, bearing = rng.uniform(-0.5, 0.5, (len(rates), 2)) * width, rng.uniform(0, 7, len(rates))
    motion = rates[:, None] * np.column_stack([np.sin(bearing), np.cos(bearing)])
    rows = []
    for k, wait in enumerate(np.multiply(minutes, MINUTE)):
        real = start + motion * wait + rng.normal(0, NOISE_DEG, start.shape)
        places = np.vstack([real, rng.uniform(-0.5, 0.5, (false, 2)) * width])
        labels = [f"mover{j}" for j in range(len(rates))] + [f"false{k}_{j}" for j in range(false)]
        rows += [
            (f"{name}@{day + wait}", day + wait, *xy)
            for name, xy in zip(labels, places, strict=True)
        ]
    keys, mjd, east, north = map(np.array, zip(*rows, strict=True))
    ra0, dec0, x, y = map(np.radians, (*centre, east, north))
    depth = np.cos(dec0) - y * np.sin(dec0)  # the gnomonic projection, backwards
    ra, dec = (
        ra0 + np.arctan2(x, depth),
        np.arctan2(np.sin(dec0) + y * np.cos(dec0), np.hypot(x, depth)),
    )
    angles = {"ra_deg": np.degrees(ra) % 360, "dec_deg": np.degrees(dec)}
    return {"detection_id": keys, "mjd_utc": mjd, **angles, "station": np.full(len(mjd), "F51")}


def joined(*tables):
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def formed(table, **options):
    """Each tracklet of two detections or more, as the labels of its detections."""
    found = defaultdict(list)
    for row in kl.tracklets(table, **options).to_pylist():
        found[row["tracklet"]].append(row["detection_id"].partition("@")[0])
    return [labels for labels in found.values() if len(labels) > 1]


def whole(tracklets, visits):
    return {own[0] for own in tracklets if len(own) == visits and len(set(own)) == 1}


@pytest.mark.parametrize(
    "minutes",
    [(0, 2 / 3), (0, 30), (0, 300), (0, 2 / 3, 40), (0, 15, 30, 45), range(0, 200, 5)],
    ids=["40 s", "30 min", "5 h", "burst", "four", "forty"],
)
def test_every_mover_is_one_tracklet_at_any_cadence_among_mostly_false_detections(minutes):
    tracklets = formed(night(minutes, np.linspace(0.03, 0.3, 20), false=80, width=3))
    assert len(whole(tracklets, len(minutes))) == 20
    assert len([own for own in tracklets if len(set(own)) == 1]) == 20


@pytest.mark.parametrize("centre", [(0.0, 0.0), (33.0, 89.9)], ids=["seam", "pole"])
def test_the_sky_has_no_edge(centre):
    assert len(whole(formed(night((0, 60, 120), [1.0] * 30, width=0.3, centre=centre)), 3)) == 30


def test_the_highest_rate_reaches_near_earth_objects_and_can_be_changed():
    table = night((0, 20), [0.2, 1.0, 4.0, 12.0], width=8)
    assert whole(formed(table), 2) == {"mover0", "mover1", "mover2"}
    assert len(whole(formed(table, max_rate_deg_day=15), 2)) == 4
    assert whole(formed(table, max_rate_deg_day=0.5), 2) == {"mover0"}
    with pytest.raises(kl.InputError, match="max_rate_deg_day must be a positive"):
        formed(table, max_rate_deg_day=0)


def test_a_dense_field_limits_pairs_and_says_so_but_not_longer_tracklets(capsys):
    pairs = night((0, 30), [3.0] * 5, false=300)
    assert len(whole(formed(pairs), 2)) <= 1  # the field's edge is less dense
    limit = float(re.search(r"limited, typically to ([\d.]+)", capsys.readouterr().err)[1])
    # One chance partner lies within 1 / sqrt(300 pi) degrees, half an hour's way at this rate.
    assert limit == pytest.approx(48 / np.sqrt(300 * np.pi), rel=0.15)
    assert len(whole(formed(pairs, effort=10), 2)) >= 4
    assert len(whole(formed(night((0, 20, 40), [3.0] * 5, false=300)), 3)) == 5


def test_what_stands_still_is_left_out_and_counted(capsys):
    stars = [night((0, 1), [0.0] * 50, day=day) for day in (60_000.3, 60_003.3)]
    flare = night((0, 60, 120), [0.0], seed=1)
    table = joined(*stars, flare, night((0, 60), [0.02], seed=2))
    assert formed(table) == [["mover0", "mover0"]]
    assert "stationary: 200" in capsys.readouterr().err


def test_rivals_share_a_detection_unless_one_is_far_likelier():
    def table(*places):
        minutes, east = np.transpose(places)
        keys = [f"d{k}" for k in range(len(places))]
        angles = {"ra_deg": 150 + east / 3600, "dec_deg": 0 * east}
        return {
            "detection_id": keys,
            "mjd_utc": 60_000.3 + minutes * MINUTE,
            **angles,
            "stn": ["F51"] * len(keys),
        }

    fork = [(0, 0), (30, 15), (30, -12)]
    assert sorted(formed(table(*fork))) == [["d0", "d1"], ["d0", "d2"]]
    assert formed(table(*fork, (60, 30))) == [["d0", "d1", "d3"]]


def test_names_are_valid_and_owe_nothing_to_the_order_of_rows():
    table = night((0, 25, 50), np.linspace(0.05, 1, 30), false=100)
    order = np.random.default_rng(1).permutation(len(table["mjd_utc"]))
    found = kl.tracklets(table)
    assert found.equals(kl.tracklets({name: column[order] for name, column in table.items()}))
    assert all(re.fullmatch("k[a-z0-9]{6}", name) for name in found["tracklet"].to_pylist())
    assert set(found["detection_id"].to_pylist()) == set(table["detection_id"])


def test_given_names_stay_unless_they_are_to_be_ignored_or_group_nothing():
    table = night((0, 25), [0.1, 0.2])
    wrong = table | {"tracklet": ["k000001", "b", "b", "k000001"]}
    assert not whole(formed(wrong), 2)
    assert len(whole(formed(wrong, ungrouped=True), 2)) == 2
    assert len(whole(formed(table | {"name": list("abcd")}), 2)) == 2
    unnamed = night((0, 25), [0.1], day=60_001.3, seed=1)
    (name,) = set(kl.tracklets(unnamed)["tracklet"].to_pylist())
    assert kl.tracklets([wrong, unnamed])["tracklet"].to_pylist()[4:] == [name] * 2
    both = kl.tracklets([wrong | {"tracklet": [name, "b", "b", name]}, unnamed])
    *given, another, _ = both["tracklet"].to_pylist()
    assert given == [name] * 2 + ["b"] * 2 and another not in given


def test_a_field_that_is_too_dense_is_refused_with_its_place():
    with pytest.raises(kl.InputError, match=r"table, row \d+: .* F51 .* dense.* limit is 2,000"):
        kl.tracklets(night((0, 30), [], false=3000))
