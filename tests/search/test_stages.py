"""Each stage of the pipeline can be run, timed and saved by itself."""

import gc
import json
import weakref

import numpy as np
import pytest
from oracle import groups

import keplink_jax as kl
from keplink_jax.api.reading import as_table
from keplink_jax.data.linkages import Linkages, Note
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.search.decide.conflicts import resolve_conflicts
from keplink_jax.search.propose import index_sweep
from keplink_jax.search.propose.budget import plan_budget
from keplink_jax.search.propose.following import Findings
from keplink_jax.search.propose.sweeps import link_over_days, link_over_years
from keplink_jax.search.run import Run


def test_three_stages_by_hand_find_the_objects(survey):
    tracklets, run = TrackletTable(as_table(survey.observations)), Run()
    budget = plan_budget(tracklets, run.settings)
    found = link_over_days(tracklets, Findings.of(Linkages.none()), budget, run)
    found = link_over_years(tracklets, found, budget, run)
    judged = resolve_conflicts(tracklets, found.linkages)
    confirmed = judged.members[judged.note == Note.CONFIRMED].lists()
    truth = survey.truth.group_by("object").aggregate([("tracklet", "list")]).to_pydict()
    objects = {frozenset(own) for own in truth["tracklet_list"] if len(own) > 1}
    linked = {frozenset(tracklets.name[members]) for members in confirmed}
    assert linked <= objects and len(linked) >= 0.9 * len(objects)


def test_the_record_times_the_stages_in_their_order(result):
    seconds = result.record["stage_seconds"]
    stages = list(seconds)
    assert stages.index("form_tracklets") < stages.index("link_over_years") < len(stages) - 1
    assert stages[-1] == "result_tables" and seconds["link_over_years"] > 0


def test_a_run_that_stops_after_the_sweeps_repeats_no_saved_stage(
    survey, result, tmp_path, monkeypatch
):
    def stop(*_):
        raise KeyboardInterrupt

    path = tmp_path / "checkpoint.npz"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("keplink_jax.search.results.tables.result_tracklets", stop)
        kl.link(survey.observations, checkpoint=path)
    with np.load(path) as saved:
        assert json.loads(str(saved["header"]))["version"] == 4
        assert {"link_over_years", "fit_final_orbits"} < {key.split("/")[0] for key in saved}

    # Every search, verdict and final orbit needs one of these. The rows come in another order, too.
    monkeypatch.setattr("keplink_jax.search.propose.sweeps.Follower", stop)
    monkeypatch.setattr("keplink_jax.search.grow.fitting.fit_groups", stop)
    monkeypatch.setattr("keplink_jax.orbits.final.fit_groups", stop)
    backwards = survey.observations.take(np.arange(len(survey.observations))[::-1])
    resumed = kl.link(backwards, checkpoint=path)
    assert groups(resumed) == groups(result)
    assert resumed.linkages.equals(result.linkages)


def test_the_index_is_freed_when_its_stage_ends(survey, monkeypatch):
    """It is the largest thing in a run, and a cycle of references would keep it."""
    made = []

    class Watched(index_sweep.ArcIndex):
        def __init__(self, *given, **named):
            super().__init__(*given, **named)
            made.append(weakref.ref(self))

    monkeypatch.setattr(index_sweep, "ArcIndex", Watched)
    gc.disable()
    try:
        kl.link(survey.observations, effort=2e-4)
        assert [index() for index in made] == [None]
    finally:
        gc.enable()
