"""What brightness adds to the evidence for a linkage: its sightings should agree about H."""

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.brightness import NIGHT_SIGMA, agreement_odds
from keplink_jax.kernels.fits.splits import SplitOdds
from keplink_jax.orbits.n_body import FitBatch
from keplink_jax.tracking.table import TrackletTable

# Sigmas from the median, within which a sighting is held when it is one of the others.
_LONGEST_PULL = 2.0


def _mean_by_sighting(
    batch: FitBatch, values: Float[np.ndarray, "lanes k"]
) -> Float[np.ndarray, "lanes k"]:
    """NaN where there is none."""
    lanes, slots = values.shape
    known = np.isfinite(values) & batch.seen.used & ~batch.fits.rejected
    key = (slots * np.arange(lanes)[:, None] + batch.seen.tracklet)[known]
    total, count = (np.bincount(key, x, values.size) for x in (values[known], None))
    return np.where(count > 0, total / np.maximum(count, 1), np.nan).reshape(values.shape)


def with_brightness(tracklets: TrackletTable, batch: FitBatch[SplitOdds]) -> SplitOdds:
    """Each sighting's H is compared with the mean of the others'. The gaps between them gain only
    what their weaker side does, since a part's sightings vouch for each other as well.
    """
    splits, magnitude = batch.detail, tracklets.magnitude[batch.rows]
    if np.isnan(magnitude).all():
        return splits
    absolute = _mean_by_sighting(batch, magnitude - splits.dimming)
    known = np.isfinite(absolute)
    count, lane = known.sum(axis=1, keepdims=True), np.arange(len(known))[:, None]
    ordered = np.sort(absolute, axis=1)
    median = (ordered[lane, (count - 1) // 2] + ordered[lane, count // 2]) / 2
    held = np.clip(absolute - median, -_LONGEST_PULL * NIGHT_SIGMA, _LONGEST_PULL * NIGHT_SIGMA)
    others = np.where(count > 1, count - 1, np.nan)
    expected = median + (held.sum(axis=1, keepdims=True, where=known) - held) / others
    chance = _mean_by_sighting(batch, tracklets.log_magnitude_density[batch.rows])
    odds = agreement_odds(absolute - expected, NIGHT_SIGMA**2 * (1 + 1 / others), chance)
    return splits._replace(
        member_odds=splits.member_odds + odds,
        gap_odds=splits.gap_odds + np.minimum(odds, np.roll(odds, -1, axis=1)),
        odds=splits.odds + odds.sum(axis=1) * (1 - 1 / np.maximum(count[:, 0], 1)),
    )
