"""Several tracklets of one object in a night: all belong in its linkage, and count as one."""

import numpy as np
import pyarrow as pa
import pytest
from oracle import ARCSEC, groups, read_csv
from sky import belt_states, observer_at

import keplink_jax as kl
from keplink_jax.api.reading import as_table
from keplink_jax.data.tracklets import TrackletTable

NIGHTS = 60_000.35 + np.array([0, 3, 7, 12, 380])
# The minutes of each tracklet's exposures.
PATTERNS = {
    "once": [[0, 15, 30]],
    "measured twice": [[0, 15, 30]] * 2,
    "interleaved": [[0, 24], [6, 30], [12, 36]],
    "in pieces": [[0, 5], [10, 15], [20, 25]],
}


def observed(state, pattern, nights=NIGHTS, name="a", seed=0):
    """Tracklets that are called by the name, their night's place and their own."""
    rows = [
        (f"{name}{n}_{k}", night + minute / 1440)
        for n, night in enumerate(nights)
        for k, minutes in enumerate(pattern)
        for minute in minutes
    ]
    names, mjd = map(np.array, zip(*rows, strict=True))
    slots = np.resize(mjd, 32)  # one shape, and so one compilation
    orbit, planets = kl.Orbit(state, NIGHTS[0]), kl.planets(59_000, 62_000)
    sky = np.array(kl.predict(orbit, slots, observer_at(slots), planets))[: len(mjd)]
    ra, dec = np.degrees(sky + 0.1 * ARCSEC * np.random.default_rng(seed).normal(size=sky.shape)).T
    columns = {"tracklet": names, "mjd_tt": mjd, "ra": ra, "dec": dec}
    return pa.table(columns | {"station": ["F51"] * len(mjd)})


def names_in(table):
    return frozenset(table["tracklet"].to_pylist())


@pytest.fixture(scope="module")
def states():
    return belt_states(2, np.random.default_rng(1))


@pytest.mark.parametrize("pattern", list(PATTERNS)[1:])
def test_every_repeat_is_a_member_and_its_night_counts_once(states, pattern):
    tables = [
        observed(own, PATTERNS[pattern], name=name) for name, own in zip("ab", states, strict=True)
    ]
    result = kl.link(tables)
    assert groups(result) == set(map(names_in, tables))
    assert result.linkages["n_nights"].to_pylist() == [5, 5]
    assert result.record["counts"]["pairs solved"] <= 10 * 9 / 2


def test_three_nights_with_repeats_are_a_whole_candidate(states):
    table = observed(states[0], PATTERNS["interleaved"], NIGHTS[:3])
    result = kl.link(table)
    assert (groups(result), groups(result, "candidate")) == (set(), {names_in(table)})


def test_repeats_do_not_vouch_for_each_other(states):
    """The night between two seasons is the weakest split, however often it is measured."""
    nights = NIGHTS[0] + np.array([0, 2, 200, 400, 402])
    once, twice = (
        kl.link(observed(states[0], PATTERNS[pattern], nights)).linkages["log_odds"][0].as_py()
        for pattern in ("once", "measured twice")
    )
    assert twice == pytest.approx(once, abs=3)


def test_the_most_precise_stands_for_its_repeats_and_not_for_a_neighbour(states):
    own = observed(states[0], [[0, 10], [5, 45], [20, 30]], NIGHTS[:1])
    beside = observed(states[0], [[5, 45]], NIGHTS[:1], name="b").to_pydict()
    beside["dec"] = np.add(beside["dec"], 3 / 3600)
    table = TrackletTable(as_table([own, pa.table(beside)]))
    stands_for = dict(zip(table.name, table.name[table.stand_in], strict=True))
    assert stands_for == {"a0_0": "a0_1", "a0_1": "a0_1", "a0_2": "a0_1", "b0_0": "b0_0"}


@pytest.mark.parametrize(
    "name", ["five_pairs", "measured_twice", pytest.param("fifty_pairs", marks=pytest.mark.slow)]
)
def test_the_reported_files_give_six_whole_linkages(data, name):
    path = data / "cases" / "runs" / f"{name}.csv"
    found = groups(kl.link(path))
    assert len(found) == 6
    assert frozenset.union(*found) == {row["tracklet"] for row in read_csv(path)}
