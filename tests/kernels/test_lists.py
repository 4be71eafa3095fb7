"""The device's lists, sorts and ranges, against the same in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from keplink_jax.kernels.lists.buffers import Buffer, appended, empty, filter_rows
from keplink_jax.kernels.lists.compaction import highest
from keplink_jax.kernels.lists.ordering import best_in_groups
from keplink_jax.kernels.lists.ranges import RUN, first_above, over_matches, over_ranges
from keplink_jax.kernels.lists.room import room, with_room
from keplink_jax.kernels.stages.index.cells import CELLS
from keplink_jax.kernels.stages.index.table import claim_at_once, claim_in_turn
from keplink_jax.runtime import devices
from keplink_jax.runtime.lists import ListStep, Overflow, fetch, in_batches, row_for_row, send

CAPACITY = 256


@pytest.fixture(params=[None, 1.0], ids=["open", "fixed"])
def loops(request):
    with with_room(request.param):
        yield


def thirds_doubled(buffer):
    buffer = jax.device_put(buffer)
    return filter_rows(lambda x: (2 * x, x % 3 == 0), buffer, lanes=32, into=40)


@pytest.mark.parametrize("count", [0, 1, 32, 33, 100, 120])
def test_sifting_keeps_the_order_up_to_the_last_place(count, loops):
    values = np.arange(count)
    assert fetch(thirds_doubled(send(values, CAPACITY))).tolist() == (2 * values[::3]).tolist()


def test_one_row_too_many_is_not_lost_in_silence(loops):
    with pytest.raises(Overflow):
        fetch(thirds_doubled(thirds_doubled(send(np.arange(121), CAPACITY))))


def test_a_list_lowered_for_an_accelerator_has_no_loop():
    def lowered(share):
        with with_room(share):
            traced = jax.jit(lambda own: thirds_doubled(own)).trace(send(np.arange(9), CAPACITY))
        return traced.lower(lowering_platforms=("cuda",)).as_text()

    assert "stablehlo.while" in lowered(None)
    assert "stablehlo.while" not in lowered(1.0)


@pytest.mark.parametrize(
    ("lengths", "rooms"), [([3, 13], [16]), ([3, 14], [16, 64]), ([1] * 65, [256])]
)
def test_a_step_takes_the_least_room_that_holds_its_work(lengths, rooms, monkeypatch):
    monkeypatch.setattr(devices, "wants_fixed_loops", lambda: True)
    tried = set()

    def count_up(*, ends):
        def add(found, entry):
            return appended(found, entry.at, entry.present)

        tried.add(most := room(ends.capacity))
        return over_ranges(0 * ends.rows, ends.rows, 8, add, empty(ends.rows, CAPACITY), most=most)

    found = ListStep(count_up, sized_by="ends")(ends=send(np.array(lengths), CAPACITY))
    assert fetch(found).tolist() == [k for length in lengths for k in range(length)]
    assert sorted(tried) == rooms


@pytest.mark.parametrize("groups", [9, 1 << 35])  # the second leaves no bits for the places
def test_the_best_of_each_group(groups):
    rng = np.random.default_rng(0)
    group, cost = (
        rng.integers(9, size=CAPACITY),
        rng.normal(size=CAPACITY).round(1) + 0.0,
    )  # with ties
    buffer = Buffer(jnp.arange(CAPACITY), jnp.int32(200), jnp.bool(False))
    best = jax.jit(
        lambda: best_in_groups(buffer, group=jnp.array(group), groups=groups, cost=cost, most=3)
    )
    ranked = np.argsort(cost[:200], kind="stable")
    assert fetch(best()).tolist() == [k for g in range(9) for k in ranked[group[ranked] == g][:3]]


def test_the_highest_keys_of_each_lane():
    keys = np.tile(np.random.default_rng(2).permutation(64).astype(np.int32), (4, 1))
    keys[2] //= 2  # so that the fifth highest ties with the sixth
    keys[3] *= keys[3] > 60
    places, present = highest(jnp.array(keys), jnp.array([16, 0, 5, 16]), 16, bits=6)
    found = [sorted(own[at[there]]) for own, at, there in zip(keys, places, present, strict=True)]
    assert found == [list(range(48, 64)), [], [30, 30, 31, 31], [61, 62, 63]]


def test_every_match_in_ranges_of_any_length_is_met_once(loops):
    rng = np.random.default_rng(1)
    table, begin = rng.integers(4, size=300 + RUN), rng.integers(200, size=20)
    end = begin + np.append([0, 1, RUN, RUN + 1], rng.integers(100, size=16))

    def add(buffer, hit):
        return appended(buffer, jnp.stack([hit.which, hit.at], axis=1), hit.present)

    @jax.jit
    def zeros(table, begin, end):
        none = empty(jnp.zeros((1, 2), int), 512)
        return over_matches(begin, end, 8, lambda runs: runs.read(table) == 0, add, none, most=512)

    expected = [[k, at] for k in range(20) for at in range(begin[k], end[k]) if table[at] == 0]
    assert fetch(zeros(table, begin, end)).tolist() == expected


def test_bisection_within_a_range(loops):
    column, values = np.repeat(np.arange(20.0), 2), np.arange(-1, 21, 0.5)
    found = first_above(jnp.array(column), 5, 31, values)
    assert found.tolist() == (5 + np.searchsorted(column[5:31], values, "right")).tolist()


def test_a_batch_that_spills_is_split_and_one_item_gets_more_room():
    needs = np.array([1, 9, 2, 40, 3, 3, 8])

    def work(items, scale):
        if needs[items].sum() > 10 * scale:
            raise Overflow
        return np.column_stack([items, np.full(len(items), scale)])

    assert row_for_row(work, len(needs), most=100).T.tolist() == [
        [*range(7)],
        [1, 1, 1, 4, 1, 1, 1],
    ]
    assert in_batches(work, 0, most=100) == []


@pytest.mark.parametrize("claim", [claim_in_turn, claim_at_once])
def test_arcs_that_share_a_cell_get_its_places_in_their_order(claim):
    rng, used = np.random.default_rng(0), np.array([0, 1, 2, 77, 78, CELLS - 1])
    cell = np.stack([rng.permutation([*used, CELLS, CELLS])[:5] for _ in range(40)])
    before = np.zeros(CELLS + 1, np.uint32)
    before[[*used, CELLS]] = 100 * np.arange(7)
    after, expected = before.copy(), np.zeros_like(cell)
    for entry, own in np.ndenumerate(cell):
        expected[entry] = after[own]
        after[own] += own < CELLS
    ends, place = jax.jit(claim)(before, cell.astype(np.int32))
    assert place.tolist() == expected.tolist()
    assert np.array_equal(ends, after)
