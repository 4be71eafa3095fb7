"""The search when pairs are too many: its budget, the index, and what chance does in a crowd."""

import json
import math
import shutil
import threading
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pytest
from oracle import groups
from places import STORED

import keplink_jax as kl
from keplink_jax.api.reading import as_table
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.orbits import pairs
from keplink_jax.runtime import bars
from keplink_jax.runtime.lists import fetch
from keplink_jax.search import thresholds
from keplink_jax.search.propose import index_sweep, short_arcs
from keplink_jax.search.propose.arc_table import ArcTable
from keplink_jax.search.propose.budget import plan_budget
from keplink_jax.search.propose.index import ArcIndex, flags_on_device, places_for
from keplink_jax.search.propose.short_arcs import ShortArcs
from keplink_jax.search.settings import Settings
from keplink_jax.simulation import schedule
from keplink_jax.simulation.populations import POPULATIONS, ElementRanges

KINDS = ("main-belt", "near-earth", "trojan", "distant", "comet")
# The budget of a crowd, scaled down to 2,000 tracklets: the index chooses a pair in fifty.
SMALL_BUDGET = {"EVERY_PAIR_UP_TO": 200_000, "FEWEST_CHOSEN": 40_000}


@pytest.fixture(scope="module")
def crowd():
    """Twenty objects of each kind, among 1,500 lone tracklets. No prior expects the comets."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(POPULATIONS, "comet", ElementRanges(a=(5, 15), e=(0.5, 0.8), tilt_deg=90))
        return kl.simulate(100, populations=KINDS, unrelated=1500, seed=7)


@pytest.fixture(scope="module")
def table(crowd):
    return TrackletTable(as_table(crowd.observations))


@pytest.fixture
def small_budget(monkeypatch):
    for name, value in SMALL_BUDGET.items():
        monkeypatch.setattr(thresholds, name, value)


def by_index(monkeypatch, **others):
    """For a survey of some 150 tracklets."""
    for name, value in ({"EVERY_PAIR_UP_TO": 0, "FEWEST_CHOSEN": 2000} | others).items():
        monkeypatch.setattr(thresholds, name, value)


def kind_of_tracklet(crowd):
    kinds = {row["object"]: row["population"] for row in crowd.orbits.to_pylist()}
    return {row["tracklet"]: kinds.get(row["object"]) for row in crowd.truth.to_pylist()}


def test_a_budget_covers_small_inputs_and_scales_with_the_effort(table, monkeypatch):
    apart = np.abs(table.epoch[:, None] - table.epoch) > 16
    small = plan_budget(table, Settings())
    assert (small.pairs, small.indexed) == (apart.sum() // 2, False)
    for name, value in SMALL_BUDGET.items():
        monkeypatch.setattr(thresholds, name, value)
    once, thrice = (plan_budget(table, Settings(effort=effort)) for effort in (1, 3))
    assert once.indexed and once.pairs == pytest.approx(40_000, rel=0.05)
    assert thrice.pairs == pytest.approx(3 * once.pairs, rel=0.05)
    for settings in (Settings(exhaustive=True), Settings(effort=100)):
        assert plan_budget(table, settings) == small


@pytest.mark.parametrize("effort", ["0", "-1", "nan", "inf"])
def test_an_effort_must_be_a_positive_number(effort, keplink):
    refusal = keplink("link", STORED / "v1" / "observations.csv", f"--effort={effort}", code=2)
    assert "--effort must be a positive number" in refusal.err


@pytest.mark.parametrize("max_gap_days", [math.inf, 700])
def test_the_index_keeps_most_true_pairs_of_every_kind_among_few(crowd, table, max_gap_days):
    everyone, quota = np.arange(len(table)), 20
    arcs, quotas = ArcTable(table, ShortArcs.lone(everyone)), np.full(len(table), quota)
    index = ArcIndex(arcs, most_tentative=0, report=lambda done, total: None)
    how = {"places": places_for(quotas), "max_gap_days": max_gap_days, "scale": 1}
    active = flags_on_device(np.ones(len(table), bool))
    lists = [
        index.partners(some, quotas[some], after=some, active=active, **how)
        for some in np.array_split(everyone, 2)
    ]
    first, second = np.concatenate([fetch(pairs).ends for pairs in lists]).T
    gap = np.abs(table.epoch[:, None] - table.epoch)
    allowed = np.triu((gap > 16) & (gap <= max_gap_days))
    chosen = np.zeros_like(allowed)
    chosen[first, second] = True
    assert chosen.sum() == len(first) and chosen.sum(axis=1).max() == quota
    assert not (chosen & ~allowed).any()

    objects = {row["tracklet"]: row["object"] for row in crowd.truth.to_pylist()}
    names, kinds = table.name, kind_of_tracklet(crowd)
    owner, kind = (np.array([own[name] for name in names]) for own in (objects, kinds))
    true = allowed & (owner[:, None] == owner)
    kept = {name: chosen[true & (kind == name)].mean() for name in KINDS}
    assert min(kept.values()) > 0.7, kept


def test_a_crowd_is_linked_from_a_few_of_its_pairs(crowd, small_budget, tmp_path):
    result = kl.link(crowd.observations)
    record, kinds = result.record, kind_of_tracklet(crowd)
    assert record["pairs_over_long_gaps"]["chosen_by_index"]
    assert record["counts"]["pairs solved"] < 0.03 * record["pairs_over_long_gaps"]["all"]
    assert kl.score(result, crowd.truth).impure == 0
    found = Counter(kinds[min(members)] for members in groups(result))
    assert min(found[kind] for kind in KINDS) >= 18, found
    result.write(tmp_path)
    expected = json.loads((tmp_path / "run.json").read_text())["expected_false_linkages"]
    assert 0 < expected < 1
    assert f'"false":{expected}' in (tmp_path / "report.html").read_text()


def test_arcs_of_several_nights_are_joined_across_years(survey, result):
    indexed = kl.link(survey.observations, effort=2e-4)
    assert indexed.record["pairs_over_long_gaps"]["chosen_by_index"]
    assert groups(indexed) == groups(result)


def test_the_float32_screen_spares_the_indexs_pairs_double_precision(survey, monkeypatch):
    in_double, call = [], pairs._CONICS

    def note(**arguments):
        in_double.append(int(arguments["wanted"].size) * (arguments["precision"] == "double"))
        return call(**arguments)

    monkeypatch.setattr(pairs, "_CONICS", note)
    usual, unscreened = kl.link(survey.observations, effort=2e-4), sum(in_double)
    screened = kl.link(survey.observations, effort=2e-4, float32_screen=True)
    assert 0 < sum(in_double) - unscreened < 0.8 * unscreened
    assert groups(screened) == groups(usual)


def test_two_nights_weeks_apart_ask_the_index_as_an_arc(monkeypatch):
    monkeypatch.setattr(schedule, "_RUN_NIGHTS", 50)
    monkeypatch.setitem(schedule.CADENCES, "seasons", schedule.Cadence(2, days_apart=300))
    survey = kl.simulate(40, cadence="seasons", tracklets=4, seed=1)
    nights = defaultdict(list)
    for row in survey.truth.to_pylist():
        nights[row["object"]].append(int(row["night"]))
    never_joined = {name for name, own in nights.items() if np.diff(sorted(own)).min() > 17}
    objects = {row["tracklet"]: row["object"] for row in survey.truth.to_pylist()}
    by_index(monkeypatch, CROWDED_PROPOSALS=0)  # no triplets from agreeing pairs

    def found():
        return never_joined & {objects[min(own)] for own in groups(kl.link(survey.observations))}

    assert len(found()) >= 0.9 * len(never_joined) >= 4
    monkeypatch.setattr(short_arcs, "TENTATIVE_ODDS", math.inf)
    assert not found()


def test_a_season_has_its_share_of_the_tracklets_at_that_time_of_year(table):
    days = table.epoch - table.epoch[:, None]
    any_year = (np.abs((days + 182.625) % 365.25 - 182.625) < 50).sum(axis=1)
    expected = np.log(any_year / (np.abs(days) < 50).sum(axis=1))
    np.testing.assert_allclose(table.season_odds, expected, atol=0.1)
    assert np.median(expected) == pytest.approx(math.log(8), abs=0.2)


def test_the_planets_pull_favours_real_orbits_over_bare_conics(monkeypatch):
    weigh = index_sweep.weigh_perturbed
    by_index(monkeypatch)

    def odds_of(seeds):
        members, odds, _ = fetch(seeds)
        return dict(zip(map(tuple, members), odds, strict=True))

    def gains_in_odds(n_body):
        before, after = {}, {}

        def noted(tracklets, lists, log_density):
            kept = weigh(tracklets, lists, log_density)
            after.update(odds_of(kept))
            for seeds in lists:
                before.update(odds_of(seeds))
            return kept

        monkeypatch.setattr(index_sweep, "weigh_perturbed", noted)
        kl.link(kl.simulate(30, n_body=n_body, seed=2).observations)
        # Several anchors may propose the same tracklets. Each set goes by its best conic.
        best = {frozenset(own): own for own in sorted(before, key=before.get)}
        assert len(best) > 50
        return np.array([after.get(own, -1e9) - before[own] for own in best.values()])

    real, bare = gains_in_odds(n_body=True), gains_in_odds(n_body=False)
    # A tenth of the allowance is worth up to ln 100 for each tracklet that it pins down.
    assert np.median(real) > 3 and real.min() > -10
    assert (bare < -10).mean() > 0.2


def test_an_indexed_run_can_be_looked_at_and_resumes_to_the_same_result(
    crowd, small_budget, keplink, tmp_path, monkeypatch, interrupted
):
    crowd.write(tmp_path)
    monkeypatch.setattr(index_sweep, "_MOST_ANCHORS", 100)
    command = ("link", tmp_path / "observations.csv", "--out", tmp_path / "out")
    look = (*command, "--so-far", tmp_path / "look")
    assert "no checkpoint" in keplink(*look, code=2).err
    assert "folder of its own" in keplink(*command, "--so-far", tmp_path / "out", code=2).err
    keplink(*command[:-1], tmp_path / "whole")
    with interrupted("link_over_years"):
        keplink(*command, code=130)
    saved = (tmp_path / "out" / "checkpoint.npz").read_bytes()
    assert "results so far" in keplink(*look).out
    assert (tmp_path / "out" / "checkpoint.npz").read_bytes() == saved
    early, whole = (kl.read_result(tmp_path / name) for name in ("look", "whole"))
    assert (early.record["finished"], whole.record["finished"]) == (False, True)
    assert set() < groups(early) < groups(whole)

    assert "other effort" in keplink(*command, "--effort", 2, code=2).err
    assert "resuming" in keplink(*command).err
    for name in ("linkages.csv", "members.csv"):
        assert (tmp_path / "out" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


@pytest.mark.parametrize("name", ["v1", "v1_midway"])
def test_a_checkpoint_from_before_the_index_keeps_its_linkages(name, tmp_path, monkeypatch):
    path = Path(shutil.copy(STORED / name / "checkpoint.npz", tmp_path))
    # With no search, whatever is in the result came from the checkpoint.
    with monkeypatch.context() as patch:
        patch.setattr("keplink_jax.search.propose.sweeps._is_too_small", lambda _: True)
        kept = kl.link(STORED / name / "observations.csv", checkpoint=path, effort=1e-7)
    assert kept.record["pairs_over_long_gaps"]["chosen_by_index"]
    assert groups(kept) and groups(kept) <= groups(kl.read_result(STORED / name))
    resumed = kl.link(STORED / name / "observations.csv", checkpoint=path, effort=1e-7)
    assert groups(kept) <= groups(resumed)


def test_what_the_mpc_would_accept_is_written_while_lone_tracklets_wait(
    crowd, small_budget, keplink, tmp_path, monkeypatch, interrupted
):
    """Three nights in each of two apparitions meet its rules, and lone nights seldom do."""
    monkeypatch.setattr(thresholds, "WORTH_AN_EARLY_RESULT_PAIRS", 0)
    monkeypatch.setattr(index_sweep, "_MOST_ANCHORS", 100)
    wanted = kl.simulate(10, cadence="seasons", tracklets=6, seed=5)
    crowd.write(tmp_path / "crowd")
    wanted.write(tmp_path / "wanted")
    command = ("link", *sorted(tmp_path.glob("*/observations.csv")), "--out", tmp_path / "out")
    with interrupted("link_over_years", lambda progress: progress.done > 300):
        assert "meet MPC rules already" in keplink(*command, code=130).err
    early = kl.read_result(tmp_path / "out" / "early")
    assert not early.record["finished"]
    assert early.linkages["n_nights"].to_pylist().count(6) == 10
    assert not any("need 3 nights" in rule for rule in early.linkages["mpc_rule"].to_pylist())
    sent = json.loads((tmp_path / "out" / "early" / "mpc_identifications_001.json").read_text())
    assert len(sent["links"]) == sum(early.linkages["mpc_acceptable"].to_pylist()) >= 8
    keplink(*command)
    assert groups(early) < groups(kl.read_result(tmp_path / "out"))


def test_a_log_shows_progress_while_one_step_lasts(capsys, monkeypatch):
    monkeypatch.setattr(bars, "_LOG_INTERVAL_S", 0.01)
    lines, repeated = [], threading.Event()

    def write(line):
        lines.append(line)
        if line.endswith("growth"):
            repeated.set()

    monkeypatch.setattr(bars, "warn", write)
    with bars.progress_bars() as shown:
        shown.update("linking", 1, 4)
        shown.remark("growth")
        assert repeated.wait(timeout=60)
    assert lines[-1].startswith("linking") and "25.0%" in lines[-1]
