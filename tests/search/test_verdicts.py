"""Why a linkage is only a candidate, who gets a disputed tracklet, and what is pruned."""

from dataclasses import fields, replace
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from oracle import ARCSEC, groups
from sky import observer_at

import keplink_jax as kl
from keplink_jax.api.reading import as_table
from keplink_jax.data.linkages import JudgedLinkages, Note, OrbitGuesses
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.runtime.groups import Ragged
from keplink_jax.search.decide.conflicts import resolve_conflicts
from keplink_jax.search.decide.probability import add_probabilities
from keplink_jax.search.decide.verdict import confirm, expected_false
from keplink_jax.search.grow.fitting import fit_linkages
from keplink_jax.search.grow.pruning import prune

MEETING = 60_000.4  # when two objects can be made to share a tracklet
SEASONS = MEETING + np.array([-470.0, -440.0, 430.0, 480.0])


def orbit_through(rho, north_arcsec=0.0):
    """At opposition at MEETING. At any distance its place and rate on the sky are the same."""
    before, here, after = observer_at(MEETING + np.array([-0.01, 0.0, 0.01]))
    motion = (after - before) / 0.02
    sight = here / np.linalg.norm(here)
    pole = np.cross(sight, motion) / np.linalg.norm(np.cross(sight, motion))
    rate = -0.0038 * np.cross(pole, sight) + 0.001 * pole
    position = here + rho * (sight + north_arcsec * ARCSEC * pole)
    return kl.Orbit(np.append(position, motion + rho * rate), MEETING - rho / 173.1446)


def seen(name, orbit, nights):
    """Exact tracklets, called by the name and the night's place in the list."""
    mjd = (np.array(nights)[:, None] + (np.arange(4) - 1.5) / 72).ravel()
    slots = np.resize(mjd, 32)  # one shape, and so one compilation
    sky = kl.predict(orbit, slots, observer_at(slots), kl.planets(59_000, 62_000))[: len(mjd)]
    ra, dec = np.degrees(np.asarray(sky)).T
    names = np.repeat([f"{name}{k}" for k in range(len(nights))], 4)
    columns = {"tracklet": names, "mjd_tt": mjd, "ra": ra, "dec": dec}
    return pa.table(columns | {"station": ["F51"] * len(mjd)})


def names(name, count):
    return frozenset(f"{name}{k}" for k in range(count))


def candidates(result):
    notes = {row["linkage"]: row["note"] for row in result.linkages.to_pylist() if row["note"]}
    members = result.members.group_by("linkage").aggregate([("tracklet", "list")]).to_pylist()
    found = {frozenset(row["tracklet_list"]): notes.get(row["linkage"]) for row in members}
    found = {members: note for members, note in found.items() if note}
    assert set(found) == groups(result, "candidate")
    return found


def lookalikes(table, tracklet, count=45):
    """Copies of a tracklet on other nights: a sky in which one like it is no coincidence."""
    own = table.filter(pc.field("tracklet") == tracklet).to_pydict()
    copies = [
        own | {"tracklet": [f"crowd{k}"] * 4, "mjd_tt": np.add(own["mjd_tt"], 1 + k)}
        for k in range(count)
    ]
    return pa.concat_tables(map(pa.table, copies))


def test_three_nights_are_a_candidate_that_the_mpc_may_take():
    result = kl.link(seen("a", orbit_through(1.7), MEETING + np.array([0, 4, 9])))
    assert candidates(result) == {names("a", 3): "three nights"}
    assert groups(result) == set()
    assert result.linkages["mpc_acceptable"].to_pylist() == [1]


@pytest.mark.parametrize("close_nights", [3, 4])
def test_a_lone_tracklet_among_lookalikes_could_be_chance_or_is_pruned(close_nights):
    table = seen("a", orbit_through(1.7), MEETING + np.append([0, 4, 9, 13][:close_nights], 150))
    everything, alone = names("a", close_nights + 1), kl.link(table)
    assert groups(alone) == {everything}
    crowded = kl.link([table, lookalikes(table, f"a{close_nights}")], orbits=alone)
    if close_nights == 4:  # enough are left to confirm
        assert groups(crowded) == {names("a", 4)}
        return
    assert groups(crowded) == set()
    assert candidates(crowded) == {everything: "could be chance"}
    (row,) = crowded.linkages.to_pylist()
    assert row["log_odds"] < 5 < alone.linkages["log_odds"][0].as_py()
    assert (row["mpc_acceptable"], row["mpc_rule"]) == (0, "could be chance")


def fitted(nights, extra_log_density=0.0):
    orbit = orbit_through(1.7)
    tracklets = TrackletTable(as_table(seen("a", orbit, nights)))
    tracklets.chance.moving[:] += extra_log_density
    state = np.asarray(kl.propagate(orbit, tracklets.epoch[0]))
    guess = OrbitGuesses(Ragged.of([range(len(nights))]), anchor=np.array([0]), state=state)
    linkage = fit_linkages(tracklets, guess).passed
    assert len(linkage) == 1
    return tracklets, linkage


def test_a_members_odds_fall_in_proportion_to_the_tracklets_like_it():
    nights = MEETING + np.array([0, 4, 9, 13, 150])
    (_, sparse), (_, dense) = fitted(nights), fitted(nights, np.log([1, 1, 1, 1, 100]))
    change = (
        np.exp(dense.member_odds.values - sparse.member_odds.values),
        np.exp(dense.gap_odds.values[:-1] - sparse.gap_odds.values[:-1]),
    )
    np.testing.assert_allclose(np.concatenate(change), [1, 1, 1, 1, 0.01, 1, 1, 1, 0.01])


@pytest.mark.parametrize(("gap", "left"), [(3, (0, 1, 2, 3)), (1, (2, 3, 4, 5)), (2, range(6))])
def test_pruning_at_a_weak_gap_keeps_the_longer_side_if_it_has_four_nights(gap, left):
    tracklets, linkage = fitted(MEETING + np.array([0, 4, 9, 13, 20, 28]))
    assert prune(tracklets, linkage) is linkage
    odds = np.where(np.arange(6) == gap, 0.0, linkage.gap_odds.values)
    weak = replace(linkage, gap_odds=linkage.gap_odds.holding(odds))
    assert prune(tracklets, weak).members.lists() == [list(left)]


def disputed(own_nights, north_arcsec):
    """Two objects, of which the second passes the first's tracklet `shared0` this far away."""
    first, second = orbit_through(1.6), orbit_through(1.75, north_arcsec)
    tables = [
        seen("shared", first, [MEETING]),
        seen("a", first, SEASONS),
        seen("b", second, SEASONS[:own_nights]),
    ]
    return kl.link(tables)


def test_a_disputed_tracklet_goes_to_the_linkage_that_it_clearly_fits_better():
    assert groups(disputed(4, 1.8)) == {names("a", 4) | {"shared0"}, names("b", 4)}


def test_one_that_fits_both_alike_goes_to_neither():
    assert groups(disputed(4, 0.0)) == {names("a", 4), names("b", 4)}


def test_a_linkage_that_cannot_do_without_it_is_a_candidate():
    result = disputed(3, 0.0)
    assert candidates(result) == {
        names("b", 3) | {"shared0"}: "shares a tracklet with another linkage"
    }
    assert groups(result) == {names("a", 4)}


def verdicts(probability, note=Note.WEAK):
    count = len(probability)
    columns = {field.name: np.zeros(count) for field in fields(JudgedLinkages)}
    members = Ragged(np.arange(count), np.ones(count, int))
    given = {"members": members, "probability": np.array(probability), "note": np.full(count, note)}
    return confirm(SimpleNamespace(epoch=np.arange(count)), JudgedLinkages(**columns | given))


@pytest.mark.parametrize(("sure", "confirmed"), [(0, 0), (1000, 1012), (100_000, 100_100)])
def test_the_more_are_sure_the_more_doubtful_ones_the_rate_allows(sure, confirmed):
    """0.2 k <= 0.0025 (sure + k) for k doubtful ones. Those under a half are never confirmed."""
    judged = verdicts([0.4] * 50 + [0.8] * 100 + [1.0] * sure)
    assert judged.note.tolist() == [Note.CONFIRMED] * confirmed + [Note.WEAK] * (
        len(judged) - confirmed
    )
    assert expected_false(judged) == pytest.approx(0.2 * (confirmed - sure))


@pytest.mark.parametrize("note", [Note.CONFLICT, Note.THREE_NIGHTS])
def test_no_probability_confirms_three_nights_or_the_loser_of_a_conflict(note):
    assert verdicts([1.0], note).note.tolist() == [note]


def test_a_crowd_weighs_on_every_season_of_a_linkage_but_one():
    """Four lone nights in a sky 20 times as dense: a split in two loses that once, not thrice."""

    def judged(extra_log_density):
        tracklets, linkage = fitted(SEASONS[0] + np.array([0, 420, 870, 1330]), extra_log_density)
        return add_probabilities(tracklets, resolve_conflicts(tracklets, linkage), tracklets)

    sparse, dense, denser = (judged(extra) for extra in (0.0, 18.0, 18.0 + np.log(20)))
    assert sparse.log_odds == sparse.weakest
    assert dense.log_odds - denser.log_odds == pytest.approx(3 * np.log(20))
