"""From sets of tracklets to linkages: an n-body fit to each, and the odds of its splits."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool
from scipy.special import chdtri

from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.linkages import Linkages, OrbitGuesses
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.fits.splits import SplitOdds
from keplink_jax.kernels.status import Status
from keplink_jax.orbits.n_body import FitPlan, fit_groups
from keplink_jax.orbits.thresholds import IMPROBABLE, MOST_REJECTED
from keplink_jax.runtime.groups import Ragged, best_in_group, group_numbers
from keplink_jax.search import thresholds
from keplink_jax.search.grow.brightness import brightness_odds


class Fitted(NamedTuple):
    """For each set that was tried."""

    linkages: Linkages  # those that are not good mean nothing
    good: Bool[np.ndarray, "n"]  # converged, of ordinary chi-square, and with few outliers
    outlying: Ragged  # the members that lost most of their detections as outliers

    @property
    def passed(self) -> Linkages:
        return self.linkages[self.good]


def is_strong(tracklets: TrackletTable, linkages: Linkages) -> Bool[np.ndarray, "n"]:
    enough_nights = tracklets.nights(linkages.members) >= thresholds.CONFIRM_NIGHTS
    return enough_nights & (linkages.weakest >= thresholds.STRONG_ODDS)


def is_sure(tracklets: TrackletTable, linkages: Linkages) -> Bool[np.ndarray, "n"]:
    """So strong that the search may build on it."""
    return is_strong(tracklets, linkages) & (linkages.weakest > thresholds.RETIRE_ODDS)


def _given_splits(tracklets: TrackletTable, members: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """The members under each set's commonest designation, and the gaps between those.

    That they are one object is not in question. Any other member must still prove itself.
    """
    designation, given = tracklets.designation[members.values], np.zeros(len(members.values), bool)
    if len(named := np.flatnonzero(designation >= 0)):
        owner = members.owner[named]
        group = group_numbers(owner, designation[named])
        size = np.bincount(group)[group]
        commonest = group[best_in_group(owner, -size)]
        given[named] = np.isin(group, commonest) & (size > 1)
    before = np.cumsum(given) - np.repeat((np.cumsum(given) - given)[members.first], members.length)
    return given, (before > 0) & (before < members.count(given)[members.owner])


def _outlying(tracklets: TrackletTable, members: Ragged, rejected: Ragged) -> Ragged:
    merged = tracklets.merged(members)
    of_detection = np.repeat(merged, tracklets.size[members.values])
    mostly_lost = 2 * np.bincount(of_detection, rejected.values) > np.bincount(of_detection)
    return members.where(mostly_lost[merged])


def fit_linkages(
    tracklets: TrackletTable, guesses: OrbitGuesses, errors: DetectionTable | None = None
) -> Fitted:
    """`errors` are the table's detections with other errors than its own."""
    members = guesses.members
    if not len(guesses):
        return Fitted(Linkages.none(), np.zeros(0, bool), members)
    start = guesses.orbits(tracklets)
    fits = fit_groups(tracklets, members, start, FitPlan(), SplitOdds, errors=errors)
    splits, rejected = jax.tree.map(np.asarray, fits.detail), fits.rejected

    # The odds are of sightings: a night's repeats, or its single detections, count as one.
    sighting, rows = tracklets.sightings(members), tracklets.rows_of(members.values)
    of_detection = np.repeat(sighting, tracklets.size[members.values])
    is_last = np.diff(sighting, append=-1) != 0
    owner = members.owner[is_last]
    slot = rejected.first[owner] + np.arange(len(owner)) - sighting[members.first][owner]
    absolute = np.where(rejected.values, np.nan, tracklets.magnitude[rows] - splits.dimming)
    chance = tracklets.log_magnitude_density[rows]
    brightness, all_alike = brightness_odds(absolute, chance, of_detection, owner)
    member_odds = (splits.member_odds[slot] + brightness)[sighting]
    # A gap gains only what its weaker side does, since a part's tracklets vouch for each other too.
    gap_odds = (splits.gap_odds[slot] + np.minimum(brightness, np.roll(brightness, -1)))[sighting]
    gap_odds[~is_last] = gap_odds[members.last] = np.inf
    for odds, given in zip((member_odds, gap_odds), _given_splits(tracklets, members), strict=True):
        odds[given] = np.maximum(odds[given], thresholds.GIVEN_ODDS)

    # Of the gaps between sightings, those between seasons have their share of the brightness.
    between_seasons = (tracklets.seasons(members) - 1) / np.maximum(members.count(is_last) - 1, 1)

    linkages = Linkages(
        members=members,
        anchor=guesses.anchor,
        state=fits.state,
        factor=fits.factor,
        rejected=rejected,
        member_odds=members.holding(member_odds),
        gap_odds=members.holding(gap_odds),
        odds=splits.odds[rejected.first] + all_alike,
        season_odds=splits.season_odds[rejected.first] + all_alike * between_seasons,
    )
    outlying = _outlying(tracklets, members, rejected)
    ordinary = fits.chi2 < thresholds.CHI2_SLACK * chdtri(fits.freedom, IMPROBABLE)
    few_lost = rejected.length - fits.kept <= MOST_REJECTED * rejected.length
    few_lost &= outlying.length == 0
    good = (fits.status == Status.OK) & ordinary & few_lost & ~np.isnan(linkages.weakest)
    return Fitted(linkages, good, outlying)
