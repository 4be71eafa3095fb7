"""Objects that do not stay in one patch: their tracklets over the whole sky, and their paths."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from keplink_jax.astrometry import solar_system
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.identity import group_ids
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.stages.motion import Motion, tolerances
from keplink_jax.orbits.views import TIMES, views_of
from keplink_jax.runtime.groups import Ragged, runs, spread_evenly
from keplink_jax.search.form.forming import FormedTracklets
from keplink_jax.search.patches import sky
from keplink_jax.search.patches.parts import Drifting, Leads
from keplink_jax.search.patches.stock import Stock
from keplink_jax.search.propose.memory import row_bytes

# In usual drifts. From the first on a tracklet is searched over the whole sky, since its object may
# be faster on other nights. From the second on it is searched only there.
_DRIFTING, _FAST = 0.8, 2.0
_STEP_DAYS = 0.125  # detections within this are looked for together
# About a path, the nearest so many are taken, by which the search measures chance. They are within
# so many rad, as far as `sky_density` looks.
_NEIGHBOURS, _FARTHEST = 48, 0.1
# And all within so many rad, and this share of the way from where the orbit was fitted.
_CORRIDOR, _CORRIDOR_SHARE = math.radians(0.05), 0.03
_ORBITS_AT_ONCE = 2000


def _drifts(stock: Stock, rows: Ragged) -> Float[np.ndarray, "n 3"]:
    """rad/day; zero for a tracklet of one instant."""
    first, last = rows.values[rows.first], rows.values[rows.last]
    wait = stock.days[last] - stock.days[first]
    return np.asarray(
        (stock.place[last] - stock.place[first]) / np.where(wait > 0, wait, np.inf)[:, None]
    )


def sift(stock: Stock, formed: FormedTracklets) -> tuple[FormedTracklets, Drifting]:
    """What a patch searches, and what it hands on. A fast one's detections stay free to join."""
    table = formed.detections
    rows = Ragged(stock.rows_with(table.ids()), table.size)
    if not len(rows):
        return formed, Drifting.none()
    drift = length(_drifts(stock, rows)) / sky.USUAL_DRIFT
    stays = (drift < _FAST) | ~table.records.unnamed[table.first_row]
    searched = table.regrouped(Ragged(np.arange(len(table)), table.size)[stays], table.names[stays])
    drifting = Drifting(rows, formed.doubtful)[drift > _DRIFTING]
    return formed._replace(detections=searched, doubtful=formed.doubtful[stays]), drifting


def still_free(stock: Stock, drifting: Drifting) -> Drifting:
    """Each once, though overlapping patches have handed it on twice."""
    drifting = drifting[stock.count_taken(drifting.rows) == 0]
    if not len(drifting):
        return drifting
    first, last = drifting.rows.values[[drifting.rows.first, drifting.rows.last]].astype(np.int64)
    return drifting[np.unique(first * len(stock) + last, return_index=True)[1]]


def as_items(stock: Stock, drifting: Drifting) -> sky.Items:
    """Each is carried to the middle date by its own drift, where an object's tracklets meet."""
    first, drift = drifting.rows.values[drifting.rows.first], _drifts(stock, drifting.rows)
    days, speed = stock.days[first], length(drift)
    place = stock.place[first] * np.cos(speed * days)[:, None]
    place -= drift * (np.sin(speed * days) / speed)[:, None]
    motion = Motion._make(speed * (name == "speed") for name in Motion._fields)
    reach = sky.MARGIN + np.abs(days) * np.asarray(tolerances(motion, np.abs(days)).rate)
    size = drifting.rows.length
    return sky.Items(place, reach, size * row_bytes(np.zeros(len(size), bool), size))


def as_formed(stock: Stock, drifting: Drifting) -> tuple[DetectionTable, FormedTracklets]:
    """Their detections, and themselves as the search takes them."""
    wanted = np.zeros(len(stock), bool)
    wanted[drifting.rows.values] = True
    table = stock.table(np.flatnonzero(np.isin(stock.head, stock.head[wanted])))
    own = stock.rows_with(table.ids())
    order = np.argsort(own, kind="stable")
    groups = drifting.rows.holding(order[np.searchsorted(own, drifting.rows.values, sorter=order)])
    names = group_ids(groups.holding(table.ids()[groups.values])).astype(str).astype(object)
    return table, FormedTracklets(table.regrouped(groups, names), own[:0], drifting.doubtful, None)


def _paths(stock: Stock, leads: Leads, days: Float[np.ndarray, "k"]) -> Float[np.ndarray, "n k 3"]:
    """Their places at these days from the middle date, as the geocentre would have them."""
    dates, places = stock.middle + days, []
    earth = solar_system.earth_position(dates)
    planets = solar_system.planets(dates.min(), dates.max())
    for start in range(0, len(leads), _ORBITS_AT_ONCE):
        own = leads[start : start + _ORBITS_AT_ONCE]
        which, at = np.divmod(np.arange(len(own) * len(days)), len(days))
        offset = views_of(planets, Orbit(own.state, own.epoch), which, dates[at], earth[at]).offset
        direction = sky.seen_from_the_sun(offset / length(offset)[:, None], earth[at])
        places.append(sky.turned_back(direction, days[at]).astype(np.float32))
    return np.concatenate(places).reshape(len(leads), len(days), 3)


def stays_within(stock: Stock, leads: Leads, patch: sky.Patch) -> Bool[np.ndarray, "n"]:
    """Whether the patch had every detection along each one's path."""
    if not len(leads):
        return np.zeros(0, bool)
    half_days = np.unique(np.round(2 * stock.days[spread_evenly(len(stock), 100_000)])) / 2
    days = np.unique(
        [stock.days.min(), *half_days[spread_evenly(len(half_days), TIMES - 2)], stock.days.max()]
    )
    reach = np.tile(sky.usual_reach(days, sky.MARGIN / 2), len(leads))
    held = patch.holds(_paths(stock, leads, days).reshape(-1, 3), reach)
    return np.asarray(held.reshape(-1, len(days)).all(axis=1))


def _corridors(stock: Stock, leads: Leads) -> Ragged:
    """For each, the free detections about its path."""
    free = np.flatnonzero(~stock.is_taken(slice(None)))
    step = np.floor(stock.days[free] / _STEP_DAYS).astype(np.int32)
    free, step = free[np.argsort(step, kind="stable")], np.sort(step)
    begins = np.unique(step) * _STEP_DAYS
    ends = _paths(stock, leads, np.concatenate([begins, begins + _STEP_DAYS]))
    fitted = stock.place[leads.rows.values[leads.rows.first + leads.rows.length // 2]]
    owners, rows = [leads.rows.owner], [leads.rows.values]
    for own, first, last in zip(runs(step), *np.split(ends.swapaxes(0, 1), 2), strict=True):
        tree, seen = KDTree(stock.place[free[own]], balanced_tree=False), np.isfinite(last[:, 0])
        centre = (first + last)[seen] / 2
        apart, _ = tree.query(centre, [_NEIGHBOURS], distance_upper_bound=_FARTHEST)
        doubt = _CORRIDOR + _CORRIDOR_SHARE * length(centre - fitted[seen])
        radius = length(last - first)[seen] / 2 + np.maximum(
            doubt, np.minimum(apart[:, 0], _FARTHEST)
        )
        near = Ragged.of(tree.query_ball_point(centre, radius))
        owners.append(np.flatnonzero(seen)[near.owner])
        rows.append(free[own][near.values])
    return Ragged.sets(np.concatenate(owners), np.concatenate(rows), len(leads))


def along_paths(
    stock: Stock, leads: Leads, capacity: float
) -> Iterator[tuple[Leads, Int[np.ndarray, "rows"]]]:
    """Some of the leads at a time, with the detections about their paths: so much load at most."""
    for start in range(0, len(leads), _ORBITS_AT_ONCE):
        own = leads[start : start + _ORBITS_AT_ONCE]
        corridors, wanted, first = _corridors(stock, own), np.zeros(len(stock), bool), 0
        load = 0.0
        for k, rows in enumerate(np.split(corridors.values, corridors.first[1:])):
            if k > first and load + stock.load[rows[~wanted[rows]]].sum() > capacity:
                yield own[first:k], stock.free_rows(wanted)
                wanted[:], first, load = False, k, 0.0
            load += stock.load[rows[~wanted[rows]]].sum()
            wanted[rows] = True
        yield own[first:], stock.free_rows(wanted)
