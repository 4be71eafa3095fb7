"""Which catalogued object each tracklet is, if any."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from jaxtyping import Float, Int, Shaped

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.results.mpc import BETWEEN_NAMES
from keplink_jax.known import thresholds
from keplink_jax.known.candidates import find_candidates
from keplink_jax.known.correction import corrected_orbits
from keplink_jax.known.evidence import weigh
from keplink_jax.known.impactors import past_impactors
from keplink_jax.known.misses import Misses, find_misses
from keplink_jax.orbits.forecasts import Forecaster, Matches
from keplink_jax.runtime.groups import best_in_group, factorize, group_numbers, runs
from keplink_jax.runtime.messages import some_names, warn
from keplink_jax.runtime.rows import Rows

STAGE = "identifying"
_MISSES_AT_ONCE = 10_000  # one that is its orbit's only takes a whole lane, of 10 kB


class IdentityStatus(StrEnum):
    IDENTIFIED = "identified"
    AMBIGUOUS = "ambiguous"  # it is a catalogued object, but may be either of several
    POSSIBLE = "possible"
    UNKNOWN = "unknown"


@dataclass
class Identities(Rows):
    """For each tracklet of the observations, of its likeliest object; NaN where there is none."""

    status: Shaped[np.ndarray, "n"]
    orbit: Int[np.ndarray, "n"]  # of the catalogue; -1 unless it is identified
    candidates: Shaped[np.ndarray, "n"]  # names, likeliest first, unless it is identified
    probability: Float[np.ndarray, "n"]
    separation: Float[np.ndarray, "n"]  # rad
    chi2: Float[np.ndarray, "n"]
    magnitude: Float[np.ndarray, "n"]  # as expected

    @classmethod
    def unknown(cls, count: int) -> "Identities":
        status, blank = np.full(count, IdentityStatus.UNKNOWN, object), np.full(count, "", object)
        return cls(status, np.full(count, -1), blank, *np.full((4, count), np.nan))


def _decide(tracklets: TrackletTable, catalogue: Catalogue, misses: Misses) -> Identities:
    odds, chi2 = weigh(tracklets, misses, len(catalogue))
    # An object that several catalogues list is no rival of itself.
    name = catalogue.name[misses.orbit]
    rows = best_in_group(group_numbers(misses.tracklet, factorize(name).which), -odds)
    rows = rows[np.lexsort((-odds[rows], misses.tracklet[rows]))]
    tracklet, total = tracklets.source[misses.tracklet[rows]], np.zeros(len(tracklets))
    np.logaddexp.at(total, tracklet, odds[rows])
    probability = np.exp(odds[rows] - total[tracklet])

    found = Identities.unknown(len(tracklets))
    for own in runs(tracklet):
        k, row, chance = tracklet[own.start], rows[own.start], probability[own]
        if chance[0] >= thresholds.IDENTIFIED:
            found.status[k], found.orbit[k] = IdentityStatus.IDENTIFIED, misses.orbit[row]
        elif chance.sum() >= thresholds.POSSIBLE:
            is_known = chance.sum() >= thresholds.IDENTIFIED
            found.status[k] = IdentityStatus.AMBIGUOUS if is_known else IdentityStatus.POSSIBLE
            found.candidates[k] = BETWEEN_NAMES.join(name[rows[own]][chance >= chance[0] / 100])
        else:
            continue
        found.probability[k], found.separation[k] = chance[0], misses.separation[row]
        found.chi2[k], found.magnitude[k] = chi2[row], misses.magnitude[row]
    return found


def _look(
    forecaster: Forecaster, catalogue: Catalogue, report: Callable[[int], None]
) -> Identities:
    tracklets, matches = forecaster.tracklets, find_candidates(forecaster, catalogue, report)
    matches = matches[np.lexsort((matches.tracklet, matches.orbit))]
    starts = range(0, len(matches), _MISSES_AT_ONCE)
    parts = [find_misses(tracklets, catalogue, matches[k : k + _MISSES_AT_ONCE]) for k in starts]
    if not any(map(len, parts)):
        return Identities.unknown(len(tracklets))
    return _decide(tracklets, catalogue, Misses.concatenate(parts))


def _look_again(forecaster: Forecaster, catalogue: Catalogue, found: Identities) -> Identities:
    """With corrected orbits, for the tracklets that are still no catalogued object's."""
    tracklets = forecaster.tracklets
    named = np.flatnonzero(found.orbit[tracklets.source] >= 0)
    own = found[tracklets.source[named]]
    matches = Matches(own.orbit, named, own.probability)
    rows, corrected = corrected_orbits(tracklets, catalogue, matches, own.chi2)
    if not len(rows):
        return found
    again = _look(forecaster, corrected, lambda _: None)
    again.orbit = np.where(again.orbit < 0, -1, rows[again.orbit])
    is_open = np.isin(found.status, (IdentityStatus.UNKNOWN, IdentityStatus.POSSIBLE))
    gains = is_open & (np.nan_to_num(again.probability) > np.nan_to_num(found.probability))
    return Identities.concatenate([found, again])[np.arange(len(found)) + len(found) * gains]


def identify_tracklets(
    detections: DetectionTable, catalogue: Catalogue, report: Callable[[int, int], None]
) -> Identities:
    """`report` hears how much is done, and of how much."""
    if not np.isfinite(catalogue.state[:, 0]).any():
        return Identities.unknown(len(detections.names))
    report(0, total := len(catalogue) + 1)
    tracklets = TrackletTable(detections, (np.nanmin(catalogue.epoch), np.nanmax(catalogue.epoch)))
    forecaster = Forecaster(tracklets, np.ones(len(tracklets), bool))
    found = _look(forecaster, catalogue, lambda done: report(done, total))
    found = _look_again(forecaster, catalogue, found)
    report(total, total)
    lost = np.setdiff1d(np.flatnonzero(past_impactors(tracklets, catalogue)), found.orbit)
    if len(lost):
        warn(
            f"{some_names(catalogue.name[lost].tolist())} cannot be identified: it hit or grazed "
            "the Earth, and its orbit is of a later date. Give an orbit from before that day"
        )
    return found
