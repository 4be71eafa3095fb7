"""A checkpoint belongs to everything that its run read."""

import numpy as np
import pytest
from sky import belt_states, survey_of, with_names

import keplink_jax as kl


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    states = belt_states(2, np.random.default_rng(1))
    table = with_names(survey_of(states, dict.fromkeys((0, 2, 5, 9), 3), h=[17.0, 18.0]))
    path = tmp_path_factory.mktemp("saved") / "checkpoint"
    return table, path, kl.link(table, checkpoint=path, progress=False)


@pytest.mark.parametrize(
    ("column", "cell", "what"),
    [
        ("mag", 19.5, "magnitudes"),
        ("band", "g", "bands"),
        ("rmsTime", 2.0, "rmsTime"),
        ("mode", "CMO", "modes"),
        ("designation", "2017 RA1", "designations"),
        ("rmsRA", 0.4, "stated errors"),
    ],
)
def test_a_changed_column_is_named(saved, column, cell, what):
    table, path, _ = saved
    changed = table | {column: np.full(len(table["mag"]), cell)}
    changed |= {"rmsDec": changed["rmsRA"]} if column == "rmsRA" else {}
    with pytest.raises(kl.InputError, match=f"is of a run with other .*{what}"):
        kl.link(changed, checkpoint=path, progress=False)


def test_a_catalogue_counts_but_the_order_of_rows_does_not(saved):
    table, path, result = saved
    with pytest.raises(kl.InputError, match="other catalogued objects"):
        kl.link(table, known=kl.simulate(1).orbits, checkpoint=path, progress=False)
    backwards = {name: own[::-1] for name, own in table.items()}
    assert len(kl.link(backwards, checkpoint=path, progress=False).linkages) == len(result.linkages)
