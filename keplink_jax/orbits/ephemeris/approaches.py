"""From named orbits to the rows of `keplink approaches`.

A covariance is carried through each encounter by orbits on its axes. Where those show that the
encounter is not linear, and for a range of orbits, samples go through it instead.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int
from scipy.special import ndtr

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.sample_orbits import SampleOrbits, weighted_quantiles
from keplink_jax.astrometry.timescales import tdb_minus_tt, utc_and_tt
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.constants import AU_KM, DAY_S, PLANET_NAMES
from keplink_jax.kernels.dynamics.planets import PrecisePlanets
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.orbits.ephemeris.ellipses import AXIS_SIGMAS
from keplink_jax.orbits.ephemeris.encounters import (
    SAME_PASS_DAYS,
    Passages,
    Search,
    find_encounters,
)
from keplink_jax.orbits.ephemeris.regions import axis_orbits, drawn_samples, planets_for
from keplink_jax.orbits.views import stacked
from keplink_jax.runtime.bars import Bars
from keplink_jax.runtime.groups import best_in_group, runs

# From a covariance. A probability below a thousandth is then not seen; a sigma alone needs fewer.
_DRAWS, _FEW_DRAWS = 1024, 64
_ORBITS_AT_ONCE, _OBJECTS_AT_ONCE = 4096, 200
# An encounter is linear if the axes' ends bend by less than the first share of their spread, and
# that spread is less than the second share of the whole miss.
_MOST_BEND, _MOST_SPREAD = 0.1, 0.5
_ONE_SIGMA = 0.683
_CHORDS = np.linspace(-1, 1, 4001)  # across a planet, over which a Gaussian is added up
_BEYOND_REACH_SIGMAS = 8.0


class _Approach(NamedTuple):
    object: int
    at: Passages  # one row
    sigma_distance: float = np.nan  # au
    sigma_days: float = np.nan
    impact_probability: float = np.nan
    method: str = ""
    note: str = ""


def _share_within(
    radius: float, centre: Float[np.ndarray, "3"], axes: Float[np.ndarray, "n 3"]
) -> float:
    """Of a Gaussian that lies in a plane through the origin, given its offsets of one sigma."""
    _, sigma, directions = np.linalg.svd(axes)
    (wide, narrow, _), (along, across, aside) = sigma + 1e-300, directions @ centre
    # Only the chords that the narrow axis reaches count, and they may be few of the planet's.
    ends = np.clip(across + narrow * _BEYOND_REACH_SIGMAS * np.array([-1, 1]), -radius, radius)
    edges = ends.mean() + _CHORDS * np.ptp(ends) / 2
    half = np.sqrt(np.maximum(radius**2 - aside**2 - ((edges[1:] + edges[:-1]) / 2) ** 2, 0))
    on_chord = ndtr((half - abs(along)) / wide) - ndtr((-half - abs(along)) / wide)
    return float(np.diff(ndtr((edges - across) / narrow)) @ on_chord)


def _same_pass(found: Passages, at: Passages) -> Int[np.ndarray, "some"]:
    """The rows of the other orbits that are this encounter of the first; one at most of each."""
    apart = np.abs(found.mjd_tt - at.mjd_tt)
    rows = np.flatnonzero((found.orbit > 0) & (found.body == at.body) & (apart < SAME_PASS_DAYS))
    return rows[best_in_group(found.orbit[rows], apart[rows])]


def _linear(k: int, found: Passages, ends: int) -> list[_Approach] | None:
    """From the encounters of its orbit and of so many on its axes. None unless all are linear."""
    approaches, explained = [], found.orbit == 0
    for row in np.flatnonzero(found.orbit == 0).tolist():
        at = found[[row]]
        if not ends:
            approaches.append(_Approach(k, at))
            continue
        if len(rows := _same_pass(found, at)) < ends:
            return None
        explained[rows] = True
        ahead, behind = found[rows[: ends // 2]], found[rows[ends // 2 :]]
        spread, (momentum,) = (ahead.momentum - behind.momentum) / 2, at.momentum
        bend = (ahead.momentum + behind.momentum) / 2 - momentum
        is_straight = np.linalg.norm(bend) <= _MOST_BEND * np.linalg.norm(spread)
        is_narrow = np.linalg.norm(spread) <= _MOST_SPREAD * max(
            np.linalg.norm(momentum), *at.grazing_momentum
        )
        if not (is_straight and is_narrow):
            return None
        distance, days = (
            float(np.linalg.norm(own) / 2 / AXIS_SIGMAS)
            for own in (ahead.distance - behind.distance, ahead.mjd_tt - behind.mjd_tt)
        )
        chance = _share_within(at.grazing_momentum[0], momentum, spread / AXIS_SIGMAS)
        approaches.append(_Approach(k, at, distance, days, chance, "linear"))
    return approaches if explained.all() else None


def _sampled(k: int, found: Passages, samples: SampleOrbits) -> Iterator[_Approach]:
    """Its own orbit's encounters, and then the impacts that only other orbits have."""
    weight, hits = np.append(0.0, samples.weight)[found.orbit], found.is_impact & (found.orbit > 0)
    own = np.flatnonzero(found.orbit == 0)
    # Each impact counts once: for the nearest in time of those encounters.
    apart = np.abs(found.mjd_tt[:, None] - found.mjd_tt[own])
    apart[found.body[:, None] != found.body[own]] = np.inf
    nearest = np.column_stack([apart, np.full(len(found), SAME_PASS_DAYS)]).argmin(axis=1)

    def approach(row: int, chance: float, note: str = "") -> _Approach:
        at, rows = found[[row]], _same_pass(found, found[[row]])
        offsets = (found.distance[rows] - at.distance, found.mjd_tt[rows] - at.mjd_tt)
        distance, days = (
            weighted_quantiles(np.abs(own), weight[rows], [_ONE_SIGMA])[0] if len(rows) else np.nan
            for own in offsets
        )
        return _Approach(k, at, distance, days, chance, "sampled", note)

    for number, row in enumerate(own.tolist()):
        yield approach(row, weight[hits & (nearest == number)].sum())
    others = np.flatnonzero(hits & (nearest == len(own)))
    others = others[np.lexsort((found.mjd_tt[others], found.body[others]))]
    is_new = np.diff(found.mjd_tt[others], prepend=0) > SAME_PASS_DAYS
    for same in runs(np.cumsum(is_new | (np.diff(found.body[others], prepend=-1) != 0))):
        rows = others[same]
        note = "its own orbit passes far off; this is one of those that fit and hit"
        yield approach(rows[len(rows) // 2], weight[rows].sum(), note)


def _encounters_of(
    planets: PrecisePlanets, sets: Sequence[Orbit], search: Search, *, are_samples: bool = False
) -> Iterator[Passages]:
    """Of each set, whose first orbit leads it. Orbits are numbered within their set."""
    sizes = np.array([len(own.epoch) for own in sets], np.int64)
    for batch in runs((np.cumsum(sizes) - sizes) // _ORBITS_AT_ONCE):
        first = np.cumsum(sizes[batch]) - sizes[batch]
        leader = np.repeat(first, sizes[batch])
        found = find_encounters(
            planets, stacked(sets[batch]), leader, search, are_samples=are_samples
        )
        led_by, found.orbit = leader[found.orbit], found.orbit - leader[found.orbit]
        yield from (found[led_by == own] for own in first)


def _approaches_of(
    planets: PrecisePlanets, catalogue: Catalogue, some: list[int], search: Search
) -> Iterator[_Approach]:
    to_sample = [k for k in some if catalogue.samples[k] is not None]
    sets = {k: axis_orbits(catalogue, k) for k in some if catalogue.samples[k] is None}
    for k, found in zip(sets, _encounters_of(planets, [*sets.values()], search), strict=True):
        if (linear := _linear(k, found, len(sets[k].epoch) - 1)) is None:
            to_sample.append(k)
        yield from linear or ()
    draws = np.where(catalogue[to_sample].has_measured_errors, _DRAWS, _FEW_DRAWS).tolist()
    counted = zip(to_sample, draws, strict=True)
    drawn = {k: own for k, count in counted if (own := drawn_samples(catalogue, k, count))}
    orbits = [stacked([catalogue[[k]].followed, own.orbits]) for k, own in drawn.items()]
    for k, found in zip(
        drawn, _encounters_of(planets, orbits, search, are_samples=True), strict=True
    ):
        yield from _sampled(k, found, drawn[k])


def _worth_following(
    planets: PrecisePlanets, catalogue: Catalogue, some: Int[np.ndarray, "n"], search: Search
) -> list[int]:
    """Errors that were only estimated give no chance of an impact, and so no row by themselves."""
    if not len(estimated := some[~catalogue[some].has_measured_errors]):
        return list(some.tolist())
    found = find_encounters(
        planets, catalogue[estimated].followed, np.arange(len(estimated)), search
    )
    return list(np.setdiff1d(some, np.delete(estimated, found.orbit)).tolist())


def approach_table(catalogue: Catalogue, search: Search, bars: Bars) -> pa.Table:
    """In the order of the objects, and then of time."""
    planets = planets_for(catalogue, np.array([search.start, search.stop]))
    found: list[_Approach] = []
    known = np.flatnonzero(np.isfinite(catalogue.state[:, 0]))
    for first in range(0, len(known), _OBJECTS_AT_ONCE):
        bars.update("following", first, len(known))
        some = _worth_following(planets, catalogue, known[first : first + _OBJECTS_AT_ONCE], search)
        found += _approaches_of(planets, catalogue, some, search)
    bars.update("following", len(known), len(known))
    found.sort(key=lambda own: (own.object, own.at.mjd_tt[0]))

    def column(name: str, kind: type = float) -> np.ndarray:
        return np.array([getattr(own, name) for own in found], kind)

    which, at = (
        column("object", int),
        Passages.concatenate([Passages.none(), *(own.at for own in found)]),
    )
    chance = np.where(catalogue.has_measured_errors[which], column("impact_probability"), np.nan)
    note = column("note", object)
    return make_table(
        {
            "object": catalogue.name[which],
            "body": np.array(PLANET_NAMES)[at.body],
            "mjd_tdb": at.mjd_tt + tdb_minus_tt(at.mjd_tt),
            "distance_km": at.distance * AU_KM,
            "sigma_distance_km": column("sigma_distance") * AU_KM,
            "speed_km_s": at.speed * AU_KM / DAY_S,
            "impact_probability": np.round(chance, 12).clip(0, 1),
            "mjd_utc": utc_and_tt(at.mjd_tt, "tt").utc,
            "sigma_time_s": column("sigma_days") * DAY_S,
            "method": column("method", object),
            "quality": catalogue.quality[which],
            "note": np.where(at.is_impact & (note == ""), "its own orbit hits", note),
            "format_version": np.full(len(found), FORMAT_VERSION),
        }
    )
