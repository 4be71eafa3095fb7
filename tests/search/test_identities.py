"""Names and results come from the astrometry, and owe nothing to files or the order of rows."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from oracle import groups

import keplink_jax as kl
from keplink_jax.api.reading import as_table
from keplink_jax.data.tracklets import TrackletTable


def in_three(table, seed):
    """Shuffled. The rows of a tracklet stay in one part, as they would in one file."""
    table = table.take(np.random.default_rng(seed).permutation(len(table)))
    keys = table["tracklet"] if "tracklet" in table.column_names else np.arange(len(table))
    part = np.asarray(pa.array(keys).dictionary_encode().indices) % 3
    return [table.filter(part == k) for k in range(3)]


def assert_same_tables(one, other):
    assert len(one.linkages) > 10
    for name in ("linkages", "members", "residuals"):
        assert getattr(one, name).equals(getattr(other, name)), name


def ids_by_name(table):
    tracklets = TrackletTable(as_table(table))
    return dict(zip(tracklets.name, tracklets.id.tolist(), strict=True))


def test_an_id_changes_with_its_own_detections_and_with_nothing_else(survey):
    table = survey.observations
    ids, (some, *_) = ids_by_name(table), in_three(table, seed=0)
    assert len(set(ids.values())) == len(ids)
    assert ids_by_name(some).items() < ids.items()

    column = some.schema.get_field_index("tracklet")
    renamed = some.set_column(column, "tracklet", pc.utf8_reverse(some["tracklet"]))
    assert ids_by_name(renamed) == {name[::-1]: own for name, own in ids_by_name(some).items()}

    shortened = ids_by_name(table[1:])
    assert [name for name in ids if ids[name] != shortened[name]] == [table["tracklet"][0].as_py()]


def test_shuffled_tracklets_in_three_parts_give_the_same_tables(survey, result):
    assert_same_tables(kl.link(in_three(survey.observations, seed=1)), result)


def test_so_do_raw_detections_and_their_tracklets_keep_their_names():
    field = kl.simulate(14, cadence="fortnight", tracklets=4, false_share=0.2, seed=13).observations
    whole = kl.link(field)
    assert_same_tables(kl.link(in_three(field, seed=2)), whole)
    nights = np.floor(field["mjd_utc"].to_numpy())
    later = kl.tracklets(field.filter(nights > np.median(nights)))
    names = set(later["tracklet"].to_pylist())
    assert names < set(kl.tracklets(field)["tracklet"].to_pylist())
    assert len(names & set(whole.members["tracklet"].to_pylist())) > 10


@pytest.mark.slow
def test_real_years_shuffled_and_cut_into_three_files(data, tmp_path):
    source = data / "years" / "observations.psv"
    version, header, *rows = source.read_text().splitlines(keepends=True)
    rows = np.random.default_rng(3).permutation(rows).tolist()
    file_of = {name: k % 3 for k, name in enumerate(dict.fromkeys(r.split("|")[0] for r in rows))}
    for k in range(3):
        own = [row for row in rows if file_of[row.split("|")[0]] == k]
        (tmp_path / f"{k}.psv").write_text("".join([version, header, *own]))
    whole, parts = kl.link(source), kl.link(sorted(tmp_path.glob("*.psv")))
    assert len(groups(whole)) > 100
    assert_same_tables(parts, whole)
