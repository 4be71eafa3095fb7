"""One step of growing sparse tracks: fit each, and list what it could gain on other nights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from keplink_jax.kernels.constants import EARTH_RADIUS, EARTH_SPIN, MU
from keplink_jax.kernels.fits.sparse import (
    Belt,
    PathFrame,
    PathState,
    Point,
    fit_path,
    forecast_point,
    typical_of,
)
from keplink_jax.kernels.lists.buffers import Buffer, appended, filter_rows, map_rows
from keplink_jax.kernels.lists.ranges import Entries, Runs, over_ranges
from keplink_jax.kernels.lists.room import room
from keplink_jax.kernels.numerics.arrays import AnyArray, Mask
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import row_of, select, take
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.capacities import LIGHT_LANES, scale_of
from keplink_jax.kernels.stages.matches import Hit, Match, VisitTable
from keplink_jax.kernels.stages.sky import Circles, SkyPoints, over_circles
from keplink_jax.kernels.thresholds import ORDINARY_SPEED

NO_POINT = -1  # fills up a track's row of points
_MOST_CHI2 = 14.0  # of a detection about a forecast: 2 dof, loses 9e-4
_POINT = jax.tree.structure(Point(0, Vec._make(range(3)), Vec._make(range(3)), 0, 0))  # type: ignore[arg-type]


class PathStart(NamedTuple):
    points: Int[AnyArray, "n slots"]
    belt: Float[AnyArray, "n 4"]  # as in `Belt`
    unknowns: Float[AnyArray, "n 6"]  # as in `PathState`; zeros if it has had no fit


class Path(NamedTuple):
    first: Int[AnyArray, "n"]  # the point of its frame
    unknowns: Float[AnyArray, "n 6"]
    factor: Float[AnyArray, "n 6 6"]
    state: Float[AnyArray, "n 6"]  # heliocentric, at that point's time
    odds: Float[AnyArray, "n"]


class PathWindows(NamedTuple):
    """The visits in which to look."""

    begin: Int[AnyArray, "n"]
    end: Int[AnyArray, "n"]
    nights: Int[AnyArray, "n k"]  # those that the track has, and that are left out


def _points(table: Float[Array, "points 9"], rows: Int[AnyArray, "..."]) -> Point:
    own = take(table, rows)
    return jax.tree.unflatten(_POINT, [stored(own[..., k]) for k in range(own.shape[-1])])


def _path_state(stacked: AnyArray) -> PathState:
    return PathState._make(stored(list(stacked.T)))


def fit_paths(*, table: Float[Array, "points 9"], tracks: Buffer[PathStart]) -> Buffer[Path]:
    """`table` has the leaves of a `Point` for its columns."""

    def fit(track: PathStart) -> Path:
        rows, belt = stored(jnp.asarray(track.points).T), Belt._make(stored(list(track.belt.T)))
        used = rows != NO_POINT
        points = _points(table, jnp.where(used, rows, rows[0]))
        frame, given = PathFrame.at(row_of(points, 0)), _path_state(track.unknowns)
        start = stored(select(given.nearness > 0, given, typical_of(belt, frame)))
        unknowns, factor, odds = stored(fit_path(points, used, belt, start))
        factor_array = jnp.stack([jnp.stack(column, axis=1) for column in factor], axis=2)
        state = stored(frame.state(unknowns)).stack()
        return Path(rows[0], jnp.stack(unknowns, axis=1), factor_array, state, odds)

    return map_rows(fit, tracks, scale_of(tracks, capacities.SEEDS) * LIGHT_LANES)


def path_matches(
    *,
    table: Float[Array, "points 9"],
    night: Int[Array, "points"],
    index: SkyPoints,
    waits: Float[Array, "points"],
    visits: VisitTable,
    paths: Buffer[Path],
    windows: PathWindows,
    least_odds: Float[Array, ""],
) -> Buffer[Match]:
    """The points with which a track would still have `least_odds`, and those odds.

    That bounds the work in a field of any density: in one visit, chance supplies a track with
    exp(its odds - least_odds) points at most. `waits` are as in `VisitIndex`.
    """
    scale = scale_of(paths, capacities.SEEDS)

    def in_visits(hits: Buffer[Hit], asked: Entries) -> Buffer[Hit]:
        path, visit = take(paths.rows, asked.which), take(visits, asked.at)
        first, leader = _points(table, path.first), _points(table, visit.leader)
        frame, unknowns = stored(PathFrame.at(first)), _path_state(path.unknowns)
        expected = forecast_point(
            frame, unknowns, path.factor, leader._replace(variance=first.variance)
        )
        spare = path.odds + expected.log_peak - first.log_chance - least_odds
        reach = jnp.clip(2 * spare, 0, _MOST_CHI2)
        major = jnp.sqrt(reach * expected.major_variance)
        minor = jnp.sqrt(reach * expected.determinant / expected.major_variance)
        # The visit's other points are of other times than its leader. The path's mean rate so far
        # takes it there, but for the Earth's pull on the observer and the change of distance.
        days = leader.time - frame.time
        gap = jnp.maximum(jnp.abs(days), visit.wait)
        rate = frame.vector(expected.x, expected.y, 0.0) * (jnp.sign(days) / gap)
        turning = unknowns.nearness * (MU / 2 + ORDINARY_SPEED * rate.norm())
        parallax = EARTH_RADIUS * EARTH_SPIN * unknowns.nearness * visit.wait
        slack = (2 * major / gap + turning * gap) * visit.uncarried + parallax + visit.misplacement
        centre = frame.vector(expected.x, expected.y, 1.0)
        centre, rate = stored((centre * (1 / centre.norm()), rate * (1 / centre.norm())))
        is_new = (take(windows.nights, asked.which) != take(night, visit.leader)[:, None]).all(1)
        radius = major + slack + rate.norm() * visit.uncarried
        circles = Circles(asked.at, centre, radius, asked.present & is_new & (spare > 0))
        across = frame.vector(*expected.minor_axis, 0.0)
        across = across - centre * across.dot(centre)
        band = stored(jax.tree.map(jnp.float32, (across, across.dot(rate), minor + slack)))

        def in_band(runs: Runs) -> Mask:
            (across, drift, width), (place, wait) = runs.own(band), runs.read((index.place, waits))
            return jnp.abs(place.dot(across) - drift * wait) <= width

        def add(hits: Buffer[Hit], hit: Entries) -> Buffer[Hit]:
            return appended(hits, Hit(take(asked.which, hit.which), hit.at), hit.present)

        most = room(hits.capacity)
        return over_circles(index, visits.groups, circles, add, hits, also=in_band, most=most)

    def score(hit: Hit) -> tuple[Match, Mask]:
        path, point = take(paths.rows, hit.orbit), _points(table, hit.tracklet)
        frame = stored(PathFrame.at(_points(table, path.first)))
        exact = forecast_point(frame, _path_state(path.unknowns), path.factor, point)
        chi2 = exact.chi2(*frame.projected(point.sight))
        odds = path.odds + exact.log_peak - chi2 / 2 - point.log_chance
        return Match(*hit, odds), (chi2 < _MOST_CHI2) & (odds > least_odds)

    begin, lanes = jnp.asarray(windows.begin), 2 * scale * LIGHT_LANES
    end = jnp.where(paths.present & (paths.rows.odds > least_odds), windows.end, begin)
    none, most = Hit.empty_list(scale, paths.overflowed), room(scale * capacities.FORECASTS)
    hits = over_ranges(begin, end, lanes, in_visits, none, most=most)
    return filter_rows(score, hits, lanes, hits.capacity)
