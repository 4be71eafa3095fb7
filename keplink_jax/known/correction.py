"""Catalogued orbits that their own tracklets show to be wrong, corrected by those tracklets.

A flyby between an orbit's epoch and the tracklets magnifies its errors beyond any linear estimate.
Some tracklets are then found only just, and the rest not at all.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.catalogue import Catalogue, factor_column
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.thresholds import SEASON_DAYS
from keplink_jax.known import thresholds
from keplink_jax.known.misses import find_misses
from keplink_jax.orbits.forecasts import Matches
from keplink_jax.orbits.views import views_of
from keplink_jax.runtime.groups import best_in_group, median_in_groups

_ITERATIONS = 3
_ROOM = 10.0  # the state may be wrong by so many times what shows on the sky


def _fitted(tracklets: TrackletTable, start: Catalogue, matches: Matches) -> Catalogue:
    """By least squares, within the errors that they start with."""
    prior, state = start.factors(), start.state
    for _ in range(_ITERATIONS):
        misses = find_misses(tracklets, replace(start, state=state), matches)
        weighted = misses.changes.mT / misses.variances()[:, None]
        information, pull = np.tile(np.eye(6), (len(start), 1, 1)), np.zeros((len(start), 6, 1))
        np.add.at(information, misses.orbit, weighted @ misses.changes)
        np.add.at(pull, misses.orbit, weighted @ misses.miss[..., None])
        state = state + (prior @ np.linalg.solve(information, pull))[..., 0]
    values, axes = np.linalg.eigh(information)
    factor = prior @ axes / np.sqrt(np.maximum(values, 1))[:, None]
    return replace(start, state=state, factor=factor_column(factor))


def corrected_orbits(
    tracklets: TrackletTable, catalogue: Catalogue, found: Matches, chi2: Float[np.ndarray, "n"]
) -> tuple[np.ndarray, Catalogue]:
    """Rows of the catalogue, and their new orbits, from the tracklets `found` for them."""
    nights = np.unique(np.column_stack([found.orbit, tracklets.night[found.tracklet]]), axis=0)
    is_wrong = median_in_groups(found.orbit, chi2, len(catalogue)) > thresholds.WRONG_CHI2
    is_wrong &= np.bincount(nights[:, 0].astype(int), minlength=len(catalogue)) > 1
    rows = np.flatnonzero(is_wrong)
    if not len(rows):
        return rows, catalogue[rows]
    found, chi2 = found[is_wrong[found.orbit]], chi2[is_wrong[found.orbit]]
    found.orbit = np.searchsorted(rows, found.orbit)
    anchor = found.tracklet[best_in_group(found.orbit, chi2)]
    own, epoch, observer = catalogue[rows], tracklets.epoch[anchor], tracklets.observer[anchor]
    state, offset = views_of(tracklets.planets, own.orbits, np.arange(len(rows)), epoch, observer)
    aside = length(offset - tracklets.sight[anchor] * length(offset)[:, None])
    share = _ROOM * aside / length(state[:, POSITION])
    start = Catalogue.of(own.name, Orbit(state, epoch), h=own.h, relative_sigma=share)
    is_near = np.abs(tracklets.epoch[found.tracklet] - epoch[found.orbit]) < SEASON_DAYS
    return rows, _fitted(tracklets, start, found[is_near])
