"""Moons and satellites: where a planet is near, an orbit about it is tried too.

The n-body fit needs no change for them. What they lack is a first guess, which ranging gives, and a
forecast that follows no conic about the Sun.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from keplink_jax.astrometry.centres import OUTER_PLANETS, THE_EARTH, Planet, centres_of
from keplink_jax.data.linkages import Linkages, OrbitGuesses
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.kernels.thresholds import SEASON_DAYS
from keplink_jax.orbits.forecasts import Forecaster, Matches
from keplink_jax.orbits.ranging.guesses import could_orbit, ranging_guesses
from keplink_jax.runtime.groups import Ragged
from keplink_jax.search import thresholds
from keplink_jax.search.grow.close_approaches import integrated_matches
from keplink_jax.search.grow.fitting import fit_linkages, is_sure
from keplink_jax.search.grow.growth import grow_and_prune
from keplink_jax.search.propose.earth_pairs import earth_pairs


class _MoonForecaster(Forecaster):
    def __init__(
        self, tracklets: TrackletTable, among: Bool[np.ndarray, "tracklets"], days: float
    ) -> None:
        """It looks so many `days` from each orbit's epoch."""
        super().__init__(tracklets, among)
        self._days = days

    def matches(self, orbits: UncertainOrbit) -> Matches:
        found, epoch = [Matches.none()], self.tracklets.epoch
        for k, anchor in enumerate(orbits.anchor):
            which = self.among[np.abs(epoch[self.among] - epoch[anchor]) < self._days]
            found.append(integrated_matches(self.tracklets, orbits, k, which))
        return Matches.concatenate(found)


def _held_by(planet: Planet, tracklets: TrackletTable, linkages: Linkages) -> Linkages:
    return linkages[centres_of(linkages.orbits(tracklets), linkages.factor) == planet.name]


def _by_ranging(
    tracklets: TrackletTable, groups: Sequence[Sequence[int]], planet: Planet
) -> Linkages:
    """Every orbit about the planet that fits a group, or the part of it that ranging can take."""
    found = ranging_guesses(tracklets, [np.array(own) for own in groups], slice(None), planet)
    if not (guesses := [guess for own in found for guess in own]):
        return Linkages.none()
    members, anchor, state = zip(*guesses, strict=True)
    starts = OrbitGuesses(Ragged.of(members), np.array(anchor), np.array(state))
    return _held_by(planet, tracklets, fit_linkages(tracklets, starts).passed)


def _grown(forecaster: Forecaster, seeds: Linkages, planet: Planet) -> Linkages:
    tracklets = forecaster.tracklets
    grown = grow_and_prune(forecaster, seeds.best_first())
    grown = grown[tracklets.nights(grown.members) >= thresholds.CANDIDATE_NIGHTS]
    return _held_by(planet, tracklets, grown[grown.weakest > thresholds.CANDIDATE_ODDS])


def _moons_of(planet: Planet, tracklets: TrackletTable, linkages: Linkages) -> Linkages:
    """From the linkages that move with it. A conic about the Sun links a moon over a few weeks."""
    near = linkages[could_orbit(tracklets, planet, linkages.anchor)]
    if not len(near):
        return near
    own = _held_by(planet, tracklets, near)
    seeds = Linkages.concatenate([own, _by_ranging(tracklets, near.members.lists(), planet)])
    if not len(seeds):
        return seeds
    among = tracklets.is_searched & could_orbit(tracklets, planet, np.arange(len(tracklets)))
    return _grown(_MoonForecaster(tracklets, among, days=np.inf), seeds, planet)


def _free_and_fast(tracklets: TrackletTable, linkages: Linkages) -> Int[np.ndarray, "some"]:
    free = (
        tracklets.is_searched & ~tracklets.doubtful & (tracklets.speed > thresholds.SATELLITE_RATE)
    )
    free[linkages.members[is_sure(tracklets, linkages)].values] = False
    return np.flatnonzero(free)


def _satellites(tracklets: TrackletTable, linkages: Linkages) -> Linkages:
    """The Earth's. No conic about the Sun links those, so they start from pairs."""
    seeds = _held_by(THE_EARTH, tracklets, linkages)
    if len(free := _free_and_fast(tracklets, linkages)):
        pairs = earth_pairs(tracklets, free)[: thresholds.SATELLITE_PAIRS]
        seeds = Linkages.concatenate([seeds, _by_ranging(tracklets, pairs.tolist(), THE_EARTH)])
    if not len(seeds):
        return seeds
    return _grown(_MoonForecaster(tracklets, tracklets.is_searched, SEASON_DAYS), seeds, THE_EARTH)


def follow_moons(tracklets: TrackletTable, linkages: Linkages) -> Linkages:
    """Add them. One that fits as well as an orbit about the Sun takes that one's place."""
    found = [_moons_of(planet, tracklets, linkages) for planet in OUTER_PLANETS if len(linkages)]
    if not len(moons := Linkages.concatenate([*found, _satellites(tracklets, linkages)])):
        return linkages
    odds_as_moon = dict(zip(tracklets.ids_of(moons.members).tolist(), moons.odds, strict=True))
    rival = [odds_as_moon.get(own, -np.inf) for own in tracklets.ids_of(linkages.members).tolist()]
    stays = linkages.odds > np.array(rival) + thresholds.MOON_FAVOUR_ODDS
    return Linkages.concatenate([moons, linkages[stays]])
